//! Every public item of the library, used as release 0.1.0 offered it.
//!
//! These files stand for the programs that were written against that release, so they are never
//! edited to follow a change: if one stops compiling, the change is a break. What a later release
//! adds gets a module of its own.

mod calls;
mod shapes;
mod traits;
mod values;
