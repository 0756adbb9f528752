//! The embedded sink: one SQLite file for each type and sink.
//!
//! Rows are clustered by time and have no other index. New readings land at the end of the one
//! tree, whatever the number of series, and a time range is one contiguous scan.

mod columns;
mod export;
mod insert;
mod packed;
mod retention;
mod series;

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use anyhow::Context;
use parking_lot::{Mutex, MutexGuard};

pub use export::{export, recent};

use super::{Run, Sink, SinkError, Writer};
use crate::config::{SinkConfig, Type};
use crate::store::database::{Kept, OpenError, Schema, TEND_EVERY};
use insert::Database;
use retention::Retention;

const SCHEMA: Schema = Schema {
    application_id: i32::from_be_bytes(*b"tndR"),
    upgrades: &[],
    for_new_files: Some(|| {
        let tables = "
DROP TABLE points;
CREATE TABLE shapes (
  id       INTEGER PRIMARY KEY,
  template TEXT NOT NULL, -- a JSON object, with %s for each value
  unsigned TEXT,          -- JSON array: the keys of the integers that are unsigned
  UNIQUE (template, unsigned)
);
CREATE TABLE packed_points (
  time     INTEGER NOT NULL, -- nanoseconds since 1970 UTC
  origin   INTEGER NOT NULL, -- checkpoints.id
  sequence INTEGER NOT NULL, -- with origin, the reading's identity
  series   INTEGER NOT NULL, -- series.id
  shape    INTEGER,          -- shapes.id; the view points shows how to read the values
  v1, v2,
  PRIMARY KEY (time, origin, sequence)
) WITHOUT ROWID;";
        [tables, &packed::view(2)].concat()
    }),
    sql: "
CREATE VIEW readings AS
  SELECT strftime('%Y-%m-%d %H:%M:%f', time / 1e9, 'unixepoch') AS utc, time, measurement, tags, fields
  FROM points CROSS JOIN series ON series.id = points.series;
CREATE TABLE series (
  id          INTEGER PRIMARY KEY,
  measurement TEXT NOT NULL,
  tags        TEXT NOT NULL, -- JSON
  UNIQUE (measurement, tags)
);
CREATE TABLE points (
  time     INTEGER NOT NULL, -- nanoseconds since 1970 UTC
  origin   INTEGER NOT NULL, -- checkpoints.id
  sequence INTEGER NOT NULL, -- with origin, the reading's identity
  series   INTEGER NOT NULL, -- series.id
  fields   TEXT NOT NULL,    -- JSON; a float has a point or an exponent, an integer has neither
  unsigned TEXT,             -- JSON array: the keys of the integers that are unsigned
  PRIMARY KEY (time, origin, sequence)
) WITHOUT ROWID;
CREATE TABLE checkpoints (
  id     INTEGER PRIMARY KEY,
  origin INTEGER NOT NULL UNIQUE, -- one run of one journal
  first  INTEGER NOT NULL,        -- its sequence numbers from first to before next are stored
  next   INTEGER NOT NULL
);",
};

#[derive(Clone)]
pub struct Sqlite(Arc<Shared>);

struct Shared {
    type_name: String,
    path: PathBuf,
    config: SinkConfig,
    database: Mutex<Kept<Database>>,
}

impl Sqlite {
    pub fn new(path: PathBuf, of: &Type) -> Self {
        Self(Arc::new(Shared {
            type_name: of.label(),
            database: Kept::new(&SCHEMA, path.clone()).into(),
            path,
            config: of.sink.clone(),
        }))
    }
}

impl Shared {
    fn with<T>(
        &self,
        action: impl FnOnce(&mut Database) -> rusqlite::Result<T>,
    ) -> Result<T, OpenError> {
        let mut slot = self.database.lock();
        let result = slot.with(action);
        MutexGuard::unlock_fair(slot);
        result
    }
}

impl Sink for Sqlite {
    fn start(&self) -> anyhow::Result<()> {
        let context = || format!("cannot open {}", self.0.path.display());
        if let Some(folder) = self.0.path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
            crate::store::journal::storage::create_durably(folder).with_context(context)?;
        }
        match self.0.with(|_| Ok(())) {
            Err(error) if !error.is_passing() => return Err(error).with_context(context),
            _ => {}
        }
        let (shared, retention) =
            (Arc::downgrade(&self.0), self.0.config.retention.map(Retention::new));
        let thread = std::thread::Builder::new().name(format!("tend-{}", self.0.type_name));
        thread.spawn(move || tend(&shared, retention))?;
        Ok(())
    }

    fn stop(&self) {
        if let Some(mut kept) = self.0.database.try_lock_for(TEND_EVERY) {
            let _ = kept.checkpoint().and(kept.close());
        }
    }

    fn check(&self) -> Result<String, SinkError> {
        let path = &self.0.path;
        SCHEMA
            .read(path)
            .map_err(|error| SinkError::retry(format!("{}: {error}", path.display())))?;
        super::check_path(path)
    }

    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        Ok(Box::new(self.clone()))
    }
}

impl Writer for Sqlite {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        self.0.with(|database| database.insert(runs, &self.0.config)).map_err(
            |error| match error {
                // Only a trigger or an index of the user's can refuse a row.
                OpenError::Sqlite(error)
                    if error.sqlite_error_code()
                        == Some(rusqlite::ErrorCode::ConstraintViolation) =>
                {
                    SinkError::refused(error)
                }
                error => SinkError::retry(format!("{}: {error}", self.0.path.display())),
            },
        )?
    }
}

/// Keeps the file whole, and within its retention.
fn tend(shared: &Weak<Shared>, mut retention: Option<Retention>) {
    while let Some(shared) = shared.upgrade() {
        let warn = |what: &str, error: OpenError| {
            tracing::warn!(r#type = shared.type_name, cause = error.to_string(), "{what} failed");
        };
        if let Err(error) = shared.database.lock().tend() {
            warn("a checkpoint", error);
        }
        if let Some(retention) = retention.as_mut().filter(|retention| retention.is_due()) {
            if let Err(error) = shared.with(|database| retention.step(database)) {
                retention.rest();
                warn("retention", error);
            } else if !retention.is_due() {
                // The file shrinks only at a checkpoint.
                let _ = shared.database.lock().checkpoint();
            }
            continue;
        }
        drop(shared);
        std::thread::sleep(TEND_EVERY);
    }
}
