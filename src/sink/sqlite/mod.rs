//! The embedded sink: one SQLite file for each type and sink.
//!
//! Rows are clustered by time and have no other index. New readings land at the end of the one
//! tree, whatever the number of series, and a time range is one contiguous scan.

mod columns;
mod database;
mod export;
mod insert;
mod packed;
#[cfg(test)]
mod plans;
mod retention;
mod schema;
mod series;
mod upkeep;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rusqlite::ErrorCode;
use serde::Deserialize;

use super::blocking::Interruption;
use super::columns::{Layout, Rules, check_limits};
use super::kind::{Context, KeyFault, Kind, LocalFiles, Properties};
use super::warnings::Warnings;
use super::{Archive, Obstacle, Run, Services, Sink, SinkError, Upkeep, Writer, local};
use crate::config::SinkConfig;
use crate::config::units::Retention;
use crate::store::database::{Kept, OpenError, TEND_EVERY, database_files};
use crate::store::journal::storage::create_durably;
use database::Database;
use schema::SCHEMA;

/// How long a write waits for another program's lock. It waits in short turns, so that it can be
/// interrupted.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
const LOCK_TURN: Duration = Duration::from_millis(200);

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Keys {
    path: Option<PathBuf>,
    retention: Option<Retention>,
    layout: Layout,
    max_tables: Option<usize>,
    max_columns: Option<usize>,
}

impl Keys {
    fn path(&self, context: &Context) -> PathBuf {
        let sink = &context.sink;
        let stem = if context.is_heir { sink.type_name.clone() } else { sink.label() };
        self.path.clone().unwrap_or_else(|| context.data_dir.join(format!("{stem}.db")))
    }
}

impl Kind for Keys {
    fn describe(&self, context: &Context) -> Result<Properties, KeyFault> {
        check_limits(self.layout, self.max_tables, self.max_columns)?;
        let path = self.path(context);
        Ok(Properties {
            has_one_writer: true,
            is_repeat_harmless: true,
            local_files: Some(LocalFiles {
                root: path.clone(),
                live: path.clone(),
                claims: database_files(&path).collect(),
                is_pruned: self.retention.is_some(),
            }),
            retention: self.retention,
            timeout: None,
        })
    }

    fn build(&self, context: &Context) -> Result<Arc<dyn Sink>, String> {
        let path = self.path(context);
        let rules = Rules::new(self.max_tables, self.max_columns, &context.field_types);
        Ok(Arc::new(Sqlite(Arc::new(Shared {
            config: context.sink.clone(),
            database: Kept::new(&SCHEMA, path.clone()).with_busy_timeout(LOCK_TURN).into(),
            path,
            column_rules: (self.layout == Layout::Columns).then_some(rules),
            keep: self.retention.map(|retention| retention.keep),
            warnings: Warnings::new(&context.sink),
            interruption: Interruption::default(),
        }))))
    }

    fn archive(&self, context: &Context) -> Option<Box<dyn Archive>> {
        Some(Box::new(export::File(self.path(context))))
    }
}

#[derive(Clone)]
struct Sqlite(Arc<Shared>);

/// What the writer and the upkeep share.
struct Shared {
    config: SinkConfig,
    path: PathBuf,
    /// Set if the sink has the column layout.
    column_rules: Option<Rules>,
    keep: Option<Duration>,
    database: Mutex<Kept<Database>>,
    warnings: Warnings,
    interruption: Interruption,
}

impl Shared {
    /// The lock is handed over fairly, so that the writer and the upkeep take turns.
    fn with<T>(
        &self,
        action: impl FnOnce(&mut Database) -> rusqlite::Result<T>,
    ) -> Result<T, OpenError> {
        let mut slot = self.database.lock();
        let result = slot.with(action);
        MutexGuard::unlock_fair(slot);
        result
    }

    /// Takes a turn at the file, unless a long write has it. A stop waits for the upkeep, so the
    /// upkeep must not wait for such a write.
    fn between_writes<T>(&self, action: impl FnOnce(&mut Kept<Database>) -> T) -> Option<T> {
        let mut slot = self.database.try_lock_for(TEND_EVERY)?;
        let result = action(&mut slot);
        MutexGuard::unlock_fair(slot);
        Some(result)
    }

    fn create_folder(&self) -> Result<(), OpenError> {
        match self.path.parent() {
            Some(folder) if !folder.as_os_str().is_empty() => Ok(create_durably(folder)?),
            _ => Ok(()),
        }
    }

    fn explain(&self, error: &OpenError) -> String {
        let path = self.path.display();
        if error.is_damage() {
            format!(
                "{path} is damaged ({error}); move it away and a new file is begun, or move a \
                 backup into its place"
            )
        } else {
            format!("{path}: {error}")
        }
    }
}

impl Sink for Sqlite {
    fn probe(&self) -> Result<(), Obstacle> {
        let shared = &self.0;
        local::probe_file(&shared.path)?;
        match SCHEMA.inspect(&shared.path) {
            Err(error) if error.is_damage() => Err(Obstacle::Damaged(shared.explain(&error))),
            Err(error @ (OpenError::Foreign | OpenError::Newer(_))) => {
                Err(Obstacle::Misplaced(shared.explain(&error)))
            }
            // A lock or a full disk passes, and the writes wait for that.
            _ => Ok(()),
        }
    }

    fn start(&self) -> Result<(), SinkError> {
        let shared = &self.0;
        let mend = |database: &mut Database| {
            if shared.keep.is_some() {
                retention::let_new_file_shrink(&database.connection)?;
            }
            columns::rename_shadowing_tables(&database.connection, &shared.warnings)
        };
        let started = shared.create_folder().and_then(|()| shared.with(mend));
        started.map_err(|error| SinkError::retry(shared.explain(&error)))
    }

    fn upkeep(&self, services: Services) -> Option<Box<dyn Upkeep>> {
        Some(Box::new(upkeep::Keeper::new(Arc::clone(&self.0), services)))
    }

    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        self.0.create_folder().map_err(|error| SinkError::retry(self.0.explain(&error)))?;
        Ok(Box::new(self.clone()))
    }

    fn interrupt(&self) {
        self.0.interruption.raise();
    }

    fn stop(&self) {
        self.0.between_writes(|kept| kept.checkpoint().and(kept.close()));
    }

    fn check(&self) -> Result<String, SinkError> {
        local::finding(&self.0.path, self.probe())
    }

    fn warnings(&self) -> Vec<String> {
        self.0.warnings.list()
    }
}

impl Writer for Sqlite {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let shared = &self.0;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while !shared.interruption.is_raised() {
            let insert = |database: &mut Database| {
                insert::batch(database, runs, shared.column_rules.as_ref(), &shared.warnings)
            };
            let error = match shared.with(insert) {
                Ok(outcome) => return outcome,
                Err(error) => error,
            };
            match error.code() {
                Some(ErrorCode::DatabaseBusy) if Instant::now() < deadline => {
                    // SQLite does not wait where waiting could deadlock, and then we would spin.
                    std::thread::sleep(Duration::from_millis(10));
                }
                // Only a trigger, an index or a column of the user's can refuse a row.
                Some(ErrorCode::ConstraintViolation) => return Err(SinkError::refused(error)),
                _ => return Err(SinkError::retry(shared.explain(&error))),
            }
        }
        Err(SinkError::interrupted())
    }
}
