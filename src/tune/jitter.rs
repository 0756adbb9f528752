//! Tells a busy host's delays from bursts in the traffic.
//!
//! When a sender or the edge waits for a core, the jobs of those milliseconds arrive together. By
//! their gaps they are a burst, and a pool sized for the longest such wait would follow its
//! neighbours' load. But they only make up for the silence before them, so counts over a longer
//! window stay as even as Poisson's. True bursts show in those counts too.

use std::collections::VecDeque;

use super::thresholds::jitter::*;

#[derive(Debug, Clone, Default)]
pub(super) struct Counts {
    seconds: f64,
    count: f64,
    previous: f64,
    /// Of neighbouring windows, in variances of a Poisson count. A ramp hardly shows in them.
    differences: VecDeque<f64>,
    pub uneven: bool,
}

impl Counts {
    #[inline]
    pub fn note(&mut self, gap: f64) {
        self.seconds += gap;
        if self.seconds >= WINDOW {
            self.close();
            if self.seconds >= 2.0 * WINDOW {
                self.close();
            }
            self.seconds %= WINDOW;
        }
        self.count += 1.0;
    }

    fn close(&mut self) {
        let count = std::mem::take(&mut self.count);
        let before = std::mem::replace(&mut self.previous, count);
        if self.differences.len() == WINDOWS {
            self.differences.pop_front();
        }
        self.differences.push_back((count - before).powi(2) / (count + before).max(1.0));
        let mut sorted = [0.0; WINDOWS];
        sorted.iter_mut().zip(&self.differences).for_each(|(slot, value)| *slot = *value);
        let (rest, ..) = sorted.select_nth_unstable_by(WINDOWS - OUTLIERS, f64::total_cmp);
        self.uneven = rest.iter().sum::<f64>() > EVEN * self.differences.len().max(8) as f64;
    }
}
