//! The column layout in SQLite. Its tables stand beside those of the JSON layout.

use std::collections::HashSet;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, params_from_iter};

use crate::config::SinkConfig;
use crate::reading::{Reading, Value};
use crate::sink::columns::{Catalog, Change, Entry, Kind, Rows, Table, VERSION, each_value, quote};
use crate::sink::{Run, SinkError};

const ROWS_AT_ONCE: usize = 64;
const MOST_PARAMETERS: usize = 4096;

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
    match sorted {
        Ok(sorted) => catalog
            .tables
            .iter()
            .zip(sorted.iter().flatten())
            .try_for_each(|(table, rows)| write(connection, table, rows))?,
        Err(fault) => return Ok(Err(fault)),
    }
    *known = Some(catalog);
    Ok(Ok(()))
}

fn apply(connection: &Connection, catalog: &Catalog, changes: &[Change]) -> rusqlite::Result<()> {
    connection.execute_batch(
        "CREATE TABLE IF NOT EXISTS _columns (measurement TEXT NOT NULL, role TEXT NOT NULL, key TEXT NOT NULL,
           name TEXT NOT NULL, kind TEXT NOT NULL, UNIQUE (measurement, role, key))",
    )?;
    for change in changes {
        connection.execute_batch(&match *change {
            Change::Table(at) => format!(
                "CREATE TABLE {} (time INTEGER NOT NULL, _origin INTEGER NOT NULL, _sequence INTEGER NOT NULL,
                   PRIMARY KEY (time, _origin, _sequence)) WITHOUT ROWID",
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
                // The primary key ends each entry, so the index is in order of time too. A table
                // that was renamed away has taken the index of this name with it.
                format!(
                    "DROP INDEX IF EXISTS {index}; CREATE INDEX {index} ON {name} ({tag});
                     CREATE VIEW {view} AS {} SELECT _row.* FROM _each CROSS JOIN {name} _row
                     ON (_row.time, _row._origin, _row._sequence) = (SELECT time, _origin, _sequence FROM {name} _t
                       WHERE _t.{tag} = _each.value ORDER BY time DESC, _origin DESC, _sequence DESC LIMIT 1)",
                    each_value(&name, &tag),
                    index = table.own_name(&column.name),
                )
            }
        })?;
    }
    let mut record = connection.prepare("REPLACE INTO _columns VALUES (?, ?, ?, ?, ?)")?;
    changes
        .iter()
        .map(|change| catalog.entry(*change))
        .chain([VERSION])
        .try_for_each(|entry| record.execute(params_from_iter(entry)).map(drop))
}

fn write(connection: &Connection, table: &Table, rows: &Rows<'_>) -> rusqlite::Result<()> {
    let width = 3 + table.columns.len();
    let (most, mut next) = (ROWS_AT_ONCE.min(MOST_PARAMETERS / width), 0);
    for at_once in [most, 1] {
        if rows.len() - next < at_once {
            continue;
        }
        let names: String =
            table.columns.iter().map(|column| [", ", &quote(&column.name)].concat()).collect();
        let values = vec![format!("({})", vec!["?"; width].join(",")); at_once].join(",");
        let mut insert = connection.prepare_cached(&format!(
            "INSERT OR FAIL INTO {} (time, _origin, _sequence{names}) VALUES {values} ON CONFLICT (time, _origin, _sequence) DO NOTHING",
            quote(&table.name)
        ))?;
        while rows.len() - next >= at_once {
            insert.clear_bindings();
            for ((head, cells), first) in
                (next..next + at_once).map(|index| rows.row(index)).zip((1..).step_by(width))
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
