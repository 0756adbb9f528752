//! How far delivery has come, when batches finish out of order.

use std::collections::BTreeMap;

use super::Position;

#[derive(Debug)]
pub struct Progress {
    delivered: Position,
    /// Finished stretches beyond a gap, start to end. Neighbours merge, so there are never more
    /// of them than unfinished batches.
    ahead: BTreeMap<Position, Position>,
}

impl Progress {
    pub fn new(delivered: Position) -> Self {
        Self { delivered, ahead: BTreeMap::new() }
    }

    /// Nothing before this is undelivered.
    pub fn delivered(&self) -> Position {
        self.delivered
    }

    /// Each batch must start where the one before it ends.
    pub fn finish(&mut self, start: Position, end: Position) {
        let end = self.ahead.remove(&end).unwrap_or(end);
        if start == self.delivered {
            self.delivered = end;
            return;
        }
        match self.ahead.range_mut(..start).next_back() {
            Some((_, before)) if *before == start => *before = end,
            _ => drop(self.ahead.insert(start, end)),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn never_passes_an_unfinished_batch() {
        let at = |n: u64| Position { segment: n / 7, offset: n % 7 };
        for seed in 0..200 {
            let mut order: Vec<u64> = (0..40).collect();
            order.shuffle(&mut StdRng::seed_from_u64(seed));
            let mut progress = Progress::new(at(0));
            while let Some(batch) = order.pop() {
                progress.finish(at(batch), at(batch + 1));
                assert_eq!(progress.delivered(), at(order.iter().copied().min().unwrap_or(40)));
                assert!(progress.ahead.len() <= order.len());
            }
        }
    }
}
