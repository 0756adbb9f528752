//! A seeded discrete-event simulation of the tandem, which runs the production controller and its
//! rivals on virtual time.
//!
//! Every policy meets the same jobs, with the same arrival times and the same work, so a difference
//! between two scores comes from their sizes alone.

mod baselines;
mod catalog;
mod compare;
mod engine;
mod hindsight;
mod policy;
mod pool;
pub mod random;
mod scenario;
mod score;
mod table;
pub mod trace;
mod workload;

pub use catalog::BUILT_IN;
pub use compare::{Comparison, Row, Trial, compare};
pub use engine::Resize;
pub use policy::Explained;
pub use scenario::{MissingTrace, Scenario};
pub use table::{details, summary};
