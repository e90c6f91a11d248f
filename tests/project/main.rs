//! Promises about the project as a whole: old data opens, and the layers hold.

mod fixtures;
mod future;
mod layers;
mod story;
