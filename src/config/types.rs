//! The `[types.NAME]` tables, and the pool tables in them.

use std::ops::Deref;
use std::path::PathBuf;
use std::time::Duration;

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use rand::Rng;
use serde::{Deserialize, Deserializer};

use super::named::Named;
use super::payload::{DecimalMark, FieldTypes, Pattern, Pivot, RecordPath, TimeWindow};
use super::sink::SinkTable;
use super::topic::Filter;
use super::units::{self, Parsed};
use super::{Format, NatsSource, SinkConfig};
use crate::model::{Batching, Stage};
use crate::reading::text;
use crate::reading::time::{self, Precision};
use crate::tune::Bounds;

/// The types, in file order.
#[derive(Debug, Clone)]
pub struct Types(Vec<Type>);

impl Types {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.iter().position(|of| of.name == name)
    }

    pub fn for_topic(&self, topic: &str) -> Option<usize> {
        self.iter().position(|of| {
            of.takes_everything() || of.topics.iter().any(|filter| filter.matches(topic))
        })
    }

    /// `database/retention-policy` also matches a rule for `database`.
    pub fn for_database(&self, database: &str) -> Option<usize> {
        let short = database.split_once('/').map_or(database, |(short, _)| short);
        self.iter().position(|of| {
            of.takes_everything()
                || of.databases.iter().any(|name| name == database || name == short)
        })
    }

    /// A slash at the end makes no difference.
    pub fn for_path(&self, path: &str) -> Option<usize> {
        let is_it = |own: &String| own.trim_end_matches('/') == path.trim_end_matches('/');
        self.iter().position(|of| of.paths.iter().any(is_it))
    }

    pub fn catch_all(&self) -> Option<usize> {
        self.iter().position(Type::takes_everything)
    }

    pub fn names(&self) -> String {
        self.iter().map(|of| of.name.as_str()).collect::<Vec<_>>().join(", ")
    }
}

impl Default for Types {
    fn default() -> Self {
        Self(vec![Type { name: "default".into(), ..Type::default() }])
    }
}

impl Deref for Types {
    type Target = [Type];

    fn deref(&self) -> &[Type] {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Types {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Named(tables) = Named::deserialize(from)?;
        let types: Vec<_> =
            tables.into_iter().map(|(name, table)| Type { name, ..table }).collect();
        Ok(if types.is_empty() { Self::default() } else { Self(types) })
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Type {
    #[serde(skip)]
    pub name: String,
    pub topics: Vec<Filter>,
    pub databases: Vec<String>,
    /// Routes of the HTTP listener, for firmware that fixes its own.
    pub paths: Vec<String>,
    /// The body of a success there.
    pub reply: Option<String>,
    pub format: Format,
    pub script: Option<PathBuf>,
    pub records: RecordPath,
    pub pivot: Option<Pivot>,
    pub columns: Vec<String>,
    pub separator: Option<char>,
    pub field_types: FieldTypes,
    pub drop_keys: Vec<Pattern>,
    pub decimal_mark: Option<DecimalMark>,
    pub measurement: Option<String>,
    pub measurement_key: Option<String>,
    pub tag_keys: Vec<String>,
    pub time_key: Option<String>,
    #[serde(deserialize_with = "time_format")]
    pub time_format: Option<String>,
    pub time_window: Option<TimeWindow>,
    #[serde(deserialize_with = "time_unit")]
    pub time_unit: Option<Precision>,
    #[serde(deserialize_with = "time_zone")]
    pub time_zone: Option<TimeZone>,
    #[serde(deserialize_with = "encoding")]
    pub encoding: Option<&'static Encoding>,
    pub duplicates: Option<Duplicates>,
    #[serde(deserialize_with = "units::optional_duration")]
    pub latency_target: Option<Duration>,
    pub batch: Batch,
    pub handlers: PoolConfig,
    pub completion: PoolConfig,
    pub(super) sink: Option<SinkTable>,
    pub(super) sinks: Named<SinkTable>,
    #[serde(deserialize_with = "units::optional_age")]
    pub silent_after: Option<Duration>,
    pub source: Option<NatsSource>,
}

impl Type {
    /// Its sinks, in file order. It has at least one.
    pub fn sinks(&self) -> Vec<SinkConfig> {
        if self.sinks.0.is_empty() {
            return vec![SinkConfig::new(self, None, &self.sink.clone().unwrap_or_default())];
        }
        self.sinks.0.iter().map(|(name, table)| SinkConfig::new(self, Some(name), table)).collect()
    }

    pub fn takes_everything(&self) -> bool {
        self.topics.is_empty() && self.databases.is_empty() && self.paths.is_empty()
    }

    /// The text of its script, if it has one.
    pub fn read_script(&self) -> Result<Option<String>, String> {
        let read = |path: &PathBuf| {
            let bytes = std::fs::read(path).map_err(|error| error.to_string());
            let text = bytes.and_then(|bytes| {
                text::decode(&bytes, self.encoding)
                    .map(String::from)
                    .map_err(|error| format!("{error}; save it as UTF-8"))
            });
            text.map_err(|cause| format!("cannot read {}: {cause}", path.display()))
        };
        self.script.as_ref().map(read).transpose()
    }

    /// The tags that a reading takes from its MQTT topic.
    pub fn topic_tags<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let filter = self.topics.iter().find(|filter| filter.matches(topic));
        filter.into_iter().flat_map(|filter| filter.tags(topic)).chain([("topic", topic)])
    }
}

pub fn parse_time_zone(name: &str) -> Result<TimeZone, String> {
    jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name).map_err(|_| {
        format!(
            "{name:?} is not a time zone; write \"UTC\", \"+01:00\" or a name like \"Europe/Paris\""
        )
    })
}

pub fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or_else(|| {
        format!("{name:?} is not an encoding; write one like \"windows-1252\" or \"shift_jis\"")
    })
}

fn time_unit<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Precision>, D::Error> {
    from.deserialize_str(Parsed("a unit such as \"ms\"", str::parse)).map(Some)
}

fn time_format<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    from.deserialize_str(Parsed("a format such as \"%d.%m.%Y %H:%M\"", time::check_format))
        .map(Some)
}

fn time_zone<'de, D: Deserializer<'de>>(from: D) -> Result<Option<TimeZone>, D::Error> {
    from.deserialize_str(Parsed("a zone such as \"Europe/Paris\"", parse_time_zone)).map(Some)
}

fn encoding<'de, D: Deserializer<'de>>(from: D) -> Result<Option<&'static Encoding>, D::Error> {
    from.deserialize_str(Parsed("an encoding such as \"windows-1252\"", parse_encoding)).map(Some)
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Duplicates {
    #[serde(deserialize_with = "units::duration")]
    pub window: Duration,
    pub max_readings: usize,
}

impl Default for Duplicates {
    fn default() -> Self {
        Self { window: Duration::from_secs(600), max_readings: 200_000 }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Batch {
    pub max_readings: u32,
    #[serde(deserialize_with = "units::optional_duration")]
    max_delay: Option<Duration>,
    #[serde(deserialize_with = "units::duration")]
    pub min_interval: Duration,
}

impl Batch {
    /// Whether each message is its own job at every stage.
    pub fn is_off(self) -> bool {
        self.max_readings == 1
    }

    pub fn longest_interval(self) -> Duration {
        self.max_delay.unwrap_or(Batching::MAX_INTERVAL.max(self.min_interval))
    }

    /// The time between batches, unless the controller needs another.
    pub fn usual_interval(self) -> Duration {
        self.min_interval.min(self.longest_interval())
    }

    /// The same when nothing is tuned.
    pub fn fixed_interval(self) -> Duration {
        self.max_delay.unwrap_or(self.min_interval)
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self { max_readings: 5000, max_delay: None, min_interval: Batching::MIN_INTERVAL }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PoolConfig {
    pub threads: Option<usize>,
    pub min_threads: Option<usize>,
    pub max_threads: Option<usize>,
    pub queue: Option<usize>,
    pub inject_delay: Option<Delay>,
}

impl PoolConfig {
    pub const MOST_THREADS: usize = 4096;

    pub fn least(&self) -> usize {
        self.threads.or(self.min_threads).unwrap_or(1)
    }

    /// Without `max_threads`, only the thread budget caps a pool.
    pub fn bounds(&self) -> Bounds {
        Bounds::new(self.least(), self.threads.or(self.max_threads).unwrap_or(Self::MOST_THREADS))
    }

    pub fn queue(&self, stage: Stage) -> usize {
        self.queue.unwrap_or(match stage {
            Stage::Handler => 256,
            Stage::Demux => 1024,
            Stage::Completion => 64,
        })
    }
}

/// Service time added to every job, to rehearse a slower system.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Delay {
    Exponential(Duration),
    Fixed(Duration),
}

impl Delay {
    pub fn sleep(self) {
        std::thread::sleep(self.sample(&mut rand::rng()));
    }

    pub fn sample(self, random: &mut impl Rng) -> Duration {
        match self {
            Self::Exponential(mean) => mean.mul_f64(random.sample(rand_distr::Exp1)),
            Self::Fixed(delay) => delay,
        }
    }
}

impl TryFrom<String> for Delay {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("exp", mean)) => units::parse_duration(mean).map(Self::Exponential),
            Some(("fixed", delay)) => units::parse_duration(delay).map(Self::Fixed),
            _ => Err(format!("{text:?} is not a delay; write \"exp:5ms\" or \"fixed:5ms\"")),
        }
    }
}
