//! What `/api/sensors` serves and `tandemd sensors` prints.

use std::io;

use anyhow::Context;
use serde::Serialize;
use serde_json::{Value, json};

use super::Running;
use crate::config::Type;
use crate::reading::{Nanos, Reading, render, time};
use crate::store::sensors::{Query, Table};

const MOST_PLOTTED: usize = 500;

#[derive(Debug, Default, Serialize)]
pub struct Listing {
    /// These two count every sensor of the types that were asked for.
    pub total: usize,
    pub silent: usize,
    /// Those that the search finds, of which the first are listed.
    pub matches: usize,
    pub sensors: Vec<Sensor>,
}

#[derive(Debug, Serialize)]
pub struct Sensor {
    /// Names it in `/api/sensors/readings`.
    pub id: String,
    pub name: String,
    pub heard: String,
    pub heard_seconds_ago: f64,
    pub readings_per_second: Option<f64>,
    pub silent: bool,
    /// As `export` prints it.
    pub last: Value,
}

/// A series that was last heard before this is silent.
pub fn silent_since(of: &Type) -> Option<Nanos> {
    of.silent_after.map(|span| time::now().saturating_sub(span.as_nanos() as Nanos))
}

fn as_json(of: &Type, reading: Reading<'_>) -> Value {
    let mut text = Vec::new();
    render::json(&mut text, &of.name, reading);
    serde_json::from_slice(&text).unwrap_or_default()
}

impl Listing {
    /// Adds a type's sensors, until there are `limit` in all.
    pub fn add(
        &mut self,
        of: &Type,
        table: &Table,
        search: &str,
        only_silent: bool,
        limit: usize,
    ) -> io::Result<()> {
        let (now, since) = (time::now(), silent_since(of));
        let heard_before = only_silent.then(|| since.unwrap_or(Nanos::MIN));
        let (matches, found) =
            table.list(Query { search, heard_before, limit: limit - self.sensors.len() })?;
        let (total, silent) = table.count(since);
        (self.total, self.silent, self.matches) =
            (self.total + total, self.silent + silent, self.matches + matches);
        self.sensors.extend(found.into_iter().map(|sensor| Sensor {
            id: format!("{}-{:016x}", of.name, sensor.id),
            heard: time::rfc3339(sensor.heard),
            heard_seconds_ago: (now - sensor.heard).max(0) as f64 / 1e9,
            readings_per_second: sensor.rate,
            silent: since.is_some_and(|since| sensor.heard < since),
            last: sensor.last.readings().next().map(|last| as_json(of, last)).unwrap_or_default(),
            name: sensor.name,
        }));
        Ok(())
    }
}

impl Running {
    /// These read files, so they run beside the admin port's own thread. `None` is for an unknown type or id.
    pub(super) fn sensors(&self, query: &str) -> anyhow::Result<Option<Value>> {
        let value = |key: &str| {
            form_urlencoded::parse(query.as_bytes())
                .find(|(own, _)| own == key)
                .map(|(_, value)| value)
        };
        let (search, wanted) = (value("search").unwrap_or_default(), value("type"));
        let only_silent = value("silent").is_some_and(|flag| !matches!(&*flag, "0" | "false"));
        let limit =
            value("limit").and_then(|limit| limit.parse().ok()).unwrap_or(100usize).min(10_000);
        let mut listing = None::<Listing>;
        for path in self.pipeline.types() {
            let stages = path.stages();
            if wanted.as_ref().is_none_or(|name| *name == stages.config().name) {
                let listing = listing.get_or_insert_default();
                let add = |table: &Table| {
                    listing.add(stages.config(), table, &search, only_silent, limit)
                };
                path.sensors.as_ref().map(|sensors| sensors.with(add)).transpose()?;
            }
        }
        Ok(listing.map(serde_json::to_value).transpose()?)
    }

    /// A sensor's latest readings in SQLite, oldest first. They are null for a type with no such sink.
    pub(super) fn sensor_readings(&self, query: &str) -> anyhow::Result<Option<Value>> {
        let found =
            query.strip_prefix("id=").and_then(|id| id.rsplit_once('-')).and_then(|(name, id)| {
                let path = self
                    .pipeline
                    .types()
                    .into_iter()
                    .find(|path| path.stages().config().name == name)?;
                Some((path.stages(), path.sensors.clone()?, u64::from_str_radix(id, 16).ok()?))
            });
        let Some((stages, sensors, id)) = found else { return Ok(None) };
        let Some(last) = sensors.with(|table| table.last(id))? else { return Ok(None) };
        let archive = stages.branches.iter().find_map(|branch| branch.description().archive());
        let Some(archive) = archive else { return Ok(Some(json!({ "readings": null }))) };
        let last = last.readings().next().context("it has no reading")?;
        let block = archive.recent(last, MOST_PLOTTED)?;
        let mut readings: Vec<_> =
            block.readings().map(|reading| as_json(stages.config(), reading)).collect();
        readings.reverse();
        Ok(Some(json!({ "readings": readings })))
    }
}
