//! The four workloads that every server of a protocol is given.

use anyhow::Context;

use crate::measure::{Figures, measure};
use crate::table::{self, Bound, Targets, figure, median, spread};
use crate::{Args, Kind};

pub struct Comparison {
    title: &'static str,
    scheme: &'static str,
    options: &'static str,
    /// The peer whose rate tandemd must reach a multiple of.
    acknowledged: (Kind, f64),
    stored: Option<(Kind, f64)>,
}

pub const MQTT_PIPELINED: Comparison = Comparison {
    title: "MQTT QoS 1, 100 connections, 20 in flight each",
    scheme: "mqtt",
    options: "--connections 100 --closed-loop 20",
    acknowledged: (Kind::Mosquitto, 4.0),
    stored: None,
};
pub const MQTT_MANY: Comparison = Comparison {
    title: "MQTT QoS 1, 2,000 connections, 1 in flight",
    scheme: "mqtt",
    options: "--connections 2000 --closed-loop 1",
    acknowledged: (Kind::Mosquitto, 0.9),
    stored: None,
};
pub const HTTP_BATCHES: Comparison = Comparison {
    title: "HTTP, 8 connections, 1,000 lines a request",
    scheme: "http",
    options: "--connections 8 --closed-loop 1 --batch 1000",
    acknowledged: (Kind::VictoriaMetrics, 1.5),
    stored: Some((Kind::Influxdb, 2.0)),
};
pub const HTTP_SINGLE: Comparison = Comparison {
    title: "HTTP, 64 connections, 1 line a request",
    scheme: "http",
    options: "--connections 64 --closed-loop 1",
    acknowledged: (Kind::VictoriaMetrics, 1.0),
    stored: None,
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
        "mqtt" => &[Kind::Tandemd, Kind::Mosquitto, Kind::Nats, Kind::NatsSync],
        _ => &[Kind::Tandemd, Kind::VictoriaMetrics, Kind::Influxdb],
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
        println!("\n{} is not on the path, and was not measured.", kind.name());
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
    let mut against = |what, (peer, multiple): (Kind, f64), rate: fn(&Figures) -> Option<f64>| {
        let rate_of = |kind| Some(median(runs_of(kind)?.iter().filter_map(rate)));
        let ratio = rate_of(Kind::Tandemd).zip(rate_of(peer)).map(|(ours, theirs)| ours / theirs);
        let unit = format!(" × {}", peer.name());
        targets.add(&format!("{}: {what}", of.title), ratio, Bound::AtLeast(multiple), &unit);
    };
    against("acknowledged", of.acknowledged, |run| Some(run.acknowledged));
    if let Some(target) = of.stored {
        against("stored", target, |run| run.stored);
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
