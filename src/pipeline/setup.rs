//! A configuration, resolved into a description of each type and each sink.
//!
//! Resolving checks every key and opens nothing, so any command can do it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::claims;
use crate::config::file::ConfigError;
use crate::config::roster::Roster;
use crate::config::{Config, PoolConfig, Type};
use crate::sink::Description;
use crate::tune::{Bounds, PoolSpec};

#[derive(Debug)]
pub struct Setup {
    pub config: Arc<Config>,
    /// In the order of `config.types`.
    pub types: Vec<TypeSetup>,
}

#[derive(Debug, Clone)]
pub struct TypeSetup {
    pub config: Type,
    /// In file order. There is at least one.
    pub sinks: Vec<Arc<Description>>,
}

impl Setup {
    /// Reads and checks `path`, or gives the defaults.
    pub fn load(path: Option<&Path>) -> Result<Self, ConfigError> {
        Self::resolve(Config::load(path)?)
    }

    pub fn resolve(config: Config) -> Result<Self, ConfigError> {
        let types = config.types.iter().map(|sensor_type| TypeSetup::resolve(&config, sensor_type));
        let types = types.collect::<Result<_, _>>()?;
        let setup = Self { config: config.into(), types };
        claims::check_overlaps(&setup)?;
        Ok(setup)
    }

    /// Every sink of every type.
    pub fn sinks(&self) -> impl Iterator<Item = &Arc<Description>> {
        self.types.iter().flat_map(|sensor_type| &sensor_type.sinks)
    }

    /// Every pool: each type's handlers, the demultiplexer, and each sink's.
    pub fn pool_specs(&self) -> Vec<PoolSpec> {
        let handlers = self.config.types.iter().map(|sensor_type| {
            let is_ordered = sensor_type.format.is_ordered();
            let bounds = if is_ordered { Bounds::new(1, 1) } else { sensor_type.handlers.bounds() };
            PoolSpec::handler(&sensor_type.name, bounds)
        });
        let demux = PoolSpec::demux(self.config.demux.bounds());
        handlers.chain([demux]).chain(self.sinks().map(|sink| completion_spec(sink))).collect()
    }
}

impl TypeSetup {
    fn resolve(config: &Config, sensor_type: &Type) -> Result<Self, ConfigError> {
        let tables = sensor_type.sinks();
        let roster = Roster::read(&config.journals_dir().join(&sensor_type.name));
        let heir =
            roster.as_ref().map(|roster| roster.heir.clone()).or_else(|| tables[0].name.clone());
        let mut sinks = Vec::new();
        for table in tables {
            let is_heir = table.name.is_none() || table.name == heir;
            let sink = Description::resolve(config, table, is_heir, &sensor_type.field_types)?;
            let table = sink.config();
            if sink.properties.has_one_writer && table.completion.least() > 1 {
                let remedy =
                    format!("a {} sink has one writer; remove the thread count", table.kind);
                return Err(if sensor_type.completion.least() > 1 {
                    config.error(&["types", &sensor_type.name, "completion"], remedy)
                } else {
                    config.sink_error(table, "completion", remedy)
                });
            }
            sinks.push(sink.into());
        }
        let setup = Self { config: sensor_type.clone(), sinks };
        claims::check_inheritance(config, &setup, roster.as_ref())?;
        Ok(setup)
    }

    /// A reading older than this would be deleted by every sink.
    pub fn retention(&self) -> Option<Duration> {
        let mut longest = Duration::ZERO;
        for sink in &self.sinks {
            longest = longest.max(sink.properties.retention?.keep);
        }
        Some(longest)
    }
}

fn completion_spec(sink: &Description) -> PoolSpec {
    let config = sink.config();
    let bounds = if sink.properties.has_one_writer {
        Bounds::new(1, PoolConfig::MOST_THREADS).with_sink_limit(1)
    } else {
        config.completion.bounds()
    };
    let spec = PoolSpec::completion(&config.type_name, bounds)
        .with_sink(config.name.as_deref())
        .with_latency_target(config.latency_target);
    if config.batch.is_off() {
        return spec;
    }
    spec.with_batch_delay(config.batch.fixed_interval())
        .with_batch_interval(config.batch.usual_interval(), config.batch.longest_interval())
}
