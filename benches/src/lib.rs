//! The rows and the key distributions that every benchmark uses, and how results are taken and shown.

mod keys;
mod noise;
pub mod output;
mod random;
mod rows;
pub mod system;

pub use keys::{Key, KeyShape};
pub use noise::Noise;
pub use random::{Shuffle, Zipfian};
pub use rows::{Batch, Dataset, Slot, VALUE_BYTES, Version};
