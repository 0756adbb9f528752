//! Delays shrinking, and learns to delay it longer where it was regretted.

/// Intervals for which threads must be spare: when they are a tenth of the pool, and when fewer.
const PATIENCE: f64 = 2.0;
const LONG_PATIENCE: f64 = 15.0;
/// And when traffic is bursty, so that a lull is no sign of a lighter load.
const BURSTY_PATIENCE: f64 = 90.0;
/// Intervals within which growing back counts as regret: if it hurt, and in any case.
const REGRET: f64 = 60.0;
const QUICK_REGRET: f64 = 8.0;
/// The range of intervals for which a regretted size is then kept after its last use.
const SHORTEST_HOLD: f64 = 20.0;
const LONGEST_HOLD: f64 = 600.0;

/// All times are counted in intervals.
#[derive(Debug, Clone, Default)]
pub(super) struct Hysteresis {
    /// Since when threads have been spare, and the most that were worth keeping since.
    spare: Option<(f64, usize)>,
    /// When the pool last shrank, and its size before that run of shrinks.
    shrunk: Option<(f64, usize)>,
    grew_at: Option<f64>,
    floor: Option<Floor>,
}

#[derive(Debug, Clone, Copy)]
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
        current: usize,
        [need, keep]: [usize; 2],
        bursty: bool,
    ) -> usize {
        let mut keep = keep.max(need);
        if let Some(floor) = &mut self.floor {
            if need >= floor.threads {
                floor.used_at = now;
            }
            if now - floor.used_at < floor.hold {
                keep = keep.max(floor.threads);
            }
        }
        if keep >= current {
            self.spare = None;
            // Between two ticks, only a large step is worth a second resize.
            let soon = self.grew_at.is_some_and(|at| now - at < 0.5);
            return if soon && need * 6 < current * 7 { current } else { need.max(current) };
        }
        let (since, most) = self.spare.get_or_insert((now, keep));
        *most = keep.max(*most);
        let patience = match (current - keep) * 10 >= current {
            _ if bursty => BURSTY_PATIENCE,
            true => PATIENCE,
            false => LONG_PATIENCE,
        };
        // Half an interval's grace, since steps do not come exactly on time.
        if now - *since + 0.5 < patience {
            return current;
        }
        let most = (*most).min(current);
        self.spare = None;
        most
    }

    /// The growth that follows an outage is no fault of the last shrink.
    pub fn excuse_shrink(&mut self) {
        self.shrunk = None;
    }

    /// Notes a resize. Growth has `hurt` if it came too late to prevent overflow or delay.
    pub fn resized(&mut self, now: f64, from: usize, to: usize, hurt: bool) {
        self.spare = None;
        let lately = self.shrunk.filter(|(at, _)| now - at < REGRET);
        if to < from {
            self.shrunk = Some((now, lately.map_or(from, |(_, was)| was.max(from))));
            return;
        }
        let grew_at = self.grew_at.replace(now);
        let regretted = |&(at, was): &(f64, usize)| from < was && (hurt || now - at < QUICK_REGRET);
        let Some((at, was)) = lately.filter(regretted) else { return };
        let held = self.floor.filter(|floor| now - floor.used_at < floor.hold + REGRET);
        let held = held.map_or(0.0, |floor| floor.hold);
        // Growing back in several steps is one regret.
        let again = if grew_at.is_some_and(|grew_at| grew_at > at) { held } else { 2.0 * held };
        let hold = again.max(3.0 * (now - at)).clamp(SHORTEST_HOLD, LONGEST_HOLD);
        self.floor = Some(Floor { threads: to.min(was), hold, used_at: now });
    }
}
