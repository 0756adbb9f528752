//! A pool that takes readings in batches.
//!
//! A job of n readings takes a + b·n. If batches close at least d apart, a load of λ readings a
//! second makes jobs at the rate 1/d, each of λd readings. That is an ordinary queue, which the
//! other models solve. Its utilization falls as d grows, until the batches are full, and its delay
//! rises. So d is a second thing to choose, beside the threads.
//!
//! Readings come in messages, at a rate μ, and a batch waits for its first. For Poisson messages,
//! with p = e^(−μd), batches are d + p/μ apart, with a variance of p(2 − p)/μ². With d = 0 each
//! message is a job.

use std::time::Duration;

use super::queue::check;
use super::{Constraint, Constraints, ModelError, Queue, Solution, Station, TARGET_QUANTILE};

/// Intervals are tried this factor apart, and this many each way.
const STRIDE: f64 = 1.15;
const MOST_TRIES: usize = 40;

/// How a [`Station`] gathers readings into jobs. Start from [`Batching::new`].
///
/// The station's load is then counted in readings, its `service_rate` is for jobs of one reading,
/// and its `arrival_variability` is that of the messages.
///
/// ```
/// use tandemd::model::{Batching, Constraints, Station, Tandem, TypeLoad};
///
/// // A sink takes 300 ms for a request of any size.
/// let (fast, mut sink) = (Station::new(1e5, 256), Station::new(1.0 / 0.3, 64));
/// sink.batching = Some(Batching::new(5000.0, 0.0));
/// let tandem = Tandem::new(fast, vec![TypeLoad::new("a", 200.0, fast, sink)])?;
/// let pool = tandem.consolidate(&Constraints::default())?.pools[2];
/// assert_eq!((pool.threads, (pool.batch_interval * 1e3).round()), (1, 375.0));
/// # Ok::<(), tandemd::model::ModelError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Batching {
    /// The readings in a full batch.
    pub max_readings: f64,
    /// The share of a one-reading job's time that each further reading adds: b/(a + b).
    pub per_reading: f64,
    /// The readings that arrive together. The default is 1.
    pub message_readings: f64,
    /// The time between batches, unless a constraint calls for another. The default is 20 ms.
    pub min_interval: Duration,
    /// The longest time between batches. The default is an hour.
    pub max_interval: Duration,
}

impl Batching {
    pub(crate) const MIN_INTERVAL: Duration = Duration::from_millis(20);
    pub(crate) const MAX_INTERVAL: Duration = Duration::from_secs(3600);

    /// Batches at the daemon's default intervals.
    pub fn new(max_readings: f64, per_reading: f64) -> Self {
        let (min_interval, max_interval) = (Self::MIN_INTERVAL, Self::MAX_INTERVAL);
        Self { max_readings, per_reading, message_readings: 1.0, min_interval, max_interval }
    }

    pub(super) fn check(&self) -> Result<(), ModelError> {
        check("max_readings", self.max_readings, 1.0..=1e15)?;
        check("per_reading", self.per_reading, 0.0..=1.0)?;
        check("message_readings", self.message_readings, 1.0..=self.max_readings)
    }
}

/// The time for a job of `readings`, as a multiple of the time for one.
pub(crate) fn stretch(per_reading: f64, readings: f64) -> f64 {
    1.0 + per_reading * (readings - 1.0)
}

/// The 99th percentile of a reading's delay, where its batch joins any that waits. It then waits
/// for the interval or for one thread to come free, and never behind other batches.
fn longest_delay(jobs: &Queue, interval: f64) -> f64 {
    let (time, share) = (1.0 / jobs.service_rate, 1.0 / jobs.threads as f64);
    let mean = time + interval.max(share * time);
    let variability = jobs.service_variability * (1.0 + share) * (time / mean).powi(2);
    let alone = Queue::clamped(0.0, 1.0 / mean, 1, 0).varied(1.0, variability);
    alone.diffusion().quick_response_quantile(TARGET_QUANTILE) + wait_behind_long_jobs(jobs)
}

/// What a heavy tail adds to that percentile. A reading is likelier to come during a long job than
/// during a short one, and waits if every thread has such a job. What is left of each is taken to be
/// exponential.
fn wait_behind_long_jobs(jobs: &Queue) -> f64 {
    let residual = (jobs.service_variability - 1.0).max(0.0) / 2.0 / jobs.service_rate;
    let utilization = (jobs.arrival_rate / jobs.full_rate()).min(1.0);
    let rarity = -(1.0 - TARGET_QUANTILE).ln();
    residual * (rarity / jobs.threads as f64 + utilization.ln()).max(0.0)
}

/// A station at one load and size, with its batch interval chosen.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Operation {
    pub interval: f64,
    /// In each job.
    pub readings: f64,
    /// Of jobs.
    pub queue: Queue,
    pub solution: Solution,
    pub broken: Option<Constraint>,
}

impl Station {
    /// The busy threads that `rate` takes at the least, which is with every batch full.
    pub(crate) fn work(&self, rate: f64) -> f64 {
        let (queue, _) = self.jobs(rate, 1, f64::INFINITY);
        queue.arrival_rate / queue.service_rate
    }

    /// Takes the interval nearest to `min_interval` that meets the constraints. `latency` bounds
    /// that interval plus the 99th percentile of the response.
    pub(crate) fn operate(
        &self,
        rate: f64,
        threads: usize,
        limits: &Constraints,
        latency: Option<f64>,
    ) -> Operation {
        // A batch joins the one that waits before it, so only full ones can fill the queue.
        let (queue, readings) = self.jobs(rate, threads, f64::INFINITY);
        // Diffusion overrates a heavy tail, and here only overflow rests on it.
        let tail = self.batching.map_or(f64::INFINITY, |_| 1.0);
        let solution =
            queue.varied(queue.arrival_variability, queue.service_variability.min(tail)).solve();
        let broken = limits.broken_by(&solution, latency.filter(|_| self.batching.is_none()));
        let full = Operation { interval: 0.0, readings, queue, solution, broken };
        let Some(batching) = self.batching else { return full };
        let longest = batching.max_interval.as_secs_f64();
        let usual = batching.min_interval.as_secs_f64().min(longest);
        if broken.is_some() {
            return Operation { interval: usual, ..full };
        }

        let at = |interval: f64| {
            let (queue, readings) = self.jobs(rate, threads, interval);
            let mut solution = queue.solve();
            solution.overflow = full.solution.overflow;
            let (held, joins) =
                (interval.min(readings / rate), 2.0 * readings <= batching.max_readings);
            let latency = latency.filter(|time| !joins || longest_delay(&queue, held) > *time);
            let latency = latency.map(|time| time - held);
            Operation {
                interval,
                readings,
                queue,
                solution,
                broken: limits.broken_by(&solution, latency),
            }
        };
        let is_light = |interval: f64| {
            let (queue, _) = self.jobs(rate, threads, interval);
            queue.arrival_rate <= limits.max_utilization * queue.full_rate()
        };
        let (mut short, mut least) =
            (0.0, if is_light(0.0) { 0.0 } else { longest.min(readings / rate) });
        for _ in 0..MOST_TRIES {
            let middle = f64::midpoint(short, least);
            if is_light(middle) { least = middle } else { short = middle }
        }
        let first = at(least.max(usual));
        if first.broken != Some(Constraint::Latency) {
            return first;
        }

        // A shorter interval saves its own time, and a longer one saves waiting.
        let from = |factor: f64| {
            let next = move |interval: &f64| Some(interval * factor);
            std::iter::successors(next(&first.interval), next).take(MOST_TRIES)
        };
        let last = longest.min(latency.unwrap_or(longest)).min(readings / rate);
        let shorter = from(1.0 / STRIDE).take_while(|interval| *interval > least).chain([least]);
        let longer = from(STRIDE).take_while(|interval| *interval <= last);
        shorter
            .chain(longer)
            .map(at)
            .find(|tried| tried.broken.is_none())
            .unwrap_or_else(|| at(least))
    }

    /// The queue of jobs when batches close `interval` apart, and the readings in each.
    fn jobs(&self, rate: f64, threads: usize, interval: f64) -> (Queue, f64) {
        let queue = self.queue_at(rate, threads);
        let Some(Batching { max_readings, per_reading, message_readings, .. }) = self.batching
        else {
            return (queue, 1.0);
        };
        // Times are counted in mean gaps between messages, so that they are messages a batch too.
        let (most, interval) =
            (max_readings / message_readings, rate / message_readings * interval);
        let idle = (-interval).exp();
        let (messages, gap_variance, size_variance) = match interval + idle {
            messages if messages < most => (messages, idle * (2.0 - idle), interval),
            _ => (most, most, 0.0),
        };
        let readings = messages * message_readings;
        let time = stretch(per_reading, readings);
        let by_size = (per_reading * message_readings / time).powi(2) * size_variance;
        let jobs = Queue::clamped(rate / readings, queue.service_rate / time, threads, self.queue);
        let gaps = self.arrival_variability * gap_variance / messages.powi(2);
        (jobs.varied(gaps, self.service_variability + by_size), readings)
    }
}
