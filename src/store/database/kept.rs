//! A connection to a file that people may move, replace or delete while it is open.
//!
//! A commit reaches only the WAL, which does not move with the file. So the WAL is emptied into
//! the file whenever the writes pause, and before the connection lets go.

use std::borrow::Borrow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use rusqlite::Connection;

use super::{BUSY_TIMEOUT, OpenError, Schema, wal};

/// How often to call [`Kept::tend`]. Writes that stop for this long have paused.
pub const TEND_EVERY: Duration = Duration::from_millis(200);
/// Without a pause, the file is at most this far behind.
const LONGEST_LAG: Duration = Duration::from_secs(5);

pub struct Kept<C: Borrow<Connection>> {
    schema: &'static Schema,
    path: PathBuf,
    busy_timeout: Duration,
    open: Option<Open<C>>,
}

struct Open<C> {
    connection: C,
    /// The file as we left it.
    seen: Option<Seen>,
    /// The first and the last write that may be only in the WAL.
    written: Option<(Instant, Instant)>,
    /// After an error, its caches may be ahead of the file.
    has_failed: bool,
    /// Whether a reader kept the last checkpoint from emptying the WAL.
    is_blocked: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Seen {
    file: (u64, u64),
    modified: Option<SystemTime>,
}

fn look(path: &Path) -> Option<Seen> {
    let found = std::fs::metadata(path).ok()?;
    Some(Seen { file: (found.dev(), found.ino()), modified: found.modified().ok() })
}

impl<C: Borrow<Connection>> Kept<C> {
    pub fn new(schema: &'static Schema, path: PathBuf) -> Self {
        Self { schema, path, busy_timeout: BUSY_TIMEOUT, open: None }
    }

    /// Sets how long an action waits for another connection's lock.
    pub fn with_busy_timeout(mut self, timeout: Duration) -> Self {
        self.busy_timeout = timeout;
        self
    }

    /// The size of the WAL, while a reader keeps it from being emptied.
    pub fn blocked_log_bytes(&self) -> Option<u64> {
        self.open.as_ref().filter(|open| open.is_blocked).map(|_| wal::bytes(&self.path))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn with<T>(
        &mut self,
        action: impl FnOnce(&mut C) -> rusqlite::Result<T>,
    ) -> Result<T, OpenError>
    where
        C: From<Connection>,
    {
        // A file that someone copied over would not match the pages that SQLite has cached.
        if self.open.as_ref().is_some_and(|open| open.has_failed || open.seen != look(&self.path)) {
            self.close()?;
        }
        let open = match &mut self.open {
            Some(open) => open,
            none => {
                let connection = self.schema.create(&self.path)?;
                connection.busy_timeout(self.busy_timeout)?;
                let now = Instant::now();
                none.insert(Open {
                    connection: connection.into(),
                    seen: look(&self.path),
                    // A crash may have left rows in the WAL.
                    written: Some((now, now)),
                    has_failed: false,
                    is_blocked: false,
                })
            }
        };
        let changes = open.connection.borrow().total_changes();
        let result = action(&mut open.connection);
        open.has_failed = result.is_err();
        if open.connection.borrow().total_changes() != changes {
            let now = Instant::now();
            open.written = Some((open.written.map_or(now, |(first, _)| first), now));
        }
        open.look_again(&self.path);
        Ok(result?)
    }

    /// Empties the WAL if it is time to, and lets go of a file that has moved.
    pub fn tend(&mut self) -> Result<(), OpenError> {
        let Some(open) = &mut self.open else { return Ok(()) };
        let is_due = |(first, last): (Instant, Instant)| {
            last.elapsed() >= TEND_EVERY || first.elapsed() >= LONGEST_LAG
        };
        if open.seen != look(&self.path) {
            self.close()
        } else if open.written.is_some_and(is_due) {
            self.checkpoint()
        } else {
            Ok(())
        }
    }

    pub fn checkpoint(&mut self) -> Result<(), OpenError> {
        let Some(open) = &mut self.open else { return Ok(()) };
        let emptied = open.empty_wal(self.busy_timeout);
        open.look_again(&self.path);
        emptied.map(drop)
    }

    /// A moved file is kept open until it has all its rows, since nothing else can give them to it.
    pub fn close(&mut self) -> Result<(), OpenError> {
        let Some(open) = &mut self.open else { return Ok(()) };
        if open.has_moved(&self.path) && !open.empty_wal(self.busy_timeout)? {
            return Err(OpenError::Moved);
        }
        self.open = None;
        wal::tidy(&self.path);
        Ok(())
    }
}

impl<C: Borrow<Connection>> Drop for Kept<C> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

impl<C: Borrow<Connection>> Open<C> {
    fn has_moved(&self, path: &Path) -> bool {
        self.seen.map(|seen| seen.file) != look(path).map(|seen| seen.file)
    }

    /// Our own checkpoints change the file.
    fn look_again(&mut self, path: &Path) {
        let is_same = |now: &Seen| self.seen.is_some_and(|seen| seen.file == now.file);
        self.seen = look(path).filter(is_same).or(self.seen);
    }

    /// Returns whether the file now has every row. It waits for no reader.
    fn empty_wal(&mut self, busy_timeout: Duration) -> Result<bool, OpenError> {
        let connection: &Connection = self.connection.borrow();
        connection.busy_timeout(Duration::ZERO)?;
        let counts =
            connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.try_into());
        connection.busy_timeout(busy_timeout)?;
        let (busy, frames, copied): (bool, i64, i64) = counts?;
        self.written = self.written.filter(|_| busy);
        self.is_blocked = busy;
        Ok(!busy || frames >= 0 && frames == copied)
    }
}
