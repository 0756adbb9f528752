//! Queueing models of one thread pool and of a tandem of pools. Nothing here does I/O or reads a
//! clock. Rates are in jobs a second and times in seconds.
//!
//! A [`Queue`] is one pool under one load. It is solved exactly as M/M/c/K, or by diffusion when
//! arrivals or service are not exponential, and [`Transient`] follows it over time. A [`Tandem`]
//! joins handler pools, a demultiplexer and completion pools, and finds their sizes. With
//! [`Batching`] it finds the time between batches too.
//!
//! ```
//! use tandemd::model::Queue;
//!
//! // 500 jobs a second, 190 a second per thread, 4 threads, 64 waiting places.
//! let solution = Queue::new(500.0, 190.0, 4, 64)?.exact();
//! assert!(solution.utilization < 0.8 && solution.overflow < 1e-4);
//! # Ok::<(), tandemd::model::ModelError>(())
//! ```

mod batching;
mod belief;
pub(crate) mod budget;
mod diffusion;
mod exact;
mod optimizer;
pub(crate) mod queue;
pub(crate) mod search;
pub(crate) mod series;
pub(crate) mod solution;
mod station;
mod tandem;
mod transient;

pub use batching::Batching;
pub(crate) use batching::{Operation, stretch};
pub(crate) use belief::{Belief, SURPRISE};
pub use optimizer::{Capacity, Step};
pub use queue::{MAX_THREADS, ModelError, Queue};
pub use solution::Solution;
pub(crate) use station::TARGET_QUANTILE;
pub use station::{Constraint, Constraints, Station};
pub use tandem::{Branch, Plan, PoolPlan, Stage, Tandem, TypeLoad};
pub use transient::Transient;
