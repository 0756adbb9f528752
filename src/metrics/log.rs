//! Logs to standard error, as text or JSON. They never flood, and never make a thread wait.
//!
//! A sender's text goes into fields, which are quoted, and never into the message.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{self, LogFormat, LogLevel};

/// Each statement may log this many lines at once, and then one in each `REFILL`.
const BURST: f64 = 20.0;
const REFILL: Duration = Duration::from_secs(10);
/// The tuner's decisions and the operator's reloads are few by design, and each must be on record.
const UNLIMITED: [&str; 2] = ["tandemd::pool", "tandemd::daemon::control"];
const REPORT_EVERY: Duration = Duration::from_secs(10);

pub(super) static SUPPRESSED: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Log lines left out, as repeats or because the log's reader fell behind.";
    IntCounter::new("tandemd_log_suppressed_total", help).expect("the name is valid")
});

/// Dropping it writes what is still queued.
pub struct Log {
    lines: Sender<Line>,
    reported: (u64, Instant),
}

enum Line {
    Text(Vec<u8>),
    Flush(Sender<()>),
}

impl Log {
    pub fn start(config: &config::Log) -> io::Result<Self> {
        let (lines, queue) = bounded(1024);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for line in queue {
                match line {
                    Line::Text(text) => drop(io::stderr().write_all(&text)),
                    Line::Flush(done) => drop(done),
                }
            }
        })?;
        let level = match config.level {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
            LogLevel::Debug => Level::DEBUG,
        };
        let writer = Queued(lines.clone());
        let format =
            tracing_subscriber::fmt::layer().with_target(false).with_writer(move || writer.clone());
        // The journal of systemd adds its own time.
        let is_journal =
            std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal();
        let format = match config.format {
            LogFormat::Json => format.json().flatten_event(true).boxed(),
            LogFormat::Text if is_journal => format.without_time().boxed(),
            LogFormat::Text => format.boxed(),
        };
        // Only our own events: a library's may hold a URL with its password.
        let ours = Targets::new().with_target("tandemd", level);
        tracing_subscriber::registry()
            .with(format)
            .with(Throttle::default())
            .with(ours)
            .try_init()
            .map_err(io::Error::other)?;
        Ok(Self { lines, reported: (0, Instant::now()) })
    }

    /// Says now and then how many lines were left out.
    pub fn report_suppressed(&mut self) {
        let (count, since) = self.reported;
        if SUPPRESSED.get() > count && since.elapsed() >= REPORT_EVERY {
            self.reported = (SUPPRESSED.get(), Instant::now());
            tracing::warn!(
                lines = self.reported.0 - count,
                "left repeated lines out of the log; the metrics count every event"
            );
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let ((done, flushed), deadline) = (bounded(0), Instant::now() + Duration::from_millis(500));
        if self.lines.send_deadline(Line::Flush(done), deadline).is_ok() {
            let _ = flushed.recv_deadline(deadline);
        }
    }
}

#[derive(Clone)]
struct Queued(Sender<Line>);

impl Write for Queued {
    /// Each call is one whole event.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Line::Text(line.into())).is_err() {
            SUPPRESSED.inc();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct Throttle(Mutex<HashMap<Identifier, Bucket>>);

struct Bucket {
    lines: f64,
    at: Instant,
}

impl Bucket {
    fn take(&mut self, now: Instant) -> bool {
        self.lines =
            BURST.min(self.lines + now.saturating_duration_since(self.at).div_duration_f64(REFILL));
        self.at = now;
        let allowed = self.lines >= 1.0;
        self.lines -= f64::from(allowed);
        allowed
    }
}

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (statement, now) = (event.metadata(), Instant::now());
        let allowed = UNLIMITED.iter().any(|module| statement.target().starts_with(module))
            || self
                .0
                .lock()
                .entry(statement.callsite())
                .or_insert(Bucket { lines: BURST, at: now })
                .take(now);
        if !allowed {
            SUPPRESSED.inc();
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_burst_and_then_a_trickle() {
        let start = Instant::now();
        let mut bucket = Bucket { lines: BURST, at: start };
        let allowed =
            (0..65_000).filter(|ms| bucket.take(start + Duration::from_millis(*ms))).count();
        assert_eq!(allowed, 20 + 6);
    }
}
