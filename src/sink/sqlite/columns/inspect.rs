//! Reads the column layout's tables as the file has them.

use rusqlite::{Connection, OptionalExtension};

use crate::sink::columns::{Capacity, Entry, FoundColumn, Room, Table, View, check_format};
use crate::store::database::{ColumnInfo, columns_of};

const KEY: [&str; 3] = ["time", "_origin", "_sequence"];
/// Functions that return tables. A real table of the same name would hide one from every reader.
const TABLE_FUNCTIONS: [&str; 5] =
    ["json_each", "json_tree", "jsonb_each", "jsonb_tree", "generate_series"];
/// A file of version 1 lacks these tables, whose names would make it pass for one of version 2.
const OF_PACKED_FILES: [&str; 2] = ["packed_points", "shapes"];

/// The measurements in the registry, in the order that they were recorded.
pub fn measurements(connection: &Connection) -> rusqlite::Result<Vec<String>> {
    if !connection.table_exists(None, "_columns")? {
        return Ok(Vec::new());
    }
    let sql = "SELECT measurement FROM _columns WHERE role = 'table' ORDER BY rowid";
    connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect()
}

/// `None` if the measurement has no table, or has one that is no longer fit for our rows.
pub fn load(connection: &Connection, measurement: &str) -> rusqlite::Result<Option<Table>> {
    if !connection.table_exists(None, "_columns")? {
        return Ok(None);
    }
    let sql = "SELECT name FROM _columns WHERE measurement = '' AND role = 'format'";
    let format: Option<String> =
        connection.prepare_cached(sql)?.query_row([], |row| row.get(0)).optional()?;
    if let Some(Err(cause)) = format.as_deref().map(check_format) {
        return Err(rusqlite::Error::ToSqlConversionFailure(cause.into()));
    }
    let sql = "SELECT role, key, name, kind FROM _columns WHERE measurement = ? ORDER BY rowid";
    let mut query = connection.prepare_cached(sql)?;
    let entries = query.query_map([measurement], |row| {
        Ok(Entry { role: row.get(0)?, key: row.get(1)?, name: row.get(2)?, kind: row.get(3)? })
    })?;
    let entries = entries.collect::<Result<Vec<_>, _>>()?;
    let Some(name) = entries.iter().find(|entry| entry.is_table()).map(|entry| &entry.name) else {
        return Ok(None);
    };
    let columns = columns_of(connection, name)?;
    if !has_our_key(&columns) {
        return Ok(None);
    }
    let sql = "SELECT name FROM sqlite_schema WHERE type = 'view'";
    let mut query = connection.prepare_cached(sql)?;
    let views = query.query_map([], |row| row.get(0))?.collect::<Result<Vec<String>, _>>()?;
    let is_view = |name: &str| views.iter().any(|view| view == name);
    let found = columns.into_iter().map(found_column).collect();
    Ok(Some(Table::assemble(measurement, name, &entries, found, is_view)))
}

fn has_our_key(columns: &[ColumnInfo]) -> bool {
    let mut key: Vec<_> = columns.iter().filter(|column| column.key_position > 0).collect();
    key.sort_by_key(|column| column.key_position);
    key.iter().map(|column| column.name.as_str()).eq(KEY)
        && columns.iter().any(|column| column.name == "_block")
}

/// Follows SQLite's rules for a column's affinity, which say what it turns a value into.
fn found_column(column: ColumnInfo) -> FoundColumn {
    let declared = column.declared_type.to_uppercase();
    let names_any = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
    let capacity = if column.is_generated {
        Capacity::Nothing
    } else if names_any(&["INT", "BOOL"]) {
        Capacity::Integer { bits: 64 }
    } else if names_any(&["CHAR", "CLOB", "TEXT"]) {
        Capacity::Text { most_chars: None }
    } else if declared.is_empty() || names_any(&["BLOB"]) {
        Capacity::Anything
    } else {
        Capacity::Double
    };
    FoundColumn {
        name: column.name,
        capacity,
        sql_type: column.declared_type,
        is_adoptable: !column.has_default && !column.is_required,
    }
}

pub(super) fn room(connection: &Connection) -> rusqlite::Result<Room> {
    let mut query = connection.prepare("SELECT name FROM sqlite_schema")?;
    let mut taken = query.query_map([], |row| row.get(0))?.collect::<Result<Vec<String>, _>>()?;
    taken.extend(pragma_functions(connection)?);
    taken.extend(TABLE_FUNCTIONS.into_iter().chain(OF_PACKED_FILES).map(String::from));
    let tables = if connection.table_exists(None, "_columns")? {
        let sql = "SELECT count(*) FROM _columns WHERE role = 'table'
                   AND name IN (SELECT name FROM sqlite_schema)";
        connection.query_row(sql, [], |row| row.get::<_, u32>(0))?
    } else {
        0
    };
    Ok(Room { names: taken.into_iter().collect(), tables: tables as usize, may_index: true })
}

/// The names under which SQLite offers its pragmas as tables.
pub(super) fn pragma_functions(connection: &Connection) -> rusqlite::Result<Vec<String>> {
    let mut query = connection.prepare("PRAGMA pragma_list")?;
    query.query_map([], |row| Ok(format!("pragma_{}", row.get::<_, String>(0)?)))?.collect()
}

/// The table behind a view, which points to the last row of each of a tag's values.
pub struct LastTable<'a> {
    pub view: &'a View,
    /// The place of the tag's column.
    pub place: usize,
    pub name: String,
}

pub fn last_tables(table: &Table) -> impl Iterator<Item = LastTable<'_>> {
    table.views.iter().filter_map(|view| {
        let place = table.plain_tag(&view.tag)?;
        let name = table.own_name(&format!("{}\0last", table.columns[place].name));
        Some(LastTable { view, place, name })
    })
}
