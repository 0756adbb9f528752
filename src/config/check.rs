//! What parsing cannot check: ranges, keys that depend on each other, and the files named.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::file::ConfigError;
use super::units::Size;
use super::{Config, Format, PoolConfig, Protocol, Type};
use crate::reading::MOST_FIELDS;

/// The highest that `limits.nesting` may be set. The parsers recurse.
const MOST_DEPTH: usize = 256;

type Checked = Result<(), ConfigError>;

pub(super) fn values(config: &Config) -> Checked {
    let root = At { config, path: Vec::new() };
    root.require(!config.data_dir.as_os_str().is_empty(), "data_dir", "name a folder")?;
    root.within("edge_threads", config.edge_threads, 1..=256)?;
    limits(&root)?;
    tuning(&root.at("tuning"))?;
    pool(&root.at("demux"), &config.demux)?;
    for (index, of) in config.types.iter().enumerate() {
        one_type(&root.at("types"), of, &config.types[..index])?;
    }
    access(&root)?;
    for (name, bridge) in &config.bridges {
        let at = root.at("bridges").at(name);
        let endpoint = bridge.endpoint().map_err(|usage| at.error("url", usage))?;
        at.require(
            bridge.cert.is_some() == bridge.key.is_some(),
            "cert",
            "`cert` and `key` go together",
        )?;
        let needs_tls = bridge.cert.is_some() || !bridge.alpn.is_empty();
        at.require(
            endpoint.has_tls || !needs_tls,
            "url",
            "`cert` and `alpn` need mqtts:// or wss://",
        )?;
        let is_named = |name: &String| (1..256).contains(&name.len());
        at.require(
            bridge.alpn.iter().all(is_named),
            "alpn",
            "a protocol's name has 1 to 255 bytes",
        )?;
        let usable = |topic: &String| {
            !topic.is_empty() && topic.len() <= 1024 && !topic.contains(['{', '\0'])
        };
        let listed = !bridge.topics.is_empty() && bridge.topics.iter().all(usable);
        at.require(listed, "topics", "list plain MQTT filters, as in [\"sensors/#\"]")?;
        at.require(
            bridge.password.is_none() || bridge.username.is_some(),
            "password",
            "add a `username`",
        )?;
    }
    Ok(())
}

fn limits(root: &At<'_>) -> Checked {
    let (at, limits) = (root.at("limits"), &root.config.limits);
    at.within("message_size", Some(limits.message_size), Size(64)..=Size::mib(255))?;
    at.within("inflated_size", Some(limits.inflated_size), Size(64)..=Size::mib(1024))?;
    at.within("nesting", Some(limits.nesting), 1..=MOST_DEPTH)?;
    at.within("fields", Some(limits.fields), 1..=MOST_FIELDS)?;
    at.within("connections", Some(limits.connections), 1..=10_000_000)?;
    at.within("bytes_in_flight", Some(limits.bytes_in_flight), Size(1024)..=Size::mib(64 << 10))?;
    at.require(!limits.idle_timeout.is_zero(), "idle_timeout", "must be above zero")?;
    at.require(!limits.slow_timeout.is_zero(), "slow_timeout", "must be above zero")?;
    at.require(!limits.script_time.is_zero(), "script_time", "must be above zero")?;
    at.within("script_memory", Some(limits.script_memory), Size::mib(1)..=Size::mib(1024))?;
    at.within("sensors", Some(limits.sensors), 0..=5_000_000)?;
    let tables = Size(1024)..=Size::mib(64 << 10);
    at.within("sessions_size", Some(limits.sessions_size), Size(64 << 10)..=*tables.end())?;
    if let Some(broker) = &root.config.broker {
        let at = root.at("broker");
        at.within("queue_size", Some(broker.queue_size), tables.clone())?;
        at.within("all_queues_size", Some(broker.all_queues_size), tables.clone())?;
        at.within("retained_size", Some(broker.retained_size), tables)?;
    }
    let sizes = Size(64 << 10)..=Size::mib(1 << 30);
    root.at("journal").within("max_size", Some(root.config.journal.max_size), sizes.clone())?;
    root.at("dead_letters").within("max_size", Some(root.config.dead_letters.max_size), sizes)
}

fn tuning(at: &At<'_>) -> Checked {
    let settings = at.config.tuning.settings();
    let share = |value: f64| value > 0.0 && value < 1.0;
    at.require(
        share(settings.max_utilization),
        "max_utilization",
        "must be above 0 and below 1, as in 0.8",
    )?;
    at.require(
        share(settings.max_overflow),
        "max_overflow",
        "must be above 0 and below 1, as in 1e-4",
    )?;
    let intervals = Duration::from_millis(10)..=Duration::from_secs(3600);
    at.require(intervals.contains(&settings.interval), "interval", "must be from 10ms to 1h")?;
    at.within("threads_per_core", Some(settings.threads_per_core), 1..=PoolConfig::MOST_THREADS)?;
    let sinks: Vec<_> = at.config.types.iter().flat_map(Type::sinks).collect();
    let handlers = at.config.types.iter().map(|of| &of.handlers);
    let pools = handlers.chain(sinks.iter().map(|sink| &sink.completion)).chain([&at.config.demux]);
    let least: usize = pools.map(|pool| pool.least().min(PoolConfig::MOST_THREADS)).sum();
    let enough = settings.max_threads.is_none_or(|budget| budget >= least);
    at.require(
        enough,
        "max_threads",
        format!("the pools' minimums add up to {least}; raise it to that"),
    )?;
    at.within("max_threads", settings.max_threads, 1..=100_000)
}

fn pool(at: &At<'_>, pool: &PoolConfig) -> Checked {
    for (key, value) in [
        ("threads", pool.threads),
        ("min_threads", pool.min_threads),
        ("max_threads", pool.max_threads),
    ] {
        at.within(key, value, 1..=PoolConfig::MOST_THREADS)?;
    }
    let ranged = pool.min_threads.is_some() || pool.max_threads.is_some();
    at.require(
        pool.threads.is_none() || !ranged,
        "threads",
        "pins the pool; remove it, or `min_threads` and `max_threads`",
    )?;
    at.require(
        pool.max_threads.is_none_or(|most| most >= pool.least()),
        "max_threads",
        "must be at least `min_threads`",
    )?;
    at.within("queue", pool.queue, 0..=1_000_000)
}

/// It becomes a file name, a URL path and a NATS subject.
fn name<'a>(table: &At<'_>, name: &str, mut earlier: impl Iterator<Item = &'a String>) -> Checked {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    table.require(
        plain && name.len() <= 64 && name.starts_with(|c: char| c.is_ascii_alphanumeric()),
        name,
        "a name is up to 64 ASCII letters, digits, `_` and `-`, and starts with a letter or digit",
    )?;
    let distinct = earlier.all(|other| !other.eq_ignore_ascii_case(name));
    table.require(distinct, name, "differs from another name only in case; rename one")
}

fn one_type(types: &At<'_>, of: &Type, earlier: &[Type]) -> Checked {
    name(types, &of.name, earlier.iter().map(|other| &other.name))?;
    let at = types.at(&of.name);
    at.require(of.measurement.as_deref() != Some(""), "measurement", "cannot be empty")?;
    payload(&at, of, earlier)?;
    at.at("batch").within("max_readings", Some(of.batch.max_readings), 1..=1_000_000)?;
    at.at("duplicates").within(
        "max_readings",
        of.duplicates.map(|window| window.max_readings),
        1..=100_000_000,
    )?;
    at.require(of.latency_target != Some(Duration::ZERO), "latency_target", "must be above zero")?;
    pool(&at.at("handlers"), &of.handlers)?;
    pool(&at.at("completion"), &of.completion)?;

    at.require(of.silent_after != Some(Duration::ZERO), "silent_after", "must be above zero")?;
    sinks(&at, of)
}

/// Checks what all kinds of sink have in common.
fn sinks(at: &At<'_>, owner: &Type) -> Checked {
    if let Some(table) = &owner.sink {
        at.require(
            owner.sinks.0.is_empty(),
            "sink",
            "it has `sinks` too; make this the first of them",
        )?;
        let keys_of_the_type = [
            ("batch", table.batch.is_some()),
            ("completion", table.completion.is_some()),
            ("latency_target", table.latency_target.is_some()),
        ];
        for (key, is_set) in keys_of_the_type {
            at.at("sink").require(!is_set, key, "with one `sink`, set this on the type")?;
        }
    }
    for (index, (sink_name, table)) in owner.sinks.0.iter().enumerate() {
        name(&at.at("sinks"), sink_name, owner.sinks.0[..index].iter().map(|(other, _)| other))?;
        let sink = at.at("sinks").at(sink_name);
        if let Some(completion) = &table.completion {
            pool(&sink.at("completion"), completion)?;
        }
        let max_readings = table.batch.map(|batch| batch.max_readings);
        sink.at("batch").within("max_readings", max_readings, 1..=1_000_000)?;
        sink.require(
            table.latency_target != Some(Duration::ZERO),
            "latency_target",
            "must be above zero",
        )?;
    }
    Ok(())
}

fn payload(at: &At<'_>, of: &Type, earlier: &[Type]) -> Checked {
    use Format::{Auto, Chirpstack, Csv, Json, Tts};
    let has_json = matches!(of.format, Auto | Json | Chirpstack | Tts) || of.script.is_some();
    let has_records = !of.records.0.is_empty();
    for (key, is_set) in [("records", has_records), ("pivot", of.pivot.is_some())] {
        at.require(!is_set || has_json, key, "works on JSON; remove it, or change `format`")?;
    }
    let remedy = "goes with format = \"csv\"";
    at.require(of.columns.is_empty() || of.format == Csv || has_records, "columns", remedy)?;
    at.require(of.separator.is_none() || of.format == Csv, "separator", remedy)?;
    at.require(
        of.separator.is_none_or(|mark| mark.is_ascii() && !"\"\r\n".contains(mark)),
        "separator",
        "must be one ASCII character, such as \";\"",
    )?;
    at.require(
        of.time_format.is_none() || of.time_key.is_some(),
        "time_format",
        "needs `time_key`",
    )?;
    at.require(
        !of.format.is_ordered() || of.handlers.least() == 1,
        "handlers",
        "Sparkplug is read in order, by one thread; remove the thread count",
    )?;
    for path in &of.paths {
        let is_plain = path.starts_with('/') && !path.contains(['?', '&', '#', ' ']);
        at.require(
            is_plain,
            "paths",
            format!("{path:?} must be like \"/data/report\", with no query"),
        )?;
        let short = path.trim_end_matches('/');
        let is_taken = ["/write", "/ping", "/health", "/ready", "/query"].contains(&short)
            || ["/api/v2/write", "/api/v2/ping", "/api/v3/write_lp"].contains(&short)
            || earlier
                .iter()
                .flat_map(|other| &other.paths)
                .any(|other| other.trim_end_matches('/') == short);
        at.require(
            !is_taken,
            "paths",
            format!("{path:?} is InfluxDB's route or an earlier type's"),
        )?;
    }
    Ok(())
}

fn access(root: &At<'_>) -> Checked {
    let Config { credentials, types, listen, .. } = root.config;
    let no_such =
        |name: &str| format!("there is no type {name:?}; the types are {}", types.names());
    for (name, credential) in credentials {
        let has_secret = credential.password.is_some()
            || credential.token.is_some()
            || credential.password_file.is_some();
        let by_certificate = !credential.certificates.is_empty();
        root.at("credentials").require(
            has_secret || by_certificate,
            name,
            "give it a `password`, a `token`, a `password_file` or `certificates`",
        )?;
        root.at("credentials").at(name).require(
            !by_certificate || listen.all().any(|(_, listener)| listener.asks_for_certificates()),
            "certificates",
            "no listener asks for any; set `tls.client_ca` on one",
        )?;
        root.at("credentials").at(name).require(
            credential.admin || !credential.sensors,
            "sensors",
            "needs `admin = true`",
        )?;
        for allowed in credential.types.iter().flatten() {
            root.at("credentials").at(name).require(
                types.position(allowed).is_some(),
                "types",
                no_such(allowed),
            )?;
        }
    }
    let at = root.at("listen");
    for (protocol, listener) in listen.all() {
        let key = protocol.name();
        let (guarded, remedy) = match protocol {
            Protocol::Mqtt | Protocol::Websocket | Protocol::Http => {
                (credentials.values().any(|c| c.connects()), "add a [credentials.NAME] table, or ")
            }
            Protocol::Admin => {
                (credentials.values().any(|c| c.admin), "add a credential with `admin = true`, or ")
            }
            Protocol::Tcp => (false, "set `tls.client_ca`, or "),
            Protocol::Udp => (false, ""),
        };
        let address = listener.address;
        at.require(
            guarded || !listener.is_exposed() || listener.allows_anonymous(),
            key,
            format!(
                "{address} is beyond loopback and has no credentials; {remedy}write \
                 {key} = {{ address = \"{address}\", allow_anonymous = true }}"
            ),
        )?;
        at.require(
            protocol != Protocol::Udp || listener.tls.is_none(),
            key,
            "UDP cannot have TLS; remove `tls`",
        )?;
        let has_list = listener.tls.as_ref().is_some_and(|tls| tls.crl.is_some());
        at.require(
            !has_list || listener.asks_for_certificates(),
            key,
            "`tls.crl` needs `tls.client_ca`",
        )?;
        at.require(
            protocol == Protocol::Websocket || listener.origins.is_empty(),
            key,
            "only a websocket listener takes `origins`",
        )?;
        let is_origin = |origin: &String| {
            origin == "*"
                || origin
                    .split_once("://")
                    .is_some_and(|(_, host)| !host.trim_end_matches('/').contains(['/', '*']))
        };
        at.require(
            listener.origins.iter().all(is_origin),
            key,
            "write each origin as \"https://host\" or \"http://host:port\", or \"*\" for all",
        )?;
        match (&listener.type_name, matches!(protocol, Protocol::Tcp | Protocol::Udp)) {
            (Some(name), true) => at.require(types.position(name).is_some(), key, no_such(name))?,
            (Some(_), false) => return Err(at.error(key, "only tcp and udp listeners take a `type`")),
            (None, true) => at.require(
                types.catch_all().is_some(),
                key,
                format!("every type has rules, so name one: {key} = {{ address = \"{address}\", type = \"{}\" }}", types[0].name),
            )?,
            (None, false) => {}
        }
    }
    Ok(())
}

/// A table of the file.
struct At<'a> {
    config: &'a Config,
    path: Vec<&'a str>,
}

impl<'a> At<'a> {
    fn at(&self, key: &'a str) -> Self {
        Self { config: self.config, path: [&self.path[..], &[key]].concat() }
    }

    fn error(&self, key: &str, remedy: impl Into<String>) -> ConfigError {
        self.config.error(&[&self.path[..], &[key]].concat(), remedy)
    }

    fn require(&self, holds: bool, key: &str, remedy: impl Into<String>) -> Checked {
        if holds { Ok(()) } else { Err(self.error(key, remedy)) }
    }

    fn within<T: PartialOrd + Display>(
        &self,
        key: &str,
        value: Option<T>,
        range: RangeInclusive<T>,
    ) -> Checked {
        let remedy = format!("must be from {} to {}", range.start(), range.end());
        self.require(value.is_none_or(|value| range.contains(&value)), key, remedy)
    }
}
