//! What the controller gains against fixed sizes, and what it costs.

use anyhow::Context;

use crate::Args;
use crate::measure::measure;
use crate::servers::tandemd;
use crate::table::{self, Bound, Targets, figure, median, spread};

/// Threads of the handler, demux and completion pools.
type Sizes = [usize; 3];

/// The rest of a configuration file.
fn config(goal: &str, sizes: Option<Sizes>) -> String {
    let [handlers, demux, completion] =
        sizes.map_or_else(Default::default, |sizes| sizes.map(|size| format!("threads = {size}")));
    format!(
        "[tuning]\ngoal = \"{goal}\"\n[demux]\n{demux}\n[types.default]\n\
         handlers = {{ {handlers} }}\ncompletion = {{ {completion} }}\n"
    )
}

/// Every run stores the same number of readings, draining included. The best of the sweep is then
/// measured afresh, since the best of several noisy runs is partly luck.
pub fn sweep_sqlite(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let grid = [[1, 1, 1], [2, 1, 1], [4, 1, 1], [2, 2, 1]];
    let store = |sizes: Option<Sizes>, requests: f64| {
        let goal = if sizes.is_some() { "off" } else { "consolidation" };
        let server = tandemd(&config(goal, sizes), &args.folder)?;
        let options =
            format!("--connections 8 --closed-loop 1 --batch 1000 --count {}", requests.ceil());
        let rate = measure(&server, "http", &options)?.stored.context("nothing was stored")?;
        eprintln!("sizes {sizes:?}: {rate:.0}/s");
        anyhow::Ok(rate)
    };
    let requests_a_second = store(None, 200.0)? / 1000.0;
    let label = |[handlers, demux, completion]: Sizes| format!("{handlers}, {demux}, {completion}");
    let (mut rows, mut best) = (Vec::new(), (grid[0], 0.0));
    for sizes in grid {
        let rate = store(Some(sizes), requests_a_second * args.time(0.5))?;
        rows.push(vec![format!("{}, one short run", label(sizes)), spread(&[rate])]);
        if rate > best.1 {
            best = (sizes, rate);
        }
    }
    let (requests, mut fixed, mut tuned) =
        (best.1 / 1000.0 * args.time(1.0), Vec::new(), Vec::new());
    for _ in 0..args.runs {
        fixed.push(store(Some(best.0), requests)?);
        tuned.push(store(None, requests)?);
    }
    rows.push(vec![format!("{}, the best, again", label(best.0)), spread(&fixed)]);
    rows.push(vec!["tuned, from a cold start".into(), spread(&tuned)]);
    let title = "Tuned against fixed sizes, 1,000 lines a request into SQLite";
    table::print(title, &["Handler, demux and completion threads", "Stored/s"], &rows);
    let share = Some(median(tuned) / median(fixed) * 100.0);
    targets.add("Tuned, of the best fixed sizes, into SQLite", share, Bound::AtLeast(95.0), "%");
    Ok(())
}

/// Both sides have the same sizes and the same load, so only the controller's own work differs.
pub fn overhead(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let options = format!("--connections 100 --rate 50k --duration {}s", args.time(0.8));
    let mut sides = [("consolidation", Vec::new(), Vec::new()), ("off", Vec::new(), Vec::new())];
    for _ in 0..args.runs {
        for (goal, cpu, tuner) in &mut sides {
            let server = tandemd(&config(goal, Some([1; 3])), &args.folder)?;
            let before = server.process.thread_seconds("tuner");
            let run = measure(&server, "mqtt", &options)?;
            cpu.push(run.cpu_micros);
            tuner.push((server.process.thread_seconds("tuner") - before) / run.cpu_seconds * 100.0);
        }
    }
    let middle = |values: &[f64]| median(values.iter().copied());
    let rows = sides.each_ref().map(|(goal, cpu, tuner)| {
        let each: Vec<_> = cpu.iter().copied().map(figure).collect();
        vec![goal.to_string(), figure(middle(cpu)), each.join(", "), figure(middle(tuner))]
    });
    let headings = ["Goal", "CPU a reading, µs", "Each run", "The tuner's thread, % of that"];
    table::print("Tuning on against off, MQTT at 50,000 messages a second", &headings, &rows);
    let [(_, on, tuner), (_, off, _)] = &sides;
    let cost = Some((middle(on) / middle(off) - 1.0) * 100.0);
    targets.add("CPU a reading, tuning on over off", cost, Bound::Under(2.0), "%");
    targets.add(
        "The tuner's thread, of the daemon's CPU",
        Some(middle(tuner)),
        Bound::Under(2.0),
        "%",
    );
    Ok(())
}
