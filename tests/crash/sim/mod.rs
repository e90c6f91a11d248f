//! Seeded workloads on a simulated disk, and the model that says what each crash may leave.

mod calls;
mod contents;
mod cut;
mod driver;
mod failure;
mod leaks;
mod model;
mod observer;
mod settings;
mod variety;
mod workload;

pub use cut::{Cut, Depth};
pub use driver::Run;
pub use model::Model;
pub use workload::{DEFAULT, Step, Workload, Write, commit, keys};
