//! Delays shrinking, and keeps a size for longer where giving it up was regretted.

use super::thresholds::hysteresis::*;

/// All times are counted in intervals.
#[derive(Debug, Clone, Default)]
pub(super) struct Hysteresis {
    /// Since when threads have been spare, and the most that were worth keeping since.
    spare: Option<(f64, usize)>,
    /// When the pool last shrank, and its size before that run of shrinks.
    pub shrunk: Option<(f64, usize)>,
    grew_at: Option<f64>,
    floor: Floor,
}

/// A regretted size, which is kept for `hold` after its last use.
#[derive(Debug, Clone, Copy, Default)]
struct Floor {
    threads: usize,
    hold: f64,
    used_at: f64,
}

impl Hysteresis {
    /// The size to take, given the threads that the load needs and those that it might.
    pub fn settle(
        &mut self,
        now: f64,
        size: usize,
        [need, keep]: [usize; 2],
        bursty: bool,
    ) -> usize {
        let floor = &mut self.floor;
        floor.used_at = if need >= floor.threads { now } else { floor.used_at };
        let keep =
            keep.max(need).max(if now - floor.used_at < floor.hold { floor.threads } else { 0 });
        if keep >= size {
            self.spare = None;
            // Between two ticks, only a large step is worth a second resize.
            return if self.has_just_grown(now) && need < size + size / 6 {
                size
            } else {
                need.max(size)
            };
        }
        let (since, most) = self.spare.get_or_insert((now, keep));
        *most = keep.max(*most);
        let patience = if bursty || (size - keep) * 10 < size { LONG_PATIENCE } else { PATIENCE };
        // Rounded, since steps do not come exactly on time.
        if (now - *since).round() < patience { size } else { size.min(*most) }
    }

    fn has_just_grown(&self, now: f64) -> bool {
        self.grew_at.is_some_and(|at| (now - at).round() == 0.0)
    }

    /// Notes a resize. Growth has `hurt` if it came too late to prevent overflow or delay.
    pub fn resized(&mut self, now: f64, from: usize, to: usize, hurt: bool) {
        self.spare = None;
        let lately = self.shrunk.filter(|(at, _)| now - at < REGRET);
        if to < from {
            self.shrunk = Some((now, lately.map_or(from, |(_, was)| was.max(from))));
            return;
        }
        self.grew_at = Some(now);
        if let Some((at, was)) = lately.filter(|(_, was)| hurt && from < *was) {
            let hold = LONG_PATIENCE + 2.0 * (now - at);
            self.floor = Floor { threads: to.min(was), hold, used_at: now };
        }
    }
}
