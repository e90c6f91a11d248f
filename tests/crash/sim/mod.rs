//! Seeded workloads on a simulated disk, and the model that says what each crash may leave.

mod cut;
mod driver;
mod failure;
mod model;
mod observer;
mod workload;

pub use cut::{Cut, Depth};
pub use driver::Run;
pub use model::Model;
pub use workload::{Step, Workload, commit, keys};
