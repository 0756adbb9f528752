//! tandemd with a sink that is down or too slow, and with a large database.

use std::fmt::Write;
use std::time::Instant;

use anyhow::ensure;

use crate::Args;
use crate::common::free_port;
use crate::common::loadgen::number;
use crate::measure::{generate, peak_mib};
use crate::servers::{Server, tandemd};
use crate::table::{Bound, NOISE, Targets, median};

const READINGS: u64 = 10_000_000;

fn dead_sink() -> String {
    format!("{{ kind = 'http', url = 'http://127.0.0.1:{}' }}", free_port())
}

pub fn isolation(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let latencies = |sink: &str| {
        let config = format!("[types.a]\ntopics = ['a/#']\n[types.b]\nsink = {sink}");
        let server = tandemd(&config, &args.folder)?;
        let options = format!("--types a,b --rate 2000 --batch 10 --duration {}s", args.seconds);
        let report = generate(&server, "mqtt", &options, &[])?;
        let delivery = |part| server.metric(&format!("delivery_seconds_{part}"), &["a"]);
        anyhow::Ok([
            number(&report, "/types/0/latency_ms/p50"),
            delivery("sum") / delivery("count"),
        ])
    };
    let pair = |_| Ok((latencies(&dead_sink())?, latencies("{ kind = 'discard' }")?));
    let runs: Vec<_> = (0..args.runs).map(pair).collect::<anyhow::Result<_>>()?;
    for (index, what) in ["Median acknowledgement", "Mean time to the sink"].iter().enumerate() {
        let ratio = median(runs.iter().map(|(down, up)| down[index] / up[index]));
        let what = format!("{what}, when another type's sink is down (10% for noise)");
        targets.add(&what, Some(ratio), Bound::AtMost(NOISE), " ×");
    }
    Ok(())
}

pub fn backlog(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let mut server = tandemd(&format!("[types.default]\nsink = {}", dead_sink()), &args.folder)?;
    let ledger = tempfile::NamedTempFile::new()?.into_temp_path();
    let options = format!("--connections 8 --closed-loop 1 --batch 1000 -n {}", READINGS / 1000);
    generate(&server, "http", &options, &["--ledger", &ledger.to_string_lossy()])?;
    ensure!(server.metric("backlog_readings", &[]) == READINGS as f64, "the backlog is short");
    let (building, killed) = (peak_mib(&server), Instant::now());
    server.restart_with("");
    eprintln!("Recovery took {:.1} s.", killed.elapsed().as_secs_f64());
    server.wait_until_stored(READINGS as f64)?;
    server.verify(&ledger)?;
    let what = "Memory as a backlog of 10 million builds, survives kill -9 and drains";
    targets.add(what, Some(building.max(peak_mib(&server))), Bound::Under(128.0), " MiB");
    Ok(())
}

/// The sink takes 10,000 readings a second, and is offered 100,000.
pub fn overload(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let config = "journal.max_size = '32MiB'\n[types.default]\nsink.kind = 'discard'\n\
                  batch.max_readings = 1000\ncompletion = { threads = 1, inject_delay = 'fixed:100ms' }";
    let server = tandemd(config, &args.folder)?;
    let (mut peaks, mut untold) = (Vec::new(), 0.0);
    for seconds in [15, 45] {
        let options = format!("--connections 400 --rate 100 --batch 1000 --duration {seconds}s");
        let report = generate(&server, "http", &options, &[])?;
        let count = |outcome| number(&report["messages"], outcome);
        ensure!(count("/refused") > 0.0, "the journal never filled");
        untold += count("/sent") - count("/acknowledged") - count("/refused");
        peaks.push(peak_mib(&server));
    }
    eprintln!("Peak memory under overload: {peaks:.1?} MiB.");
    let what = "At ten times what the sink takes: peak memory after 60 s, over that after 15 s";
    targets.add(what, Some(peaks[1] / peaks[0]), Bound::AtMost(NOISE), " ×");
    let what = "The same: requests neither acknowledged nor refused";
    targets.add(what, Some(untold), Bound::AtMost(0.0), "");
    Ok(())
}

/// A thousand sensors report for thirty days.
pub fn query(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    const START: u64 = 1_700_000_000_000_000_000;
    const HOUR: u64 = 3_600_000_000_000;
    let server = tandemd("", &args.folder)?;
    for first in (0..READINGS).step_by(20_000) {
        let mut body = String::new();
        for number in first..first + 20_000 {
            let (node, time) = (number % 1000, START + number * (720 * HOUR / READINGS));
            writeln!(body, "air,node={node} temp=21.5,hum=48.25,volt=3.3 {time}")?;
        }
        server.write("/write", body);
    }
    server.wait_until_stored(READINGS as f64)?;
    let mut times = Vec::new();
    for hour in (0..720).step_by(72) {
        let (began, from) = (Instant::now(), (START + hour * HOUR) as i64);
        let database = rusqlite::Connection::open(server.folder().join("tandemd-data/default.db"))?;
        let sql = "SELECT count(fields->>'temp') FROM readings
                   WHERE time BETWEEN ? AND ? AND tags->>'node' = '417'";
        let found: i64 = database.query_row(sql, [from, from + HOUR as i64], |row| row.get(0))?;
        ensure!((13..=14).contains(&found), "the hour holds {found} readings");
        times.push(began.elapsed().as_secs_f64() * 1e3);
    }
    let what = "One sensor's hour from SQLite, of 10 million readings in a month; worst of 10";
    targets.add(what, times.into_iter().reduce(f64::max), Bound::Under(50.0), " ms");
    Ok(())
}
