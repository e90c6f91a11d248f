//! Promises about the project as a whole: old programs compile, old data opens, and the layers hold.

mod fixtures;
mod format_2;
mod future;
mod layers;
mod release_1_api;
mod release_2_api;
mod story;
