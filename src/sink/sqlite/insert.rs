//! Writes a batch and its checkpoint in one transaction.

use std::ops::Range;

use foldhash::HashMap;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, TransactionBehavior};

use crate::reading::{Nanos, Reading, Series, Value, render};
use crate::sink::Run;

/// Rows in one INSERT. Starting a statement costs more than a row does.
const ROWS_AT_ONCE: usize = 64;
const MOST_CACHED_BYTES: usize = 16 << 20;

pub(super) struct Database {
    connection: Connection,
    series: SeriesIds,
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

impl Database {
    pub fn new(connection: Connection) -> Self {
        Self { connection, series: SeriesIds::default(), rows: Vec::new(), text: Vec::new() }
    }

    pub fn insert(&mut self, runs: &[Run<'_>]) -> rusqlite::Result<()> {
        let Self { connection, series, rows, text } = self;
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        series.check_version(&transaction)?;
        rows.clear();
        text.clear();
        for same_origin in runs.chunk_by(|a, b| a.identity.origin == b.identity.origin) {
            let mut checkpoint =
                Checkpoint::load(&transaction, same_origin[0].identity.origin as i64)?;
            for (sequence, reading) in same_origin.iter().flat_map(Run::numbered) {
                if checkpoint.advance(sequence) {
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
        transaction.commit()
    }

    pub fn delete_before(&mut self, cutoff: Nanos, most: usize) -> rusqlite::Result<usize> {
        let sql = "DELETE FROM points WHERE (time, origin, sequence) IN
                   (SELECT time, origin, sequence FROM points WHERE time < ? LIMIT ?)";
        self.connection.execute(sql, [cutoff, most as i64])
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

fn as_text(bytes: &[u8]) -> ValueRef<'_> {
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

#[derive(Default)]
struct SeriesIds {
    known: HashMap<Box<[u8]>, i64>,
    bytes: usize,
    data_version: i64,
}

impl SeriesIds {
    /// Forgets the ids if another program has written, since it may have deleted series.
    fn check_version(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        let data_version =
            connection.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?;
        if data_version != self.data_version {
            *self = Self { data_version, ..Self::default() };
        }
        Ok(())
    }

    #[inline]
    fn id(&mut self, connection: &Connection, series: Series<'_>) -> rusqlite::Result<i64> {
        if let Some(id) = self.known.get(series.0) {
            return Ok(*id);
        }
        let mut tags = Vec::new();
        render::json_tags(&mut tags, series);
        let key = (as_text(series.measurement()), as_text(&tags));
        let mut select = connection
            .prepare_cached("SELECT id FROM series WHERE measurement = ? AND tags = ?")?;
        let id = match select.query_row(key, |row| row.get(0)).optional()? {
            Some(id) => id,
            None => connection
                .prepare_cached("INSERT INTO series (measurement, tags) VALUES (?, ?)")?
                .insert(key)?,
        };
        // A full cache keeps what it has. Sensors report in turn, so evicting would only miss more.
        if self.bytes < MOST_CACHED_BYTES {
            self.bytes += series.0.len() + 48;
            self.known.insert(series.0.into(), id);
        }
        Ok(id)
    }
}
