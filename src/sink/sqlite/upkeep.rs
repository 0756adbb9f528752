//! The SQLite sink's work between writes: emptying the write-ahead log, and retention.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Shared;
use super::database::Database;
use super::retention::{Pass, REWRITE, Sweeps};
use crate::config::units::in_words;
use crate::reading::{Nanos, time};
use crate::sink::{Services, Upkeep};
use crate::store::database::{Kept, TEND_EVERY};

/// A pass comes after a tenth of the retention, within these bounds.
const LEAST_REST: Duration = Duration::from_secs(1);
const MOST_REST: Duration = Duration::from_secs(60);
const REPORT_EVERY: Duration = Duration::from_secs(60);
/// Without a reader in the way, the log stays well below this.
const LARGE_LOG_BYTES: u64 = 48 << 20;

pub(super) struct Keeper {
    shared: Arc<Shared>,
    retention: Option<Retention>,
}

impl Keeper {
    pub fn new(shared: Arc<Shared>, services: Services) -> Self {
        let retention = shared.keep.map(|keep| Retention::new(keep, services));
        Self { shared, retention }
    }

    fn tend_log(&self) {
        let Shared { warnings, path, .. } = &*self.shared;
        let tended = self.shared.between_writes(|kept| (kept.tend(), kept.blocked_log_bytes()));
        let Some((outcome, blocked_log_bytes)) = tended else { return };
        if let Err(error) = outcome {
            warnings.log(&self.shared.explain(&error), "a checkpoint failed");
        }
        match blocked_log_bytes {
            Some(bytes @ LARGE_LOG_BYTES..) => warnings.raise(
                "log",
                format!(
                    "a long read by another program keeps the write-ahead log of {} from being \
                     emptied, and it has grown to {} MiB; end that program's query or transaction",
                    path.display(),
                    bytes >> 20
                ),
            ),
            _ => warnings.clear("log"),
        }
    }
}

impl Upkeep for Keeper {
    fn step(&mut self) -> Duration {
        self.tend_log();
        let is_busy = self.retention.as_mut().is_some_and(|retention| retention.step(&self.shared));
        if is_busy { Duration::ZERO } else { TEND_EVERY }
    }

    fn finish(&mut self) {
        if let Some(retention) = &mut self.retention {
            retention.report(&self.shared);
        }
    }
}

/// Decides when a pass runs, and accounts for what it deletes.
struct Retention {
    keep: Duration,
    services: Services,
    pass: Option<Pass>,
    next_pass: Instant,
    sweeps: Sweeps,
    /// The readings deleted since the last line in the log, and the time that they were older than.
    unreported: u64,
    cutoff: Nanos,
    next_report: Instant,
}

impl Retention {
    fn new(keep: Duration, services: Services) -> Self {
        let now = Instant::now();
        let sweeps = Sweeps::every(keep / 10);
        let pass = None;
        Self {
            keep,
            services,
            pass,
            next_pass: now,
            sweeps,
            unreported: 0,
            cutoff: 0,
            next_report: now,
        }
    }

    /// Returns whether a pass is under way.
    fn step(&mut self, shared: &Shared) -> bool {
        let Some(now) = self.services.clock.now_if_believed() else { return false };
        if self.pass.is_none() && self.next_pass <= Instant::now() {
            self.pass = Some(Pass::new());
        }
        if self.pass.is_some() {
            self.cutoff = now.saturating_sub(self.keep.as_nanos() as Nanos);
            self.advance(shared);
        }
        if self.next_report <= Instant::now() && (self.pass.is_none() || self.is_long_pass()) {
            self.report(shared);
        }
        self.pass.is_some()
    }

    fn is_long_pass(&self) -> bool {
        self.next_pass.elapsed() > REPORT_EVERY
    }

    fn advance(&mut self, shared: &Shared) {
        let Some(pass) = &mut self.pass else { return };
        let step = |database: &mut Database| pass.step(database, self.cutoff, &mut self.sweeps);
        let Some(outcome) = shared.between_writes(|kept| kept.with(step)) else { return };
        let deleted = std::mem::take(&mut pass.deleted);
        self.services.deleted.inc_by(deleted);
        self.unreported += deleted;
        match outcome {
            Ok(()) if !pass.is_done() => return,
            Ok(()) => {
                shared.warnings.clear("retention");
                if pass.needs_rewrite {
                    shared.warnings.raise("space", rewrite_advice(shared));
                } else {
                    shared.warnings.clear("space");
                }
                // The file shrinks only at a checkpoint.
                shared.between_writes(Kept::checkpoint);
            }
            Err(error) => {
                let cause = format!("retention cannot delete: {}", shared.explain(&error));
                shared.warnings.raise("retention", cause);
            }
        }
        self.pass = None;
        self.next_pass = Instant::now() + (self.keep / 10).clamp(LEAST_REST, MOST_REST);
    }

    fn report(&mut self, shared: &Shared) {
        if self.unreported > 0 {
            tracing::info!(
                r#type = shared.config.type_name,
                sink = shared.config.name,
                readings = std::mem::take(&mut self.unreported),
                before = time::rfc3339(self.cutoff),
                file = %shared.path.display(),
                "retention deleted the readings older than {}",
                in_words(self.keep)
            );
            self.next_report = Instant::now() + REPORT_EVERY;
        }
    }
}

fn rewrite_advice(shared: &Shared) -> String {
    format!(
        "{} is over half free space, which new readings will fill; to give it back to the disk, \
         run {REWRITE} on the file with sqlite3, while readings wait in the journal",
        shared.path.display()
    )
}
