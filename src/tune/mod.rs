//! Turns measurements into pool sizes, with a reason for each. Nothing here does I/O or reads a
//! clock.
//!
//! For each pool, the [`Controller`] estimates an arrival rate λ and a service time s from the
//! samples since the last change, and asks a queueing model for the fewest threads that meet the
//! constraints. It grows to that size once λs less one standard error outgrows the pool. It shrinks
//! only to the size for λs plus two, so noise seldom moves a pool both ways. Growth stops at the pool's bounds, at
//! what the cores can run, at what the sink serves at once, and at the pool's share of the budget.
//!
//! Where jobs are batches, λ counts readings, s is a + b·n for n of them, and the controller chooses
//! the time between batches too. See [`Batching`](crate::model::Batching).
//!
//! The model takes s as given, but a sink's s may grow with the c jobs that it has at once. So for a
//! pool that lacks threads, a search learns log s = level + log slowdown(c), in which the level drifts,
//! and holds the pool at the c with the highest expected log(c / s) − γ·log c.
//!
//! ```
//! use std::time::Duration;
//! use tandemd::tune::{Bounds, Controller, PoolSpec, Sample, Settings};
//!
//! let pools = vec![PoolSpec::handler("web", Bounds::new(1, 64))];
//! let mut controller = Controller::new(Settings::default(), pools, 2.0);
//!
//! // In one second, 1,000 jobs came to one thread, which finished 200 of them.
//! let mut sample = Sample::default();
//! (sample.threads, sample.queue_capacity, sample.arrivals, sample.busy) = (1, 1000, 1000, 1.0);
//! (0..200).for_each(|_| sample.service.record(0.005));
//! let decisions = controller.step(Duration::from_secs(1), &[sample]);
//! println!("{}", decisions[0].sentence);
//! assert_eq!(controller.sizes(), [7]);
//! ```

mod arrivals;
mod capacity;
mod controller;
mod cost;
mod decision;
mod delivery;
mod display;
mod estimator;
mod governor;
mod hysteresis;
mod jitter;
mod models;
mod pace;
mod replay;
mod report;
mod sample;
mod search;
mod settings;
mod summary;
mod table;
mod thresholds;
mod window;

pub use controller::Controller;
pub use decision::{Decision, Reason};
pub(crate) use display::{count, time};
pub use models::Model;
pub(crate) use pace::Pace;
pub use report::{
    Batches, LatencyReport, LatencyState, Measured, ModelErrors, PoolReport, Predicted, Report,
};
pub use sample::{Moments, Sample};
pub use settings::{Bounds, Goal, PoolSpec, Settings};
pub(crate) use table::Table;
#[cfg(feature = "daemon")]
pub(crate) use thresholds::delay::bound as delay_bound;
