//! tandemd alone: its latency at a light load, and what its memory and CPU depend on.

use std::time::Duration;

use crate::measure::{Figures, generate, measure, peak_mib};
use crate::servers::tandemd;
use crate::table::{self, Bound, NOISE, Targets, figure, median};
use crate::{Args, system};

pub fn latency(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let (mut syncs, mut runs) = (Vec::new(), Vec::new());
    for _ in 0..args.runs {
        syncs.push(system::sync_time(&args.folder)?);
        let options = format!("--rate 1000 --duration {}s", args.seconds);
        runs.push(measure(&tandemd("", &args.folder)?, "mqtt", &options)?);
    }
    let sync = median(syncs);
    let (p50, p99) =
        (median(runs.iter().map(|run| run.p50_ms)), median(runs.iter().map(|run| run.p99_ms)));
    table::print(
        "MQTT QoS 1, 1,000 Poisson messages a second",
        &["Append and fdatasync, ms", "Acknowledgement p50, ms", "p99, ms"],
        &[[sync, p50, p99].map(figure).into()],
    );
    let what = "Median acknowledgement at 1,000 messages/s, less one sync";
    targets.add(what, Some(p50 - sync), Bound::AtMost(0.5), " ms");
    Ok(())
}

pub fn idle(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let server = tandemd("", &args.folder)?;
    std::thread::sleep(Duration::from_secs_f64(args.time(0.5)));
    targets.add("Memory when idle", Some(peak_mib(&server)), Bound::Under(20.0), " MiB");

    let options = format!("--connections 15000 --rate 0 --duration {}s", args.time(0.5));
    let report = generate(&server, "mqtt", &options, &[])?;
    let errors = &report["connection_errors"];
    anyhow::ensure!(errors[0].is_null(), "idle connections were dropped: {errors}");
    let peak = Some(peak_mib(&server));
    targets.add("Memory with 15,000 idle connections", peak, Bound::Under(150.0), " MiB");
    Ok(())
}

/// The rate is fixed and within the sink's reach, so that only the one named thing differs.
pub fn scale(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let case = |series: u32, seconds: f64, runs: u8| {
        let options = format!(
            "--connections 8 --batch 1000 --arrivals constant --rate 150 --series {series} --duration {seconds}s"
        );
        let once = |_| measure(&tandemd("", &args.folder)?, "http", &options);
        let runs: Vec<Figures> = (0..runs).map(once).collect::<anyhow::Result<_>>()?;
        let middle = |value: fn(&Figures) -> f64| median(runs.iter().map(value));
        let (cpu, memory) = (middle(|run| run.cpu_micros), middle(|run| run.peak_mib));
        let cells = [
            series.to_string(),
            figure(seconds),
            runs.len().to_string(),
            figure(cpu),
            figure(memory),
        ];
        anyhow::Ok((cpu, memory, cells.to_vec()))
    };
    let seconds = args.time(0.6);
    let (cpu, memory, row) = case(1000, seconds, args.runs)?;
    let mut rows = vec![row];
    for (name, (more_cpu, more_memory, row)) in [
        ("series", case(10_000, seconds, args.runs)?),
        ("duration", case(1000, seconds * 10.0, 1)?),
    ] {
        rows.push(row);
        for (what, ratio) in [("CPU a reading", more_cpu / cpu), ("Memory", more_memory / memory)] {
            let what = format!("{what} at ten times the {name} (no growth, with 10% for noise)");
            targets.add(&what, Some(ratio), Bound::AtMost(NOISE), " ×");
        }
    }
    let headings = ["Series", "Seconds", "Runs", "CPU a reading, µs", "Peak memory, MiB"];
    table::print("HTTP, 150,000 readings a second", &headings, &rows);
    Ok(())
}

/// Each run stores ten million readings into a new file, so it also makes every series.
pub fn series(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let counts = [1000, 100_000, 1_000_000];
    let mut results = counts.map(|_| Vec::new());
    for _ in 0..args.runs {
        for (count, runs) in counts.iter().zip(&mut results) {
            let mut server = tandemd("", &args.folder)?;
            let run = measure(
                &server,
                "http",
                &format!("--connections 8 --closed-loop 1 --batch 1000 -n 10000 --series {count}"),
            )?;
            server.process.terminate();
            let bytes = server.folder().join("tandemd-data/default.db").metadata()?.len();
            runs.push([run.stored.unwrap_or_default(), run.peak_mib, bytes as f64 / 1e7]);
        }
    }
    let middles = results.map(|runs| [0, 1, 2].map(|at| median(runs.iter().map(|run| run[at]))));
    let row = |(count, [rate, memory, bytes]): (&u32, [f64; 3])| {
        vec![count.to_string(), table::thousands(rate), figure(memory), figure(bytes)]
    };
    let rows: Vec<_> = counts.iter().zip(middles).map(row).collect();
    table::print(
        "Ten million readings into SQLite",
        &["Series", "Stored/s", "Peak memory, MiB", "Bytes a reading"],
        &rows,
    );
    let [few, many, most] = middles;
    targets.add(
        "A reading of three numbers in SQLite",
        Some(few[2]),
        Bound::AtMost(43.0),
        " bytes",
    );
    targets.add(
        "Stored at a million series, over that at 100,000",
        Some(most[0] / many[0]),
        Bound::AtLeast(0.8),
        " ×",
    );
    targets.add("Memory at a million series", Some(most[1]), Bound::Under(128.0), " MiB");
    Ok(())
}
