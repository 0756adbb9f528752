//! Inserts rows into a table of the column layout.

use foldhash::HashMap;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement};

use super::BLOCK_ROWS;
use super::inspect::last_tables;
use crate::reading::{Value, render};
use crate::sink::columns::{Capacity, Column, Kind, RowKey, Rows, Table, quote};

const ROWS_AT_ONCE: usize = 64;
const MOST_PARAMETERS: usize = 4096;
/// A row's time, origin and sequence.
const KEY_PARAMETERS: usize = 3;

/// Must run in a transaction.
pub(super) fn rows(
    connection: &Connection,
    table: &Table,
    rows: &Rows<'_>,
) -> rusqlite::Result<()> {
    let count = "UPDATE _written SET count = count + ?1 RETURNING count - ?1";
    let written_before: i64 =
        connection.prepare_cached(count)?.query_row([rows.len() as i64], |row| row.get(0))?;
    insert(connection, table, rows, written_before / BLOCK_ROWS)?;
    note_last(connection, table, rows)
}

fn insert(
    connection: &Connection,
    table: &Table,
    rows: &Rows<'_>,
    block: i64,
) -> rusqlite::Result<()> {
    // Each column's offset among a row's parameters. A generated column has none, and gets no value.
    let mut offsets = Vec::with_capacity(table.columns.len());
    let mut names = String::new();
    let mut width = KEY_PARAMETERS;
    for column in &table.columns {
        offsets.push(width);
        if column.capacity != Capacity::Nothing {
            names.extend([", ", &quote(&column.name)]);
            width += 1;
        }
    }
    let most_at_once = ROWS_AT_ONCE.min(MOST_PARAMETERS / width);
    let mut remaining = rows.iter();
    let statements = [(most_at_once, rows.len() / most_at_once), (1, rows.len() % most_at_once)];
    for (at_once, times) in statements.into_iter().filter(|(_, times)| *times > 0) {
        // The first parameter is every row's block.
        let values = vec![format!("(?1{})", ",?".repeat(width)); at_once].join(",");
        let mut insert = connection.prepare_cached(&format!(
            "INSERT OR FAIL INTO {} (_block, time, _origin, _sequence{names}) VALUES {values} ON CONFLICT (time, _origin, _sequence) DO NOTHING",
            quote(&table.name)
        ))?;
        for _ in 0..times {
            insert.clear_bindings();
            insert.raw_bind_parameter(1, block)?;
            for ((key, cells), first) in remaining.by_ref().take(at_once).zip((2..).step_by(width))
            {
                insert.raw_bind_parameter(first, key.time)?;
                insert.raw_bind_parameter(first + 1, key.origin)?;
                insert.raw_bind_parameter(first + 2, key.sequence)?;
                for (place, value) in cells {
                    bind(&mut insert, first + offsets[*place], &table.columns[*place], *value)?;
                }
            }
            insert.raw_execute()?;
        }
    }
    Ok(())
}

#[inline]
fn bind(
    insert: &mut Statement<'_>,
    index: usize,
    column: &Column,
    value: Value<'_>,
) -> rusqlite::Result<()> {
    // SQLite would turn a float into text with too few digits.
    let is_text = matches!(column.capacity, Capacity::Text { .. }) || column.kind == Kind::Large;
    let mut text = Vec::new();
    let cell = match value {
        Value::String(text) => ValueRef::Text(text),
        Value::Float(float) if !is_text => ValueRef::Real(float),
        Value::Integer(integer) if !is_text => ValueRef::Integer(integer),
        Value::Boolean(boolean) if !is_text => ValueRef::Integer(boolean.into()),
        _ => {
            render::plain(&mut text, value);
            ValueRef::Text(&text)
        }
    };
    insert.raw_bind_parameter(index, cell)
}

/// Points each tag's value at its latest row. The row that it pointed to may have been deleted by
/// hand, as one with a wrong time in the future is.
fn note_last(connection: &Connection, table: &Table, rows: &Rows<'_>) -> rusqlite::Result<()> {
    for last in last_tables(table) {
        let mut of_text = HashMap::<&[u8], RowKey>::default();
        // The tag's column holds numbers if its owner has changed its type.
        let mut of_numbers = Vec::new();
        for (key, cells) in rows.iter() {
            match cells.iter().find(|(place, _)| *place == last.place) {
                Some((_, Value::String(text))) => {
                    let latest = of_text.entry(text).or_insert(key);
                    *latest = key.max(*latest);
                }
                Some((_, number)) => of_numbers.push((*number, key)),
                None => {}
            }
        }
        let mut note = connection.prepare_cached(&format!(
            "INSERT OR FAIL INTO {} AS _last VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET time = ?2, origin = ?3, sequence = ?4
             WHERE (?2, ?3, ?4) > (time, origin, sequence) OR NOT EXISTS (SELECT * FROM {} _row
               WHERE (_row.time, _row._origin, _row._sequence) = (_last.time, _last.origin, _last.sequence)
                 AND CAST(_row.{} AS TEXT) = _last.value)",
            quote(&last.name),
            quote(&table.name),
            quote(&table.columns[last.place].name)
        ))?;
        let texts = of_text.into_iter().map(|(text, key)| (Value::String(text), key));
        for (value, key) in texts.chain(of_numbers) {
            bind(&mut note, 1, &table.columns[last.place], value)?;
            note.raw_bind_parameter(2, key.time)?;
            note.raw_bind_parameter(3, key.origin)?;
            note.raw_bind_parameter(4, key.sequence)?;
            note.raw_execute()?;
        }
    }
    Ok(())
}
