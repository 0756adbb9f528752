//! Creates and changes the column layout's tables.

use rusqlite::{Connection, Transaction, TransactionBehavior};

use super::inspect::{self, LastTable, last_tables};
use super::{BLOCK_ROWS, log};
use crate::sink::columns::{Change, Column, FIRST_FORMAT, Kind, Table, quote};
use crate::sink::warnings::Warnings;

/// SQLite's limit for one table.
const MOST_COLUMNS: usize = 2000;

const REGISTRY: &str = "
CREATE TABLE IF NOT EXISTS _columns (measurement TEXT NOT NULL, role TEXT NOT NULL, key TEXT NOT NULL,
  name TEXT NOT NULL, kind TEXT NOT NULL, UNIQUE (measurement, role, key));
CREATE TABLE IF NOT EXISTS _written (count INTEGER NOT NULL);
INSERT INTO _written SELECT 0 WHERE NOT EXISTS (SELECT * FROM _written)";

/// Must run in a transaction.
pub(super) fn apply(connection: &Connection, change: &Change) -> rusqlite::Result<()> {
    connection.execute_batch(REGISTRY)?;
    let table = &change.table;
    let name = quote(&table.name);
    let added = change.added.iter().map(|place| definition(&table.columns[*place]));
    for rename in &change.renames {
        let (from, to) = (quote(&rename.from), quote(&rename.to));
        execute_rename(connection, &format!("ALTER TABLE {name} RENAME COLUMN {from} TO {to}"))?;
    }
    if change.is_new {
        let columns: String = added.map(|column| format!("{column}, ")).collect();
        connection.execute_batch(&format!(
            "CREATE TABLE {name} (time INTEGER NOT NULL, _origin INTEGER NOT NULL, _sequence INTEGER NOT NULL,
               _block INTEGER NOT NULL DEFAULT 0, {columns}PRIMARY KEY (time, _origin, _sequence)) WITHOUT ROWID"
        ))?;
    } else {
        add_columns(connection, &table.name, &added.collect::<Vec<_>>())?;
    }
    for last in last_tables(table).filter(|last| change.indexed.contains(&last.place)) {
        create_index(connection, table, last.place)?;
    }
    restore_last_tables(connection, table)?;
    record(connection, table)
}

/// Each ALTER has SQLite read the whole schema again, which takes milliseconds in a file with many
/// columns. An added column changes no row, only the table's text in the schema. So one ALTER adds
/// the first, and the others are written after it in that text, as SQLite's manual allows for such a
/// change.
fn add_columns(
    connection: &Connection,
    table: &str,
    definitions: &[String],
) -> rusqlite::Result<()> {
    let add = |definition: &String| {
        connection.execute_batch(&format!("ALTER TABLE {} ADD {definition}", quote(table)))
    };
    let Some((first, others)) = definitions.split_first() else { return Ok(()) };
    add(first)?;
    if others.is_empty() {
        return Ok(());
    }
    let row = "type = 'table' AND name = ?1 COLLATE NOCASE";
    let select = format!("SELECT sql FROM sqlite_schema WHERE {row}");
    let text: String = connection.query_row(&select, [table], |row| row.get(0))?;
    let width = connection.prepare(&format!("SELECT * FROM {}", quote(table)))?.column_count();
    // A table that its owner has made odd is left to SQLite, which has the right error for it.
    if text.matches(first).count() != 1 || width + others.len() > MOST_COLUMNS {
        return others.iter().try_for_each(add);
    }
    let text = text.replace(first, &definitions.join(", "));
    connection.pragma_update(None, "writable_schema", true)?;
    let update = format!("UPDATE sqlite_schema SET sql = ?2 WHERE {row}");
    let updated = connection.execute(&update, [table, &text]);
    // RESET has this connection read the schema again. The ALTER has told all others to.
    connection.execute_batch("PRAGMA writable_schema = RESET").and(updated).map(drop)
}

fn definition(column: &Column) -> String {
    let sql_type = match column.kind {
        Kind::Tag | Kind::String | Kind::Large => "TEXT",
        Kind::Float => "REAL",
        Kind::Integer | Kind::Unsigned | Kind::Boolean => "INTEGER",
    };
    format!("{} {sql_type}", quote(&column.name))
}

/// SQLite refuses to rename anything while some view is broken, as one over a dropped table is,
/// unless the schema is marked as writable.
fn execute_rename(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.pragma_update(None, "writable_schema", true)?;
    let renamed = connection.execute_batch(sql);
    connection.pragma_update(None, "writable_schema", false).and(renamed)
}

fn create_index(connection: &Connection, table: &Table, place: usize) -> rusqlite::Result<()> {
    let tag = &table.columns[place].name;
    let index = table.own_name(tag);
    // The primary key ends each entry, so a value's rows are in order of time. A table that was
    // renamed away has taken the index of this name with it.
    connection.execute_batch(&format!(
        "DROP INDEX IF EXISTS {0}; CREATE INDEX {0} ON {1} (_block, {2})",
        quote(&index),
        quote(&table.name),
        quote(tag)
    ))?;
    // SQLite plans a skip-scan only where statistics say that an index's first column repeats. The
    // first ANALYZE makes the table of statistics, and the second reads it.
    connection.execute_batch("ANALYZE sqlite_schema")?;
    let statistics = format!("10000000 {BLOCK_ROWS} 16");
    connection
        .execute("INSERT INTO sqlite_stat1 VALUES (?, ?, ?)", [&table.name, &index, &statistics])?;
    connection.execute_batch("ANALYZE sqlite_schema")
}

/// Creates each view that is missing, with the table behind it. So dropping a view has it made
/// afresh from the rows.
pub(super) fn restore_last_tables(connection: &Connection, table: &Table) -> rusqlite::Result<()> {
    let name = quote(&table.name);
    for LastTable { view, place, name: last } in last_tables(table) {
        if view.exists && connection.table_exists(None, last.as_str())? {
            continue;
        }
        let last = quote(&last);
        let tag = quote(&table.columns[place].name);
        let view = quote(&view.name);
        // Beside max(), SQLite takes the other columns from the row that has the maximum.
        connection.execute_batch(&format!(
            "DROP TABLE IF EXISTS {last};
             CREATE TABLE {last} (value TEXT PRIMARY KEY, time INTEGER, origin INTEGER, sequence INTEGER) WITHOUT ROWID;
             REPLACE INTO {last} SELECT {tag}, max(time), _origin, _sequence FROM {name} WHERE {tag} IS NOT NULL GROUP BY {tag};
             DROP VIEW IF EXISTS {view};
             CREATE VIEW {view} AS SELECT _row.* FROM {last} _last CROSS JOIN {name} _row
             ON (_row.time, _row._origin, _row._sequence) = (_last.time, _last.origin, _last.sequence)
               AND CAST(_row.{tag} AS TEXT) = _last.value"
        ))?;
    }
    Ok(())
}

/// Replaces the measurement's rows of the registry, so that none outlives what it names.
fn record(connection: &Connection, table: &Table) -> rusqlite::Result<()> {
    let measurement = &table.measurement;
    connection.execute(
        "DELETE FROM _columns WHERE measurement = ? AND role <> 'format'",
        [measurement],
    )?;
    let mut insert = connection.prepare_cached("INSERT INTO _columns VALUES (?, ?, ?, ?, ?)")?;
    for entry in table.entries() {
        insert.execute([measurement, &entry.role, &entry.key, &entry.name, &entry.kind])?;
    }
    let sql = "INSERT INTO _columns VALUES ('', 'format', '', ?1, '')
               ON CONFLICT DO UPDATE SET name = ?1 WHERE name = ?2";
    connection.execute(sql, [table.format(), FIRST_FORMAT]).map(drop)
}

/// Renames our tables that hide one of SQLite's pragmas, which an older release let a sender do.
pub fn rename_shadowing_tables(
    connection: &Connection,
    warnings: &Warnings,
) -> rusqlite::Result<()> {
    let pragmas = inspect::pragma_functions(connection)?;
    for measurement in inspect::measurements(connection)? {
        if !pragmas.contains(&measurement.to_lowercase()) {
            continue;
        }
        let transaction = Transaction::new_unchecked(connection, TransactionBehavior::Immediate)?;
        let found = inspect::load(connection, &measurement)?;
        let Some(old) = found.filter(|table| pragmas.contains(&table.name.to_lowercase())) else {
            continue;
        };
        let mut new = old.clone();
        new.name = inspect::room(connection)?.names.take(&old.name);
        let (from, to) = (quote(&old.name), quote(&new.name));
        execute_rename(connection, &format!("ALTER TABLE {from} RENAME TO {to}"))?;
        // The names of its indexes and last tables follow from its own.
        for last in last_tables(&old) {
            let index = old.own_name(&old.columns[last.place].name);
            connection.execute_batch(&format!(
                "DROP INDEX IF EXISTS {}; DROP TABLE IF EXISTS {}",
                quote(&index),
                quote(&last.name)
            ))?;
            create_index(connection, &new, last.place)?;
        }
        restore_last_tables(connection, &new)?;
        record(connection, &new)?;
        transaction.commit()?;
        log(
            &[format!("the table {from} is now {to}, since SQLite has that name itself")],
            warnings,
        );
    }
    Ok(())
}
