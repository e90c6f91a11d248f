//! What the tests share: a temporary database, a filesystem and a clock to steer, and short-hands.

mod clock;
mod fs;
mod rig;
mod rows;
mod threads;

pub use clock::{TestClock, at_millis};
pub use fs::{Call, TestFs};
pub use rig::{Rig, contents, copy_files, open, stepped, tiny};
pub use rows::{fill, key, noise, number, text};
pub use threads::{during, eventually, finishes, spawn_waiter};

/// Asserts that a result is an error of this pattern.
macro_rules! assert_fails {
    ($result:expr, $pattern:pat $(if $guard:expr)? $(,)?) => {
        match $result {
            Err($pattern) $(if $guard)? => {}
            other => panic!("expected {}, got {other:?}", stringify!($pattern $(if $guard)?)),
        }
    };
}
