//! Writes a batch and its checkpoint in one transaction.

use std::borrow::Borrow;
use std::ops::Range;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, TransactionBehavior};

use super::columns;
use super::series::SeriesIds;
use crate::config::{Layout, SinkConfig};
use crate::reading::{Reading, Value, render};
use crate::sink::columns::Catalog;
use crate::sink::{Run, SinkError};

/// Rows in one INSERT. Starting a statement costs more than a row does.
const ROWS_AT_ONCE: usize = 64;

pub(super) struct Database {
    pub connection: Connection,
    pub series: SeriesIds,
    /// The tables of the column layout, and the version of the schema that has them.
    catalog: (Option<Catalog>, i64),
    rows: Vec<Row>,
    /// The rows' JSON.
    text: Vec<u8>,
}

struct Row {
    /// Time, origin, sequence and series.
    numbers: [i64; 4],
    fields: Range<usize>,
    unsigned: Option<Range<usize>>,
}

struct Checkpoint {
    id: i64,
    origin: i64,
    stored: Range<i64>,
}

impl From<Connection> for Database {
    fn from(connection: Connection) -> Self {
        // Each table of the column layout has up to six statements.
        connection.set_prepared_statement_cache_capacity(128);
        Self {
            connection,
            series: SeriesIds::default(),
            catalog: (None, 0),
            rows: Vec::new(),
            text: Vec::new(),
        }
    }
}

impl Borrow<Connection> for Database {
    fn borrow(&self) -> &Connection {
        &self.connection
    }
}

impl Database {
    /// The inner error blames the readings.
    pub fn insert(
        &mut self,
        runs: &[Run<'_>],
        sink: &SinkConfig,
    ) -> rusqlite::Result<Result<(), SinkError>> {
        let (Self { connection, series, catalog, rows, text }, mut fresh) = (self, Vec::new());
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        series.check_version(&transaction)?;
        rows.clear();
        text.clear();
        for same_origin in runs.chunk_by(|a, b| a.identity.origin == b.identity.origin) {
            let mut checkpoint =
                Checkpoint::load(&transaction, same_origin[0].identity.origin as i64)?;
            for (sequence, reading) in same_origin.iter().flat_map(Run::numbered) {
                if !checkpoint.advance(sequence) {
                    continue;
                } else if sink.layout == Layout::Columns {
                    fresh.push(([checkpoint.id, sequence], reading));
                } else {
                    let numbers = [
                        reading.time,
                        checkpoint.id,
                        sequence,
                        series.id(&transaction, reading.series)?,
                    ];
                    rows.push(Row::new(numbers, reading, text));
                }
            }
            (transaction
                .prepare_cached("UPDATE checkpoints SET first = ?, next = ? WHERE origin = ?")?)
            .execute([checkpoint.stored.start, checkpoint.stored.end, checkpoint.origin])?;
        }
        let (whole, rest) = rows.split_at(rows.len() - rows.len() % ROWS_AT_ONCE);
        insert_rows(&transaction, whole, ROWS_AT_ONCE, text)?;
        insert_rows(&transaction, rest, 1, text)?;
        if !fresh.is_empty() {
            let version = || {
                transaction.prepare_cached("PRAGMA schema_version")?.query_row([], |row| row.get(0))
            };
            if catalog.1 != version()? {
                catalog.0 = None;
            }
            if let Err(fault) = columns::insert(&transaction, &mut catalog.0, sink, runs, &fresh)? {
                return Ok(Err(fault));
            }
            catalog.1 = version()?;
        }
        transaction.commit().map(Ok)
    }
}

fn insert_rows(
    connection: &Connection,
    rows: &[Row],
    at_once: usize,
    text: &[u8],
) -> rusqlite::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    // The checkpoint skips a replay of the journal. The key catches what comes out of order,
    // from NATS or the dead letters. OR FAIL spares SQLite a statement journal; on any error the
    // whole transaction is rolled back.
    let values = vec!["(?,?,?,?,?,?)"; at_once].join(",");
    let mut insert = connection.prepare_cached(&format!(
        "INSERT OR FAIL INTO points (time, origin, sequence, series, fields, unsigned) VALUES {values}
         ON CONFLICT (time, origin, sequence) DO NOTHING"
    ))?;
    let json = |span: &Range<usize>| as_text(&text[span.clone()]);
    for chunk in rows.chunks(at_once) {
        for (row, first) in chunk.iter().zip((1..).step_by(6)) {
            for (number, index) in row.numbers.iter().zip(first..) {
                insert.raw_bind_parameter(index, number)?;
            }
            insert.raw_bind_parameter(first + 4, json(&row.fields))?;
            insert.raw_bind_parameter(first + 5, row.unsigned.as_ref().map(json))?;
        }
        insert.raw_execute()?;
    }
    Ok(())
}

pub(super) fn as_text(bytes: &[u8]) -> ValueRef<'_> {
    ValueRef::Text(bytes)
}

impl Row {
    #[inline]
    fn new(numbers: [i64; 4], reading: Reading<'_>, text: &mut Vec<u8>) -> Self {
        let start = text.len();
        render::json_fields(text, reading);
        let fields = start..text.len();
        for (key, _) in reading.fields().filter(|(_, value)| matches!(value, Value::Unsigned(_))) {
            text.push(if text.len() == fields.end { b'[' } else { b',' });
            render::json_string(text, key);
        }
        let unsigned = (text.len() > fields.end).then(|| {
            text.push(b']');
            fields.end..text.len()
        });
        Self { numbers, fields, unsigned }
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
