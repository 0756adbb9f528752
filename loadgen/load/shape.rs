//! The mean rate over time.
//!
//! An arrival process runs at one message a unit of *work*, and a shape turns work into time by
//! inverting the integral of its rate. So any process can take any shape.

use std::f64::consts::TAU;
use std::time::Duration;

/// A stretch over which the rate moves evenly from `from` to `to`.
#[derive(Debug, Clone, Copy)]
struct Segment {
    seconds: f64,
    from: f64,
    to: f64,
}

impl Segment {
    fn work(self) -> f64 {
        self.seconds * (self.from + self.to) / 2.0
    }

    /// Solves from·t + slope·t²/2 = work, in the form that holds when the slope is zero.
    fn seconds_for(self, work: f64) -> f64 {
        let slope = (self.to - self.from) / self.seconds;
        let rate_then = (self.from.powi(2) + 2.0 * slope * work).max(0.0).sqrt();
        if work > 0.0 { 2.0 * work / (self.from + rate_then) } else { 0.0 }
    }
}

/// Segments that repeat.
#[derive(Debug, Clone)]
pub struct Shape {
    segments: Vec<Segment>,
    cycle: Segment,
    /// The segment that the last answer lay in, with the work and the seconds before it.
    place: (usize, f64, f64),
}

impl Shape {
    fn new(segments: Vec<Segment>) -> Self {
        let seconds: f64 = segments.iter().map(|segment| segment.seconds).sum();
        let mean = segments.iter().map(|segment| segment.work()).sum::<f64>() / seconds;
        Self { segments, cycle: Segment { seconds, from: mean, to: mean }, place: (0, 0.0, 0.0) }
    }

    pub fn steady(rate: f64) -> Self {
        Self::ramp(rate, rate, Duration::from_secs(3600))
    }

    pub fn steps(steps: &[(f64, Duration)]) -> Self {
        let flat = |&(rate, length): &(f64, Duration)| Segment {
            seconds: length.as_secs_f64(),
            from: rate,
            to: rate,
        };
        Self::new(steps.iter().map(flat).collect())
    }

    pub fn ramp(from: f64, to: f64, length: Duration) -> Self {
        Self::new(vec![Segment { seconds: length.as_secs_f64(), from, to }])
    }

    /// A cosine that starts at its lowest, `swing` below the mean.
    pub fn daily(mean: f64, swing: f64, day: Duration) -> Self {
        const PIECES: u32 = 96;
        let rate =
            |piece| mean * (1.0 - swing * (TAU * f64::from(piece) / f64::from(PIECES)).cos());
        let seconds = (day / PIECES).as_secs_f64();
        Self::new(
            (0..PIECES).map(|at| Segment { seconds, from: rate(at), to: rate(at + 1) }).collect(),
        )
    }

    pub fn peak(&self) -> f64 {
        self.segments.iter().fold(0.0, |peak, segment| peak.max(segment.from).max(segment.to))
    }

    /// When this much work is done, in seconds. `work` must not decrease between calls.
    pub fn time_of(&mut self, work: f64) -> f64 {
        if self.cycle.work() <= 0.0 {
            return f64::INFINITY;
        }
        let (index, work_before, seconds_before) = &mut self.place;
        if work - *work_before > 2.0 * self.cycle.work() {
            let cycles = ((work - *work_before) / self.cycle.work()).floor() - 1.0;
            *work_before += cycles * self.cycle.work();
            *seconds_before += cycles * self.cycle.seconds;
        }
        loop {
            let segment = self.segments[*index];
            if work - *work_before < segment.work() {
                return *seconds_before + segment.seconds_for(work - *work_before);
            }
            *work_before += segment.work();
            *seconds_before += segment.seconds;
            *index = (*index + 1) % self.segments.len();
        }
    }
}
