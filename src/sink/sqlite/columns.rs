//! The column layout in SQLite. Its tables stand beside those of the JSON layout.
//!
//! With a plain index on a tag, each commit would write a page for every sensor in it. So rows are
//! numbered in blocks as they come, and an index leads with the block: writes touch only its end.
//! SQLite then finds a tag's value with one step into each block, which it calls a skip-scan.

use std::collections::HashSet;

use foldhash::HashMap;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, params_from_iter};

use crate::config::SinkConfig;
use crate::reading::{Reading, Value};
use crate::sink::columns::{Catalog, Change, Entry, Kind, Rows, Table, VERSION, quote};
use crate::sink::{Run, SinkError};

const ROWS_AT_ONCE: usize = 64;
const MOST_PARAMETERS: usize = 4096;
/// Larger blocks slow writes, and smaller ones queries.
const BLOCK_ROWS: i64 = 16_384;

/// The inner error blames the readings.
type Outcome<T> = rusqlite::Result<Result<T, SinkError>>;

/// An empty one, if the file has never had this layout.
pub(super) fn catalog(connection: &Connection) -> rusqlite::Result<Catalog> {
    if !connection.table_exists(None, "_columns")? {
        return Ok(Catalog::default());
    }
    let mut query = connection
        .prepare("SELECT measurement, role, key, name, kind FROM _columns ORDER BY rowid")?;
    let entries = query.query_map([], |row| {
        <(String, String, String, String, String)>::try_from(row).map(Entry::from)
    })?;
    let sql = "SELECT 1 FROM pragma_table_info(?1) WHERE ?2 IS NULL OR name = ?2";
    let exists = |table: &str, column: Option<&str>| {
        connection.prepare_cached(sql).and_then(|mut query| query.exists((table, column)))
            != Ok(false)
    };
    Catalog::new(&entries.collect::<Result<Vec<_>, _>>()?, exists)
        .map_err(|cause| rusqlite::Error::ToSqlConversionFailure(cause.into()))
}

/// Must run in a transaction. `known` is left empty unless all goes well.
pub(super) fn insert(
    connection: &Connection,
    known: &mut Option<Catalog>,
    limits: &SinkConfig,
    runs: &[Run<'_>],
    fresh: &[([i64; 2], Reading<'_>)],
) -> Outcome<()> {
    let mut catalog = known.take().map_or_else(|| catalog(connection), Ok)?;
    let mut sorted = catalog.sort(fresh.iter().copied());
    if let Ok(None) = sorted {
        let mut names = connection.prepare("SELECT name FROM sqlite_schema")?;
        let taken = names.query_map([], |row| Ok(row.get::<_, String>(0)?.to_lowercase()))?;
        match catalog.extend(runs, limits, &mut taken.collect::<Result<HashSet<_>, _>>()?, |_| true)
        {
            Ok(changes) => apply(connection, &catalog, &changes)?,
            Err(fault) => return Ok(Err(fault)),
        }
        sorted = catalog.sort(fresh.iter().copied());
    }
    let sorted = match sorted {
        Ok(sorted) => sorted.unwrap_or_default(),
        Err(fault) => return Ok(Err(fault)),
    };
    let count = "UPDATE _written SET count = count + ?1 RETURNING count - ?1";
    let before: i64 =
        connection.prepare_cached(count)?.query_row([fresh.len() as i64], |row| row.get(0))?;
    for (table, rows) in catalog.tables.iter().zip(&sorted).filter(|(_, rows)| rows.len() > 0) {
        write(connection, table, rows, before / BLOCK_ROWS)?;
        note_last(connection, table, rows)?;
    }
    *known = Some(catalog);
    Ok(Ok(()))
}

fn apply(connection: &Connection, catalog: &Catalog, changes: &[Change]) -> rusqlite::Result<()> {
    connection.execute_batch(
        "CREATE TABLE IF NOT EXISTS _columns (measurement TEXT NOT NULL, role TEXT NOT NULL, key TEXT NOT NULL,
           name TEXT NOT NULL, kind TEXT NOT NULL, UNIQUE (measurement, role, key));
         CREATE TABLE IF NOT EXISTS _written (count INTEGER NOT NULL);
         INSERT INTO _written SELECT 0 WHERE NOT EXISTS (SELECT * FROM _written)",
    )?;
    for change in changes {
        connection.execute_batch(&match *change {
            Change::Table(at) => format!(
                "CREATE TABLE {} (time INTEGER NOT NULL, _origin INTEGER NOT NULL, _sequence INTEGER NOT NULL,
                   _block INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (time, _origin, _sequence)) WITHOUT ROWID",
                quote(&catalog.tables[at].name)
            ),
            Change::Column(at, place) => {
                let (table, column) = (&catalog.tables[at], &catalog.tables[at].columns[place]);
                let kind = match column.kind {
                    Kind::Tag | Kind::String => "TEXT",
                    Kind::Float => "REAL",
                    Kind::Integer | Kind::Unsigned | Kind::Boolean => "INTEGER",
                };
                format!("ALTER TABLE {} ADD {} {kind}", quote(&table.name), quote(&column.name))
            }
            Change::Index(at, place) => {
                let (table, column) = (&catalog.tables[at], &catalog.tables[at].columns[place]);
                let [name, tag, view] = [&table.name, &column.name, catalog.entry(*change)[3]].map(quote);
                let (index, last) = (table.own_name(&column.name), last_table(table, &column.name));
                // The primary key ends each entry, so a value's rows are in order of time. A table
                // that was renamed away has taken the index of this name with it.
                format!(
                    "DROP INDEX IF EXISTS {index}; CREATE INDEX {index} ON {name} (_block, {tag});
                     DROP TABLE IF EXISTS {last};
                     CREATE TABLE {last} (value TEXT PRIMARY KEY, time INTEGER, origin INTEGER, sequence INTEGER) WITHOUT ROWID;
                     CREATE VIEW {view} AS SELECT _row.* FROM {last} _last CROSS JOIN {name} _row
                     ON (_row.time, _row._origin, _row._sequence) = (_last.time, _last.origin, _last.sequence)"
                )
            }
        })?;
    }
    if changes.iter().any(|change| matches!(change, Change::Index(..))) {
        describe_indexes(connection, catalog)?;
    }
    let mut record = connection.prepare("REPLACE INTO _columns VALUES (?, ?, ?, ?, ?)")?;
    changes
        .iter()
        .map(|change| catalog.entry(*change))
        .chain([VERSION])
        .try_for_each(|entry| record.execute(params_from_iter(entry)).map(drop))
}

/// SQLite plans a skip-scan only where statistics say that an index's first column repeats.
fn describe_indexes(connection: &Connection, catalog: &Catalog) -> rusqlite::Result<()> {
    // This makes the table of statistics, and then reads it.
    let load = || connection.execute_batch("ANALYZE sqlite_schema");
    load()?;
    let mut describe = connection.prepare(&format!(
        "INSERT INTO sqlite_stat1 SELECT ?1, name, '10000000 {BLOCK_ROWS} 16' FROM pragma_index_list(?1)
         WHERE (SELECT own.name FROM pragma_index_info(pragma_index_list.name) own) = '_block'
         AND NOT EXISTS (SELECT * FROM sqlite_stat1 WHERE tbl = ?1 AND idx = name)"
    ))?;
    catalog.tables.iter().try_for_each(|table| describe.execute([&table.name]).map(drop))?;
    load()
}

/// The table that points to the last row of each of a tag's values.
fn last_table(table: &Table, tag: &str) -> String {
    table.own_name(&format!("{tag}\0last"))
}

fn note_last(connection: &Connection, table: &Table, rows: &Rows<'_>) -> rusqlite::Result<()> {
    for place in table.indexed() {
        let mut latest = HashMap::<&[u8], [i64; 3]>::default();
        for (head, cells) in (0..rows.len()).map(|index| rows.row(index)) {
            if let Some((_, Value::String(value))) = cells.iter().find(|(own, _)| *own == place) {
                latest.entry(value).and_modify(|last| *last = head.max(*last)).or_insert(head);
            }
        }
        let mut note = connection.prepare_cached(&format!(
            "INSERT OR FAIL INTO {} VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET time = ?2, origin = ?3, sequence = ?4
             WHERE (?2, ?3, ?4) > (time, origin, sequence)",
            last_table(table, &table.columns[place].name)
        ))?;
        for (value, [time, origin, sequence]) in latest {
            note.execute((ValueRef::Text(value), time, origin, sequence))?;
        }
    }
    Ok(())
}

/// Forgets the tags' values that have had no row since `time`.
pub(super) fn forget_before(
    connection: &Connection,
    table: &Table,
    time: i64,
) -> rusqlite::Result<()> {
    table.indexed().try_for_each(|place| {
        let last = last_table(table, &table.columns[place].name);
        connection.execute(&format!("DELETE FROM {last} WHERE time < ?"), [time]).map(drop)
    })
}

fn write(
    connection: &Connection,
    table: &Table,
    rows: &Rows<'_>,
    block: i64,
) -> rusqlite::Result<()> {
    let width = 3 + table.columns.len();
    let (most, mut next) = (ROWS_AT_ONCE.min(MOST_PARAMETERS / width), 0);
    for at_once in [most, 1] {
        if rows.len() - next < at_once {
            continue;
        }
        let names: String =
            table.columns.iter().map(|column| [", ", &quote(&column.name)].concat()).collect();
        // The first parameter is every row's block.
        let values = vec![format!("(?1{})", ",?".repeat(width)); at_once].join(",");
        let mut insert = connection.prepare_cached(&format!(
            "INSERT OR FAIL INTO {} (_block, time, _origin, _sequence{names}) VALUES {values} ON CONFLICT (time, _origin, _sequence) DO NOTHING",
            quote(&table.name)
        ))?;
        while rows.len() - next >= at_once {
            insert.clear_bindings();
            insert.raw_bind_parameter(1, block)?;
            for ((head, cells), first) in
                (next..next + at_once).map(|index| rows.row(index)).zip((2..).step_by(width))
            {
                head.iter()
                    .zip(first..)
                    .try_for_each(|(number, index)| insert.raw_bind_parameter(index, number))?;
                for (place, value) in cells {
                    let value = match *value {
                        Value::Float(float) => ValueRef::Real(float),
                        Value::Integer(integer) => ValueRef::Integer(integer),
                        Value::Unsigned(unsigned) => ValueRef::Integer(unsigned as i64),
                        Value::Boolean(boolean) => ValueRef::Integer(boolean.into()),
                        Value::String(text) => ValueRef::Text(text),
                    };
                    insert.raw_bind_parameter(first + 3 + place, value)?;
                }
            }
            insert.raw_execute()?;
            next += at_once;
        }
    }
    Ok(())
}
