//! Finds out what the table is really like, since someone else may have made it.

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Row};

use super::transaction::shape_of;

const VERSION: u32 = 1;
const COMMENT: &str = "tandemd format ";

/// The columns that are written, each with the type that the sink gives it.
pub(super) const COLUMNS: [(&str, &str); 8] = [
    ("time", "timestamptz"),
    ("time_ns", "bigint"),
    ("origin", "bigint"),
    ("sequence", "bigint"),
    ("type", "text"),
    ("measurement", "text"),
    ("tags", "jsonb"),
    ("fields", "jsonb"),
];

/// The catalogs are open to every role. An index over a serial number or a random id never
/// conflicts, so it is left out.
const INSPECT: &str = "
SELECT c.relkind IN ('r', 'p') AS is_table, c.relpersistence = 'u' AS unlogged,
  obj_description(c.oid, 'pg_class') AS comment, row_security_active(c.oid) AS row_security,
  has_any_column_privilege(c.oid, 'INSERT') AS may_insert, quote_ident(current_user) AS role,
  current_setting('fsync') = 'on' AS syncs, pg_is_in_recovery() AS is_standby,
  {shape} AS shape, columns.names, columns.types, columns.kinds, columns.readable,
  ARRAY(SELECT CASE WHEN i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL
                     AND i.indexprs IS NULL THEN coalesce(key.names, '') ELSE '' END
        FROM pg_index i, LATERAL (
          SELECT string_agg(attname, ', ' ORDER BY attnum) AS names,
            bool_or(attidentity <> '' OR pg_get_expr(adbin, adrelid) ~ '^(nextval|gen_random_uuid|uuid)') AS serial
          FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
          WHERE attrelid = c.oid AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])) key
        WHERE i.indrelid = c.oid AND (i.indisunique OR i.indisexclusion) AND key.serial IS NOT TRUE) AS keys
FROM pg_class c, LATERAL (
  SELECT array_agg(attname::text) AS names, array_agg(format_type(t.oid, -1)) AS types,
    array_agg(CASE WHEN t.typcategory IN ('S', 'E') THEN 'text' ELSE base.typname::text END) AS kinds,
    array_agg(has_column_privilege(c.oid, attnum, 'SELECT')) AS readable
  FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    JOIN pg_type base ON base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
  WHERE attrelid = c.oid AND attnum > 0) columns
WHERE c.oid = to_regclass($1)";

#[derive(Debug)]
pub(super) struct Table {
    /// In the order of [`COLUMNS`].
    pub columns: Vec<Column>,
    /// COPY is not allowed under row-level security.
    pub takes_copy: bool,
    /// What follows `ON CONFLICT`, so that only a replay is skipped.
    pub conflict_target: String,
    pub warnings: Vec<String>,
    /// Changes whenever a row would have to be written differently.
    pub shape: String,
}

#[derive(Debug)]
pub(super) struct Column {
    /// As SQL writes it.
    pub sql_type: String,
    /// The built-in type whose binary form it takes.
    pub kind: String,
    readable: bool,
}

/// `None` if there is no such table. The inner error names a remedy.
pub(super) async fn inspect(
    client: &Client,
    table: &str,
) -> Result<Option<Result<Table, String>>, Error> {
    let sql = INSPECT.replace("{shape}", &shape_of("c.oid"));
    let row = client.query_typed_opt(&sql, &[(&table, Type::TEXT)]).await?;
    row.map(|row| Ok(Found::read(&row)?.judge(table))).transpose()
}

/// Must run in a transaction.
pub(super) async fn create(client: &Client, table: &str) -> Result<(), Error> {
    // IF NOT EXISTS alone fails when two connections race.
    client
        .execute_typed("SELECT pg_advisory_xact_lock(hashtext($1))", &[(&table, Type::TEXT)])
        .await?;
    let columns = COLUMNS.map(|(name, kind)| format!("{name} {kind} NOT NULL")).join(", ");
    let create = format!(
        "CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY (time, origin, sequence));
         COMMENT ON TABLE {table} IS '{COMMENT}{VERSION}'"
    );
    client.batch_execute(&create).await
}

struct Found {
    is_table: bool,
    unlogged: bool,
    row_security: bool,
    may_insert: bool,
    syncs: bool,
    is_standby: bool,
    version: Option<u32>,
    role: String,
    shape: String,
    columns: Vec<(String, Column)>,
    /// The columns of each index that can conflict. It is empty for one that cannot be our key.
    keys: Vec<String>,
}

impl Found {
    fn read(row: &Row) -> Result<Self, Error> {
        let texts =
            |name| row.try_get::<_, Option<Vec<String>>>(name).map(Option::unwrap_or_default);
        let readable = row.try_get::<_, Option<Vec<Option<bool>>>>("readable")?.unwrap_or_default();
        let columns = texts("types")?.into_iter().zip(texts("kinds")?).zip(readable);
        let columns = columns.map(|((sql_type, kind), readable)| Column {
            sql_type,
            kind,
            readable: readable == Some(true),
        });
        let comment: Option<&str> = row.try_get("comment")?;
        Ok(Self {
            is_table: row.try_get("is_table")?,
            unlogged: row.try_get("unlogged")?,
            row_security: row.try_get("row_security")?,
            may_insert: row.try_get("may_insert")?,
            syncs: row.try_get("syncs")?,
            is_standby: row.try_get("is_standby")?,
            version: comment.and_then(|comment| comment.strip_prefix(COMMENT)?.parse().ok()),
            role: row.try_get("role")?,
            shape: row.try_get("shape")?,
            columns: texts("names")?.into_iter().zip(columns).collect(),
            keys: texts("keys")?,
        })
    }

    fn judge(mut self, table: &str) -> Result<Table, String> {
        if let Some(version) = self.version.filter(|version| *version > VERSION) {
            return Err(format!("{table} has format {version}, which only a newer tandemd writes"));
        } else if self.is_standby {
            return Err("the server is a read-only standby; give the primary's address".into());
        } else if !self.may_insert {
            return Err(format!(
                "the role cannot write; run GRANT INSERT ON {table} TO {}",
                self.role
            ));
        }
        let columns = COLUMNS.iter().map(|wanted| self.take_column(table, *wanted));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        let warnings = [
            (
                self.unlogged,
                format!(
                    "a crash of the server empties the table; run ALTER TABLE {table} SET LOGGED"
                ),
            ),
            (
                !self.syncs,
                "the server has fsync = off, so a power loss there loses readings".into(),
            ),
            (
                !self.is_table,
                format!("{table} is no table, so only its own rules keep replays out"),
            ),
        ];
        Ok(Table {
            conflict_target: self.conflict_target(table, &columns)?,
            takes_copy: !self.row_security,
            warnings: warnings
                .into_iter()
                .filter(|(applies, _)| *applies)
                .map(|(_, text)| text)
                .collect(),
            columns,
            shape: self.shape,
        })
    }

    fn take_column(&mut self, table: &str, (name, wanted): (&str, &str)) -> Result<Column, String> {
        let at = self.columns.iter().position(|(found, _)| found == name).ok_or_else(|| {
            format!(
                "{table} has no column {name}; set `table` to a new name, or run \
                 ALTER TABLE {table} ADD {name} {wanted}"
            )
        })?;
        let (_, column) = self.columns.swap_remove(at);
        match (wanted, column.kind.as_str()) {
            ("timestamptz", "timestamptz" | "timestamp")
            | ("bigint", "int8")
            | ("text", "text")
            | ("jsonb", "jsonb" | "json" | "text") => Ok(column),
            _ => Err(format!(
                "the column {name} is {}; set `table` to a new name, or run \
                 ALTER TABLE {table} ALTER {name} TYPE {wanted} USING {name}::{wanted}",
                column.sql_type
            )),
        }
    }

    /// Naming the key takes the right to read it, so it is named only when another index could
    /// conflict too. A reading that broke that one would be skipped in silence.
    fn conflict_target(&self, table: &str, columns: &[Column]) -> Result<String, String> {
        let column = |name: &str| COLUMNS.iter().position(|(ours, _)| *ours == name);
        let is_identity = |key: &&String| {
            key.split(", ").all(|name| column(name).is_some())
                && ["origin", "sequence"]
                    .iter()
                    .all(|part| key.split(", ").any(|name| name == *part))
        };
        let is_readable =
            |key: &str| key.split(", ").filter_map(column).all(|at| columns[at].readable);
        match self.keys.iter().find(is_identity) {
            None if !self.is_table => Ok("(time, origin, sequence)".into()),
            None => Err(format!(
                "{table} has no unique key on the readings' identity, so a replay would be stored \
                 twice; run ALTER TABLE {table} ADD UNIQUE (time, origin, sequence)"
            )),
            Some(_) if self.keys.iter().all(|key| is_identity(&key)) => Ok(String::new()),
            Some(key) if is_readable(key) => Ok(format!("({key})")),
            Some(key) => Err(format!(
                "{table} has a second unique index, and to tell a replay from a conflict there \
                 the role must read the key; run GRANT SELECT ({key}) ON {table} TO {}",
                self.role
            )),
        }
    }
}
