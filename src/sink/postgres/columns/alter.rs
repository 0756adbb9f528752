//! Creates or changes one table of the column layout, in a transaction of its own.

use std::time::Duration;

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error};

use super::Fault;
use super::holds::Patience;
use super::inspect::{KEY, Known, Schema};
use crate::reading::Reading;
use crate::reading::text::excerpt;
use crate::sink::SinkError;
use crate::sink::columns::{
    Change, Column, Entry, FIRST_FORMAT, Kind, Room, Rules, Table, View, quote,
};
use crate::sink::postgres::errors::{describe, is_lock};
use crate::sink::postgres::transaction::{begin, end};

/// Readers wait while an index is built, so a larger table gets no new one.
const MOST_INDEXED_BYTES: i64 = 64_000_000;

pub(super) struct Request<'a> {
    pub measurement: &'a str,
    /// The name of its table, if it had one when it was last seen.
    pub table: Option<&'a str>,
    pub patience: Patience,
    /// The readings with a value that has no column.
    pub lacking: &'a [Reading<'a>],
    pub rules: &'a Rules,
    pub may_rename: bool,
    pub timeout: Duration,
}

pub(super) struct Altered {
    pub known: Known,
    /// What to log.
    pub news: Vec<String>,
}

pub(super) async fn alter(
    client: &Client,
    schema: &Schema,
    request: Request<'_>,
) -> Result<Altered, Fault> {
    let work = async {
        begin(client, request.timeout).await?;
        // Writers that lack the same column take turns, and the later ones find it there.
        let lock = "SELECT pg_advisory_xact_lock(hashtext($1))";
        client.execute_typed(lock, &[(&schema.registry(), Type::TEXT)]).await?;
        client.batch_execute(request.patience.statement()).await?;
        // The table is likely to be locked, and finding that out costs less than the plan.
        if let Some(table) = request.table.filter(|_| request.patience == Patience::Least) {
            client.batch_execute(&format!("LOCK TABLE {}", schema.qualify(table))).await?;
        }
        let change = plan(client, schema, &request).await?;
        let mut news = change.news();
        apply(client, schema, &change, &mut news).await?;
        let known = schema.load(client, request.measurement).await?;
        let known = known.ok_or_else(|| SinkError::retry("a table went as soon as it was made"))?;
        Ok(Altered { known, news })
    };
    end(client, work.await).await
}

async fn plan(client: &Client, schema: &Schema, request: &Request<'_>) -> Result<Change, Fault> {
    let known = schema.load(client, request.measurement).await?;
    let may_index = match &known {
        Some(known) => {
            let sql = "SELECT NOT relhassubclass AND pg_relation_size(oid) <= $2 FROM pg_class WHERE oid = $1";
            let parameters = [(&known.oid as _, Type::OID), (&MOST_INDEXED_BYTES as _, Type::INT8)];
            client.query_typed_one(sql, &parameters).await?.try_get(0)?
        }
        None => true,
    };
    let names = schema.names(client).await?;
    let mut room = Room { names, tables: schema.count_tables(client).await?, may_index };
    let table = known.map(|known| known.table);
    let mut change = Change::begin(request.measurement, table, request.rules, &mut room)?;
    if request.may_rename {
        change.follow_field_types(request.rules);
    }
    change.make_room_for(request.lacking, request.rules, &mut room)?;
    Ok(change)
}

async fn apply(
    client: &Client,
    schema: &Schema,
    change: &Change,
    news: &mut Vec<String>,
) -> Result<(), Fault> {
    let table = &change.table;
    // Text that the database's encoding lacks fails here, before any table is locked.
    record(client, schema, table).await?;
    client.batch_execute(&statements(schema, change)).await?;
    if change.is_new && schema.has_timescale {
        let sql = "SELECT create_hypertable($1::regclass, 'time', create_default_indexes => false)";
        client.execute_typed(sql, &[(&schema.qualify(&table.name), Type::TEXT)]).await?;
    }
    // A view has only the columns that its table had when it was made.
    let has_other_columns = !change.added.is_empty() || !change.renames.is_empty();
    for view in table.views.iter().filter(|view| !view.exists || has_other_columns) {
        client.batch_execute("SAVEPOINT view").await?;
        match replace_view(client, schema, table, view).await {
            Ok(()) => {}
            Err(error) if is_lock(&error) || error.as_db_error().is_none() => {
                return Err(error.into());
            }
            // Its owner may have made the view their own, and no reading needs it.
            Err(error) => {
                client.batch_execute("ROLLBACK TO view").await?;
                news.push(format!(
                    "the view {} does not follow its table ({}); drop it, and it is made anew",
                    excerpt(&view.name),
                    describe(&error)
                ));
            }
        }
    }
    Ok(())
}

/// The statements that change the table and its indexes.
fn statements(schema: &Schema, change: &Change) -> String {
    let table = &change.table;
    let name = schema.qualify(&table.name);
    // A table that was renamed away keeps its indexes' names, so these are drawn afresh.
    let fresh_name = || quote(&table.own_name(&rand::random::<u64>().to_string()));
    let added = change.added.iter().map(|place| definition(&table.columns[*place]));
    let mut sql = String::new();
    for rename in &change.renames {
        sql +=
            &format!("ALTER TABLE {name} RENAME {} TO {};", quote(&rename.from), quote(&rename.to));
    }
    if change.is_new {
        let columns: String = added.map(|column| format!("{column}, ")).collect();
        sql += &format!(
            "CREATE TABLE {name} (time timestamptz NOT NULL, _time_ns bigint NOT NULL, _origin bigint NOT NULL,
               _sequence bigint NOT NULL, {columns}CONSTRAINT {} PRIMARY KEY ({KEY}));",
            fresh_name()
        );
    } else if !change.added.is_empty() {
        let additions: Vec<_> = added.map(|column| format!("ADD {column}")).collect();
        sql += &format!("ALTER TABLE {name} {};", additions.join(", "));
    }
    for place in &change.indexed {
        let tag = quote(&table.columns[*place].name);
        sql += &format!("CREATE INDEX {} ON {name} ({tag}, time);", fresh_name());
    }
    sql
}

fn definition(column: &Column) -> String {
    let sql_type = match column.kind {
        Kind::Tag | Kind::String => "text",
        Kind::Float => "double precision",
        Kind::Integer | Kind::Unsigned => "bigint",
        Kind::Large => "numeric(20)",
        Kind::Boolean => "boolean",
    };
    format!("{} {sql_type}", quote(&column.name))
}

/// The view is replaced and never dropped, so that it keeps its grants and whatever is built on it.
async fn replace_view(
    client: &Client,
    schema: &Schema,
    table: &Table,
    view: &View,
) -> Result<(), Error> {
    let Some(place) = table.plain_tag(&view.tag) else { return Ok(()) };
    let tag = quote(&table.columns[place].name);
    let view_name = schema.qualify(&view.name);
    let table_name = schema.qualify(&table.name);
    let mut sql = follow_renames(client, &view_name, &table_name).await?;
    // `_each` has each value of the tag, at the cost of one step through the index for each.
    let first = |condition: &str| {
        format!(
            "(SELECT _t.{tag} FROM {table_name} _t WHERE _t.{tag} {condition} ORDER BY _t.{tag} LIMIT 1)"
        )
    };
    sql += &format!(
        "CREATE OR REPLACE VIEW {view_name} AS
         WITH RECURSIVE _each (value) AS (SELECT {} UNION ALL SELECT {} FROM _each WHERE _each.value IS NOT NULL)
         SELECT _row.* FROM _each,
         LATERAL (SELECT * FROM {table_name} _t WHERE _t.{tag} = _each.value ORDER BY _t.time DESC LIMIT 1) _row",
        first("IS NOT NULL"),
        first("> _each.value")
    );
    client.batch_execute(&sql).await
}

/// The statements that give the view's columns the names that they now have in the table, since
/// replacing a view cannot rename them.
async fn follow_renames(client: &Client, view: &str, table: &str) -> Result<String, Error> {
    let names_in = async |relation: &str| {
        let sql = "SELECT attname::text FROM pg_attribute
                   WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        let rows = client.query_typed(sql, &[(&relation, Type::TEXT)]).await?;
        rows.iter().map(|row| row.try_get(0).map(quote)).collect::<Result<Vec<_>, Error>>()
    };
    let pairs = names_in(view).await?.into_iter().zip(names_in(table).await?);
    // Two columns may have swapped names, so each goes by way of a third.
    let mut away = String::new();
    let mut back = String::new();
    for (number, (old, new)) in pairs.filter(|(old, new)| old != new).enumerate() {
        away += &format!("ALTER TABLE {view} RENAME {old} TO _renamed_{number};");
        back += &format!("ALTER TABLE {view} RENAME _renamed_{number} TO {new};");
    }
    Ok(away + &back)
}

/// Replaces the measurement's rows of the registry, so that none outlives what it names.
async fn record(client: &Client, schema: &Schema, table: &Table) -> Result<(), Fault> {
    let registry = schema.registry();
    if !schema.has_registry(client).await? {
        let create = format!(
            "CREATE TABLE {registry} (measurement text NOT NULL, role text NOT NULL, key text NOT NULL,
               name text NOT NULL, kind text NOT NULL, position bigserial, PRIMARY KEY (measurement, role, key))"
        );
        client.batch_execute(&create).await?;
    }
    let delete = format!("DELETE FROM {registry} WHERE measurement = $1 AND role <> 'format'");
    client.execute_typed(&delete, &[(&table.measurement, Type::TEXT)]).await?;

    let entries = table.entries();
    let texts = |part: fn(&Entry) -> &String| entries.iter().map(part).collect::<Vec<_>>();
    let insert = format!(
        "INSERT INTO {registry} SELECT $1, role, key, name, kind
         FROM unnest($2, $3, $4, $5) WITH ORDINALITY AS given (role, key, name, kind, number) ORDER BY number"
    );
    let roles = texts(|entry| &entry.role);
    let keys = texts(|entry| &entry.key);
    let names = texts(|entry| &entry.name);
    let kinds = texts(|entry| &entry.kind);
    let mut parameters = vec![(&table.measurement as _, Type::TEXT)];
    parameters.extend([&roles, &keys, &names, &kinds].map(|array| (array as _, Type::TEXT_ARRAY)));
    client.execute_typed(&insert, &parameters).await?;

    let raise_format = format!(
        "INSERT INTO {registry} AS known VALUES ('', 'format', '', $1, '')
         ON CONFLICT (measurement, role, key) DO UPDATE SET name = $1 WHERE known.name = $2 AND $1 <> $2"
    );
    let formats = [(&table.format() as _, Type::TEXT), (&FIRST_FORMAT as _, Type::TEXT)];
    client.execute_typed(&raise_format, &formats).await?;
    Ok(())
}
