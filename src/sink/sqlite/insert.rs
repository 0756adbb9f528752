//! Writes a batch and its checkpoint in one transaction.

use std::ops::Range;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement};

use super::database::{Database, Known};
use super::{columns, packed};
use crate::reading::{Reading, Value, render};
use crate::sink::columns::{RowKey, Rules, group};
use crate::sink::warnings::Warnings;
use crate::sink::{Run, SinkError};

/// Rows in one INSERT. Starting a statement costs more than a row does.
const ROWS_AT_ONCE: usize = 64;
/// The cells of a packed row before its values: time, origin, sequence, series and shape.
const PACKED_HEAD: usize = 5;

/// Each starts with its time, origin, sequence and series.
#[derive(Default)]
pub(super) struct Rows {
    pub cells: Vec<Cell>,
    ends: Vec<usize>,
    text: Vec<u8>,
}

#[derive(PartialEq)]
pub(super) enum Cell {
    Null,
    Integer(i64),
    Text(Range<u32>),
}

struct Checkpoint {
    id: i64,
    origin: i64,
    stored: Range<i64>,
}

/// `column_rules` is set for the column layout. The inner error blames the readings.
pub(super) fn batch(
    database: &mut Database,
    runs: &[Run<'_>],
    column_rules: Option<&Rules>,
    warnings: &Warnings,
) -> rusqlite::Result<Result<(), SinkError>> {
    let (transaction, known) = database.begin()?;
    let mut news = Vec::new();
    if let Some(rules) = column_rules {
        let mut fresh = Vec::new();
        for_each_fresh(&transaction, runs, |key, reading| {
            fresh.push((key, reading));
            Ok(())
        })?;
        match columns::insert(&transaction, &mut known.tables, rules, &group(fresh.into_iter()))? {
            Ok(changes) => news = changes,
            Err(fault) => return Ok(Err(fault)),
        }
    } else {
        insert_points(&transaction, known, runs)?;
    }
    known.commit(transaction)?;
    columns::log(&news, warnings);
    Ok(Ok(()))
}

/// Visits the readings that the checkpoints do not cover, and moves the checkpoints past them.
#[inline]
fn for_each_fresh<'a>(
    connection: &Connection,
    runs: &[Run<'a>],
    mut visit: impl FnMut(RowKey, Reading<'a>) -> rusqlite::Result<()>,
) -> rusqlite::Result<()> {
    for same_origin in runs.chunk_by(|a, b| a.identity.origin == b.identity.origin) {
        let mut checkpoint = Checkpoint::load(connection, same_origin[0].identity.origin as i64)?;
        for (sequence, reading) in same_origin.iter().flat_map(Run::numbered) {
            if checkpoint.advance(sequence) {
                visit(RowKey { time: reading.time, origin: checkpoint.id, sequence }, reading)?;
            }
        }
        let sql = "UPDATE checkpoints SET first = ?, next = ? WHERE origin = ?";
        let Checkpoint { origin, stored, .. } = checkpoint;
        connection.prepare_cached(sql)?.execute([stored.start, stored.end, origin])?;
    }
    Ok(())
}

fn insert_points(
    connection: &Connection,
    known: &mut Known,
    runs: &[Run<'_>],
) -> rusqlite::Result<()> {
    let Known { series, packer, width, rows, .. } = known;
    rows.clear();
    for_each_fresh(connection, runs, |key, reading| {
        let series = series.id(connection, reading.series)?;
        rows.cells.extend([key.time, key.origin, key.sequence, series].map(Cell::Integer));
        match width {
            Some(_) => packer.add(connection, reading, rows)?,
            None => rows.push_json(reading),
        }
        rows.ends.push(rows.cells.len());
        Ok(())
    })?;
    let Some(width) = width else {
        return rows.insert(connection, "points", vec!["fields".into(), "unsigned".into()]);
    };
    let needed = rows.widest().saturating_sub(PACKED_HEAD);
    if needed > *width {
        packed::widen(connection, *width, needed)?;
        *width = needed;
    }
    let columns = ["shape".into()].into_iter().chain(packed::value_columns(*width));
    rows.insert(connection, packed::TABLE, columns.collect())
}

pub(super) fn as_text(bytes: &[u8]) -> ValueRef<'_> {
    ValueRef::Text(bytes)
}

/// A JSON array of the keys of its unsigned integers, if it has any.
pub(super) fn unsigned_keys(text: &mut Vec<u8>, reading: Reading<'_>) {
    let start = text.len();
    for (key, _) in reading.fields().filter(|(_, value)| matches!(value, Value::Unsigned(_))) {
        text.push(if text.len() == start { b'[' } else { b',' });
        render::json_string(text, key);
    }
    text.extend((text.len() > start).then_some(b']'));
}

impl Rows {
    fn clear(&mut self) {
        self.cells.clear();
        self.ends.clear();
        self.text.clear();
    }

    /// It is null if nothing is written.
    #[inline]
    pub fn push_text(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.text.len() as u32;
        write(&mut self.text);
        let span = start..self.text.len() as u32;
        self.cells.push(if span.is_empty() { Cell::Null } else { Cell::Text(span) });
    }

    #[inline]
    pub fn push_json(&mut self, reading: Reading<'_>) {
        self.push_text(|text| render::json_fields(text, reading));
        self.push_text(|text| unsigned_keys(text, reading));
    }

    fn iter(&self) -> impl Iterator<Item = &[Cell]> {
        self.ends
            .iter()
            .scan(0, |start, end| Some(&self.cells[std::mem::replace(start, *end)..*end]))
    }

    fn widest(&self) -> usize {
        self.iter().map(<[_]>::len).max().unwrap_or(0)
    }

    #[inline(always)]
    fn bind(
        &self,
        insert: &mut Statement<'_>,
        row: &[Cell],
        places: &[usize],
        start: usize,
    ) -> rusqlite::Result<()> {
        for (at, index) in places.iter().zip(start..) {
            match row.get(*at) {
                Some(Cell::Integer(integer)) => insert.raw_bind_parameter(index, *integer)?,
                Some(Cell::Text(span)) => insert.raw_bind_parameter(
                    index,
                    as_text(&self.text[span.start as usize..span.end as usize]),
                )?,
                Some(Cell::Null) | None => {
                    insert.raw_bind_parameter(index, rusqlite::types::Null)?
                }
            }
        }
        Ok(())
    }

    /// `columns` are those after the series.
    fn insert(
        &self,
        connection: &Connection,
        table: &str,
        columns: Vec<String>,
    ) -> rusqlite::Result<()> {
        let (count, first) = (self.ends.len(), self.iter().next().unwrap_or_default());
        // A cell that all rows share, such as their origin, is bound once for a statement.
        let is_shared = |at: usize| {
            matches!(first.get(at), Some(Cell::Integer(_)))
                && self.iter().all(|row| row.get(at) == first.get(at))
        };
        let all: Vec<_> = (0..self.widest()).collect();
        let own: Vec<_> =
            all.iter().copied().filter(|at| ![1, 4].contains(at) || !is_shared(*at)).collect();
        // With every column named, and in order, SQLite copies each cell once less.
        let marks = |bare: &[usize]| {
            let mark = |at| match at {
                _ if bare.contains(&at) => "?".into(),
                _ if at < all.len() => format!("?{}", at + 1),
                _ => "NULL".into(),
            };
            format!("({})", (0..4 + columns.len()).map(mark).collect::<Vec<String>>().join(","))
        };
        let mut rows = self.iter();
        for (at_once, times) in [(ROWS_AT_ONCE, count / ROWS_AT_ONCE), (1, count % ROWS_AT_ONCE)] {
            if times == 0 {
                continue;
            }
            // The checkpoint skips a replay of the journal. The key catches what comes out of order,
            // from NATS or the dead letters. OR FAIL spares SQLite a statement journal; on any error the
            // whole transaction is rolled back.
            let mut insert = connection.prepare_cached(&format!(
                "INSERT OR FAIL INTO {table} (time, origin, sequence, series, {}) VALUES {}{}
                 ON CONFLICT (time, origin, sequence) DO NOTHING",
                columns.join(", "),
                marks(&all),
                format!(",{}", marks(&own)).repeat(at_once - 1),
            ))?;
            for _ in 0..times {
                self.bind(&mut insert, rows.next().unwrap_or_default(), &all, 1)?;
                for (start, row) in
                    (1 + all.len()..).step_by(own.len()).zip(rows.by_ref().take(at_once - 1))
                {
                    self.bind(&mut insert, row, &own, start)?;
                }
                insert.raw_execute()?;
            }
        }
        Ok(())
    }
}

impl Checkpoint {
    fn load(connection: &Connection, origin: i64) -> rusqlite::Result<Self> {
        connection
            .prepare_cached(
                "INSERT OR IGNORE INTO checkpoints (origin, first, next) VALUES (?, 0, 0)",
            )?
            .execute([origin])?;
        (connection.prepare_cached("SELECT id, first, next FROM checkpoints WHERE origin = ?")?)
            .query_row([origin], |row| {
                Ok(Self { id: row.get(0)?, origin, stored: row.get(1)?..row.get(2)? })
            })
    }

    /// False if the reading is already stored. After a gap the range starts afresh, so it never
    /// covers a reading that was not written.
    #[inline]
    fn advance(&mut self, sequence: i64) -> bool {
        if self.stored.contains(&sequence) {
            return false;
        }
        if sequence > self.stored.end {
            self.stored = sequence..sequence;
        }
        if sequence == self.stored.end {
            self.stored.end = sequence.saturating_add(1);
        }
        true
    }
}
