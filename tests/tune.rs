//! The controller on written samples, and the agent on real threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use prometheus::{Registry, TextEncoder};
use proptest::prelude::*;
use tandemd::metrics::tuning::TuningCollector;
use tandemd::pool::{Agent, JobContext, Pool};
use tandemd::tune::{
    Bounds, Controller, Decision, Goal, PoolSpec, Reason, Report, Sample, Settings,
};

fn settings(goal: Goal, interval: Duration) -> Settings {
    let mut settings = Settings::default();
    (settings.goal, settings.interval) = (goal, interval);
    settings
}

/// A second in which `arrivals` came to `threads` that each serve 100 jobs.
fn sample(threads: usize, arrivals: u64) -> Sample {
    let mut sample = Sample::default();
    let jobs = arrivals.min(100 * threads as u64);
    (sample.threads, sample.queue_capacity, sample.arrivals) = (threads, 1000, arrivals);
    sample.busy = jobs as f64 * 0.01;
    (0..jobs).for_each(|_| sample.service.record(0.01));
    sample
}

/// One completion pool, which takes the sizes that it is given.
struct Rig {
    controller: Controller,
    threads: usize,
    seconds: u64,
}

impl Rig {
    fn new(goal: Goal, bounds: Bounds) -> Self {
        let pools = vec![PoolSpec::completion("a", bounds)];
        let controller = Controller::new(settings(goal, Duration::from_secs(1)), pools, 2.0);
        Self { controller, threads: 1, seconds: 0 }
    }

    fn run(&mut self, seconds: usize, sample: impl Fn(usize) -> Sample) -> Vec<Decision> {
        let step = |_| {
            self.seconds += 1;
            let decisions =
                self.controller.step(Duration::from_secs(self.seconds), &[sample(self.threads)]);
            self.threads = self.controller.sizes()[0];
            decisions
        };
        (0..seconds).flat_map(step).collect()
    }
}

#[test]
fn a_resize_tells_its_reason_and_its_numbers() {
    let decisions = Rig::new(Goal::Consolidation, Bounds::new(1, 64)).run(30, |n| sample(n, 600));
    let [decision] = &decisions[..] else { panic!("{decisions:?}") };
    assert_eq!(
        (decision.id, decision.from, decision.to, decision.reason),
        (1, 1, 8, Reason::Utilization)
    );
    let start = "a/completion goes from 1 to 8 threads: 600 readings/s arrive, and utilization \
                 would be 6.00, over 0.8. That is 600 jobs/s, of which a thread serves 100; ";
    assert!(decision.sentence.starts_with(start), "{}", decision.sentence);
}

#[test]
fn advice_is_given_once_and_never_applied() {
    let mut rig = Rig::new(Goal::Advise, Bounds::new(1, 64));
    let decisions = rig.run(30, |n| sample(n, 600));
    let advice: Vec<_> = decisions.iter().map(|decision| (decision.to, decision.applied)).collect();
    assert_eq!((rig.threads, advice), (1, vec![(8, false)]));
    assert_eq!(rig.controller.report().pools[0].advised, Some(8));
}

#[test]
fn with_tuning_off_it_only_measures() {
    let mut rig = Rig::new(Goal::Off, Bounds::new(1, 64));
    assert_eq!((rig.run(5, |n| sample(n, 600)), rig.threads), (vec![], 1));
    assert_eq!(rig.controller.report().pools[0].measured.arrival_rate, 600.0);
}

#[test]
fn a_hold_at_a_sinks_limit_is_recorded_once() {
    let mut rig = Rig::new(Goal::Consolidation, Bounds::new(1, 64).with_sink_limit(1));
    let reasons: Vec<_> = rig.run(120, |n| sample(n, 200)).iter().map(|held| held.reason).collect();
    assert_eq!((rig.threads, reasons), (1, vec![Reason::SinkLimit]));
    assert_eq!(rig.controller.report().replicas, 3);
    assert_eq!(rig.controller.alarm(0), None);
}

#[test]
fn jobs_that_hung_say_nothing_of_service_though_they_end_over_two_samples() {
    let mut rig = Rig::new(Goal::Consolidation, Bounds::new(1, 64));
    rig.run(30, |n| sample(n, 300));
    let before = rig.threads;
    // Samples, the jobs that they finish, the oldest job's age, and a hung job that ends.
    for (seconds, jobs, oldest, ended) in
        [(5, 0, 4.0, None), (1, 300, 6.0, Some(5.0)), (1, 300, 0.0, Some(6.0))]
    {
        rig.run(seconds, |threads| {
            let mut sample = sample(threads, jobs);
            (sample.arrivals, sample.oldest_running) = (300, oldest);
            ended.inspect(|time| sample.service.record(*time));
            sample
        });
        let service_rate = rig.controller.report().pools[0].measured.service_rate.unwrap();
        assert!(rig.threads == before && (service_rate - 100.0).abs() < 1.0, "{service_rate}");
    }
}

#[test]
fn a_resize_that_the_system_refuses_is_recorded_once() {
    assert_eq!(
        Rig::new(Goal::Consolidation, Bounds::new(1, 64)).run(60, |_| sample(1, 600)).len(),
        1
    );
}

#[test]
fn new_bounds_apply_at_the_next_step() {
    let mut rig = Rig::new(Goal::Consolidation, Bounds::new(1, 64));
    rig.run(10, |n| sample(n, 600));
    for (bounds, threads) in [(Bounds::new(1, 7), 7), (Bounds::new(20, 20), 20)] {
        rig.controller.reconfigure(Settings::default(), &[PoolSpec::completion("a", bounds)]);
        assert_eq!(rig.run(1, |n| sample(n, 600))[0].reason, Reason::Bounds);
        assert_eq!(rig.threads, threads);
    }
}

fn number() -> impl Strategy<Value = f64> {
    let odd = prop::sample::select(vec![0.0, -1.0, 1e-300, 1e14, 1e300, f64::NAN, f64::INFINITY]);
    prop_oneof![1 => odd, 6 => (-7.0..2.0).prop_map(|power| 10f64.powf(power))]
}

prop_compose! {
    fn any_sample()(
        counts in prop::array::uniform6(prop::sample::select(vec![0, 1, 7, 300, 50_000, u32::MAX])),
        numbers in prop::array::uniform9(number()),
        failing in prop::bool::weighted(0.1),
 readings in prop::array::uniform3(prop::sample::select(vec![0, 1, 40, 5000, u32::MAX])),
    ) -> Sample {
        let mut sample = Sample::default();
        [sample.threads, sample.queue_capacity, sample.queue_length] = [0, 1, 2].map(|i| counts[i] as usize);
        (sample.arrivals, sample.overflows, sample.failing) = (counts[3].into(), counts[4].into(), failing);
        [sample.backlog, sample.busy, sample.cpu, sample.run_queue, sample.handoff, sample.oldest_running] =
            std::array::from_fn(|index| numbers[index]);
        for job in 0..counts[5].min(120) {
            sample.record_job(readings[job as usize % 2], numbers[6]);
            sample.wait.record(numbers[7]);
            sample.messages.record(readings[1].into());
            sample.gaps.push(if job % 40 == 0 { numbers[8] as f32 } else { 0.0 });
        }
        sample.max_readings = readings[2];
        sample
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_samples_give_sizes_in_bounds_and_a_finite_report(
        steps in prop::collection::vec(prop::array::uniform3(any_sample()), 1..12),
        goal in prop::sample::select(vec![Goal::Consolidation, Goal::Throughput]),
        batched: bool,
    ) {
        let bounds = Bounds::new(2, 100);
        let last = PoolSpec::completion("a", bounds).with_latency_target(Duration::from_millis(50));
        let (usual, longest) = (Duration::from_millis(20), Duration::from_secs(2));
        let last = if batched { last.with_batch_interval(usual, longest) } else { last };
        let pools = vec![PoolSpec::handler("a", bounds), PoolSpec::demux(bounds), last];
        let mut controller = Controller::new(settings(goal, Duration::from_secs(1)), pools, 2.0);
        for (second, samples) in (1..).zip(&steps) {
            controller.step(Duration::from_secs(second), samples);
            let sizes = controller.sizes();
            prop_assert!(sizes.iter().all(|n| (2..=100).contains(n)) && sizes.iter().sum::<usize>() <= 128);
            prop_assert_eq!(controller.batch_intervals()[2].is_some_and(|time| time <= longest), batched);
            // JSON has no NaN or infinity, so a report with one would not come back the same.
            let report = controller.report();
            let json = serde_json::to_string(&report).unwrap();
            prop_assert_eq!(serde_json::from_str::<Report>(&json).ok(), Some(report.clone()));
            prop_assert!(!report.to_string().contains("NaN"));
        }
    }
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "the condition never held");
        thread::sleep(Duration::from_millis(1));
    }
}

fn sleeping_pool() -> Pool<()> {
    let worker = || |(), _: &mut JobContext| thread::sleep(Duration::from_millis(10));
    Pool::builder("sleep").queue(8).spawn(worker).unwrap()
}

#[test]
fn the_agent_grows_a_pool_shrinks_it_and_takes_new_bounds() {
    let (pool, settings) =
        (sleeping_pool(), settings(Goal::Consolidation, Duration::from_millis(20)));
    let spec = |least| PoolSpec::completion("a", Bounds::new(least, 16));
    let agent = Agent::builder(settings).pool(spec(1), pool.handle()).spawn().unwrap();
    wait_until(|| {
        (0..4).for_each(|_| _ = pool.try_submit(()));
        pool.threads() >= 4
    });
    wait_until(|| pool.threads() == 1);
    agent.reconfigure(settings, vec![spec(3)]);
    wait_until(|| agent.report().pools[0].threads == 3);
    assert_eq!(pool.threads(), 3);
}

#[test]
fn an_overflow_calls_the_agent_before_its_interval() {
    let (pool, spec) = (sleeping_pool(), PoolSpec::completion("a", Bounds::new(1, 16)));
    let agent = Agent::builder(settings(Goal::Consolidation, Duration::from_secs(3600)));
    let _agent = agent.pool(spec, pool.handle()).spawn().unwrap();
    wait_until(|| {
        let _ = pool.try_submit(());
        pool.threads() > 1
    });
}

#[test]
fn the_agent_outlives_a_panic_and_stops_when_dropped() {
    let (calls, size) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(5)));
    let (counted, read, written) = (Arc::clone(&calls), Arc::clone(&size), Arc::clone(&size));
    let take = move || {
        let call = counted.fetch_add(1, SeqCst);
        assert!(call >= 3, "this panic is part of the test");
        sample(read.load(SeqCst), 0)
    };
    let resize = move |threads| written.store(threads, SeqCst);
    let agent = Agent::builder(settings(Goal::Consolidation, Duration::from_millis(5)))
        .foreign_pool(PoolSpec::handler("a", Bounds::new(2, 8)), take, resize)
        .spawn()
        .unwrap();
    wait_until(|| !agent.report().decisions.is_empty());
    let first = agent.report().decisions[0].clone();
    assert_eq!((first.from, first.to), (5, 2));
    drop(agent);
    assert_eq!(Arc::strong_count(&calls), 1);
}

#[test]
fn metrics_exist_from_the_start_and_count_jobs() {
    let pool = sleeping_pool();
    let agent = Agent::builder(settings(Goal::Off, Duration::from_secs(3600)));
    let agent = agent.pool(PoolSpec::demux(Bounds::new(1, 1)), pool.handle()).spawn().unwrap();
    let registry = Registry::new();
    registry.register(Box::new(TuningCollector::new(&agent))).unwrap();
    let scrape = || TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    let has = |text: &str, name: &str, value: &str| {
        text.contains(&format!("\ntandemd_pool_{name}{{stage=\"demux\",type=\"\"}} {value}\n"))
    };
    let start = scrape();
    assert!(has(&start, "threads", "1"), "{start}");
    for name in ["resizes_total", "jobs_total", "overflows_total", "predicted_overflow_ratio"] {
        assert!(has(&start, name, "0"), "{name}");
    }
    (0..3).for_each(|_| pool.submit(()).unwrap());
    wait_until(|| has(&scrape(), "service_seconds_count", "3"));
    let done = scrape();
    assert!(has(&done, "jobs_total", "3") && done.lines().count() == start.lines().count());
    assert!(
        done.contains("service_seconds_bucket{stage=\"demux\",type=\"\",le=\"0.003\"} 0\n"),
        "{done}"
    );
}
