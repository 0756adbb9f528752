//! The rate and the burstiness of one pool's arrivals.
//!
//! One burst cannot be told from a step in the load, so it counts as a step. Traffic is bursty
//! once uneven gaps have come back a third time.

use std::collections::VecDeque;

use super::Moments;
use super::jitter::Counts;
use super::thresholds::arrivals::*;
use super::window::{Tally, Window, ratio, sane};

#[derive(Debug, Clone)]
pub(super) struct Arrivals {
    window: Window,
    /// The squared coefficient of variation of the gaps.
    pub variability: f64,
    pub bursty: bool,
    /// The latest gaps, oldest first.
    pub history: VecDeque<f32>,
    /// The last change, if it was a small rise.
    climb: Option<Climb>,
    block: Moments,
    blocks: VecDeque<f64>,
    counts: Counts,
}

#[derive(Debug, Clone, Copy)]
struct Climb {
    /// Readings a second, each second.
    slope: f64,
    /// The seconds that it took to show.
    seconds: f64,
    /// One rise may be a step. Two in a row are a ramp.
    repeated: bool,
}

impl Default for Arrivals {
    fn default() -> Self {
        Self {
            window: Window::default(),
            variability: 1.0,
            bursty: false,
            history: VecDeque::new(),
            climb: None,
            block: Moments::default(),
            blocks: VecDeque::new(),
            counts: Counts::default(),
        }
    }
}

impl Arrivals {
    /// Takes one sample. Its gaps are between full batches, if those hold `batch` readings, or else
    /// between jobs. True if the rate has changed.
    pub fn observe(&mut self, tally: Tally, gaps: &[f32], batch: Option<f64>, span: f64) -> bool {
        let spaced =
            |tally: &Tally| batch.map_or(tally.arrivals, |batch| tally.offered.sum / batch);
        self.note_gaps(spaced(&tally), tally.seconds, gaps);
        self.window.push(tally, span, |tally| tally.offered.count);
        let dispersion = self.dispersion();
        let changed = self.window.cut_at_change(|older, newer| {
            // The square root of a count has the same variance at any rate.
            let root = |tally: &Tally| ratio(tally.offered.sum, tally.seconds).sqrt();
            let variance = dispersion / 4.0 * (1.0 / older.seconds + 1.0 / newer.seconds);
            (root(older) - root(newer)).abs() / variance.sqrt()
        });
        if let Some(older) = changed {
            let (before, after) = (ratio(older.offered.sum, older.seconds), self.rate());
            let seconds = older.seconds.midpoint(self.window.total.seconds);
            let (slope, repeated) = ((after - before) / seconds, self.climb.is_some());
            self.climb = (before < after && after < STEP * before).then_some(Climb {
                slope,
                seconds,
                repeated,
            });
        }
        self.climb.take_if(|climb| self.window.total.seconds > 4.0 * climb.seconds);
        // A lull between bursts looks like a fall in the load, until it has lasted.
        let total = self.window.total;
        if total.seconds >= span / 4.0 {
            let stale = self.history.len().saturating_sub(spaced(&total) as usize);
            self.history.drain(..stale);
        }
        if self.history.is_empty() {
            self.history = VecDeque::new();
        }
        changed.is_some()
    }

    /// Readings a second since the last change.
    pub fn rate(&self) -> f64 {
        ratio(self.window.total.offered.sum, self.window.total.seconds)
    }

    /// The mean readings in a message.
    pub fn message_readings(&self) -> f64 {
        self.window.total.offered.mean().unwrap_or(1.0).max(1.0)
    }

    /// The rate to expect next. On a ramp, a mean over the window lags by half its length.
    pub fn expected_rate(&self) -> f64 {
        let lag = |climb: Climb| climb.slope * (self.window.total.seconds / 2.0).min(climb.seconds);
        self.rate() + self.climb.filter(|climb| climb.repeated && !self.bursty).map_or(0.0, lag)
    }

    /// Whether any bunching could be a busy host's. See [`super::jitter`].
    pub fn evens_out(&self) -> bool {
        !self.counts.uneven && self.variability < BEYOND_JITTER
    }

    /// The relative standard error of the rate.
    pub fn error(&self) -> f64 {
        (self.dispersion() / self.window.total.offered.sum.max(1.0)).sqrt()
    }

    /// The variance of a count over its mean. Taking no less than Poisson's keeps clockwork
    /// traffic from looking changed by every hiccup.
    fn dispersion(&self) -> f64 {
        let offered = self.window.total.offered;
        self.variability.max(1.0) * ratio(offered.squares, offered.sum).max(1.0)
    }

    fn note_gaps(&mut self, expected: f64, seconds: f64, gaps: &[f32]) {
        if gaps.is_empty() {
            return;
        }
        let gaps = &gaps[gaps.len().saturating_sub(HISTORY - 1)..];
        self.history.drain(..(self.history.len() + gaps.len() + 1).saturating_sub(HISTORY));
        let mut block = Moments::default();
        self.history.extend(gaps.iter().map(|&gap| {
            let gap = sane(gap.into());
            block.record(gap);
            self.counts.note(gap);
            gap as f32
        }));
        // A busy pool reports only its last gaps. If they are a burst, add the silence around it.
        let due = seconds * ratio(block.count, expected);
        if block.count + 2.0 < expected && block.sum < 0.8 * due {
            self.history.push_back((due - block.sum) as f32);
            self.counts.note(due - block.sum);
            block.record(due - block.sum);
        }
        self.block += block;
        if self.block.count >= BLOCK {
            self.close_block();
        }
    }

    fn close_block(&mut self) {
        if self.blocks.len() == BLOCKS {
            self.blocks.pop_front();
        }
        self.blocks.push_back(std::mem::take(&mut self.block).variability());
        let mut sorted = [0.0; BLOCKS];
        let sorted = &mut sorted[..self.blocks.len()];
        sorted.iter_mut().zip(&self.blocks).for_each(|(slot, block)| *slot = *block);
        sorted.sort_unstable_by(f64::total_cmp);
        let Some(&ceiling) = sorted.iter().rev().nth(OUTLIERS) else { return };
        let sum: f64 = sorted.iter().map(|block| block.min(ceiling)).sum();
        self.variability = sum / sorted.len() as f64;
        self.bursty = self.variability > if self.bursty { SMOOTH_BELOW } else { BURSTY_ABOVE };
    }
}
