//! Deletes old readings and the series that have none left, and gives their space back.
//!
//! A pass is made of short steps, each of which touches one range of a primary key. So a step costs
//! the same in a file of any size, and new readings never wait long.

use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension};

use super::columns;
use super::database::Database;
use crate::reading::Nanos;
use crate::sink::columns::{RowKey, quote};
use crate::store::database::pragma;

const ROWS_AT_ONCE: usize = 10_000;
const PAGES_AT_ONCE: i64 = 256;
/// Writes wait while a file is rewritten, so only a file that keeps less than this is.
const MOST_REWRITTEN_BYTES: i64 = 128 << 20;
const FIRST_KEY: RowKey = RowKey { time: Nanos::MIN, origin: i64::MIN, sequence: i64::MIN };

pub(super) const SCAN_SERIES: &str = "SELECT time, origin, sequence, series FROM points
    WHERE (time, origin, sequence) > (?, ?, ?) ORDER BY time, origin, sequence LIMIT ?";
pub(super) const DELETE_SERIES: &str = "DELETE FROM series WHERE id = ?";

/// One pass over the file.
pub(super) struct Pass {
    /// What is left to do. The last is next.
    steps: Vec<Step>,
    pub deleted: u64,
    /// Set if the file is mostly free space, and too large to be rewritten unasked.
    pub needs_rewrite: bool,
}

enum Step {
    Begin,
    /// Deletes from the table of a measurement, or with `None` from that of the JSON layout.
    Delete(Option<String>),
    /// Drops the tag's values after this one that have no row left.
    Forget {
        last_table: String,
        after: Option<String>,
    },
    BeginSweep,
    /// Notes the series of the rows after this key.
    Scan(RowKey),
    /// Deletes the unused series from this id on.
    Sweep(usize),
    Shrink,
}

/// When the series are swept. A sweep reads every row, so it is rarer than a pass.
pub(super) struct Sweeps {
    every: Duration,
    next: Instant,
    may_find_some: bool,
}

impl Sweeps {
    pub fn every(every: Duration) -> Self {
        Self { every, next: Instant::now(), may_find_some: true }
    }
}

impl Pass {
    pub fn new() -> Self {
        Self { steps: vec![Step::Begin], deleted: 0, needs_rewrite: false }
    }

    pub fn is_done(&self) -> bool {
        self.steps.is_empty()
    }

    /// Takes the next step. Readings from before `cutoff` are too old.
    pub fn step(
        &mut self,
        database: &mut Database,
        cutoff: Nanos,
        sweeps: &mut Sweeps,
    ) -> rusqlite::Result<()> {
        let Some(step) = self.steps.pop() else { return Ok(()) };
        match step {
            Step::Begin => {
                self.steps.extend([Step::Shrink, Step::BeginSweep, Step::Delete(None)]);
                let measurements = columns::measurements(&database.connection)?;
                self.steps.extend(measurements.into_iter().map(Some).map(Step::Delete));
            }
            Step::Delete(measurement) => {
                let has_series = measurement.is_none();
                let deleted = self.delete(database, measurement, cutoff)?;
                sweeps.may_find_some |= has_series && deleted > 0;
                self.deleted += deleted as u64;
            }
            Step::Forget { last_table, after } => {
                if let Some(last) = forget(&database.connection, &last_table, after, cutoff)? {
                    self.steps.push(Step::Forget { last_table, after: Some(last) });
                }
            }
            Step::BeginSweep if sweeps.may_find_some && sweeps.next <= Instant::now() => {
                sweeps.may_find_some = false;
                sweeps.next = Instant::now() + sweeps.every;
                let (transaction, known) = database.begin()?;
                known.series.begin_sweep(&transaction)?;
                known.commit(transaction)?;
                self.steps.push(Step::Scan(FIRST_KEY));
            }
            Step::BeginSweep => {}
            Step::Scan(after) => self.steps.push(scan(database, after)?),
            Step::Sweep(from) => self.steps.extend(sweep(database, from)?),
            Step::Shrink => self.shrink(&database.connection)?,
        }
        Ok(())
    }

    fn delete(
        &mut self,
        database: &mut Database,
        measurement: Option<String>,
        cutoff: Nanos,
    ) -> rusqlite::Result<usize> {
        let (transaction, known) = database.begin()?;
        let typed = match &measurement {
            Some(measurement) => columns::load(&transaction, measurement)?,
            None => None,
        };
        let deleted = match (&measurement, &typed) {
            (None, _) => Deletion::of_points(known.points_table()).run(&transaction, cutoff)?,
            (_, Some(table)) => Deletion::of_columns(&table.name).run(&transaction, cutoff)?,
            // The table is gone, or is no longer ours.
            (Some(_), None) => 0,
        };
        known.commit(transaction)?;
        if deleted >= ROWS_AT_ONCE {
            self.steps.push(Step::Delete(measurement));
        } else if let Some(table) = &typed {
            let last_tables = columns::last_tables(table);
            self.steps.extend(
                last_tables.map(|last| Step::Forget { last_table: last.name, after: None }),
            );
        }
        Ok(deleted)
    }

    /// Some free pages stay, since new rows will fill them.
    fn shrink(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        let free = pragma(connection, "freelist_count")?;
        let pages = pragma(connection, "page_count")?;
        let shrinks_in_steps = pragma(connection, "auto_vacuum")? != 0;
        if shrinks_in_steps && free > pages / 8 {
            // It frees one page for each row that is fetched.
            let mut vacuum =
                connection.prepare(&format!("PRAGMA incremental_vacuum({PAGES_AT_ONCE})"))?;
            let freed =
                vacuum.query_map([], |_| Ok(()))?.try_fold(0, |sum, row| row.map(|()| sum + 1))?;
            if freed == PAGES_AT_ONCE {
                self.steps.push(Step::Shrink);
            }
        } else if !shrinks_in_steps && free > pages / 2 {
            let kept_bytes = (pages - free) * pragma(connection, "page_size")?;
            self.needs_rewrite = kept_bytes > MOST_REWRITTEN_BYTES;
            if !self.needs_rewrite && has_room(connection, kept_bytes) {
                rewrite(connection)?;
            }
        }
        Ok(())
    }
}

/// The statements that delete one table's oldest rows.
pub(super) struct Deletion {
    /// Finds the last of the rows that one step deletes.
    pub find_end: String,
    pub up_to_key: String,
    pub before_time: String,
}

impl Deletion {
    pub fn of_points(table: &str) -> Self {
        Self::new(table, "time, origin, sequence")
    }

    pub fn of_columns(table: &str) -> Self {
        Self::new(table, "time, _origin, _sequence")
    }

    /// The bundled SQLite would scan the whole table for `DELETE … WHERE key IN (SELECT … LIMIT …)`.
    fn new(table: &str, key: &str) -> Self {
        let table = quote(table);
        let skipped = ROWS_AT_ONCE - 1;
        Self {
            find_end: format!(
                "SELECT {key} FROM {table} WHERE time < ? ORDER BY {key} LIMIT 1 OFFSET {skipped}"
            ),
            up_to_key: format!("DELETE FROM {table} WHERE ({key}) <= (?, ?, ?)"),
            before_time: format!("DELETE FROM {table} WHERE time < ?"),
        }
    }

    fn run(&self, connection: &Connection, cutoff: Nanos) -> rusqlite::Result<usize> {
        let end = connection.query_row(&self.find_end, [cutoff], row_key).optional()?;
        match end {
            Some(end) => connection.execute(&self.up_to_key, [end.time, end.origin, end.sequence]),
            None => connection.execute(&self.before_time, [cutoff]),
        }
    }
}

/// The statements that drop stale values from a table of last rows.
pub(super) struct Forgetting {
    pub find_end: String,
    pub delete: String,
}

impl Forgetting {
    /// The first step starts at the empty text, which is a value too.
    pub fn new(last_table: &str) -> Self {
        let table = quote(last_table);
        Self {
            find_end: format!(
                "SELECT max(value), count(*) FROM (SELECT value FROM {table} WHERE value >= ? ORDER BY value LIMIT {ROWS_AT_ONCE})"
            ),
            delete: format!("DELETE FROM {table} WHERE value BETWEEN ? AND ? AND time < ?"),
        }
    }
}

/// Returns the last value that it looked at, if there may be more.
fn forget(
    connection: &Connection,
    last_table: &str,
    after: Option<String>,
    cutoff: Nanos,
) -> rusqlite::Result<Option<String>> {
    // Someone may have dropped it. The next write brings it back.
    if !connection.table_exists(None, last_table)? {
        return Ok(None);
    }
    let statements = Forgetting::new(last_table);
    let start = after.unwrap_or_default();
    let (end, count): (Option<String>, u32) =
        connection.query_row(&statements.find_end, [&start], |row| row.try_into())?;
    connection.execute(&statements.delete, (&start, &end, cutoff))?;
    Ok(end.filter(|_| count as usize == ROWS_AT_ONCE))
}

/// Reads the first three columns.
pub(super) fn row_key(row: &rusqlite::Row<'_>) -> rusqlite::Result<RowKey> {
    Ok(RowKey { time: row.get(0)?, origin: row.get(1)?, sequence: row.get(2)? })
}

fn scan(database: &mut Database, mut after: RowKey) -> rusqlite::Result<Step> {
    let mut query = database.connection.prepare_cached(SCAN_SERIES)?;
    let mut rows = query.query([after.time, after.origin, after.sequence, ROWS_AT_ONCE as i64])?;
    let mut count = 0;
    while let Some(row) = rows.next()? {
        after = row_key(row)?;
        count += 1;
        database.known.series.mark(row.get(3)?);
    }
    Ok(if count == ROWS_AT_ONCE { Step::Scan(after) } else { Step::Sweep(0) })
}

/// Returns the next step of the sweep, if it has one.
fn sweep(database: &mut Database, from: usize) -> rusqlite::Result<Option<Step>> {
    let (transaction, known) = database.begin()?;
    let in_use = known.series.in_use().unwrap_or_default();
    let is_last = from + ROWS_AT_ONCE >= in_use.len();
    for (id, is_used) in in_use.iter().enumerate().skip(from).take(ROWS_AT_ONCE) {
        if !is_used {
            transaction.prepare_cached(DELETE_SERIES)?.execute([id as i64])?;
        }
    }
    known.commit(transaction)?;
    if is_last {
        known.series.end_sweep();
    }
    Ok((!is_last).then_some(Step::Sweep(from + ROWS_AT_ONCE)))
}

/// Rewrites a file that has next to nothing in it yet, so that it never needs that later.
pub(super) fn let_new_file_shrink(connection: &Connection) -> rusqlite::Result<()> {
    const NEW_FILE_PAGES: i64 = 16;
    if pragma(connection, "auto_vacuum")? == 0
        && pragma(connection, "page_count")? <= NEW_FILE_PAGES
    {
        rewrite(connection)?;
    }
    Ok(())
}

/// A file must be rewritten once before it can shrink in steps.
pub(super) const REWRITE: &str = "PRAGMA auto_vacuum = INCREMENTAL; VACUUM";

fn rewrite(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch(REWRITE)
}

/// A rewrite takes a temporary copy and a WAL, each of the size of what is kept.
fn has_room(connection: &Connection, kept_bytes: i64) -> bool {
    let disk = connection.path().and_then(|path| rustix::fs::statvfs(path).ok());
    disk.is_some_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) / 3 > kept_bytes as u64)
}
