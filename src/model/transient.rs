//! G/G/c/c+K over time, by diffusion.
//!
//! The diffusion equation is put on the whole numbers with Scharfetter–Gummel fluxes, which keep
//! each cell's drift and its steady slope exactly, and is stepped by implicit Euler. The scheme
//! conserves probability and stays positive at any step.

use super::diffusion::{Cell, log_growth};
use super::queue::check;
use super::{ModelError, Queue};

/// The state is a vector with one number a place.
const MOST_JOBS: usize = 1_000_000;
/// Bounds the work of one call, in states times steps.
const MOST_WORK: usize = 4_000_000;
const FEWEST_STEPS: usize = 8;

/// The distribution of the number of jobs in a pool, as load and size change.
///
/// ```
/// use tandemd::model::{Queue, Transient};
///
/// // Two hundred jobs are in a pool that has just grown to 8 threads.
/// let mut pool = Transient::new(200)?;
/// pool.advance(&Queue::new(500.0, 190.0, 8, 256)?, 0.5)?;
/// assert!(pool.waiting() < 1.0);
/// # Ok::<(), tandemd::model::ModelError>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Transient {
    probabilities: Vec<f64>,
    threads: usize,
    capacity: usize,
}

impl Transient {
    /// Starts with `present` jobs, waiting or in service.
    pub fn new(present: usize) -> Result<Self, ModelError> {
        check("the number of jobs at the start", present as f64, 0.0..=MOST_JOBS as f64)?;
        let mut probabilities = vec![0.0; present + 1];
        probabilities[present] = 1.0;
        Ok(Self { probabilities, threads: 0, capacity: usize::MAX })
    }

    /// Lets `seconds` pass under the load and size of `queue`. Jobs beyond its capacity, after a
    /// shrink, stay until they are served.
    pub fn advance(&mut self, queue: &Queue, seconds: f64) -> Result<(), ModelError> {
        self.advance_within(queue, seconds, MOST_WORK)
    }

    /// The mean number of jobs, waiting or in service.
    pub fn present(&self) -> f64 {
        self.mean_above(0)
    }

    /// The mean number of waiting jobs.
    pub fn waiting(&self) -> f64 {
        self.mean_above(self.threads)
    }

    /// The probability that a job arriving now would overflow.
    pub fn overflow(&self) -> f64 {
        self.probabilities.iter().skip(self.capacity).fold(0.0, |sum, p| sum + p).min(1.0)
    }

    pub(crate) fn advance_within(
        &mut self,
        queue: &Queue,
        seconds: f64,
        work: usize,
    ) -> Result<(), ModelError> {
        let capacity = queue.threads + queue.places;
        check("threads plus queue", capacity as f64, 1.0..=MOST_JOBS as f64)?;
        check("the time to advance", seconds, 0.0..=1e9)?;
        (self.threads, self.capacity) = (queue.threads, capacity);
        let states = self.probabilities.len().max(capacity + 1);
        self.probabilities.resize(states, 0.0);

        // A step is short against a service time, and against the time to drift by one job.
        let pace = 50.0 * queue.service_rate + (queue.arrival_rate - queue.full_rate()).abs();
        let steps = ((seconds * pace) as usize).min(work / states).max(FEWEST_STEPS);
        let rows = eliminate(queue, states, seconds / steps as f64);
        for _ in 0..steps {
            let mut carried = 0.0;
            for (p, row) in self.probabilities.iter_mut().zip(&rows) {
                *p = flush((*p + carried) * row.inverse_pivot);
                carried = *p * row.up;
            }
            carried = 0.0;
            for (p, row) in self.probabilities.iter_mut().zip(&rows).rev() {
                *p = flush(*p + carried * row.inverse_pivot);
                carried = *p * row.down;
            }
        }
        Ok(())
    }

    fn mean_above(&self, floor: usize) -> f64 {
        let above = self.probabilities.iter().skip(floor).enumerate();
        above.fold(0.0, |sum, (jobs, p)| sum + jobs as f64 * p)
    }
}

/// Arithmetic on subnormal numbers is many times slower.
fn flush(probability: f64) -> f64 {
    if probability < 1e-200 { 0.0 } else { probability }
}

/// One state's row of the tridiagonal system, after elimination.
struct Row {
    up: f64,
    down: f64,
    inverse_pivot: f64,
}

fn eliminate(queue: &Queue, states: usize, step: f64) -> Vec<Row> {
    let capacity = queue.threads + queue.places;
    let diffusing = |busy: usize| {
        let Cell { spread, slope } = Cell::new(queue, busy);
        (spread / log_growth(-slope).exp(), spread / log_growth(slope).exp())
    };
    let all_busy = diffusing(queue.threads);
    // The pivot less its `up`, kept apart so that nothing is ever subtracted.
    let mut kept_share = 0.0;
    let row = |jobs: usize| {
        let (up, down) = match jobs {
            0 => (queue.arrival_rate, 0.0),
            _ if jobs >= capacity => (0.0, queue.full_rate()),
            _ if queue.is_idle() => (0.0, jobs.min(queue.threads) as f64 * queue.service_rate),
            _ if jobs >= queue.threads => all_busy,
            _ => diffusing(jobs),
        };
        let (up, down) = (up * step, down * step);
        let kept = 1.0 + down * kept_share;
        kept_share = kept / (kept + up);
        Row { up, down, inverse_pivot: 1.0 / (kept + up) }
    };
    (0..states).map(row).collect()
}
