//! The daemon's own metrics. Each series exists from start-up, and no label holds a sender's text.

pub mod log;
pub mod tuning;

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry,
};

use crate::config::Protocol;
use crate::reading::Note;

const SYNC_BUCKETS: [f64; 12] =
    [1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.5, 2.5];
const DELIVERY_BUCKETS: [f64; 14] =
    [1e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0, 3600.0];
const STATUSES: [u16; 10] = [204, 200, 400, 401, 403, 404, 405, 413, 415, 503];

pub struct Metrics {
    pub registry: Registry,
    pub unmatched: IntCounter,
    pub evicted_letters: IntCounter,
    pub letters: IntGauge,
    pub letter_bytes: IntGauge,
    pub bytes_in_flight: IntGauge,
    pub ready: IntGauge,
    pub reloaded: IntGauge,
    pub orphaned: IntGauge,
    pub clock_lead: IntGauge,
    readings: IntCounterVec,
    messages: IntCounterVec,
    notes: IntCounterVec,
    sink_errors: IntCounterVec,
    deleted: IntCounterVec,
    journal_errors: IntCounterVec,
    damaged_bytes: IntCounterVec,
    missing_segments: IntCounterVec,
    /// These are set afresh at each scrape.
    pub journal_gauges: [IntGaugeVec; 3],
    pub sink_gauges: [IntGaugeVec; 4],
    pub sensors: IntGaugeVec,
    untracked: IntCounterVec,
    sync_seconds: HistogramVec,
    delivery_seconds: HistogramVec,
    open: IntGaugeVec,
    accepted: IntCounterVec,
    closed: IntCounterVec,
    responses: IntCounterVec,
    dropped: IntCounter,
    sources: IntGaugeVec,
    broker: BrokerMetrics,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            made: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            made.and_then(|collector| {
                registry.register(Box::new(collector.clone())).map(|()| collector)
            })
        }
        let options = |name: &str, help: &str| Opts::new(name, help).namespace("tandemd");
        let counter = |name, help| add(&registry, IntCounter::with_opts(options(name, help)));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(options(name, help)));
        let counters = |name, help, labels: &[&str]| {
            add(&registry, IntCounterVec::new(options(name, help), labels))
        };
        let gauges = |name, help, labels: &[&str]| {
            add(&registry, IntGaugeVec::new(options(name, help), labels))
        };
        let times = |name, help, buckets: &[f64], labels: &[&str]| {
            add(
                &registry,
                HistogramVec::new(
                    HistogramOpts::from(options(name, help)).buckets(buckets.into()),
                    labels,
                ),
            )
        };

        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        gauges("build_info", "Always 1, with the version as a label.", &["version"])?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        add(&registry, Ok(log::SUPPRESSED.clone()))?;
        let metrics = Self {
            unmatched: counter(
                "unmatched_messages_total",
                "Messages that matched no type, kept as dead letters.",
            )?,
            evicted_letters: counter(
                "dead_letters_evicted_total",
                "Dead letters dropped to stay within their cap.",
            )?,
            letters: gauge("dead_letters", "Dead letters kept.")?,
            letter_bytes: gauge("dead_letters_bytes", "Size of the dead letters.")?,
            bytes_in_flight: gauge(
                "in_flight_bytes",
                "Bytes read from senders and not yet answered.",
            )?,
            ready: gauge("ready", "1 while every type takes data.")?,
            reloaded: gauge(
                "config_reload_successful",
                "0 if the last reload failed and the old settings stand.",
            )?,
            orphaned: gauge(
                "orphaned_readings",
                "Readings that wait for types or sinks that are no longer configured.",
            )?,
            clock_lead: gauge(
                "clock_ahead_seconds",
                "How far the clock has jumped ahead, while that holds retention. Otherwise 0.",
            )?,
            deleted: counters(
                "deleted_readings_total",
                "Stored readings that a sink's `retention` or `max_files` deleted.",
                &["type", "sink"],
            )?,
            readings: counters(
                "readings_total",
                "Readings by outcome. A line or object that cannot be decoded is only dead_lettered.",
                &["type", "sink", "outcome"],
            )?,
            messages: counters(
                "failed_messages_total",
                "Messages rejected as malformed, or refused for the sender to retry.",
                &["type", "outcome"],
            )?,
            notes: counters(
                "decode_notes_total",
                "Oddities in payloads that were no error.",
                &["type", "note"],
            )?,
            sink_errors: counters(
                "sink_errors_total",
                "Failed writes to the sink, by whether they are retried.",
                &["type", "sink", "kind"],
            )?,
            journal_errors: counters(
                "journal_errors_total",
                "Groups that could not be written or synced.",
                &["type"],
            )?,
            damaged_bytes: counters(
                "journal_damaged_bytes_total",
                "Journal bytes found unreadable.",
                &["type"],
            )?,
            missing_segments: counters(
                "journal_missing_segments_total",
                "Journal segments found deleted or cut short, with readings still to deliver.",
                &["type"],
            )?,
            journal_gauges: [
                gauges("journal_bytes", "Size of the journal on disk.", &["type"])?,
                gauges(
                    "journal_max_bytes",
                    "Size at which the journal refuses new data.",
                    &["type"],
                )?,
                gauges("journal_full", "1 while the journal refuses new data.", &["type"])?,
            ],
            sink_gauges: [
                gauges(
                    "backlog_readings",
                    "Readings acknowledged and not yet delivered.",
                    &["type", "sink"],
                )?,
                gauges("backlog_age_seconds", "Age of the oldest of those.", &["type", "sink"])?,
                gauges("sink_up", "0 while writes to the sink fail.", &["type", "sink"])?,
                gauges(
                    "sink_warnings",
                    "Things about the sink that need attention. The status names them.",
                    &["type", "sink"],
                )?,
            ],
            sensors: gauges(
                "sensors",
                "Series that are active, or silent for `silent_after`.",
                &["type", "state"],
            )?,
            untracked: counters(
                "sensors_untracked_readings_total",
                "Readings that the table of sensors had no room or time for. They are stored all the same.",
                &["type"],
            )?,
            sync_seconds: times(
                "journal_sync_seconds",
                "Time to write and sync one group.",
                &SYNC_BUCKETS,
                &["type"],
            )?,
            delivery_seconds: times(
                "delivery_seconds",
                "Time from acknowledgement to sink, of each batch's oldest reading.",
                &DELIVERY_BUCKETS,
                &["type", "sink"],
            )?,
            open: gauges("connections", "Open connections.", &["protocol"])?,
            accepted: counters(
                "connections_accepted_total",
                "Connections accepted.",
                &["protocol"],
            )?,
            closed: counters(
                "connections_closed_total",
                "Connections that the daemon ended, by cause.",
                &["protocol", "cause"],
            )?,
            responses: counters(
                "http_responses_total",
                "Answers of the HTTP listeners.",
                &["code"],
            )?,
            dropped: counter(
                "udp_dropped_total",
                "Datagrams dropped by the kernel or for lack of room.",
            )?,
            sources: gauges(
                "source_up",
                "1 while a bridge or NATS source is connected, with all that it asked for.",
                &["kind", "name"],
            )?,
            broker: BrokerMetrics {
                delivered: counter("mqtt_delivered_total", "Messages sent to subscribers.")?,
                dropped: counters(
                    "mqtt_dropped_total",
                    "Messages that the MQTT server dropped, or sessions that it evicted, by cause.",
                    &["cause"],
                )?,
                entries: gauges(
                    "mqtt_entries",
                    "Sessions, subscriptions, retained messages and queued messages.",
                    &["table"],
                )?,
                bytes: gauges(
                    "mqtt_bytes",
                    "Memory that the sessions, retained messages and queues take.",
                    &["table"],
                )?,
                save_errors: counter(
                    "mqtt_save_errors_total",
                    "Failed writes of the sessions' file.",
                )?,
            },
            registry: registry.clone(),
        };
        metrics.reloaded.set(1);
        Ok(metrics)
    }

    /// Everything, in Prometheus's text format. Only a named sink's series have the label `sink`.
    pub fn text(&self) -> prometheus::Result<String> {
        let mut families = self.registry.gather();
        for metric in families.iter_mut().flat_map(|family| family.mut_metric()) {
            let mut labels = metric.take_label();
            labels.retain(|label| label.name() != "sink" || !label.value().is_empty());
            metric.set_label(labels);
        }
        prometheus::TextEncoder::new().encode_to_string(&families)
    }

    pub fn for_type(&self, name: &str) -> TypeMetrics {
        let with = |counters: &IntCounterVec, label| counters.with_label_values(&[name, label]);
        let readings = |outcome| self.readings.with_label_values(&[name, "", outcome]);
        TypeMetrics {
            name: name.into(),
            acknowledged: readings("acknowledged"),
            duplicates: readings("duplicate"),
            dead_lettered: readings("dead_lettered"),
            rejected: with(&self.messages, "rejected"),
            refused: with(&self.messages, "refused"),
            notes: Note::ALL.map(|note| with(&self.notes, note.describe().0)),
            journal_errors: self.journal_errors.with_label_values(&[name]),
            damaged_bytes: self.damaged_bytes.with_label_values(&[name]),
            missing_segments: self.missing_segments.with_label_values(&[name]),
            untracked: self.untracked.with_label_values(&[name]),
            sync_seconds: self.sync_seconds.with_label_values(&[name]),
        }
    }

    pub fn for_sink(&self, name: &str, sink: Option<&str>) -> SinkMetrics {
        let sink = sink.unwrap_or_default();
        let with =
            |counters: &IntCounterVec, label| counters.with_label_values(&[name, sink, label]);
        SinkMetrics {
            delivered: with(&self.readings, "delivered"),
            dead_lettered: with(&self.readings, "dead_lettered"),
            skipped: with(&self.readings, "skipped"),
            deleted: self.deleted.with_label_values(&[name, sink]),
            retries: with(&self.sink_errors, "retry"),
            refusals: with(&self.sink_errors, "never"),
            delivery_seconds: self.delivery_seconds.with_label_values(&[name, sink]),
        }
    }

    /// Drops the series of a type that has been removed, and those of its sinks.
    pub fn forget_type(&self, name: &str) {
        let counters = [
            &self.readings,
            &self.messages,
            &self.notes,
            &self.sink_errors,
            &self.deleted,
            &self.journal_errors,
            &self.damaged_bytes,
            &self.missing_segments,
            &self.untracked,
        ];
        counters.into_iter().for_each(|family| remove_type(family, name));
        remove_type(&self.sync_seconds, name);
        remove_type(&self.delivery_seconds, name);
    }

    /// Drops the series of a sink that has been removed from a type that stays.
    pub fn forget_sink(&self, name: &str, sink: Option<&str>) {
        // An unnamed sink shares its count of dead letters with its type.
        let outcomes: &[_] = match sink {
            Some(_) => &["delivered", "skipped", "dead_lettered"],
            None => &["delivered", "skipped"],
        };
        let sink = sink.unwrap_or_default();
        for outcome in outcomes {
            let _ = self.readings.remove_label_values(&[name, sink, outcome]);
        }
        for kind in ["retry", "never"] {
            let _ = self.sink_errors.remove_label_values(&[name, sink, kind]);
        }
        let _ = self.deleted.remove_label_values(&[name, sink]);
        let _ = self.delivery_seconds.remove_label_values(&[name, sink]);
    }

    pub fn for_listener(&self, protocol: Protocol) -> ListenerMetrics {
        let name = protocol.name();
        ListenerMetrics {
            open: self.open.with_label_values(&[name]),
            accepted: self.accepted.with_label_values(&[name]),
            dropped: self.dropped.clone(),
            closed: Closure::NAMES.map(|cause| self.closed.with_label_values(&[name, cause])),
            responses: STATUSES.map(|code| self.responses.with_label_values(&[&code.to_string()])),
        }
    }

    pub fn for_broker(&self) -> BrokerMetrics {
        self.broker.clone()
    }

    pub fn source_up(&self, kind: &str, name: &str) -> IntGauge {
        self.sources.with_label_values(&[kind, name])
    }
}

/// Drops each series of `family` whose label `type` is `name`.
fn remove_type<Builder: MetricVecBuilder>(family: &MetricVec<Builder>, name: &str) {
    for series in family.collect().iter().flat_map(|collected| collected.get_metric()) {
        let pairs = series.get_label().iter().map(|label| (label.name(), label.value()));
        let labels: std::collections::HashMap<_, _> = pairs.collect();
        if labels.get("type") == Some(&name) {
            let _ = family.remove(&labels);
        }
    }
}

#[derive(Clone)]
pub struct BrokerMetrics {
    pub delivered: IntCounter,
    pub entries: IntGaugeVec,
    pub bytes: IntGaugeVec,
    pub save_errors: IntCounter,
    dropped: IntCounterVec,
}

impl BrokerMetrics {
    pub fn dropped(&self, cause: &str) -> IntCounter {
        self.dropped.with_label_values(&[cause])
    }
}

pub struct TypeMetrics {
    name: String,
    pub acknowledged: IntCounter,
    pub duplicates: IntCounter,
    pub dead_lettered: IntCounter,
    pub rejected: IntCounter,
    pub refused: IntCounter,
    pub journal_errors: IntCounter,
    pub damaged_bytes: IntCounter,
    pub missing_segments: IntCounter,
    pub untracked: IntCounter,
    pub sync_seconds: Histogram,
    notes: [IntCounter; Note::ALL.len()],
}

pub struct SinkMetrics {
    pub delivered: IntCounter,
    pub dead_lettered: IntCounter,
    pub skipped: IntCounter,
    pub deleted: IntCounter,
    pub retries: IntCounter,
    pub refusals: IntCounter,
    pub delivery_seconds: Histogram,
}

impl TypeMetrics {
    /// Counts a note, and logs it each time that its count has doubled.
    pub fn note(&self, note: Note, count: u32, from: &str) {
        let counter = &self.notes[note as usize];
        let before = counter.get();
        counter.inc_by(count.into());
        let so_far = before + u64::from(count);
        if before.leading_zeros() != so_far.leading_zeros() {
            tracing::info!(r#type = self.name, from, so_far, "{}", note.describe().1);
        }
    }
}

/// Why the daemon ended a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Closure {
    Limit,
    Tls,
    Unauthorized,
    Protocol,
    TooLarge,
    Idle,
    Slow,
    TakenOver,
    Refused,
}

impl Closure {
    const NAMES: [&str; 9] = [
        "limit",
        "tls",
        "unauthorized",
        "protocol",
        "too_large",
        "idle",
        "slow",
        "taken_over",
        "refused",
    ];
}

pub struct ListenerMetrics {
    pub open: IntGauge,
    pub accepted: IntCounter,
    pub dropped: IntCounter,
    closed: [IntCounter; Closure::NAMES.len()],
    responses: [IntCounter; STATUSES.len()],
}

impl ListenerMetrics {
    pub fn closed(&self, closure: Closure) {
        self.closed[closure as usize].inc();
    }

    pub fn answered(&self, status: u16) {
        STATUSES
            .iter()
            .position(|known| *known == status)
            .inspect(|index| self.responses[*index].inc());
    }
}
