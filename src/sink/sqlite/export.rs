//! Reads stored readings back, in time order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Context;
use rusqlite::types::ValueRef;
use rusqlite::{Row, params_from_iter};
use serde_json::{Map, Value as Json};

use super::insert::as_text;
use super::{SCHEMA, columns};
use crate::reading::{Block, Draft, Nanos, Reading, Value, render};
use crate::sink::columns::{Kind, Table, quote};

/// Rows that one search for a series' readings may pass over.
const MOST_SEARCHED: usize = 2_000_000;

/// Visits the readings within `times`, for as long as `visit` wants more. Returns false if the
/// file has not been created.
pub fn export(
    path: &Path,
    times: RangeInclusive<Nanos>,
    mut visit: impl FnMut(Reading<'_>) -> anyhow::Result<bool>,
) -> anyhow::Result<bool> {
    let context = || format!("cannot read {}", path.display());
    let Some(connection) = SCHEMA.read(path).with_context(context)? else { return Ok(false) };
    let snapshot = connection.unchecked_transaction()?;
    let tables = columns::catalog(&snapshot).with_context(context)?.tables;
    let json = "SELECT time, measurement, tags, fields, unsigned FROM points CROSS JOIN series ON series.id = points.series
                WHERE time BETWEEN ? AND ? ORDER BY time, origin, sequence";
    let typed = tables.iter().map(|table| {
        format!("{} WHERE time BETWEEN ? AND ? ORDER BY time, _origin, _sequence", select(table))
    });
    let mut queries = typed
        .chain([json.into()])
        .map(|sql| snapshot.prepare(&sql))
        .collect::<Result<Vec<_>, _>>()?;
    let mut sources = queries
        .iter_mut()
        .map(|query| query.query([times.start(), times.end()]))
        .collect::<Result<Vec<_>, _>>()?;
    // Each source's next reading waits in its block, and the earliest goes first.
    let (mut draft, mut blocks, mut heads) =
        (Draft::default(), vec![Block::default(); sources.len()], BinaryHeap::new());
    let mut spent: Vec<_> = (0..sources.len()).collect();
    loop {
        while let Some(at) = spent.pop() {
            let Some(row) = sources[at].next().with_context(context)? else { continue };
            blocks[at].bytes.clear();
            blocks[at].count = 0;
            match tables.get(at) {
                Some(table) => rebuild_typed(table, row, &mut draft, &mut blocks[at]),
                None => rebuild(row, &mut draft, &mut blocks[at]),
            }
            .with_context(context)?;
            heads.push(Reverse((row.get::<_, Nanos>(0)?, at)));
        }
        let Some(Reverse((_, at))) = heads.pop() else { return Ok(true) };
        if !blocks[at].readings().next().map_or(Ok(true), &mut visit)? {
            return Ok(true);
        }
        spent.push(at);
    }
}

/// Up to `most` readings of the series of `last`, from it backwards.
pub fn recent(path: &Path, last: Reading<'_>, most: usize) -> anyhow::Result<Block> {
    let (mut draft, mut block) = (Draft::default(), Block::default());
    let Some(connection) = SCHEMA.read(path)? else { return Ok(block) };
    let tables = columns::catalog(&connection)?.tables;
    if let Some(table) =
        tables.iter().find(|table| table.measurement.as_bytes() == last.series.measurement())
    {
        let tags = || table.columns.iter().filter(|column| column.kind == Kind::Tag);
        let same: String =
            tags().map(|column| format!(" AND {} IS ?", quote(&column.name))).collect();
        let own = |key: &str| {
            last.series
                .tags()
                .find(|(own, _)| *own == key.as_bytes())
                .map(|(_, value)| as_text(value))
        };
        let mut query = connection.prepare(&format!(
            "SELECT * FROM ({} WHERE time <= {} ORDER BY time DESC LIMIT {MOST_SEARCHED}) WHERE true{same} LIMIT {most}",
            select(table),
            last.time
        ))?;
        let mut rows = query.query(params_from_iter(tags().map(|column| own(&column.key))))?;
        while let Some(row) = rows.next()? {
            rebuild_typed(table, row, &mut draft, &mut block)?;
        }
        return Ok(block);
    }
    let mut tags = Vec::new();
    render::json_tags(&mut tags, last.series);
    let mut query = connection.prepare(&format!(
        "SELECT time, ?1, ?2, fields, unsigned
         FROM (SELECT time, origin, sequence, series AS own FROM points WHERE time <= ?3 ORDER BY time DESC LIMIT {MOST_SEARCHED})
         CROSS JOIN points USING (time, origin, sequence)
         WHERE own = (SELECT id FROM series WHERE measurement = ?1 AND tags = ?2) LIMIT {most}"
    ))?;
    let mut rows = query.query((as_text(last.series.measurement()), as_text(&tags), last.time))?;
    while let Some(row) = rows.next()? {
        rebuild(row, &mut draft, &mut block)?;
    }
    Ok(block)
}

fn select(table: &Table) -> String {
    let names: String =
        table.columns.iter().map(|column| [", ", &quote(&column.name)].concat()).collect();
    format!("SELECT time{names} FROM {}", quote(&table.name))
}

fn rebuild_typed(
    table: &Table,
    row: &Row<'_>,
    draft: &mut Draft,
    block: &mut Block,
) -> anyhow::Result<()> {
    draft.clear();
    draft.set_measurement(&table.measurement);
    for (column, index) in table.columns.iter().zip(1..) {
        let value = match (column.kind, row.get_ref(index)?) {
            (_, ValueRef::Null) => continue,
            (Kind::Tag, cell) => {
                draft.add_tag(&column.key, cell.as_str()?);
                continue;
            }
            (Kind::Float, cell) => Value::Float(cell.as_f64()?),
            (Kind::Integer, cell) => Value::Integer(cell.as_i64()?),
            (Kind::Unsigned, cell) => Value::Unsigned(cell.as_i64()?.try_into()?),
            (Kind::Boolean, cell) => Value::Boolean(cell.as_i64()? != 0),
            (Kind::String, cell) => Value::String(cell.as_str()?.as_bytes()),
        };
        draft.add_field(&column.key, value);
    }
    draft.finish(row.get(0)?, block);
    Ok(())
}

fn rebuild(row: &Row<'_>, draft: &mut Draft, block: &mut Block) -> anyhow::Result<()> {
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
