//! Deletes old readings and the series that have none left, and gives their space back.
//!
//! It works in short steps, so that new readings never wait long.

use std::time::{Duration, Instant};

use rusqlite::{Connection, TransactionBehavior};

use super::columns;
use super::insert::Database;
use crate::reading::time;
use crate::sink::columns::quote;

const ROWS_AT_ONCE: usize = 10_000;
const PAGES_AT_ONCE: i64 = 256;

pub(super) struct Retention {
    keep: Duration,
    step: Step,
    due: Instant,
    /// A sweep reads every row, so it is rarer than the rest.
    sweep_due: Instant,
    has_deleted: bool,
}

#[derive(Clone, Copy)]
enum Step {
    Delete,
    /// Notes the series of the rows after this key.
    Scan([i64; 3]),
    /// Deletes the unused series from this id on.
    Sweep(usize),
    Shrink,
}

impl Retention {
    pub fn new(keep: Duration) -> Self {
        let now = Instant::now();
        Self { keep, step: Step::Delete, due: now, sweep_due: now, has_deleted: true }
    }

    pub fn is_due(&self) -> bool {
        self.due <= Instant::now()
    }

    pub fn rest(&mut self) {
        self.step = Step::Delete;
        self.due = Instant::now()
            + (self.keep / 10).clamp(Duration::from_secs(1), Duration::from_secs(60));
    }

    pub fn step(&mut self, database: &mut Database) -> rusqlite::Result<()> {
        self.step = match self.step {
            Step::Delete => self.delete(database)?,
            Step::Scan(after) => scan(database, after)?,
            Step::Sweep(from) => sweep(database, from)?,
            Step::Shrink if shrink(&database.connection)? => Step::Shrink,
            Step::Shrink => {
                database.series.end_sweep();
                self.rest();
                Step::Delete
            }
        };
        Ok(())
    }

    fn delete(&mut self, database: &mut Database) -> rusqlite::Result<Step> {
        let cutoff = time::now().saturating_sub(self.keep.as_nanos() as i64);
        let typed = columns::catalog(&database.connection)?.tables;
        let tables = typed.iter().map(|table| (quote(&table.name), "_origin, _sequence"));
        let mut deleted = 0;
        for (table, identity) in
            tables.chain([(database.points_table()?.into(), "origin, sequence")])
        {
            let sql = format!(
                "DELETE FROM {table} WHERE (time, {identity}) IN (SELECT time, {identity} FROM {table} WHERE time < ? LIMIT ?)"
            );
            deleted +=
                database.connection.execute(&sql, [cutoff, (ROWS_AT_ONCE - deleted) as i64])?;
        }
        self.has_deleted |= deleted > 0;
        if deleted == ROWS_AT_ONCE {
            return Ok(Step::Delete);
        }
        typed
            .iter()
            .try_for_each(|table| columns::forget_before(&database.connection, table, cutoff))?;
        if !self.has_deleted || Instant::now() < self.sweep_due {
            return Ok(Step::Shrink);
        }
        (self.has_deleted, self.sweep_due) = (false, Instant::now() + self.keep / 10);
        database.series.begin_sweep(&database.connection)?;
        Ok(Step::Scan([i64::MIN; 3]))
    }
}

fn scan(
    Database { connection, series, .. }: &mut Database,
    mut after: [i64; 3],
) -> rusqlite::Result<Step> {
    let mut query = connection.prepare_cached(
        "SELECT time, origin, sequence, series FROM points WHERE (time, origin, sequence) > (?, ?, ?)
         ORDER BY time, origin, sequence LIMIT ?",
    )?;
    let (mut rows, mut count) =
        (query.query([after[0], after[1], after[2], ROWS_AT_ONCE as i64])?, 0);
    while let Some(row) = rows.next()? {
        (after, count) = ([row.get(0)?, row.get(1)?, row.get(2)?], count + 1);
        series.mark(row.get(3)?);
    }
    Ok(if count == ROWS_AT_ONCE { Step::Scan(after) } else { Step::Sweep(0) })
}

fn sweep(
    Database { connection, series, .. }: &mut Database,
    from: usize,
) -> rusqlite::Result<Step> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    series.check_version(&transaction)?;
    let Some(in_use) = series.in_use().filter(|marks| from < marks.len()) else {
        return Ok(Step::Shrink);
    };
    for (id, _) in
        in_use.iter().enumerate().skip(from).take(ROWS_AT_ONCE).filter(|(_, used)| !**used)
    {
        transaction.prepare_cached("DELETE FROM series WHERE id = ?")?.execute([id as i64])?;
    }
    transaction.commit().map(|()| Step::Sweep(from + ROWS_AT_ONCE))
}

/// Returns whether there is more to do. Some free pages stay, since new rows will fill them.
fn shrink(connection: &Connection) -> rusqlite::Result<bool> {
    let sql = "SELECT freelist_count, page_count, page_size, auto_vacuum
               FROM pragma_freelist_count, pragma_page_count, pragma_page_size, pragma_auto_vacuum";
    let (free, pages, page_bytes, mode): (i64, i64, i64, i64) =
        connection.query_row(sql, [], |row| row.try_into())?;
    if mode != 0 && free > pages / 8 {
        // It frees one page for each row that is fetched.
        let mut vacuum =
            connection.prepare(&format!("PRAGMA incremental_vacuum({PAGES_AT_ONCE})"))?;
        let freed =
            vacuum.query_map([], |_| Ok(()))?.try_fold(0, |sum, row| row.map(|()| sum + 1))?;
        return Ok(freed == PAGES_AT_ONCE);
    } else if mode == 0 && free > pages / 2 && has_room(connection, (pages - free) * page_bytes) {
        // A file must be rewritten once before it can shrink in steps.
        connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?;
    }
    Ok(false)
}

/// A rewrite takes a temporary copy and a WAL, each of the size of what is kept.
fn has_room(connection: &Connection, kept_bytes: i64) -> bool {
    let disk = connection.path().and_then(|path| rustix::fs::statvfs(path).ok());
    disk.is_some_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) / 3 > kept_bytes as u64)
}
