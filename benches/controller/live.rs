//! How the running daemon reacts.

use std::time::Instant;

use tandemd::tune::{PoolReport, Predicted, Reason};

use crate::common::loadgen::{Receiver, loadgen, number, report};
use crate::rig::{Rig, beside_a_hog, feeding, list, requests, sizes};
use crate::row;

const PAPER: &str = include_str!("../../config/paper.toml");
const PAPER_SIZES: [usize; 5] = [6, 6, 4, 4, 5];

/// The first time at which every pool had at least its size in `needed`.
fn reached(seen: &[(f64, Vec<usize>)], needed: &[usize]) -> f64 {
    let enough = |sizes: &[usize]| sizes.iter().zip(needed).all(|(has, needs)| has >= needs);
    seen.iter().find(|(_, sizes)| enough(sizes)).map_or(f64::INFINITY, |(at, _)| *at)
}

fn largest(seen: &[(f64, Vec<usize>)]) -> Vec<usize> {
    let pools = 0..seen[0].1.len();
    pools.map(|pool| seen.iter().map(|(_, sizes)| sizes[pool]).max().unwrap()).collect()
}

pub fn paper() {
    let rig = Rig::start(PAPER, "--types a,b --steps 1000:41s,100:25s");
    let seen = rig.watch(15.0);
    let (at, settled) = (reached(&seen, &PAPER_SIZES), sizes(&rig.report()));
    let close = settled.iter().zip(PAPER_SIZES).all(|(has, due)| (due..=due + 1).contains(has));
    let measured = format!("{} at 15 s; enough after {at:.1} s", list(&settled));
    row(
        "The paper's network, from one thread a pool",
        "6, 6, 4, 4, 5, or one more, in 15 s",
        measured,
        close,
    );

    let before = rig.resizes();
    rig.wait(40.0);
    let report = rig.report();
    rig.show();
    row("Resizes in the next 25 s", "", (rig.resizes() - before).to_string(), None);
    let worst = |pair: fn(&PoolReport, Predicted) -> (f64, f64)| {
        let pairs = report.pools.iter().map(|pool| pair(pool, pool.predicted.unwrap()));
        pairs.map(|(predicted, measured)| (predicted / measured - 1.0).abs()).fold(0.0, f64::max)
    };
    let error = worst(|pool, predicted| (predicted.utilization, pool.measured.utilization));
    row(
        "Predicted utilization, worst pool",
        "within 5%",
        format!("{:.1}%", 100.0 * error),
        error <= 0.05,
    );
    let error =
        worst(|pool, predicted| (predicted.mean_response, pool.measured.mean_response.unwrap()));
    row(
        "Predicted mean response, worst pool",
        "within 15%",
        format!("{:.1}%", 100.0 * error),
        error <= 0.15,
    );

    rig.wait(65.0);
    let shrunk = sizes(&rig.report());
    let smaller = shrunk.iter().zip(sizes(&report)).all(|(now, before)| *now < before);
    row("24 s after the load falls to a tenth", "every pool smaller", list(&shrunk), smaller);
}

pub fn step() {
    let rig = Rig::start(PAPER, "--types a,b --steps 500:15s,2000:12s");
    rig.wait(15.0);
    let before = sizes(&rig.report());
    let seen = rig.watch(26.0);
    rig.show();
    // The consolidation of the paper's network at 1,000 + 1,000 jobs a second.
    let took = reached(&seen, &[8, 8, 7, 7, 9]) - 15.0;
    let measured =
        format!("{took:.1} s; from {} to {}", list(&before), list(&sizes(&rig.report())));
    row("A fourfold step", "8, 8, 7, 7, 9 within 3 s", measured, took <= 3.0);
}

pub fn throughput() {
    let config =
        PAPER.replace("goal = \"consolidation\"", "goal = \"throughput\"\nmax_threads = 37");
    let rig = Rig::start(&config, "--types a,b --rate 1000 --duration 16s");
    rig.wait(15.0);
    rig.show();
    let (report, spent) = (rig.report(), sizes(&rig.report()));
    let capacity = report.predicted_capacity().unwrap();
    let measured = format!("{}; capacity {capacity:.2} times the load", list(&spent));
    row("The throughput goal", "all of 37 threads", measured, spent.iter().sum::<usize>() == 37);
}

pub fn slots() {
    let receiver = Receiver::start("--service exp:20ms --slots 8", &[]);
    let rig = Rig::start(&feeding(&receiver), "--rate 600 --duration 46s");
    let first = largest(&rig.watch(5.0))[2];
    let before = requests(&receiver);
    let later = largest(&rig.watch(45.0))[2];
    let share = (requests(&receiver) - before) / (rig.now() - 5.0) / 400.0;
    rig.show();
    let case = "A receiver with 8 slots at 1.5 times its capacity, in the first 5 s";
    row(case, "at most 16 threads", format!("{first} at most"), first <= 16);
    let measured = format!("{later} at most, {} at the end", sizes(&rig.report())[2]);
    row("The same in the next 40 s", "at most 16 threads", measured, later <= 16);
    row("Its throughput", "90% of capacity", format!("{:.0}%", 100.0 * share), share >= 0.9);
}

/// The planner predicts from a light load, and the generator then searches.
pub fn capacity() {
    let receiver = Receiver::start("--service exp:20ms", &[]);
    let config = format!("tuning.max_threads = 18\n{}", feeding(&receiver));
    let rig = Rig::start(&config, "--rate 200 --duration 16s");
    let (admin, mqtt) = (rig.daemon.url("admin", ""), rig.daemon.address("mqtt"));
    rig.wait(15.0);
    let plan = rig.daemon.run(&["plan", "throughput", "--json", "--from", &admin]);
    let predicted = number(&serde_json::from_str(&plan).unwrap(), "/types/0/arrival_rate");
    rig.wait(17.0);
    let search = format!("search mqtt://{mqtt} --admin {admin} --json --start 250");
    let found = number(&report(&loadgen(&search, &[]).output().unwrap()), "/capacity");
    let case = "`plan throughput --from` against `search`, with 18 threads and a 20 ms sink";
    let measured = format!("{predicted:.0} predicted, {found:.0} jobs/s found");
    row(case, "within 15%", measured, (predicted / found - 1.0).abs() <= 0.15);
}

pub fn outage() {
    for kind in ["refuse", "hang"] {
        let receiver = Receiver::start(&format!("--service exp:10ms --outage {kind}:10s+5s"), &[]);
        let started = Instant::now();
        let rig = Rig::start(&feeding(&receiver), "--rate 300 --duration 30s");
        let begins = rig.now() + 10.0 - started.elapsed().as_secs_f64();
        rig.wait(begins);
        let before = sizes(&rig.report())[2];
        let during = largest(&rig.watch(begins + 5.0))[2];
        let said = rig.report().pools[2].held == Some(Reason::SinkDown);
        let measured = format!("{before} threads before, {during} during");
        row(
            &format!("An outage of 5 s ({kind})"),
            "no growth, and it says why",
            measured,
            said && during <= before,
        );

        rig.wait(begins + 7.0);
        let delivered = requests(&receiver);
        rig.wait(begins + 8.0);
        let rate = requests(&receiver) - delivered;
        let most = largest(&rig.watch(begins + 19.0))[2];
        let left = rig.report().pools[2].backlog;
        rig.show();
        let measured = format!("{rate} jobs/s; {most} threads at most; backlog {left} after 14 s");
        row("The third second after it", "300 jobs/s", measured, rate >= 300.0);
    }
}

pub fn hog() {
    let cases = [
        ("the paper's network", PAPER, "--types a,b --rate 1000"),
        ("the defaults", "", "--rate 2000 --batch 100"),
    ];
    for (name, config, load) in cases {
        let rig = Rig::start(config, &format!("{load} --duration 26s"));
        rig.wait(10.0);
        let before = sizes(&rig.report());
        let during = largest(&beside_a_hog(|| rig.watch(25.0)));
        rig.show();
        let held = during.iter().zip(&before).all(|(during, before)| during <= before);
        let measured = format!("{} before; at most {} in 15 s", list(&before), list(&during));
        row(&format!("A CPU hog on every core, beside {name}"), "no growth", measured, held);
    }
}
