//! What tuning costs.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::prelude::*;
use rand_distr::Exp1;
use tandemd::tune::{Bounds, Controller, PoolSpec, Sample, Settings};

use crate::rig::{Rig, list, sizes};
use crate::row;

pub fn defaults() {
    let rig = Rig::start("", "--connections 100 --closed-loop 20 --duration 21s");
    rig.wait(20.0);
    let share = rig.daemon.process.thread_seconds("tuner") / rig.daemon.process.thread_seconds("");
    let measured = format!("{:.2}%", 100.0 * share);
    row("The tuner's share of the daemon's CPU, at full load", "under 2%", measured, share < 0.02);
    let measured = format!("{}; it ends at {}", rig.resizes(), list(&sizes(&rig.report())));
    row("Resizes in those 20 s", "", measured, None);
    rig.show();
}

pub fn idle() {
    let rig = Rig::start("", "");
    rig.wait(1.0);
    let before = rig.daemon.process.thread_seconds("");
    rig.wait(11.0);
    let share = (rig.daemon.process.thread_seconds("") - before) / 10.0;
    row("An idle daemon", "under 0.5% of a core", format!("{:.3}%", 100.0 * share), share < 0.005);
}

pub fn decision() {
    for (traffic, burst) in [("Poisson", 1), ("bursty", 50)] {
        let names: Vec<String> = (0..100).map(|number| number.to_string()).collect();
        let bounds = Bounds::new(1, 64);
        let mut pools: Vec<_> = names.iter().map(|name| PoolSpec::handler(name, bounds)).collect();
        pools.push(PoolSpec::demux(bounds));
        pools.extend(names.iter().map(|name| PoolSpec::completion(name, bounds)));
        let mut controller = Controller::new(Settings::default(), pools, 64.0);
        let mut random = StdRng::seed_from_u64(1);
        let (mut steps, mut reports) = (Vec::new(), Vec::new());
        for second in 1..=200 {
            let sample = |threads| sample(threads, burst, &mut random);
            let samples: Vec<Sample> = controller.sizes().into_iter().map(sample).collect();
            let started = Instant::now();
            black_box(controller.step(Duration::from_secs(second), &samples));
            steps.push(started.elapsed().as_secs_f64() * 1e3);
            let started = Instant::now();
            black_box(controller.report());
            reports.push(started.elapsed().as_secs_f64() * 1e3);
        }
        steps.sort_by(f64::total_cmp);
        reports.sort_by(f64::total_cmp);
        let (median, p99, report) = (steps[100], steps[197], reports[100]);
        let measured = format!("{median:.1} ms, p99 {p99:.1} ms; its report {report:.1} ms");
        row(
            &format!("One decision for 100 {traffic} types at 500 jobs/s"),
            "under 5 ms",
            measured,
            p99 < 5.0,
        );
    }
}

/// A second of 500 jobs of 5 ms, which come `burst` at a time.
fn sample(threads: usize, burst: u32, random: &mut StdRng) -> Sample {
    let mut sample = Sample::default();
    (sample.threads, sample.queue_capacity, sample.arrivals) = (threads, 32, 500);
    sample.overflows = if threads < 8 && burst > 32 { 50 } else { 0 };
    for job in 0..500 {
        let (gap, service): (f64, f64) = (random.sample(Exp1), random.sample(Exp1));
        sample.gaps.push(if job % burst == 0 { gap as f32 * burst as f32 / 500.0 } else { 0.0 });
        sample.service.record(0.005 * service);
        sample.service_times.extend((job < 256).then_some(0.005 * service as f32));
        sample.busy += 0.005 * service;
    }
    sample
}
