//! Remembers recent readings, to drop the copies that relays and other gateways bring.

use std::collections::VecDeque;
use std::time::Instant;

use foldhash::HashSet;
use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use crate::config::Duplicates;
use crate::reading::{Block, Reading, Value};

/// 128 bits, so that two different readings never meet by chance.
pub(super) type Fingerprint = [u64; 2];

/// Covers the series, the time and the fields, in whatever order they came.
pub(super) fn fingerprint(reading: Reading<'_>) -> Fingerprint {
    let mut sum = xxh3_128_with_seed(reading.series.0, reading.time as u64);
    for (key, value) in reading.fields() {
        let (kind, value): (u8, u128) = match value {
            Value::Float(float) => (0, float.to_bits().into()),
            Value::Integer(integer) => (1, integer.cast_unsigned().into()),
            Value::Unsigned(unsigned) => (2, unsigned.into()),
            Value::Boolean(boolean) => (3, boolean.into()),
            Value::String(text) => (4, xxh3_128(text)),
        };
        let parts = [xxh3_128_with_seed(key, kind.into()).to_le_bytes(), value.to_le_bytes()];
        sum = sum.wrapping_add(xxh3_128(parts.as_flattened()));
    }
    [sum as u64, (sum >> 64) as u64]
}

pub(super) struct Window {
    limits: Duplicates,
    seen: HashSet<Fingerprint>,
    order: VecDeque<(Fingerprint, Instant)>,
    /// How many of the newest are not yet durable.
    tentative: usize,
}

impl Window {
    pub fn new(limits: Duplicates) -> Self {
        Self { limits, seen: HashSet::default(), order: VecDeque::new(), tentative: 0 }
    }

    /// Removes the readings seen before, and returns their number.
    pub fn filter(&mut self, block: &mut Block, fingerprints: &[Fingerprint], now: Instant) -> u32 {
        while self.order.front().is_some_and(|(_, at)| now - *at > self.limits.window) {
            self.forget_oldest();
        }
        let fresh: Vec<bool> =
            fingerprints.iter().map(|print| self.remember(*print, now)).collect();
        if !fresh.contains(&false) {
            return 0;
        }
        let all = std::mem::take(block);
        all.readings()
            .zip(fresh)
            .filter(|(_, fresh)| *fresh)
            .for_each(|(reading, _)| block.push(reading));
        all.count - block.count
    }

    /// Ends a group. If it was not stored, its readings will come again and are no copies.
    pub fn settle(&mut self, stored: bool) {
        let tentative = std::mem::take(&mut self.tentative);
        if !stored {
            for (print, _) in self.order.drain(self.order.len().saturating_sub(tentative)..) {
                self.seen.remove(&print);
            }
        }
    }

    fn remember(&mut self, print: Fingerprint, now: Instant) -> bool {
        if !self.seen.insert(print) {
            return false;
        }
        if self.order.len() == self.limits.max_readings {
            self.forget_oldest();
        }
        self.order.push_back((print, now));
        self.tentative += 1;
        true
    }

    fn forget_oldest(&mut self) {
        if let Some((print, _)) = self.order.pop_front() {
            self.seen.remove(&print);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Format;
    use crate::decode::{Decoder, Options, Payload};

    fn dropped(window: &mut Window, lines: &str, now: Instant) -> u32 {
        let mut block = Block::default();
        let payload = Payload { bytes: lines.as_bytes(), ..Payload::default() };
        Decoder::new(Options::new(Format::Line, "m").into()).decode(payload, &mut block);
        let prints: Vec<_> = block.readings().map(fingerprint).collect();
        window.filter(&mut block, &prints, now)
    }

    fn window(max_readings: usize) -> Window {
        Window::new(Duplicates { window: Duration::from_secs(10), max_readings })
    }

    #[test]
    fn only_the_same_series_time_and_fields_are_a_copy() {
        let (mut window, now) = (window(100), Instant::now());
        let distinct =
            "m,s=1 a=1,b=2 5\nm,s=2 a=1,b=2 5\nm,s=1 a=2,b=1 5\nm,s=1 a=1,b=2 6\nm,s=1 a=1i,b=2 5";
        assert_eq!(dropped(&mut window, distinct, now), 0);
        assert_eq!(dropped(&mut window, "m,s=1 b=2,a=1 5", now), 1);
    }

    #[test]
    fn it_forgets_by_age_by_count_and_after_a_failure() {
        let (mut window, now) = (window(2), Instant::now());
        assert_eq!(dropped(&mut window, "m a=1 1\nm a=1 2\nm a=1 3\nm a=1 3\nm a=1 1", now), 1);
        window.settle(true);
        assert_eq!(dropped(&mut window, "m a=1 4", now), 0);
        window.settle(false);
        assert_eq!(dropped(&mut window, "m a=1 1\nm a=1 4", now), 1);
        assert_eq!(dropped(&mut window, "m a=1 4", now + Duration::from_secs(11)), 0);
    }
}
