//! Decides whether the wall clock can be believed. It reads no clock itself.
//!
//! The time since the machine booted never jumps. So the wall clock less that uptime, which is the
//! time of the boot, stays the same until someone sets the clock. The watch remembers the boot time
//! that it believes, and compares each new one with it.

use std::ops::RangeInclusive;

use crate::reading::Nanos;

const MINUTE: Nanos = 60_000_000_000;
/// A step of up to this much is an ordinary correction.
pub(super) const TOLERANCE: Nanos = 5 * MINUTE;
/// A machine may have been off for this long. Nothing but the wall clock measures that time.
const LONGEST_OFF: Nanos = 3 * 24 * 60 * MINUTE;
/// A machine with no clock battery learns the time within this long of its boot.
const SETTLING: Nanos = 60 * MINUTE;
/// A clock that was set back by mistake is set right again within this long.
const UNDOING: Nanos = 24 * 60 * MINUTE;

/// Both clocks, read together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Moment {
    pub wall: Nanos,
    pub uptime: Nanos,
}

impl Moment {
    pub fn boot_time(self) -> Nanos {
        self.wall.saturating_sub(self.uptime)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Steady,
    /// The clock has gone back by this much. That deletes nothing early, so it is believed.
    SetBack(Nanos),
    /// The clock is this much later than it should be, and is not believed.
    Ahead(Nanos),
}

#[derive(Debug, Clone)]
pub(super) struct Watch {
    pub boot_time: Nanos,
    /// After a reboot, the boot times that agree with the last time that was saved.
    plausible: Option<RangeInclusive<Nanos>>,
    /// What was believed when the clock last went back. Returning to that is no jump.
    before_step_back: Option<Moment>,
}

impl Watch {
    pub fn believing(moment: Moment) -> Self {
        Self { boot_time: moment.boot_time(), plausible: None, before_step_back: None }
    }

    /// Starts from a wall time that was saved before the machine booted.
    pub fn after_reboot(saved: Nanos, now: Moment) -> Self {
        let earliest = Moment { wall: saved, ..now }.boot_time();
        let latest = earliest.saturating_add(LONGEST_OFF);
        let plausible = Some(earliest - TOLERANCE..=latest);
        Self { boot_time: earliest, plausible, before_step_back: None }
    }

    pub fn observe(&mut self, now: Moment) -> Verdict {
        let seen = now.boot_time();
        let jump = seen.saturating_sub(self.boot_time);
        let is_plausible = self.plausible.as_ref().is_some_and(|range| seen <= *range.end());
        let is_return = self.before_step_back.is_some_and(|before| {
            now.uptime - before.uptime <= UNDOING && (seen - before.boot_time()).abs() <= TOLERANCE
        });
        if jump > TOLERANCE && !is_plausible && !is_return {
            return Verdict::Ahead(jump);
        }
        if jump < -TOLERANCE {
            self.before_step_back = Some(Moment { wall: now.wall - jump, ..now });
        }
        self.boot_time = seen;
        if now.uptime > SETTLING {
            self.plausible = None;
        }
        if jump < -TOLERANCE { Verdict::SetBack(-jump) } else { Verdict::Steady }
    }

    /// Whether the machine has just booted with a time before the saved one, and may yet be told
    /// the right one.
    pub fn is_unset(&self) -> bool {
        self.plausible.as_ref().is_some_and(|range| self.boot_time < *range.start())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Nanos = 60 * MINUTE;
    const YEAR: Nanos = 365 * 24 * HOUR;
    const SAVED: Nanos = 56 * YEAR;

    fn at(wall: Nanos, uptime: Nanos) -> Moment {
        Moment { wall, uptime }
    }

    #[test]
    fn a_jump_ahead_is_doubted_until_it_is_undone() {
        let mut watch = Watch::believing(at(SAVED, HOUR));
        assert_eq!(watch.observe(at(SAVED + YEAR, HOUR + YEAR)), Verdict::Steady);
        assert_eq!(watch.observe(at(SAVED + 2 * YEAR, HOUR + YEAR)), Verdict::Ahead(YEAR));
        assert_eq!(watch.observe(at(SAVED + 3 * YEAR, HOUR + 2 * YEAR)), Verdict::Ahead(YEAR));
        assert_eq!(watch.observe(at(SAVED + 2 * YEAR + MINUTE, HOUR + 2 * YEAR)), Verdict::Steady);
    }

    #[test]
    fn a_step_back_may_be_undone_but_only_soon() {
        for (later, verdict) in [(HOUR, Verdict::Steady), (48 * HOUR, Verdict::Ahead(HOUR))] {
            let mut watch = Watch::believing(at(SAVED, HOUR));
            assert_eq!(watch.observe(at(SAVED - HOUR, HOUR)), Verdict::SetBack(HOUR));
            assert_eq!(watch.observe(at(SAVED + later, HOUR + later)), verdict);
        }
    }

    #[test]
    fn a_reboot_may_take_a_weekend_but_not_a_year() {
        for (off, verdict) in [(64 * HOUR, Verdict::Steady), (YEAR, Verdict::Ahead(YEAR))] {
            let now = at(SAVED + off, MINUTE);
            assert_eq!(Watch::after_reboot(SAVED, now).observe(now), verdict);
        }
    }

    #[test]
    fn a_machine_that_boots_in_1970_may_learn_the_time_but_only_soon() {
        let boot = at(0, MINUTE);
        let mut watch = Watch::after_reboot(SAVED, boot);
        assert_eq!(watch.observe(boot), Verdict::SetBack(SAVED));
        assert!(watch.is_unset());
        assert_eq!(watch.observe(at(SAVED + HOUR, 2 * MINUTE)), Verdict::Steady);
        assert!(!watch.is_unset());

        assert_eq!(watch.observe(at(SAVED + 3 * HOUR, 2 * HOUR + 2 * MINUTE)), Verdict::Steady);
        let later = at(SAVED + 4 * HOUR, 2 * HOUR + 2 * MINUTE);
        assert_eq!(watch.observe(later), Verdict::Ahead(HOUR));
    }
}
