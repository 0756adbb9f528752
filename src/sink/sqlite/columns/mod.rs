//! The column layout in SQLite. Its tables stand beside those of the JSON layout.
//!
//! With a plain index on a tag, each commit would write a page for every sensor in it. So rows are
//! numbered in blocks as they come, and an index leads with the block: writes touch only its end.
//! SQLite then finds a tag's value with one step into each block, which it calls a skip-scan.

mod alter;
mod inspect;
mod write;

use foldhash::HashMap;
use rusqlite::Connection;

pub(super) use alter::rename_shadowing_tables;
pub(super) use inspect::{last_tables, load, measurements};

use crate::sink::SinkError;
use crate::sink::columns::{Change, Group, Rows, Rules, Table, key_text};
use crate::sink::warnings::Warnings;

/// Larger blocks slow writes, and smaller ones queries.
const BLOCK_ROWS: i64 = 16_384;

/// The inner error blames the readings.
type Outcome<T> = rusqlite::Result<Result<T, SinkError>>;

/// The tables that have been written since the file last changed, by their measurements.
pub(super) type Tables = HashMap<Box<[u8]>, Table>;

/// Must run in a transaction, which must be rolled back after either kind of error. Returns what to
/// log once it has been committed.
pub(super) fn insert(
    connection: &Connection,
    tables: &mut Tables,
    rules: &Rules,
    groups: &[Group<'_>],
) -> Outcome<Vec<String>> {
    let mut news = Vec::new();
    for group in groups {
        let mut rows = Rows::new(tables.get(group.measurement), group);
        if !rows.lacking.is_empty() {
            match prepare_table(connection, rules, group, &mut news)? {
                Ok(table) => tables.insert(group.measurement.into(), table),
                Err(fault) => return Ok(Err(fault)),
            };
            rows = Rows::new(tables.get(group.measurement), group);
        }
        assert!(rows.lacking.is_empty(), "a change gives every value a column");
        write::rows(connection, &tables[group.measurement], &rows)?;
    }
    Ok(Ok(news))
}

/// Reads the group's table from the file, and changes it if it needs that.
fn prepare_table(
    connection: &Connection,
    rules: &Rules,
    group: &Group<'_>,
    news: &mut Vec<String>,
) -> Outcome<Table> {
    let measurement = match key_text(group.measurement) {
        Ok(measurement) => measurement,
        Err(fault) => return Ok(Err(fault)),
    };
    let found = load(connection, &measurement)?;
    let lacking = Rows::new(found.as_ref(), group).lacking;
    let found = match found {
        Some(table) if lacking.is_empty() && is_in_order(&table, rules) => {
            alter::restore_last_tables(connection, &table)?;
            return Ok(Ok(table));
        }
        found => found,
    };
    let mut room = inspect::room(connection)?;
    let planned = Change::begin(&measurement, found, rules, &mut room).and_then(|mut change| {
        change.follow_field_types(rules);
        change.make_room_for(&lacking, rules, &mut room).map(|()| change)
    });
    let mut change = match planned {
        Ok(change) => change,
        Err(fault) => return Ok(Err(fault)),
    };
    alter::apply(connection, &change)?;
    news.extend(change.news());
    change.table.views.iter_mut().for_each(|view| view.exists = true);
    Ok(Ok(change.table))
}

fn is_in_order(table: &Table, rules: &Rules) -> bool {
    table.views.iter().all(|view| view.exists) && !rules.would_rename(table)
}

pub(super) fn log(news: &[String], warnings: &Warnings) {
    news.iter().for_each(|cause| warnings.log(cause, "a table of the sink has changed"));
}
