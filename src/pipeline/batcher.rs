//! When a batch closes. The daemon and the simulator both follow this rule.
//!
//! A batch closes when it is full, or once the interval has passed since the last one closed. So a
//! lone reading never waits. If the batch before it still waits for a thread, it joins that one.

use std::mem::take;

use crate::tune::{Moments, Sample};

const MOST_GAPS: usize = 4096;

/// Times are in seconds, from any start.
#[derive(Debug)]
pub struct Batcher {
    pub interval: f64,
    max_readings: u32,
    /// What a full batch holds in practice, which wide readings or large messages make less.
    pub full_readings: u32,
    closed_at: f64,
    messages: Moments,
    /// When a full batch's worth had last come, and the readings since.
    filling: (Option<f64>, u32),
    gaps: Vec<f32>,
}

impl Batcher {
    pub fn new(max_readings: u32, interval: f64) -> Self {
        Self {
            interval,
            max_readings,
            full_readings: max_readings,
            closed_at: f64::NEG_INFINITY,
            messages: Moments::default(),
            filling: (None, 0),
            gaps: Vec::new(),
        }
    }

    /// Follows a sink that can take more, or less, within its timeout.
    pub fn set_max_readings(&mut self, max_readings: u32) {
        let was_at_most = self.full_readings == self.max_readings;
        self.max_readings = max_readings;
        self.set_full_readings(if was_at_most { max_readings } else { self.full_readings });
    }

    pub fn set_full_readings(&mut self, readings: u32) {
        self.full_readings = readings.clamp(1, self.max_readings);
    }

    pub fn arrive(&mut self, now: f64, readings: u32) {
        self.messages.record(readings.into());
        let (filled_at, since) = &mut self.filling;
        *since = since.saturating_add(readings);
        if *since >= self.full_readings {
            *since %= self.full_readings;
            let gap = filled_at.replace(now).map(|last| (now - last) as f32);
            self.gaps.extend(gap.filter(|_| self.gaps.len() < MOST_GAPS));
        }
    }

    pub fn can_join(&self, readings: u32, more: u32) -> bool {
        readings.saturating_add(more) <= self.max_readings
    }

    /// When an open batch of this size closes.
    pub fn due(&self, readings: u32) -> f64 {
        if readings >= self.max_readings {
            f64::NEG_INFINITY
        } else {
            self.closed_at + self.interval
        }
    }

    pub fn closed(&mut self, now: f64) {
        self.closed_at = now;
    }

    /// Adds what the pool cannot know. `backlog` counts readings.
    pub fn complete(&mut self, sample: &mut Sample, backlog: f64) {
        sample.backlog = backlog / f64::from(self.full_readings);
        let (messages, gaps) = (take(&mut self.messages), take(&mut self.gaps));
        if self.max_readings > 1 {
            (sample.max_readings, sample.messages, sample.gaps) =
                (self.full_readings, messages, gaps);
        }
    }
}
