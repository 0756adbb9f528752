//! Reads the column layout's tables as the server has them. It locks no table but the registry.

use std::cell::Cell;

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Row};

use super::Fault;
use crate::sink::SinkError;
use crate::sink::columns::{Capacity, Entry, FoundColumn, Names, Table, check_format, quote};
use crate::sink::postgres::errors::retry;
use crate::sink::postgres::transaction::shape_of;

pub(super) const KEY: &str = "time, _origin, _sequence";

/// In the queries of the registry, `$1` is the schema's name, quoted.
const RELATION_OF_ENTRY: &str = "to_regclass($1 || '.' || quote_ident(name))::oid";

/// A domain counts as the type that it is made from. The key `attgenerated` is new in version 12.
const COLUMNS: &str = "
SELECT attname::text AS name, format_type(atttypid, -1) AS sql_type, base.typname::text AS base,
  CASE WHEN atttypmod >= 0 THEN atttypmod ELSE own.typtypmod END AS modifier,
  coalesce(to_jsonb(a) ->> 'attgenerated', '') <> '' AS is_generated,
  NOT (attnotnull OR atthasdef) AS is_adoptable
FROM pg_attribute a JOIN pg_type own ON own.oid = atttypid
  JOIN pg_type base ON base.oid = coalesce(nullif(own.typbasetype, 0), own.oid)
WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

/// The columns of each index that can conflict, or null for one that cannot be our key.
const UNIQUE_KEYS: &str = "
SELECT CASE WHEN indisunique AND indisvalid AND indimmediate AND indpred IS NULL AND indexprs IS NULL THEN
  (SELECT string_agg(attname, ' ' ORDER BY attname COLLATE \"C\") FROM pg_attribute
   WHERE attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])) END
FROM pg_index WHERE indrelid = $1 AND (indisunique OR indisexclusion)";
/// Our key, as that query gives it.
const SORTED_KEY: &str = "_origin _sequence time";

/// The schema that holds the tables.
pub(super) struct Schema {
    /// Quoted.
    pub name: String,
    pub has_timescale: bool,
}

/// What a connection knows of one table.
pub(super) struct Known {
    pub table: Table,
    pub oid: u32,
    /// Changes with the table's shape, its views and its rows of the registry.
    pub signature: i64,
    /// COPY is not allowed under row-level security.
    pub takes_copy: bool,
    /// Whether another unique index could conflict too, so that an INSERT must name ours.
    pub has_other_keys: bool,
    /// Whether its missing views and its columns' names have been seen to, as far as they can be.
    pub is_tidied: Cell<bool>,
}

impl Schema {
    pub async fn find(client: &Client, wanted: Option<&str>) -> Result<Self, SinkError> {
        let sql = "SELECT (SELECT nspname::text FROM pg_namespace WHERE nspname = coalesce($1, current_schema())),
                   EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb'), pg_is_in_recovery()";
        let row = client.query_typed_one(sql, &[(&wanted, Type::TEXT)]).await.map_err(retry)?;
        if row.try_get(2).map_err(retry)? {
            return Err(SinkError::retry(
                "the server is a read-only standby; give the primary's address",
            ));
        }
        let name = row.try_get::<_, Option<&str>>(0).map_err(retry)?;
        let name = name.ok_or_else(|| {
            SinkError::retry("there is no such schema; create it, or set `schema`")
        })?;
        Ok(Self { name: quote(name), has_timescale: row.try_get(1).map_err(retry)? })
    }

    /// The full name of a table or view in the schema, quoted.
    pub fn qualify(&self, name: &str) -> String {
        format!("{}.{}", self.name, quote(name))
    }

    pub fn registry(&self) -> String {
        self.qualify("_columns")
    }

    /// SQL for the signatures of the measurements in the array `$2`, one in each row.
    pub fn signatures(&self) -> String {
        format!(
            "SELECT hashtextextended(string_agg(concat_ws(' ', role, key, name, kind,
               CASE role WHEN 'table' THEN {} WHEN 'view' THEN {RELATION_OF_ENTRY}::text END), ',' ORDER BY position), 0)
             FROM {} WHERE measurement = ANY ($2) GROUP BY measurement",
            shape_of(RELATION_OF_ENTRY),
            self.registry()
        )
    }

    /// Whether the registry exists. One that cannot be read whole is an error, since every table
    /// would seem to be missing.
    pub async fn has_registry(&self, client: &Client) -> Result<bool, Fault> {
        let registry = self.registry();
        let sql = "SELECT row_security_active(oid), has_table_privilege(oid, 'SELECT'), quote_ident(current_user)
                   FROM pg_class WHERE oid = to_regclass($1)";
        let Some(row) = client.query_typed_opt(sql, &[(&registry, Type::TEXT)]).await? else {
            return Ok(false);
        };
        let role: &str = row.try_get(2)?;
        if !row.try_get::<_, bool>(1)? {
            let cause =
                format!("the role cannot read {registry}; run GRANT ALL ON {registry} TO {role}");
            return Err(SinkError::retry(cause).into());
        }
        let sql = format!("SELECT name FROM {registry} WHERE measurement = '' AND role = 'format'");
        match client.query_typed_opt(&sql, &[]).await? {
            Some(format) => check_format(format.try_get(0)?).map_err(SinkError::retry)?,
            None if row.try_get(0)? => {
                return Err(SinkError::retry(format!(
                    "row-level security hides the rows of {registry}; run \
                     CREATE POLICY tandemd ON {registry} TO {role} USING (true)"
                ))
                .into());
            }
            None => {}
        }
        Ok(true)
    }

    /// `None` if the measurement has no table, or has one that is no longer fit for our rows.
    pub async fn load(&self, client: &Client, measurement: &str) -> Result<Option<Known>, Fault> {
        if !self.has_registry(client).await? {
            return Ok(None);
        }
        let signature = self.signatures();
        let entries = format!(
            "SELECT role, key, name, kind, relkind::text, c.oid, row_security_active(c.oid)
             FROM {} LEFT JOIN pg_class c ON c.oid = CASE WHEN role IN ('table', 'view') THEN {RELATION_OF_ENTRY} END
             WHERE measurement = ANY ($2) ORDER BY position",
            self.registry()
        );
        let measurements = [measurement];
        let measurements = &measurements[..];
        let parameters = [(&self.name as _, Type::TEXT), (&measurements as _, Type::TEXT_ARRAY)];
        // The signature comes first. If the table changes after it, the next write finds that out.
        let (signature, rows) = tokio::join!(
            biased;
            client.query_typed_opt(&signature, &parameters),
            client.query_typed(&entries, &parameters)
        );
        let (Some(signature), rows) = (signature?, rows?) else { return Ok(None) };
        let listed = rows.iter().map(Listed::read).collect::<Result<Vec<_>, _>>()?;
        let is_table = |listed: &&Listed| listed.entry.is_table() && listed.is(&["r", "p"]);
        let Some(Listed { entry, oid: Some(oid), row_security, .. }) = listed.iter().find(is_table)
        else {
            return Ok(None);
        };

        let parameters = [(oid as _, Type::OID)];
        let (columns, keys) = tokio::join!(
            biased;
            client.query_typed(COLUMNS, &parameters),
            client.query_typed(UNIQUE_KEYS, &parameters)
        );
        let columns = columns?;
        let keys =
            keys?.iter().map(|row| row.try_get(0)).collect::<Result<Vec<Option<String>>, _>>()?;
        let is_our_key = |key: &Option<String>| key.as_deref() == Some(SORTED_KEY);
        if !keys.iter().any(is_our_key) || !has_our_columns(&columns)? {
            return Ok(None);
        }
        let found = columns.iter().map(found_column).collect::<Result<_, _>>()?;
        let is_view =
            |name: &str| listed.iter().any(|view| view.entry.name == name && view.is(&["v"]));
        let entries: Vec<_> = listed.iter().map(|listed| listed.entry.clone()).collect();
        Ok(Some(Known {
            table: Table::assemble(measurement, &entry.name, &entries, found, is_view),
            oid: *oid,
            signature: signature.try_get(0)?,
            takes_copy: *row_security != Some(true),
            has_other_keys: !keys.iter().all(is_our_key),
            is_tidied: false.into(),
        }))
    }

    /// How many measurements have a table.
    pub async fn count_tables(&self, client: &Client) -> Result<usize, Fault> {
        if !self.has_registry(client).await? {
            return Ok(0);
        }
        let sql = format!(
            "SELECT count(*) FROM {} WHERE CASE role WHEN 'table' THEN {RELATION_OF_ENTRY} END IS NOT NULL",
            self.registry()
        );
        let row = client.query_typed_one(&sql, &[(&self.name, Type::TEXT)]).await?;
        Ok(row.try_get::<_, i64>(0)? as usize)
    }

    /// A table can have neither the name of another relation nor that of a type.
    pub async fn names(&self, client: &Client) -> Result<Names, Error> {
        let sql = "SELECT relname::text FROM pg_class WHERE relnamespace = $1::regnamespace
                   UNION ALL SELECT typname::text FROM pg_type WHERE typnamespace = $1::regnamespace AND typrelid = 0";
        let rows = client.query_typed(sql, &[(&self.name, Type::TEXT)]).await?;
        rows.iter().map(|row| row.try_get::<_, &str>(0)).collect()
    }
}

/// A row of the registry, with the table or view that it names.
struct Listed {
    entry: Entry,
    /// The letter that `pg_class` has for the relation's kind.
    relation_kind: Option<String>,
    oid: Option<u32>,
    row_security: Option<bool>,
}

impl Listed {
    fn read(row: &Row) -> Result<Self, Error> {
        let entry = Entry {
            role: row.try_get("role")?,
            key: row.try_get("key")?,
            name: row.try_get("name")?,
            kind: row.try_get("kind")?,
        };
        Ok(Self {
            entry,
            relation_kind: row.try_get("relkind")?,
            oid: row.try_get("oid")?,
            row_security: row.try_get("row_security_active")?,
        })
    }

    fn is(&self, kinds: &[&str]) -> bool {
        self.relation_kind.as_deref().is_some_and(|kind| kinds.contains(&kind))
    }
}

/// Whether the columns of a row's time and identity are as we made them.
fn has_our_columns(columns: &[Row]) -> Result<bool, Error> {
    let mut fit = 0;
    for column in columns {
        fit += usize::from(matches!(
            (column.try_get("name")?, column.try_get("base")?),
            ("time", "timestamptz" | "timestamp") | ("_time_ns" | "_origin" | "_sequence", "int8")
        ));
    }
    Ok(fit == super::send::OUR_COLUMNS)
}

fn found_column(row: &Row) -> Result<FoundColumn, Error> {
    /// The server adds this to the length or precision in a type's modifier.
    const MODIFIER_OFFSET: i32 = 4;
    let modifier =
        Some(row.try_get::<_, i32>("modifier")? - MODIFIER_OFFSET).filter(|bits| *bits >= 0);
    let capacity = match row.try_get("base")? {
        _ if row.try_get("is_generated")? => Capacity::Nothing,
        "float8" => Capacity::Double,
        "float4" => Capacity::Single,
        "int8" => Capacity::Integer { bits: 64 },
        "int4" => Capacity::Integer { bits: 32 },
        "int2" => Capacity::Integer { bits: 16 },
        "numeric" => decimal(modifier),
        "bool" => Capacity::Boolean,
        "text" | "varchar" | "bpchar" => {
            Capacity::Text { most_chars: modifier.map(|length| length as usize) }
        }
        // These two cut text short without an error.
        "char" | "name" => Capacity::Nothing,
        _ => Capacity::Parsed,
    };
    Ok(FoundColumn {
        name: row.try_get("name")?,
        capacity,
        sql_type: row.try_get("sql_type")?,
        is_adoptable: row.try_get("is_adoptable")?,
    })
}

/// The modifier has the precision in its upper half, and the signed scale in its lowest 11 bits.
fn decimal(modifier: Option<i32>) -> Capacity {
    let Some(modifier) = modifier else {
        return Capacity::Decimal { whole_digits: None, places: i32::MAX };
    };
    let precision = modifier >> 16;
    let scale = (modifier << 21) >> 21;
    Capacity::Decimal { whole_digits: Some(precision - scale), places: scale }
}
