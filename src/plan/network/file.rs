//! The topology file.

use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::config::file::{ConfigError, Source};
use crate::config::units;
use crate::plan::file::{self, Named, Tables};
use crate::plan::models::network::{Network, Node};
use crate::reading::text::excerpt;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    /// For the nodes that give none.
    service_rate: Option<f64>,
    nodes: Named<Group>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Group {
    #[serde(default = "file::one")]
    count: usize,
    #[serde(default)]
    arrival_rate: f64,
    service_rate: Option<f64>,
    #[serde(default = "file::one")]
    servers: usize,
    service_variability: Option<f64>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    measured_delay: Option<Duration>,
    #[serde(default)]
    serial_share: f64,
    #[serde(default, deserialize_with = "units::duration")]
    link_delay: Duration,
    #[serde(default)]
    to: Shares,
}

pub(super) fn parse(source: &Source) -> Result<Network, ConfigError> {
    let File { service_rate, nodes: Named(groups) } = source.parse()?;
    let places: HashMap<&str, usize> = groups.iter().map(|(name, _)| &**name).zip(0..).collect();
    let node = |(name, group): &(String, Group)| {
        let fault = |key, message: &str| source.error(&["nodes", name, key], message);
        let mut to: Vec<(usize, f64)> = Vec::new();
        for (next, share) in &group.to.0 {
            let place = *places.get(&**next).ok_or_else(|| fault("to", &unknown(next, &groups)))?;
            if to.iter().any(|(earlier, _)| *earlier == place) {
                return Err(fault("to", &format!("it names {} twice", excerpt(next))));
            }
            to.push((place, *share));
        }
        if group.measured_delay.is_some() && group.service_variability.is_some() {
            return Err(fault("measured_delay", "it sets service_variability; remove one of them"));
        }
        let missing = || fault("service_rate", "give it here, or at the top for every node");
        Ok(Node {
            name: name.clone(),
            count: group.count,
            arrival_rate: group.arrival_rate,
            service_rate: group.service_rate.or(service_rate).ok_or_else(missing)?,
            servers: group.servers,
            service_variability: group.service_variability.unwrap_or(1.0),
            serial_share: group.serial_share,
            measured_delay: group.measured_delay.map(|delay| delay.as_secs_f64()),
            link_delay: group.link_delay.as_secs_f64(),
            to,
        })
    };
    let nodes = groups.iter().map(node).collect::<Result<_, _>>()?;
    Network::new(nodes).map_err(|error| file::locate(source, error))
}

fn unknown(name: &str, groups: &[(String, Group)]) -> String {
    let name = &name[..name.floor_char_boundary(256)];
    let names = groups.iter().map(|(known, _)| known);
    let nearest = names.min_by_key(|known| strsim::levenshtein(name, known));
    let nearest = excerpt(nearest.map_or("", |known| known));
    format!("there is no node {}; did you mean {nearest}?", excerpt(name))
}

/// One name, a list of names that share evenly, or a table of shares.
#[derive(Debug, Default)]
struct Shares(Vec<(String, f64)>);

impl<'de> Deserialize<'de> for Shares {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Shares {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a node's name, a list of names, or shares as in { a = 0.7, b = 0.3 }")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self, E> {
        Ok(Self(vec![(name.into(), 1.0)]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self, A::Error> {
        let names = Vec::<String>::deserialize(de::value::SeqAccessDeserializer::new(list))?;
        let share = 1.0 / names.len() as f64;
        Ok(Self(names.into_iter().map(|name| (name, share)).collect()))
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self, A::Error> {
        Tables(PhantomData).visit_map(table).map(|Named(shares)| Self(shares))
    }
}
