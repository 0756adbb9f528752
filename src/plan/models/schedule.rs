//! One pool under a load and a size that change, followed by diffusion.

use serde::Serialize;

use crate::model::queue::check;
use crate::model::{ModelError, Queue, Transient};

const MOST_JOBS: usize = 100_000;
const MOST_PHASES: usize = 1_000;
/// The whole schedule is cut into about this many slices.
const SLICES: f64 = 200.0;
/// Overflow is averaged over this many moments of a slice.
const MOMENTS: usize = 4;
/// The states times steps spent on each of those moments.
const WORK: usize = 200_000;

/// A stretch of time at one size, over which the load moves in a straight line.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Phase {
    pub seconds: f64,
    pub arrival_rate: f64,
    pub final_rate: f64,
    pub service_rate: f64,
    pub threads: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Schedule {
    pub phases: Vec<Phase>,
    /// Waiting places.
    pub queue: usize,
    /// Jobs at the start, waiting or in service.
    pub present: usize,
    pub arrival_variability: f64,
    pub service_variability: f64,
}

/// A part of a phase, short enough to have one rate.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Slice {
    pub phase: usize,
    /// When it ends.
    pub time: f64,
    pub seconds: f64,
    pub arrival_rate: f64,
}

/// Jobs at the end of a stretch of time, and the share that overflowed during it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct State<T = f64> {
    pub present: T,
    pub waiting: T,
    pub overflow: T,
}

impl Slice {
    pub fn arrivals(&self) -> f64 {
        self.arrival_rate * self.seconds
    }
}

impl Schedule {
    pub fn slices(&self) -> Vec<Slice> {
        let total: f64 = self.phases.iter().map(|phase| phase.seconds).sum();
        let (mut slices, mut start) = (Vec::new(), 0.0);
        for (index, phase) in self.phases.iter().enumerate() {
            let count = (SLICES * phase.seconds / total).round().max(1.0);
            let (seconds, rise) = (phase.seconds / count, phase.final_rate - phase.arrival_rate);
            slices.extend((1..=count as usize).map(|nth| Slice {
                phase: index,
                time: start + seconds * nth as f64,
                seconds,
                arrival_rate: phase.arrival_rate + rise * (nth as f64 - 0.5) / count,
            }));
            start += phase.seconds;
        }
        slices
    }

    /// The state after each of [`Self::slices`].
    pub fn solve(&self) -> Result<Vec<State>, ModelError> {
        self.check()?;
        let mut pool = Transient::new(self.present)?;
        let follow = |slice: Slice| {
            let queue = self.queue(&self.phases[slice.phase], slice.arrival_rate)?;
            let mut overflow = 0.0;
            for _ in 0..MOMENTS {
                pool.advance_within(&queue, slice.seconds / MOMENTS as f64, WORK)?;
                overflow += pool.overflow() / MOMENTS as f64;
            }
            Ok(State { present: pool.present(), waiting: pool.waiting(), overflow })
        };
        self.slices().into_iter().map(follow).collect()
    }

    fn queue(&self, phase: &Phase, arrival_rate: f64) -> Result<Queue, ModelError> {
        Queue::new(arrival_rate, phase.service_rate, phase.threads, self.queue)?
            .with_variability(self.arrival_variability, self.service_variability)
    }

    fn check(&self) -> Result<(), ModelError> {
        if !(1..=MOST_PHASES).contains(&self.phases.len()) {
            let message = format!("give from 1 to {MOST_PHASES} [[phases]] tables, or a trace");
            return Err(ModelError::new(message));
        }
        check("queue", self.queue as f64, 0.0..=MOST_JOBS as f64)?;
        check("present", self.present as f64, 0.0..=MOST_JOBS as f64)?;
        Queue::new(0.0, 1.0, 1, 0)?
            .with_variability(self.arrival_variability, self.service_variability)?;
        (1..).zip(&self.phases).try_for_each(|(number, phase)| {
            check("duration", phase.seconds, 1e-6..=1e9)
                .and(self.queue(phase, phase.arrival_rate))
                .and(check("ramp_to", phase.final_rate, 0.0..=1e15))
                .map_err(|error| error.within(&format!("phase {number}")))
        })
    }
}
