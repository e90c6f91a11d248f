//! A simulated disk that can lose power, fail calls, and have its directories moved or removed.
//!
//! It promises no more than [`Fs`](mini_mvcc_lsm::testing::Fs) does: syncing a file says nothing
//! about its name, and syncing a directory says nothing about its files or its parent.

mod calls;
mod content;
mod faults;
mod image;
mod machine;
mod names;
mod operator;

pub use faults::{Call, Fault, INJECTED, Op};
pub use image::{Image, Survival};
pub use machine::{Disk, Frame, Mistake};
