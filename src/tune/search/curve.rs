//! The ways in which a sink may slow down as it is given more jobs at once.
//!
//! No one shape is assumed. The candidates level off, peak or fall off a cliff, gently or at once,
//! at any size, and the search acts on their weighted mean, which can have a shape that none has.

use crate::tune::thresholds::search::{LARGEST_KNEE, SIZE_STEP, UNLIMITED};

/// How a job's time grows with the jobs at once.
#[derive(Debug, Clone, Copy)]
pub(super) struct Curve {
    /// The logarithm of the number of jobs at which the sink begins to give way.
    knee: f64,
    shape: Shape,
}

#[derive(Debug, Clone, Copy)]
struct Shape {
    /// How many e-folds of concurrency the bend takes. At 0 it is a corner.
    width: f64,
    /// Far past the knee, a job's time grows by this power of the jobs at once. At 1 throughput is
    /// level, and above 1 it falls.
    power: f64,
    /// The logarithm of the factor by which a job's time jumps just past the knee.
    cliff: f64,
    /// How likely it is beforehand, against the other shapes.
    weight: f64,
}

const SHAPES: [Shape; 11] = [
    // A fixed number of slots, and the same with a rounded bend.
    Shape { width: 0.0, power: 1.0, cliff: 0.0, weight: 4.0 },
    Shape { width: 0.33, power: 1.0, cliff: 0.0, weight: 2.0 },
    Shape { width: 0.7, power: 1.0, cliff: 0.0, weight: 1.0 },
    // Throughput that peaks, as when jobs wait for each other's locks.
    Shape { width: 0.0, power: 1.5, cliff: 0.0, weight: 0.5 },
    Shape { width: 0.33, power: 1.5, cliff: 0.0, weight: 0.5 },
    Shape { width: 0.5, power: 2.0, cliff: 0.0, weight: 1.0 },
    Shape { width: 0.7, power: 2.0, cliff: 0.0, weight: 1.0 },
    // Throughput that collapses, as when the sink swaps or refuses.
    Shape { width: 0.0, power: 1.0, cliff: 0.4, weight: 0.5 },
    Shape { width: 0.0, power: 1.0, cliff: 0.9, weight: 1.0 },
    Shape { width: 0.0, power: 1.0, cliff: 1.8, weight: 0.5 },
    // Throughput that goes on rising, but more slowly.
    Shape { width: 0.33, power: 0.5, cliff: 0.0, weight: 0.5 },
];

/// The sizes that are told apart, from 1 up.
pub(super) fn sizes() -> impl Iterator<Item = usize> {
    std::iter::successors(Some(1), |size| Some(next_size(*size)))
}

fn next_size(size: usize) -> usize {
    ((size as f64 * SIZE_STEP) as usize).max(size + 1)
}

impl Curve {
    /// Every candidate, with its probability beforehand. A knee is as likely in one doubling of the
    /// size as in the next.
    pub fn all() -> impl Iterator<Item = (Self, f64)> {
        let all_shapes: f64 = SHAPES.iter().map(|shape| shape.weight).sum();
        let limited = sizes().take_while(|size| *size < LARGEST_KNEE).flat_map(move |size| {
            let span = (next_size(size) as f64 / size as f64).ln() / (LARGEST_KNEE as f64).ln();
            SHAPES.map(|shape| {
                let chance = (1.0 - UNLIMITED) * span * shape.weight / all_shapes;
                (Self { knee: (size as f64).ln(), shape }, chance)
            })
        });
        limited.chain([(Self { knee: f64::INFINITY, shape: SHAPES[0] }, UNLIMITED)])
    }

    /// The logarithm of the factor by which `at_once` is past the knee, or 0.
    pub fn excess(&self, at_once: AtOnce) -> f64 {
        (at_once.log - self.knee).max(0.0)
    }

    /// The logarithm of a job's time, up to a constant.
    pub fn log_time(&self, at_once: AtOnce) -> f64 {
        let Shape { width, power, cliff, .. } = self.shape;
        let past = at_once.log - self.knee;
        if width > 0.0 {
            return power * width * (past / width).exp().ln_1p();
        }
        if past <= 0.0 {
            return 0.0;
        }
        // A mean of 8.3 jobs is 9 for 30% of the time, and only then over a cliff at 8.
        power * past + cliff * (past * at_once.mean).min(1.0)
    }
}

/// A mean number of jobs at once.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct AtOnce {
    pub mean: f64,
    pub log: f64,
}

impl AtOnce {
    /// A job always meets itself, so the number is at least 1.
    pub fn new(mean: f64) -> Self {
        let mean = mean.max(1.0);
        Self { mean, log: mean.ln() }
    }
}
