//! Writes rows to the column layout's tables, in one transaction.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error};

use super::holds::Patience;
use super::inspect::{KEY, Known, Schema};
use crate::reading::{Value, render};
use crate::sink::columns::{Capacity, Column, Rows, quote};
use crate::sink::postgres::rows::{COPY_HEADER, MICROS_TO_2000, whole_micros};
use crate::sink::postgres::transaction::{Ending, begin, commit_if};

/// Each row starts with `time`, `_time_ns`, `_origin` and `_sequence`.
pub(super) const OUR_COLUMNS: usize = 4;
const NULL_LENGTH: i32 = -1;
const COPY_TRAILER: i16 = -1;

/// One table's share of a batch.
pub(super) struct Part<'a> {
    pub known: Rc<Known>,
    pub rows: Rows<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    /// Fast, but it fails if a row is stored already. A table that cannot take it gets an INSERT.
    Copy,
    Insert,
}

pub(super) struct Failure {
    pub error: Error,
    /// The place of the part that was being written.
    pub part: Option<usize>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, part: None }
    }
}

pub(super) async fn send(
    client: &Client,
    schema: &Schema,
    parts: &[Part<'_>],
    way: Way,
    timeout: Duration,
    patience: Patience,
) -> Result<Ending, Failure> {
    let write = async {
        let (begun, limited) = tokio::join!(biased; begin(client, timeout), client.batch_execute(patience.statement()));
        begun.and(limited)?;
        for (place, part) in parts.iter().enumerate() {
            let written = write_part(client, schema, part, way).await;
            written.map_err(|error| Failure { error, part: Some(place) })?;
        }
        Ok(())
    };
    if let Err(failure) = write.await {
        // If the connection is broken, the first error says more.
        let _ = client.batch_execute("ROLLBACK").await;
        return Err(failure);
    }
    let measurements: Vec<_> = parts.iter().map(|part| &part.known.table.measurement).collect();
    let mut signatures: Vec<_> = parts.iter().map(|part| part.known.signature).collect();
    signatures.sort_unstable();
    let is_unchanged = format!("ARRAY({} ORDER BY 1) = $3", schema.signatures());
    let parameters: [(&(dyn ToSql + Sync), Type); 3] = [
        (&schema.name, Type::TEXT),
        (&measurements, Type::TEXT_ARRAY),
        (&signatures, Type::INT8_ARRAY),
    ];
    Ok(commit_if(client, &is_unchanged, &parameters).await?)
}

async fn write_part(
    client: &Client,
    schema: &Schema,
    part: &Part<'_>,
    way: Way,
) -> Result<(), Error> {
    let used = UsedColumns::new(part);
    let names: String =
        used.columns.iter().map(|column| format!(", {}", quote(&column.name))).collect();
    let table = schema.qualify(&part.known.table.name);
    let target = format!("{table} (time, _time_ns, _origin, _sequence{names})");
    if way == Way::Insert
        || !part.known.takes_copy
        || !used.columns.iter().copied().all(has_binary_form)
    {
        return insert(client, &target, part, &used).await;
    }
    let mut stream = pin!(client.copy_in(&format!("COPY {target} FROM STDIN BINARY")).await?);
    stream.send(binary(&part.rows, &used)).await?;
    stream.finish().await.map(drop)
}

/// Whether [`binary`] can write the column. The server converts text for all other types.
fn has_binary_form(column: &Column) -> bool {
    matches!(
        column.capacity,
        Capacity::Double
            | Capacity::Integer { bits: 64 }
            | Capacity::Boolean
            | Capacity::Text { .. }
    )
}

/// The columns in which some row has a value.
struct UsedColumns<'a> {
    columns: Vec<&'a Column>,
    /// For each of the table's columns that is used, its position in `columns`.
    positions: Vec<Option<usize>>,
}

impl<'a> UsedColumns<'a> {
    fn new(part: &'a Part<'_>) -> Self {
        let all = &part.known.table.columns;
        let mut used = Self { columns: Vec::new(), positions: vec![None; all.len()] };
        for (place, _) in part.rows.iter().flat_map(|(_, cells)| cells) {
            if used.positions[*place].is_none() {
                used.positions[*place] = Some(used.columns.len());
                used.columns.push(&all[*place]);
            }
        }
        used
    }

    fn position(&self, place: usize) -> usize {
        self.positions[place].expect("a column with a value is among the used ones")
    }
}

fn binary(rows: &Rows<'_>, used: &UsedColumns<'_>) -> Bytes {
    fn push_cell(out: &mut Vec<u8>, bytes: &[u8]) {
        out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
        out.extend_from_slice(bytes);
    }
    let mut out = COPY_HEADER.to_vec();
    let mut values = vec![None; used.columns.len()];
    for (key, cells) in rows.iter() {
        out.extend_from_slice(&((OUR_COLUMNS + values.len()) as u16).to_be_bytes());
        let micros = key.time.div_euclid(1000) - MICROS_TO_2000;
        for number in [micros, key.time, key.origin, key.sequence] {
            push_cell(&mut out, &number.to_be_bytes());
        }
        for (place, value) in cells {
            values[used.position(*place)] = Some(*value);
        }
        for (value, column) in values.iter_mut().map(Option::take).zip(&used.columns) {
            match (value, column.capacity) {
                (None, _) => out.extend_from_slice(&NULL_LENGTH.to_be_bytes()),
                (Some(Value::Float(float)), Capacity::Double) => {
                    push_cell(&mut out, &float.to_be_bytes())
                }
                (Some(Value::Integer(integer)), Capacity::Integer { .. }) => {
                    push_cell(&mut out, &integer.to_be_bytes());
                }
                (Some(Value::Boolean(boolean)), Capacity::Boolean) => {
                    push_cell(&mut out, &[boolean.into()])
                }
                (Some(Value::String(text)), _) => push_cell(&mut out, text),
                (Some(other), _) => push_cell(&mut out, as_text(other).as_bytes()),
            }
        }
    }
    out.extend_from_slice(&COPY_TRAILER.to_be_bytes());
    out.into()
}

fn as_text(value: Value<'_>) -> String {
    let mut text = Vec::new();
    render::plain(&mut text, value);
    String::from_utf8_lossy(&text).into_owned()
}

/// Skips what is stored already. Each column goes as an array of text.
async fn insert(
    client: &Client,
    target: &str,
    part: &Part<'_>,
    used: &UsedColumns<'_>,
) -> Result<(), Error> {
    let keys = || part.rows.iter().map(|(key, _)| key);
    let times: Vec<_> = keys().map(|key| whole_micros(key.time)).collect();
    let nanos: Vec<_> = keys().map(|key| key.time).collect();
    let origins: Vec<_> = keys().map(|key| key.origin).collect();
    let sequences: Vec<_> = keys().map(|key| key.sequence).collect();
    let mut texts = vec![vec![None; part.rows.len()]; used.columns.len()];
    for (row, (_, cells)) in part.rows.iter().enumerate() {
        for (place, value) in cells {
            texts[used.position(*place)][row] = Some(as_text(*value));
        }
    }
    let mut parameters: Vec<(&(dyn ToSql + Sync), Type)> = vec![(&times, Type::TIMESTAMPTZ_ARRAY)];
    parameters.extend([&nanos, &origins, &sequences].map(|array| (array as _, Type::INT8_ARRAY)));
    parameters.extend(texts.iter().map(|array| (array as _, Type::TEXT_ARRAY)));

    let numbers = 1..=parameters.len();
    let arrays: Vec<_> = numbers.clone().map(|number| format!("${number}")).collect();
    let aliases: Vec<_> = numbers.map(|number| format!("c{number}")).collect();
    let values = used.columns.iter().zip(&aliases[OUR_COLUMNS..]);
    let casts: String =
        values.map(|(column, alias)| format!(", {alias}::{}", column.sql_type)).collect();
    // Naming the key takes the right to read the rows, which a row-level policy may withhold.
    let conflict = if part.known.has_other_keys { format!("({KEY})") } else { String::new() };
    let sql = format!(
        "INSERT INTO {target} SELECT c1, c2, c3, c4{casts} FROM unnest({}) AS given ({}) ON CONFLICT {conflict} DO NOTHING",
        arrays.join(", "),
        aliases.join(", ")
    );
    // COPY gives a `time` column without a zone its value in UTC, and this must give the same.
    let (zoned, inserted) = tokio::join!(
        biased;
        client.batch_execute("SET LOCAL TimeZone = 'UTC'"),
        client.execute_typed(&sql, &parameters)
    );
    zoned.and(inserted).map(drop)
}
