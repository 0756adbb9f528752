//! The four workloads that every server of a protocol is given.

use anyhow::Context;

use crate::measure::{Figures, measure};
use crate::table::{self, Bound, Targets, figure, median, spread};
use crate::{Args, Kind};

pub struct Comparison {
    title: &'static str,
    scheme: &'static str,
    options: &'static str,
    /// Whose rate must reach what multiple of which peer's.
    targets: &'static [(Kind, Rate, f64, Kind)],
}

#[derive(Debug, Clone, Copy)]
enum Rate {
    Acknowledged,
    Stored,
}

pub const MQTT_PIPELINED: Comparison = Comparison {
    title: "MQTT QoS 1, 100 connections, 20 in flight each",
    scheme: "mqtt",
    options: "--connections 100 --closed-loop 20",
    targets: &[
        (Kind::Tandemd, Rate::Acknowledged, 0.7, Kind::Flashmq),
        (Kind::Discard, Rate::Acknowledged, 0.95, Kind::Flashmq),
        (Kind::Tandemd, Rate::Acknowledged, 4.0, Kind::Mosquitto),
    ],
};
pub const MQTT_MANY: Comparison = Comparison {
    title: "MQTT QoS 1, 2,000 connections, 1 in flight",
    scheme: "mqtt",
    options: "--connections 2000 --closed-loop 1",
    targets: &[
        (Kind::Tandemd, Rate::Acknowledged, 1.1, Kind::Flashmq),
        (Kind::Tandemd, Rate::Acknowledged, 0.9, Kind::Mosquitto),
    ],
};
pub const HTTP_BATCHES: Comparison = Comparison {
    title: "HTTP, 8 connections, 1,000 lines a request",
    scheme: "http",
    options: "--connections 8 --closed-loop 1 --batch 1000",
    targets: &[
        (Kind::Tandemd, Rate::Acknowledged, 1.5, Kind::VictoriaMetrics),
        (Kind::Tandemd, Rate::Stored, 1.5, Kind::VictoriaMetrics),
        (Kind::Tandemd, Rate::Stored, 2.0, Kind::Influxdb),
    ],
};
pub const HTTP_SINGLE: Comparison = Comparison {
    title: "HTTP, 64 connections, 1 line a request",
    scheme: "http",
    options: "--connections 64 --closed-loop 1",
    targets: &[(Kind::Tandemd, Rate::Acknowledged, 1.0, Kind::VictoriaMetrics)],
};

const HEADINGS: [&str; 8] = [
    "Server",
    "Acknowledged/s",
    "Stored/s",
    "p50, ms",
    "p99, ms",
    "CPU a reading, µs",
    "Peak memory, MiB",
    "An acknowledgement means",
];

pub fn run(of: &Comparison, args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let kinds: &[Kind] = match of.scheme {
        "mqtt" => &[
            Kind::Tandemd,
            Kind::Discard,
            Kind::Flashmq,
            Kind::Mosquitto,
            Kind::Nats,
            Kind::NatsSync,
        ],
        _ => &[Kind::Tandemd, Kind::Discard, Kind::VictoriaMetrics, Kind::Influxdb],
    };
    let chosen = kinds.iter().copied().filter(|kind| args.includes(*kind));
    let (present, absent): (Vec<_>, Vec<_>) = chosen.partition(|kind| kind.is_installed());
    let mut results: Vec<_> = present.into_iter().map(|kind| (kind, Vec::new())).collect();
    // Servers take turns, so that a drift in the machine's speed touches all alike.
    for run in 1..=args.runs {
        for (kind, runs) in &mut results {
            let figures = once(of, *kind, args).context(kind.name())?;
            eprintln!("{}, run {run}: {} {:.0}/s", of.title, kind.name(), figures.acknowledged);
            runs.push(figures);
        }
    }

    let rows: Vec<_> = results.iter().map(|(kind, runs)| row(*kind, runs)).collect();
    table::print(of.title, &HEADINGS, &rows);
    for kind in absent {
        println!("\n{} is not on the path or is too old, and was not measured.", kind.name());
    }
    for (kind, runs) in &results {
        let failed = runs.iter().map(|run| run.failed).fold(0.0, f64::max);
        if failed > 0.0 {
            println!(
                "\n{} refused or lost up to {:.2}% of the messages.",
                kind.name(),
                failed * 100.0
            );
        }
        if runs.iter().any(|run| run.generator_was_bottleneck) {
            println!("\nAgainst {}, the generator was the bottleneck.", kind.name());
        }
    }

    let runs_of = |kind| results.iter().find(|(own, _)| *own == kind).map(|(_, runs)| runs);
    let ratio = |ours, theirs, value: &dyn Fn(&Figures) -> Option<f64>| {
        let of = |kind| Some(median(runs_of(kind)?.iter().filter_map(value)));
        Some(of(ours)? / of(theirs)?)
    };
    for &(ours, rate, multiple, peer) in of.targets {
        let value = |run: &Figures| match rate {
            Rate::Acknowledged => Some(run.acknowledged),
            Rate::Stored => run.stored,
        };
        let (what, unit) =
            (format!("{}: {rate:?} by {}", of.title, ours.name()), format!(" × {}", peer.name()));
        targets.add(&what, ratio(ours, peer, &value), Bound::AtLeast(multiple), &unit);
    }
    if of.title == MQTT_PIPELINED.title {
        let tail = ratio(Kind::Tandemd, Kind::Discard, &|run| Some(run.p99_ms));
        targets.add(
            &format!("{}: p99 with SQLite, over that of discarding", of.title),
            tail,
            Bound::Under(2.0),
            " ×",
        );
    }
    let peak = runs_of(Kind::Tandemd)
        .and_then(|runs| runs.iter().map(|run| run.peak_mib).reduce(f64::max));
    targets.add(
        &format!("{}: memory in the worst run", of.title),
        peak,
        Bound::Under(128.0),
        " MiB",
    );
    Ok(())
}

fn once(of: &Comparison, kind: Kind, args: &Args) -> anyhow::Result<Figures> {
    let server = kind.start(&args.folder)?;
    let figures =
        measure(&*server, of.scheme, &format!("{} --duration {}s", of.options, args.seconds))?;
    server.verify(&figures.ledger)?;
    Ok(figures)
}

fn row(kind: Kind, runs: &[Figures]) -> Vec<String> {
    let middle = |value: fn(&Figures) -> f64| figure(median(runs.iter().map(value)));
    let stored: Vec<f64> = runs.iter().filter_map(|run| run.stored).collect();
    vec![
        kind.name().into(),
        spread(&runs.iter().map(|run| run.acknowledged).collect::<Vec<_>>()),
        if stored.is_empty() { "none".into() } else { spread(&stored) },
        middle(|run| run.p50_ms),
        middle(|run| run.p99_ms),
        middle(|run| run.cpu_micros),
        middle(|run| run.peak_mib),
        kind.acknowledgement().into(),
    ]
}
