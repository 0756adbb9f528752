//! The column layout in PostgreSQL. Daemons and types may share its tables.

use std::collections::{BTreeSet, HashSet};
use std::pin::pin;

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error};

use super::rows::{COPY_HEADER, MICROS_TO_2000, whole_micros};
use super::{Postgres, end, retry, sort};
use crate::reading::{Value, render};
use crate::sink::blocking::Blocking;
use crate::sink::columns::{Catalog, Change, Entry, Kind, Rows, Table, VERSION, quote};
use crate::sink::{Run, SinkError, Writer};

/// Every relation of the schema with its columns, and whether it is too large to index within the
/// timeout. Then the types, whose names a table cannot have either.
const RELATIONS: &str = "
SELECT relname::text, ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0),
  relhassubclass OR coalesce(pg_relation_size(c.oid), 0) > 64e6
FROM pg_class c WHERE relnamespace = $1::regnamespace
UNION ALL SELECT typname::text, '{}', false FROM pg_type WHERE typnamespace = $1::regnamespace AND typrelid = 0";

pub(super) struct Columns {
    client: Client,
    runtime: Blocking,
    store: Store,
}

struct Store {
    sink: Postgres,
    /// Quoted.
    schema: String,
    has_timescale: bool,
    catalog: Catalog,
}

/// The catalog, every name in lower case, and the large tables.
type Found = (Catalog, HashSet<String>, HashSet<String>);

impl Columns {
    pub fn connect(sink: &Postgres) -> Result<Self, SinkError> {
        let runtime = Blocking::new(sink.timeout)?;
        let (client, store) = runtime.run(async {
            let client = sink.address.connect().await.map_err(retry)?;
            let sql = "SELECT (SELECT nspname::text FROM pg_namespace WHERE nspname = coalesce($1, current_schema())),
                       EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb'), pg_is_in_recovery()";
            let row = client.query_typed_one(sql, &[(&sink.config.schema, Type::TEXT)]).await.map_err(retry)?;
            if row.try_get(2).map_err(retry)? {
                return Err(SinkError::retry("the server is a read-only standby; give the primary's address"));
            }
            let schema = row.try_get::<_, Option<&str>>(0).map_err(retry)?.map(quote);
            let schema = schema.ok_or_else(|| SinkError::retry("there is no such schema; create it, or set `schema`"))?;
            let mut store = Store { sink: sink.clone(), schema, has_timescale: row.try_get(1).map_err(retry)?, catalog: Catalog::default() };
            store.catalog = store.read(&client).await?.0;
            Ok((client, store))
        })?;
        Ok(Self { client, runtime, store })
    }

    pub fn check(&self) -> Result<String, SinkError> {
        let schema = &self.store.schema;
        let sql =
            "SELECT has_schema_privilege($1::regnamespace, 'CREATE'), quote_ident(current_user)";
        self.runtime.run(async {
            let row =
                self.client.query_typed_one(sql, &[(schema, Type::TEXT)]).await.map_err(retry)?;
            if row.try_get(0).map_err(retry)? {
                return Ok(format!(
                    "{schema} has {} tables, and more can be made",
                    self.store.catalog.tables.len()
                ));
            }
            let role: &str = row.try_get(1).map_err(retry)?;
            Err(SinkError::retry(format!(
                "the role cannot make tables; run GRANT CREATE ON SCHEMA {schema} TO {role}"
            )))
        })
    }
}

impl Writer for Columns {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let Self { client, runtime, store } = self;
        let readings = || {
            runs.iter().flat_map(|run| {
                run.numbered()
                    .map(|(sequence, reading)| ([run.identity.origin as i64, sequence], reading))
            })
        };
        runtime.run(async {
            let sorted = match store.catalog.sort(readings())? {
                Some(sorted) => sorted,
                None => {
                    store.sink.begin(client).await.map_err(retry)?;
                    let extended = store.extend(client, runs).await;
                    client
                        .batch_execute(if extended.is_ok() { "COMMIT" } else { "ROLLBACK" })
                        .await
                        .map_err(retry)?;
                    store.catalog = extended?;
                    store
                        .catalog
                        .sort(readings())?
                        .ok_or_else(|| SinkError::retry("a column is missing"))?
                }
            };
            // COPY fails on a replay, and under row-level security.
            let calls_for_insert = [SqlState::UNIQUE_VIOLATION, SqlState::FEATURE_NOT_SUPPORTED];
            match store.send(client, &sorted, true).await {
                Err(error) if error.code().is_some_and(|code| calls_for_insert.contains(code)) => {
                    store.send(client, &sorted, false).await
                }
                sent => sent,
            }
            .map_err(sort)
        })
    }
}

fn sql_type(kind: Kind) -> &'static str {
    match kind {
        Kind::Tag | Kind::String => "text",
        Kind::Float => "double precision",
        Kind::Integer | Kind::Unsigned => "bigint",
        Kind::Boolean => "boolean",
    }
}

/// Each value of an indexed tag, as `_each.value`, at the cost of one step through the index for each.
fn each_value(table: &str, tag: &str) -> String {
    let first = |condition: &str| {
        format!(
            "(SELECT _t.{tag} FROM {table} _t WHERE _t.{tag} {condition} ORDER BY _t.{tag} LIMIT 1)"
        )
    };
    format!(
        "WITH RECURSIVE _each (value) AS (SELECT {} UNION ALL SELECT {} FROM _each WHERE _each.value IS NOT NULL)",
        first("IS NOT NULL"),
        first("> _each.value")
    )
}

impl Store {
    fn name(&self, name: &str) -> String {
        format!("{}.{}", self.schema, quote(name))
    }

    async fn read(&self, client: &Client) -> Result<Found, SinkError> {
        let rows =
            client.query_typed(RELATIONS, &[(&self.schema, Type::TEXT)]).await.map_err(retry)?;
        let relation =
            |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?));
        let relations: Vec<(String, Vec<String>, bool)> =
            rows.iter().map(relation).collect::<Result<_, _>>().map_err(retry)?;
        let exists = |table: &str, column: Option<&str>| {
            relations.iter().any(|(name, columns, _)| {
                name == table && column.is_none_or(|column| columns.iter().any(|own| own == column))
            })
        };
        let sql = format!(
            "SELECT measurement, role, key, name, kind FROM {} ORDER BY position",
            self.name("_columns")
        );
        let rows = if exists("_columns", None) {
            client.query_typed(&sql, &[]).await.map_err(retry)?
        } else {
            Vec::new()
        };
        let entries: Vec<Entry> = rows
            .iter()
            .map(|row| std::array::from_fn(|at| row.try_get(at).unwrap_or_default()))
            .collect();
        let large = relations
            .iter()
            .filter(|(.., is_large)| *is_large)
            .map(|(name, ..)| name.clone())
            .collect();
        let taken = relations.iter().map(|(name, ..)| name.to_lowercase()).collect();
        Ok((Catalog::new(&entries, exists).map_err(SinkError::retry)?, taken, large))
    }

    /// Must run in a transaction. The lock makes writers that lack the same column take turns.
    async fn extend(&self, client: &Client, runs: &[Run<'_>]) -> Result<Catalog, SinkError> {
        let registry = self.name("_columns");
        client
            .execute_typed("SELECT pg_advisory_xact_lock(hashtext($1))", &[(&registry, Type::TEXT)])
            .await
            .map_err(retry)?;
        let (mut catalog, mut taken, large) = self.read(client).await?;
        let changes =
            catalog.extend(runs, &self.sink.config, &mut taken, |table| !large.contains(table))?;
        self.apply(client, &catalog, &changes).await.map_err(retry).map(|()| catalog)
    }

    async fn apply(
        &self,
        client: &Client,
        catalog: &Catalog,
        changes: &[Change],
    ) -> Result<(), Error> {
        let (registry, mut touched) = (self.name("_columns"), BTreeSet::new());
        let mut sql = format!(
            "CREATE TABLE IF NOT EXISTS {registry} (measurement text NOT NULL, role text NOT NULL, key text NOT NULL,
               name text NOT NULL, kind text NOT NULL, position bigserial, UNIQUE (measurement, role, key));"
        );
        for change in changes {
            let (Change::Table(at) | Change::Column(at, _) | Change::Index(at, _)) = *change;
            let (table, name) = (&catalog.tables[at], self.name(&catalog.tables[at].name));
            // A table that was renamed away keeps its indexes' names, so these are drawn afresh.
            let own = table.own_name(&rand::random::<u64>().to_string());
            touched.insert(at);
            sql += &match *change {
                Change::Table(_) => format!(
                    "CREATE TABLE {name} (time timestamptz NOT NULL, _time_ns bigint NOT NULL, _origin bigint NOT NULL,
                       _sequence bigint NOT NULL, CONSTRAINT {own} PRIMARY KEY (time, _origin, _sequence));"
                ),
                Change::Column(_, place) => format!("ALTER TABLE {name} ADD {} {};", quote(&table.columns[place].name), sql_type(table.columns[place].kind)),
                Change::Index(_, place) => format!("CREATE INDEX {own} ON {name} ({}, time);", quote(&table.columns[place].name)),
            };
        }
        // A view has only the columns that its table had when it was made.
        for table in touched.into_iter().map(|at| &catalog.tables[at]) {
            for (key, view) in &table.views {
                let Some(column) = table
                    .columns
                    .iter()
                    .find(|column| column.kind == Kind::Tag && column.key == *key)
                else {
                    continue;
                };
                let (name, tag) = (self.name(&table.name), quote(&column.name));
                sql += &format!(
                    "CREATE OR REPLACE VIEW {} AS {} SELECT _row.* FROM _each,
                     LATERAL (SELECT * FROM {name} _t WHERE _t.{tag} = _each.value ORDER BY _t.time DESC LIMIT 1) _row;",
                    self.name(view),
                    each_value(&name, &tag)
                );
            }
        }
        client.batch_execute(&sql).await?;
        let record = format!(
            "INSERT INTO {registry} VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (measurement, role, key) DO UPDATE SET name = $4, kind = $5"
        );
        for entry in changes.iter().map(|change| catalog.entry(*change)).chain([VERSION]) {
            client
                .execute_typed(
                    &record,
                    &entry.each_ref().map(|text| (text as &(dyn ToSql + Sync), Type::TEXT)),
                )
                .await?;
        }
        for change in
            changes.iter().filter(|change| self.has_timescale && matches!(change, Change::Table(_)))
        {
            let sql =
                "SELECT create_hypertable($1::regclass, 'time', create_default_indexes => false)";
            client
                .execute_typed(sql, &[(&self.name(catalog.entry(*change)[3]), Type::TEXT)])
                .await?;
        }
        Ok(())
    }

    async fn send(&self, client: &Client, sorted: &[Rows<'_>], by_copy: bool) -> Result<(), Error> {
        let sending = async {
            self.sink.begin(client).await?;
            for (table, rows) in
                self.catalog.tables.iter().zip(sorted).filter(|(_, rows)| rows.len() > 0)
            {
                let names: String = table
                    .columns
                    .iter()
                    .map(|column| [", ", &quote(&column.name)].concat())
                    .collect();
                let target = format!(
                    "{} (time, _time_ns, _origin, _sequence{names})",
                    self.name(&table.name)
                );
                if by_copy {
                    let mut stream =
                        pin!(client.copy_in(&format!("COPY {target} FROM STDIN BINARY")).await?);
                    stream.send(binary(table, rows)).await?;
                    stream.finish().await?;
                } else {
                    insert(client, &target, table, rows).await?;
                }
            }
            Ok(())
        };
        end(client, sending.await).await
    }
}

fn binary(table: &Table, rows: &Rows<'_>) -> Bytes {
    let (mut out, mut row) = (COPY_HEADER.to_vec(), vec![None; table.columns.len()]);
    for ([time, origin, sequence], cells) in (0..rows.len()).map(|index| rows.row(index)) {
        cells.iter().for_each(|(place, value)| row[*place] = Some(*value));
        out.extend_from_slice(&(4 + row.len() as u16).to_be_bytes());
        let head = [time.div_euclid(1000) - MICROS_TO_2000, time, origin, sequence]
            .map(|number| Some(Value::Integer(number)));
        for value in head.into_iter().chain(row.iter_mut().map(Option::take)) {
            let mut cell = |bytes: &[u8]| {
                out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
                out.extend_from_slice(bytes);
            };
            match value {
                Some(Value::Float(float)) => cell(&float.to_be_bytes()),
                Some(Value::Integer(integer)) => cell(&integer.to_be_bytes()),
                Some(Value::Unsigned(unsigned)) => cell(&unsigned.to_be_bytes()),
                Some(Value::Boolean(boolean)) => cell(&[boolean.into()]),
                Some(Value::String(text)) => cell(text),
                None => out.extend_from_slice(&(-1i32).to_be_bytes()),
            }
        }
    }
    out.extend_from_slice(&(-1i16).to_be_bytes());
    out.into()
}

/// Skips what is stored already. Each column goes as an array of text.
async fn insert(
    client: &Client,
    target: &str,
    table: &Table,
    rows: &Rows<'_>,
) -> Result<(), Error> {
    let (mut times, mut texts) =
        (Vec::new(), vec![vec![None; rows.len()]; 3 + table.columns.len()]);
    for (index, (head, cells)) in (0..rows.len()).map(|index| (index, rows.row(index))) {
        times.push(whole_micros(head[0]));
        let cells = cells.iter().map(|(place, value)| (3 + place, *value));
        for (place, value) in head.map(Value::Integer).into_iter().enumerate().chain(cells) {
            let mut text = Vec::new();
            render::plain(&mut text, value);
            texts[place][index] = Some(String::from_utf8_lossy(&text).into_owned());
        }
    }
    let kinds =
        [Kind::Integer; 3].into_iter().chain(table.columns.iter().map(|column| column.kind));
    let arrays: String =
        kinds.zip(2..).map(|(kind, number)| format!(", ${number}::{}[]", sql_type(kind))).collect();
    let mut parameters: Vec<(&(dyn ToSql + Sync), Type)> = vec![(&times, Type::TIMESTAMPTZ_ARRAY)];
    parameters.extend(texts.iter().map(|column| (column as _, Type::TEXT_ARRAY)));
    let sql = format!(
        "INSERT INTO {target} SELECT * FROM unnest($1{arrays}) ON CONFLICT (time, _origin, _sequence) DO NOTHING"
    );
    client.execute_typed(&sql, &parameters).await.map(drop)
}
