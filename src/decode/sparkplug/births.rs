//! What each node and device said of its metrics when it was born.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::wire::{self, Metric, Wire};
use super::{MOST_DEPTH, member_name};
use crate::reading::Nanos;

/// Of all a type's births.
const MOST_BYTES: usize = 64 << 20;
/// What a metric takes in the tables, beside its name.
const METRIC_BYTES: usize = 96;

/// Each is known by `group/node/device`, where a node's own has no device.
#[derive(Debug, Default)]
pub struct Births {
    live: Table,
    /// Replayed births that a later one has overtaken. They serve the data replayed with them.
    overtaken: Table,
    /// The arrival and payload of each birth that is not yet on disk. A node comes before its devices.
    pub unsaved: BTreeMap<String, (Nanos, Vec<u8>)>,
}

#[derive(Debug, Default)]
struct Table {
    births: BTreeMap<String, Birth>,
    bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Birth {
    arrival: Nanos,
    pub names: HashMap<u64, Box<str>>,
    pub datatypes: HashMap<Box<str>, u64>,
    /// `bdSeq`, by which a death names the birth that it ends.
    pub session: Option<u64>,
    bytes: usize,
}

impl Births {
    /// Takes a birth from the disk, or one that has just come.
    pub fn restore(&mut self, key: &str, arrival: Nanos, payload: &[u8]) -> Result<(), String> {
        self.live.insert(key, arrival, payload)
    }

    pub(super) fn record(
        &mut self,
        key: &str,
        arrival: Nanos,
        payload: &[u8],
        replayed: bool,
    ) -> Result<(), String> {
        let node = &key[..key.rfind('/').map_or(0, |at| at + 1)];
        let is_later =
            |key: &str| self.live.births.get(key).is_some_and(|birth| birth.arrival > arrival);
        if replayed && (is_later(key) || is_later(node)) {
            return self.overtaken.insert(key, arrival, payload);
        }
        let restored = self.restore(key, arrival, payload);
        if key == node {
            self.unsaved.retain(|other, _| !other.starts_with(node));
        }
        // Even a birth that cannot be read ends the one before it.
        self.unsaved.insert(
            key.into(),
            (arrival, if restored.is_ok() { payload.into() } else { Vec::new() }),
        );
        restored
    }

    pub(super) fn find(&self, key: &str, arrival: Nanos, replayed: bool) -> Option<&Birth> {
        let live = self.live.births.get(key);
        let is_later = replayed && live.is_none_or(|birth| birth.arrival > arrival);
        self.overtaken.births.get(key).filter(|birth| is_later && birth.arrival <= arrival).or(live)
    }
}

impl Table {
    fn insert(&mut self, key: &str, arrival: Nanos, payload: &[u8]) -> Result<(), String> {
        // A node's birth ends those of its devices too, whose aliases it may have dealt anew.
        let ended = self.births.range(key.to_owned()..).map(|(other, _)| other);
        let ended =
            ended.take_while(|other| *other == key || key.ends_with('/') && other.starts_with(key));
        for other in ended.cloned().collect::<Vec<_>>() {
            self.bytes -= self.births.remove(&other).map_or(0, |birth| birth.bytes);
        }
        let mut birth =
            Birth { arrival, bytes: 2 * key.len() + payload.len() + 256, ..Birth::default() };
        birth.learn(payload, "", 0, MOST_BYTES - self.bytes)?;
        self.bytes += birth.bytes;
        self.births.insert(key.into(), birth);
        Ok(())
    }
}

impl Birth {
    fn learn(
        &mut self,
        metrics: &[u8],
        outer: &str,
        depth: usize,
        room: usize,
    ) -> Result<(), String> {
        for metric in wire::metrics(metrics) {
            let metric = Metric::parse(metric?)?;
            let name = member_name(outer, metric.name.ok_or("a metric of a birth has no name")?)?;
            self.bytes += METRIC_BYTES + 2 * name.len();
            if self.bytes > room {
                break;
            }
            if let Some(members) = metric.members().filter(|_| depth < MOST_DEPTH) {
                self.learn(members, &name, depth + 1, room)?;
            } else if let ("bdSeq", Some((_, Wire::Varint(session)))) = (&*name, metric.value) {
                self.session = Some(session);
            }
            self.names.extend(
                metric.alias.filter(|_| depth == 0).map(|alias| (alias, name.as_ref().into())),
            );
            self.datatypes.extend(metric.datatype.map(|datatype| (name.into(), datatype)));
        }
        if self.bytes > room {
            Err("the births of this type take over 64 MiB".into())
        } else {
            Ok(())
        }
    }
}
