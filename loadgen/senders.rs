//! The options that describe the senders: their server, their types and their readings.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, ensure};
use clap::{Args, FromArgMatches, value_parser};

use crate::parse;
use crate::readings::{Format, Readings};
use crate::target::{Access, Protocol, Target};

const MOST_TYPES: usize = 256;
/// Descriptors kept for everything but connections.
const SPARE_FILES: u64 = 32;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The server: mqtt, mqtts, http, https, tcp, tls or udp
    ///
    /// The path is MQTT's topic or HTTP's route, and {type} in it stands for a type's name.
    /// Without a path, the topic is {type}/load and the route /write?db={type}.
    #[arg(default_value = "mqtt://127.0.0.1:1883")]
    url: String,
    /// The types to mix, each with an optional weight, as a,b or a=3,b=1
    #[arg(short, long, alias = "type", value_parser = weighted, value_delimiter = ',',
          default_value = "default", value_name = "NAME[=WEIGHT],...")]
    types: Vec<(String, f64)>,
    /// Connections, shared out among the types [default: 64 for HTTP, else 8]
    #[arg(short, long, value_parser = value_parser!(u32).range(1..=60_000), value_name = "N")]
    connections: Option<u32>,
    /// The most messages that a connection may have unanswered [default: 1 for HTTP, else 10000]
    #[arg(long, value_parser = value_parser!(u16).range(1..=60_000), value_name = "N")]
    window: Option<u16>,
    /// Readings in each message
    #[arg(short, long, value_parser = value_parser!(u32).range(1..=500_000), default_value_t = 1, value_name = "N")]
    batch: u32,
    /// Distinct sensors, told apart by the tag `node`
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000_000), default_value_t = 1000, value_name = "N")]
    series: u32,
    /// How readings are written
    #[arg(long, value_enum, default_value = "line")]
    format: Format,
    /// MQTT's quality of service; at 0 nothing is acknowledged
    #[arg(long, value_parser = value_parser!(u8).range(0..=1), default_value_t = 1, value_name = "0|1")]
    qos: u8,
    /// How long to wait for a connection, and for the last answers
    #[arg(long, value_parser = parse::span, default_value = "5s", value_name = "TIME")]
    timeout: Duration,
    #[command(flatten)]
    access: Access,
}

fn weighted(text: &str) -> Result<(String, f64), String> {
    let (name, weight) = text.split_once('=').unwrap_or((text, "1"));
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if !plain || !(1..=64).contains(&name.len()) {
        return Err("a type's name is up to 64 ASCII letters, digits, `_` and `-`".into());
    }
    let weight = weight.parse().ok().filter(|weight| (1e-9..=1e9).contains(weight));
    Ok((name.into(), weight.ok_or("a weight is a number above zero")?))
}

pub struct Senders {
    pub target: Target,
    pub types: Vec<String>,
    /// Each type's share of the messages.
    pub shares: Vec<f64>,
    /// Each type has its own connections, so that holding one type back delays no other.
    pub connections: Vec<usize>,
    pub window: usize,
    pub qos: u8,
    pub timeout: Duration,
    series: NonZeroU32,
    batch: NonZeroU32,
    format: Format,
}

impl Options {
    /// The senders that these command-line words describe, with no credentials.
    pub fn from_words(words: &[&str]) -> anyhow::Result<Senders> {
        let command = Self::augment_args(clap::Command::new("").no_binary_name(true));
        let options = Self::from_arg_matches(&command.try_get_matches_from(words)?)?;
        Self { access: Access::default(), ..options }.senders()
    }

    pub fn senders(&self) -> anyhow::Result<Senders> {
        let target = Target::new(&self.url, self.access.clone())?;
        let (types, weights): (Vec<String>, Vec<f64>) = self.types.iter().cloned().unzip();
        ensure!(types.len() <= MOST_TYPES, "--types takes at most {MOST_TYPES} names");
        for (index, name) in types.iter().enumerate() {
            ensure!(!types[..index].contains(name), "--types names {name} twice");
        }
        ensure!(
            types.len() == 1 || target.tells_types_apart(),
            "a mix of types needs an MQTT or HTTP URL with {{type}} in its path"
        );
        let total: f64 = weights.iter().sum();
        let shares: Vec<f64> = weights.iter().map(|weight| weight / total).collect();

        let (usual_connections, usual_window) =
            if target.protocol == Protocol::Http { (64, 1) } else { (8, 10_000) };
        let connections =
            self.connections.map_or(types.len().max(usual_connections), |count| count as usize);
        ensure!(connections >= types.len(), "each type needs a connection; raise --connections");
        let limit = tandemd::net::raise_file_limit();
        ensure!(
            connections as u64 + SPARE_FILES <= limit,
            "{connections} connections are too many for this process's limit of {limit} open \
             files; raise it with `ulimit -n`"
        );
        Ok(Senders {
            target,
            types,
            connections: share_out(connections, &shares),
            shares,
            window: self.window.map_or(usual_window, usize::from),
            qos: self.qos,
            timeout: self.timeout,
            series: self.series.try_into()?,
            batch: self.batch.try_into()?,
            format: self.format,
        })
    }
}

/// One for each, then each further one to whichever is furthest below its share.
fn share_out(total: usize, shares: &[f64]) -> Vec<usize> {
    let mut counts = vec![1; shares.len()];
    for _ in shares.len()..total {
        let lack = |index: &usize| shares[*index] * total as f64 - counts[*index] as f64;
        let neediest = (0..shares.len()).max_by(|a, b| lack(a).total_cmp(&lack(b)));
        counts[neediest.unwrap_or(0)] += 1;
    }
    counts
}

impl Senders {
    /// Whether the server answers each message.
    pub fn acknowledged(&self) -> bool {
        match self.target.protocol {
            Protocol::Mqtt => self.qos > 0,
            Protocol::Http => true,
            Protocol::Tcp | Protocol::Udp => false,
        }
    }

    /// Readings for a new run, which start now.
    pub fn new_readings(&self) -> anyhow::Result<Readings> {
        let now =
            SystemTime::now().duration_since(UNIX_EPOCH).context("the clock is before 1970")?;
        Ok(Readings {
            // The letter keeps it from being taken for part of a number.
            run: format!("r{:08x}", rand::random::<u32>()),
            first_time: now.as_millis() as u64 * 1_000_000,
            series: self.series,
            batch: self.batch,
            format: self.format,
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn connections_follow_the_mix() {
        assert_eq!(super::share_out(100, &[0.75, 0.25]), [75, 25]);
        assert_eq!(super::share_out(4, &[0.98, 0.01, 0.01]), [2, 1, 1]);
    }
}
