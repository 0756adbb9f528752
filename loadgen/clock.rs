//! Time on the hot path, and a poll that wakes finer than epoll's millisecond.

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry, Token};
use rustix::time::{ClockId, clock_gettime};

/// Nanoseconds since a run began.
pub type Nanos = u64;

/// A wait never outlasts this, so that a request to stop is seen.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// The one token that callers must not use, and should ignore.
const TIMER: Token = Token(usize::MAX - 1);

pub fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

/// The CPU time that this thread has used.
pub fn thread_cpu() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

pub struct Reactor {
    poll: Poll,
    timer: Timer,
    origin: Instant,
    armed_for: Option<Nanos>,
}

impl Reactor {
    pub fn new() -> io::Result<Self> {
        raise_file_limit();
        let poll = Poll::new()?;
        let timer = Timer::new(poll.registry())?;
        Ok(Self { poll, timer, origin: Instant::now(), armed_for: None })
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    /// Makes the present time zero.
    pub fn restart(&mut self) {
        (self.origin, self.armed_for) = (Instant::now(), None);
    }

    pub fn now(&self) -> Nanos {
        nanos(self.origin.elapsed())
    }

    /// Waits for events until `deadline` at the latest.
    pub fn wait(&mut self, events: &mut Events, deadline: Nanos) -> io::Result<()> {
        let now = self.now();
        let left = Duration::from_nanos(deadline.saturating_sub(now));
        // A timer that fires too soon costs one idle pass, which is less than moving it often.
        let armed = self.armed_for.is_some_and(|at| now < at && at <= deadline);
        if !left.is_zero() && !armed {
            self.timer.arm(left)?;
            self.armed_for = Some(deadline);
        }
        match self.poll.poll(events, Some(left.min(LONGEST_WAIT))) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            other => other,
        }
    }
}

/// The soft limit is often 1,024. Returns the limit now in force.
pub fn raise_file_limit() -> u64 {
    use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Nofile);
    let _ = setrlimit(Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Nofile).current.unwrap_or(u64::MAX)
}

#[cfg(target_os = "linux")]
struct Timer(std::os::fd::OwnedFd);

#[cfg(target_os = "linux")]
impl Timer {
    fn new(registry: &Registry) -> io::Result<Self> {
        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        let raw = std::os::fd::AsRawFd::as_raw_fd(&timer);
        registry.register(&mut mio::unix::SourceFd(&raw), TIMER, mio::Interest::READABLE)?;
        Ok(Self(timer))
    }

    /// Setting the timer clears its last expiry, so it need never be read.
    fn arm(&self, after: Duration) -> io::Result<()> {
        use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec, timerfd_settime};
        let it_value = after.try_into().map_err(io::Error::other)?;
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &setting)?;
        Ok(())
    }
}

/// kqueue's own timeout counts nanoseconds.
#[cfg(not(target_os = "linux"))]
struct Timer;

#[cfg(not(target_os = "linux"))]
impl Timer {
    fn new(_: &Registry) -> io::Result<Self> {
        Ok(Self)
    }

    fn arm(&self, _: Duration) -> io::Result<()> {
        Ok(())
    }
}
