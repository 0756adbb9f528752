//! The clock that deletions go by.
//!
//! Retention and the expiry of sessions destroy data because of what time it is, so one wrong step
//! of the wall clock could destroy it all. After a jump ahead, this clock goes on from the time
//! that it last believed, and says that deletions must wait. That ends when the wall clock is set
//! right again, or when the operator accepts the new time.

mod file;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::Mutex;

use crate::reading::{Nanos, time};
use watch::{Moment, TOLERANCE, Verdict, Watch};

/// The saved time need only be right to within the days that a machine may be off.
const SAVE_EVERY: Duration = Duration::from_secs(600);
/// `tandemd clock --accept` creates this file, and the daemon removes it once it has obeyed.
const ACCEPTANCE: &str = "clock.accept";

pub struct Clock {
    data_dir: PathBuf,
    state: Mutex<State>,
    /// Copies of what the watch last found, for readers that take no lock.
    boot_time: AtomicI64,
    last_lead: AtomicI64,
    is_unset: AtomicBool,
}

struct State {
    watch: Watch,
    next_save: Instant,
    /// The step back that the start found, until it has been logged.
    first_step_back: Option<Nanos>,
}

fn read_both() -> Moment {
    // Unlike the monotonic clock, this one counts the time that the machine was suspended.
    #[cfg(target_os = "linux")]
    const UPTIME: rustix::time::ClockId = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    const UPTIME: rustix::time::ClockId = rustix::time::ClockId::Monotonic;
    let uptime = Duration::try_from(rustix::time::clock_gettime(UPTIME)).unwrap_or_default();
    Moment { wall: time::now(), uptime: uptime.as_nanos() as Nanos }
}

impl Clock {
    /// Judges the wall clock by the last time that was saved in `data_dir`. It changes no file.
    pub fn open(data_dir: &Path) -> Self {
        let now = read_both();
        let mut watch = file::resume(data_dir, now);
        let first_step_back = match watch.observe(now) {
            Verdict::SetBack(step) => Some(step),
            _ => None,
        };
        Self {
            data_dir: data_dir.into(),
            boot_time: watch.boot_time.into(),
            last_lead: 0.into(),
            is_unset: watch.is_unset().into(),
            state: Mutex::new(State { watch, next_save: Instant::now(), first_step_back }),
        }
    }

    /// The wall clock's time, or after a jump ahead the time that it should show.
    pub fn now(&self) -> Nanos {
        let now = read_both();
        now.wall - self.lead_at(now).unwrap_or(0)
    }

    /// Takes a known jump off a time that was read from the wall clock just now. It is cheaper than
    /// [`Self::now`], and learns of a jump only at the next [`Self::tend`].
    #[inline]
    pub fn correct(&self, wall: Nanos) -> Nanos {
        wall - self.last_lead.load(Relaxed)
    }

    /// The time by which old data may be deleted. There is none after a jump ahead.
    pub fn now_if_believed(&self) -> Option<Nanos> {
        let now = read_both();
        self.lead_at(now).is_none().then_some(now.wall)
    }

    /// How far the wall clock has jumped ahead, while that holds deletions.
    pub fn lead(&self) -> Option<Duration> {
        self.lead_at(read_both()).map(|lead| Duration::from_nanos(lead as u64))
    }

    /// Whether the wall clock is believed, and is not about to be set for the first time.
    pub fn is_settled(&self) -> bool {
        self.lead().is_none() && !self.is_unset.load(Relaxed)
    }

    fn lead_at(&self, now: Moment) -> Option<Nanos> {
        let lead = now.boot_time().saturating_sub(self.boot_time.load(Relaxed));
        (lead > TOLERANCE).then_some(lead)
    }

    /// What to tell the operator while deletions are held.
    pub fn warning(&self) -> Option<String> {
        let lead = rounded(self.lead()?.as_nanos() as Nanos);
        Some(format!(
            "the clock is {lead} later than expected, so retention deletes nothing and MQTT sessions \
             do not age by it; set the clock right, or if it is right, run `tandemd clock --accept`"
        ))
    }

    /// Follows the wall clock, logs its jumps, and saves the time. The daemon calls this each second.
    pub fn tend(&self) {
        let state = &mut *self.state.lock();
        let now = read_both();
        let was_ahead = self.last_lead.load(Relaxed) > 0;
        // A request from before the jump was not about this time, so it is only removed.
        let is_accepted = fs::remove_file(self.data_dir.join(ACCEPTANCE)).is_ok() && was_ahead;
        if is_accepted {
            state.watch = Watch::believing(now);
        }
        let verdict = state.watch.observe(now);
        let lead = if let Verdict::Ahead(lead) = verdict { lead } else { 0 };
        let step = state.watch.boot_time - self.boot_time.swap(state.watch.boot_time, Relaxed);
        self.last_lead.store(lead, Relaxed);
        self.is_unset.store(state.watch.is_unset(), Relaxed);

        match state.first_step_back.take().map_or(verdict, Verdict::SetBack) {
            Verdict::Ahead(_) if !was_ahead => {
                tracing::error!("{}", self.warning().unwrap_or_default());
            }
            Verdict::SetBack(step) => tracing::warn!(
                "the clock went back by {}, so retention and MQTT sessions end that much later",
                rounded(step)
            ),
            Verdict::Steady if was_ahead => {
                let cause = if is_accepted { "was accepted" } else { "is right again" };
                tracing::info!("the clock {cause}, so deletions go on");
            }
            Verdict::Ahead(_) | Verdict::Steady => {}
        }
        // A clock that has yet to be set knows less than the file does.
        let is_due = step.abs() > TOLERANCE || state.next_save <= Instant::now();
        if is_due && !state.watch.is_unset() {
            state.next_save = Instant::now() + SAVE_EVERY;
            let believed = Moment { wall: now.wall - lead, ..now };
            if let Err(error) = file::save(&self.data_dir, believed) {
                tracing::warn!(cause = error.to_string(), "cannot save the time");
            }
        }
    }

    /// Makes the present time the believed one, for a folder whose daemon is stopped.
    pub fn accept_for_next_start(data_dir: &Path) -> io::Result<()> {
        file::save(data_dir, read_both())
    }

    /// Asks the folder's daemon to believe its clock. Returns whether it answered within `patience`.
    pub fn ask_daemon_to_accept(data_dir: &Path, patience: Duration) -> io::Result<bool> {
        let request = data_dir.join(ACCEPTANCE);
        fs::File::create(&request)?;
        let deadline = Instant::now() + patience;
        while request.exists() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
        // Removing the request fails if the daemon has taken it.
        Ok(fs::remove_file(&request).is_err())
    }
}

/// A span to the nearest whole unit, such as "365 days".
fn rounded(span: Nanos) -> String {
    let minutes = span as f64 / 60e9;
    let hours = minutes / 60.0;
    if hours >= 48.0 {
        format!("{:.0} days", hours / 24.0)
    } else if hours >= 2.0 {
        format!("{hours:.0} hours")
    } else {
        format!("{minutes:.0} minutes")
    }
}
