//! Time on the hot path, and a poll that wakes finer than epoll's millisecond.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, clock_gettime,
    timerfd_create, timerfd_settime,
};
use tandemd::net::raise_file_limit;
use tokio::net::unix::pipe;

/// Nanoseconds since a run began.
pub type Nanos = u64;

/// A wait never outlasts this, so that a request to stop is seen.
pub const LONGEST_WAIT: Duration = Duration::from_millis(100);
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
        let timer = Timer::new()?;
        poll.registry().register(&mut SourceFd(&timer.0.as_raw_fd()), TIMER, Interest::READABLE)?;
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

/// As tokio's, but finer than its millisecond.
pub async fn sleep(time: Duration) {
    if time.is_zero() {
        return;
    }
    // A timer becomes readable as a pipe does, which is all that is asked of it.
    let watch =
        |timer: Timer| timer.arm(time).and(pipe::Receiver::from_owned_fd_unchecked(timer.0));
    match Timer::new().and_then(watch) {
        Ok(timer) => drop(timer.readable().await),
        Err(_) => tokio::time::sleep(time).await,
    }
}

struct Timer(OwnedFd);

impl Timer {
    fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        Ok(Self(timerfd_create(TimerfdClockId::Monotonic, flags)?))
    }

    /// Setting the timer clears its last expiry, so it need never be read.
    fn arm(&self, after: Duration) -> io::Result<()> {
        let it_value = after.try_into().map_err(io::Error::other)?;
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &setting)?;
        Ok(())
    }
}
