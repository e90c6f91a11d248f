//! Every public item that came with format 2, used as it was first offered.
//!
//! Like `release_1_api`, these files stand for other people's programs, so they are never edited to
//! follow a change: if one stops compiling, the change is a break.

mod calls;
mod shapes;
mod traits;
