//! The rows and the key distributions that every benchmark uses.

mod keys;
mod random;
mod rows;

pub use keys::{Key, KeyShape};
pub use random::{Shuffle, Zipfian};
pub use rows::{Batch, Dataset, Slot, VALUE_BYTES, Version};
