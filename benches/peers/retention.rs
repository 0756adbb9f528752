//! Retention on a large SQLite file, while new readings are delivered to it.

use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::Args;
use crate::common::daemon::Daemon;
use crate::common::loadgen::number;
use crate::measure::generate;
use crate::servers::{Server, tandemd};
use crate::table::{Bound, Targets};

const OLD_ROWS: u64 = 20_000_000;
const ROWS_IN_A_REQUEST: u64 = 20_000;
const SENSORS: u64 = 1000;
const READINGS_A_SECOND: f64 = 20_000.0;
/// Long enough for the deletion, and for the sweep and the shrinking that follow it.
const LOAD_FOR: Duration = Duration::from_secs(45);
const SAMPLE_EVERY: Duration = Duration::from_millis(100);

pub fn run(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let mut server = tandemd("", &args.folder)?;
    fill(&server)?;
    server.process.terminate();
    server.restart_with("types.default.sink.retention = '30d'");

    let began = Instant::now();
    let options =
        format!("--rate {} --batch 100 --duration {LOAD_FOR:?}", READINGS_A_SECOND / 100.0);
    let mut deletion_time = None;
    let mut largest_backlog: f64 = 0.0;
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| generate(&server, "http", &options, &[]));
        while !load.is_finished() {
            largest_backlog = largest_backlog.max(server.metric("backlog_readings", &[]));
            if server.metric("deleted_readings_total", &[]) >= OLD_ROWS as f64 {
                deletion_time.get_or_insert(began.elapsed());
            }
            std::thread::sleep(SAMPLE_EVERY);
        }
        load.join().expect("the load does not panic")
    })?;
    ensure!(number(&report, "/messages/refused") == 0.0, "the load was refused");

    let rate = deletion_time.map_or_else(
        || server.metric("deleted_readings_total", &[]) / began.elapsed().as_secs_f64(),
        |time| OLD_ROWS as f64 / time.as_secs_f64(),
    );
    let what = "Retention on 20 million rows, while 20,000 readings a second arrive: rows a second";
    targets.add(what, Some(rate / 1e3), Bound::AtLeast(500.0), "k");
    let what = "The same: the largest backlog, in seconds of the load";
    targets.add(what, Some(largest_backlog / READINGS_A_SECOND), Bound::Under(1.0), " s");
    Ok(())
}

/// Stores readings from 2023, a tenth of a second apart.
fn fill(server: &Daemon) -> anyhow::Result<()> {
    const START: u64 = 1_700_000_000_000_000_000;
    const SPACING: u64 = 100_000_000;
    for first in (0..OLD_ROWS).step_by(ROWS_IN_A_REQUEST as usize) {
        let mut body = String::new();
        for row in first..first + ROWS_IN_A_REQUEST {
            let node = row % SENSORS;
            writeln!(
                body,
                "air,node={node} temp=21.5,hum=48.25,volt=3.3 {}",
                START + row * SPACING
            )?;
        }
        server.write("/write", body);
    }
    server.wait_until_stored(OLD_ROWS as f64).map(drop)
}
