//! Reads stored readings back, in time order.

use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Context;
use serde_json::{Map, Value as Json};

use super::SCHEMA;
use crate::reading::{Block, Draft, Nanos, Reading, Value};

/// Visits the readings within `times`. Returns false if the file has not been created.
pub fn export(
    path: &Path,
    times: RangeInclusive<Nanos>,
    mut visit: impl FnMut(Reading<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<bool> {
    let context = || format!("cannot read {}", path.display());
    let Some(connection) = SCHEMA.read(path).with_context(context)? else { return Ok(false) };
    let mut query = connection.prepare(
        "SELECT time, measurement, tags, fields, unsigned FROM points CROSS JOIN series ON series.id = points.series
         WHERE time BETWEEN ? AND ? ORDER BY time, origin, sequence",
    )?;
    let mut rows = query.query([times.start(), times.end()])?;
    let (mut draft, mut block) = (Draft::default(), Block::default());
    while let Some(row) = rows.next().with_context(context)? {
        block.bytes.clear();
        block.count = 0;
        rebuild(row, &mut draft, &mut block).with_context(context)?;
        block.readings().try_for_each(&mut visit)?;
    }
    Ok(true)
}

fn rebuild(row: &rusqlite::Row<'_>, draft: &mut Draft, block: &mut Block) -> anyhow::Result<()> {
    let object = |column| {
        anyhow::Ok(serde_json::from_str::<Map<String, Json>>(row.get_ref(column)?.as_str()?)?)
    };
    let unsigned: Vec<String> = row
        .get_ref(4)?
        .as_str_or_null()?
        .map(serde_json::from_str)
        .transpose()?
        .unwrap_or_default();
    draft.clear();
    draft.set_measurement(row.get_ref(1)?.as_str()?);
    for (key, value) in &object(2)? {
        draft.add_tag(key, value.as_str().context("a tag is not text")?);
    }
    for (key, value) in &object(3)? {
        let value = match value {
            Json::Bool(boolean) => Some(Value::Boolean(*boolean)),
            Json::String(text) => Some(Value::String(text.as_bytes())),
            _ if unsigned.contains(key) => value.as_u64().map(Value::Unsigned),
            _ if value.is_f64() => value.as_f64().map(Value::Float),
            _ => value.as_i64().map(Value::Integer),
        };
        draft.add_field(
            key,
            value.with_context(|| format!("the field {key:?} holds what tandemd never stores"))?,
        );
    }
    draft.finish(row.get(0)?, block);
    Ok(())
}
