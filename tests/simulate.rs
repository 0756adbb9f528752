//! The controller in the simulator: its targets, and its reaction to each trap.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use tandemd::config::file::Source;
use tandemd::sim::{self, BUILT_IN, Comparison, Scenario, Trial};
use tandemd::tune::{Decision, LatencyState, Model, Reason};

/// The built-in scenarios start their first phase after this many seconds.
const WARM_UP: f64 = 60.0;

fn text(name: &str) -> &'static str {
    BUILT_IN.iter().find(|(known, _)| *known == name).unwrap().1
}

fn parse(text: &str) -> anyhow::Result<Scenario> {
    let data = std::env::var_os("TANDEMD_TEST_DATA").map(PathBuf::from).unwrap_or_default();
    Scenario::parse("test", &Source::new("test.toml", text), &data)
}

fn trials(text: &str, seeds: u64) -> impl Iterator<Item = Trial> {
    let scenario = parse(text).unwrap();
    (1..=seeds).map(move |seed| Trial::run(&scenario, seed))
}

/// Every size that `pool` had in `seconds`, counted from the end of the warm-up.
fn sizes(trial: &Trial, pool: usize, seconds: Range<f64>) -> Vec<usize> {
    let own = || trial.resizes.iter().filter(|resize| resize.pool == pool);
    let first = own().take_while(|resize| resize.at - WARM_UP <= seconds.start).last();
    let later = own()
        .filter(|resize| resize.at - WARM_UP > seconds.start && resize.at - WARM_UP < seconds.end);
    first.into_iter().chain(later).map(|resize| resize.threads).collect()
}

fn throughput(trial: &Trial, pool: usize, seconds: Range<usize>) -> f64 {
    let jobs = &trial.jobs[pool][WARM_UP as usize..][seconds];
    jobs.iter().sum::<f64>() / jobs.len() as f64
}

fn decided(trial: &Trial, reason: Reason) -> Option<&Decision> {
    trial.explained.decisions.iter().find(|decision| decision.reason == reason)
}

fn final_sizes(trial: &Trial) -> Vec<usize> {
    trial.explained.reports.last().unwrap().pools.iter().map(|pool| pool.threads).collect()
}

fn batched(text: &str, seeds: u64) -> impl Iterator<Item = Trial> {
    let scenario = parse(text).unwrap().with_batching().unwrap();
    (1..=seeds).map(move |seed| Trial::run(&scenario, seed))
}

#[track_caller]
fn assert_near_hindsight(name: &str, most_cost: f64) -> Comparison {
    assert_near_hindsight_over(1..3, name, most_cost)
}

#[track_caller]
fn assert_near_hindsight_over(seeds: Range<u64>, name: &str, most_cost: f64) -> Comparison {
    let comparison = sim::compare(&parse(text(name)).unwrap(), seeds);
    let (ours, table) = (&comparison.controller, sim::details(&comparison));
    assert!(ours.cost <= most_cost && ours.met.unwrap() >= 0.95, "{name}\n{table}");
    // A thread for each job that finds none free suits the sharpest bursts a little better.
    let known: &[&str] =
        if matches!(name, "bursty-trace" | "synchronised-slow") { &["on demand"] } else { &[] };
    assert!(comparison.winners().iter().all(|winner| known.contains(winner)), "{name}\n{table}");
    comparison
}

#[test]
fn steady_load_gets_the_papers_sizes_and_keeps_them() {
    for trial in trials(text("steady"), 3) {
        assert_eq!(final_sizes(&trial), [6, 6, 4, 4, 5]);
        assert!(trial.resizes.iter().filter(|resize| resize.at > WARM_UP).count() <= 2);
    }
}

#[test]
fn a_fourfold_step_is_met_within_three_intervals_and_given_back() {
    for trial in trials(text("step"), 5) {
        assert!(trial.reaction.unwrap() <= 3.0);
        assert!(final_sizes(&trial).iter().sum::<usize>() <= 18, "{:?}", final_sizes(&trial));
    }
}

#[test]
fn smooth_loads_cost_little_more_than_hindsight() {
    for name in ["ramp", "daily-cycle", "slow-sink", "long-jobs"] {
        assert_near_hindsight(name, 1.15);
    }
}

#[test]
fn synchronised_sensors_are_sized_by_replay_where_the_papers_rule_overflows() {
    let comparison = assert_near_hindsight("synchronised", 2.0);
    let paper = comparison.baselines.iter().find(|row| row.policy == "paper").unwrap();
    assert!(paper.overflow > 0.7 && comparison.controller.overflow < 1e-3);
    for trial in trials(text("synchronised"), 1) {
        let pool = &trial.explained.reports[0].pools[0];
        assert_eq!(pool.model, Model::Replay);
        assert!(pool.errors.replay.unwrap() < pool.errors.exact.unwrap(), "{:?}", pool.errors);
    }
    assert!(assert_near_hindsight("synchronised-slow", 2.0).controller.overflow < 1e-3);
}

#[test]
#[ignore = "needs TANDEMD_TEST_DATA"]
fn real_traces_cost_little_more_than_hindsight() {
    assert_near_hindsight("smooth-trace", 1.15);
    assert!(assert_near_hindsight("bursty-trace", 2.0).controller.overflow < 1e-3);
    assert!(assert_near_hindsight_over(1..21, "bursty-trace-slow", 2.0).controller.overflow < 1e-3);
}

#[test]
fn a_limited_sink_gets_few_threads_and_is_probed() {
    for trial in trials(text("limited-sink"), 10) {
        let settled = sizes(&trial, 0, 40.0..210.0);
        assert!(settled.iter().all(|&threads| threads <= 16), "{settled:?}");
        assert!(throughput(&trial, 0, 30..210) >= 0.9 * 400.0);
        assert!(
            decided(&trial, Reason::SinkLimit).is_some()
                && decided(&trial, Reason::Probe).is_some()
        );
        assert_eq!(trial.explained.reports[1].replicas, 1);
    }
}

#[test]
fn a_limited_sink_that_slows_down_is_found_from_above() {
    let slowing = text("limited-sink").replace("load = 3", "slowdown = 4");
    for trial in trials(&slowing, 5) {
        let settled = sizes(&trial, 0, 150.0..210.0);
        assert!(settled.iter().min().unwrap() <= &16, "{settled:?}");
        assert!(throughput(&trial, 0, 30..210) >= 0.85 * 100.0);
    }
}

#[test]
fn a_sink_that_refuses_or_slows_past_a_number_gets_about_that_number() {
    for (name, capacity) in [("refusing-sink", 400.0), ("contended-sink", 373.0)] {
        for trial in trials(text(name), 5) {
            assert!((6..=14).contains(&final_sizes(&trial)[0]), "{name} {:?}", trial.resizes);
            assert!(throughput(&trial, 0, 150..210) >= 0.9 * capacity, "{name}");
            assert!(decided(&trial, Reason::SinkLimit).is_some(), "{name}");
        }
    }
}

#[test]
fn a_heavy_tail_gets_the_threads_that_its_utilization_needs() {
    for trial in trials(text("heavy-tail"), 5) {
        assert!((13..=18).contains(&final_sizes(&trial)[0]), "{:?}", final_sizes(&trial));
    }
}

#[test]
fn rare_long_jobs_get_neither_a_crowd_of_threads_nor_a_long_delay() {
    let scenario = parse(text("rare-long-jobs")).unwrap();
    let single = sim::compare(&scenario, 1..4);
    let ours = &single.controller;
    assert!(ours.cost <= 1.3 && ours.overflow <= 1e-4, "{}", sim::details(&single));
    let batched = sim::compare(&scenario.with_batching().unwrap(), 1..4);
    let ours = &batched.controller;
    assert!(ours.delay_p99 < 2.5 && ours.threads <= 5.0, "{}", sim::details(&batched));
}

#[test]
fn a_slow_sink_gets_larger_batches_in_place_of_threads() {
    let unlimited = text("fixed-time-sink").replace(", slots = 4", "");
    for trial in batched(text("fixed-time-sink"), 3).chain(batched(&unlimited, 3)) {
        assert_eq!(sizes(&trial, 0, 10.0 - WARM_UP..120.0), [1]);
        let report = &trial.explained.reports[0];
        // 300 ms at a utilization of 0.8, and then 5,000 readings in each such interval.
        let interval = report.pools[0].batches.unwrap().interval.unwrap();
        assert!((0.36..0.42).contains(&interval), "{report}");
        assert_eq!(report.replicas, 1);
    }
}

#[test]
fn a_latency_target_or_a_bound_on_delay_buys_threads_with_batching() {
    let sink = |keys: &str| {
        format!(
            "phases = [{{ duration = '1m' }}]\n[types.a]\narrival_rate = 400\n{keys}\ncompletion = \
             {{ service_rate = 5, service_variability = 0, per_reading = 0, queue = 64 }}"
        )
    };
    for keys in ["latency_target = '320ms'", "batch.max_delay = '100ms'"] {
        for trial in batched(&sink(keys), 3) {
            let pool = &trial.explained.reports[0].pools[0];
            assert!((3..=4).contains(&pool.threads), "{keys}: {pool:?}");
            assert!(pool.batches.unwrap().interval.unwrap() <= 0.1, "{keys}: {pool:?}");
            assert!(pool.latency.as_ref().is_none_or(|of| of.state == LatencyState::Met));
        }
    }
}

#[test]
#[ignore = "takes minutes"]
fn random_scenarios_cost_little_more_than_hindsight() {
    let survey = sim::random::Survey::run(1..201).unwrap();
    assert!(survey.cost(0.5) <= 1.15 && survey.cost(0.95) <= 2.0, "{survey}");
}

#[test]
fn no_threads_are_added_for_cpu() {
    for name in ["busy-neighbour", "cpu-quota"] {
        for trial in trials(text(name), 3) {
            assert_eq!(sizes(&trial, 0, 0.0..120.0), [2], "{name}");
            assert!(decided(&trial, Reason::Cpu).is_some(), "{name}");
        }
    }
    let overloaded = trials(text("cpu-quota"), 1).next().unwrap().explained.reports.remove(1);
    assert_eq!(overloaded.replicas, 3);
}

#[test]
fn a_hosts_brief_stalls_add_no_threads_and_long_ones_count_as_bursts() {
    let stalling = |length: &str| {
        let stall = format!("arrival_rate = 500\nstall = '{length}'");
        text("steady").replace("10m", "1m").replace("arrival_rate = 500", &stall)
    };
    for trial in trials(&stalling("30ms"), 3) {
        assert!(sizes(&trial, 0, 0.0..60.0).iter().all(|threads| (6..=7).contains(threads)));
        assert_eq!(trial.explained.reports[0].pools[0].held, Some(Reason::Jitter));
    }
    assert!(trials(&stalling("400ms"), 1).all(|trial| final_sizes(&trial)[0] > 20));
}

#[test]
fn an_outage_holds_the_size_and_the_estimate() {
    for name in ["sink-down", "sink-hangs"] {
        for trial in trials(text(name), 5) {
            assert_eq!(sizes(&trial, 0, 60.0..70.0), [7], "{name}");
            assert!(decided(&trial, Reason::SinkDown).is_some(), "{name}");
            assert!(throughput(&trial, 0, 72..73) > 500.0, "{name}");
            assert!(sizes(&trial, 0, 70.0..250.0).iter().all(|&threads| threads <= 13), "{name}");
            let during = &trial.explained.reports[1];
            assert!((during.pools[0].measured.service_rate.unwrap() - 100.0).abs() < 5.0, "{name}");
            assert_eq!(during.time_to_drain, None);
        }
    }
}

#[test]
fn an_outage_soon_after_a_shrink_does_not_keep_the_pool_large() {
    let text = "types.a = { arrival_rate = 200, completion = { service_rate = 40, queue = 64, keep_overflow = true } }
        phases = [{ duration = '20s', load = 3 }, { duration = '25s' }, { duration = '10s', sink = 'down' },
                  { duration = '20s' }, { duration = '10s', load = 0.1 }]";
    assert!(trials(text, 3).all(|trial| final_sizes(&trial)[0] <= 2));
}

#[test]
fn senders_that_are_held_back_make_the_pool_double() {
    for trial in trials(&text("held-back").replace("senders = 64", "senders = 32"), 3) {
        let doubled = decided(&trial, Reason::Saturated).unwrap();
        assert_eq!(doubled.to, 2 * doubled.from);
        assert!(sizes(&trial, 0, 35.0..35.0)[0] >= 25);
    }
}

#[test]
fn a_backlog_is_drained_before_the_pool_shrinks() {
    let cut = text("backlog")
        .replace(r#"{ duration = "3m" }"#, r#"{ duration = "5s" }, { duration = "1m" }"#);
    for trial in trials(&cut, 3) {
        let draining = &trial.explained.reports[2];
        let ends = draining.at - WARM_UP + draining.time_to_drain.unwrap();
        // 12,000 jobs are left, and 12 threads gain 900 a second on them.
        assert!((91.0..96.0).contains(&ends), "{ends}");
        assert_eq!(sizes(&trial, 0, 62.0..ends), [12]);
        assert!(final_sizes(&trial)[0] <= 5);
    }
}

#[test]
fn an_idle_pool_jumps_to_a_surge_without_waiting_for_the_interval() {
    for trial in trials(text("idle-then-surge"), 5) {
        assert_eq!(sizes(&trial, 0, 0.0..30.0), [1]);
        assert!(sizes(&trial, 0, 30.9..30.9)[0] >= 60);
        assert!(sizes(&trial, 0, 33.0..33.0)[0] >= 96);
    }
}

#[test]
fn a_pinned_pool_does_not_oversize_its_neighbours() {
    for trial in trials(text("pinned-pool"), 2) {
        // The pinned thread passes on 787 of 2,000 jobs a second.
        assert_eq!(sizes(&trial, 0, 0.0..90.0), [1]);
        assert!(sizes(&trial, 3, 0.0..90.0).iter().all(|&threads| threads <= 7));
        assert_eq!(trial.explained.reports[1].bottleneck, Some(0));
    }
}

#[test]
fn a_trickle_stays_at_the_minimum() {
    for trial in trials(text("trickle"), 5) {
        assert_eq!(trial.explained.decisions, []);
    }
}

#[test]
fn long_jobs_do_not_make_a_sink_look_limited() {
    for trial in trials(text("long-jobs"), 10) {
        assert!(sizes(&trial, 0, 240.0..480.0).iter().all(|threads| (90..=140).contains(threads)));
    }
}

#[test]
fn a_loud_type_leaves_the_others_what_they_need() {
    for trial in trials(text("shared-budget"), 3) {
        let report = &trial.explained.reports[1];
        let threads: Vec<_> = report.pools.iter().map(|pool| pool.threads).collect();
        assert_eq!(threads, [21, 7, 2]);
        assert_eq!(report.pools[0].held, Some(Reason::Budget));
    }
}

#[test]
fn a_latency_target_adds_threads_or_says_why_it_cannot() {
    for trial in trials(text("latency-target"), 3) {
        let [before, slow, _] = &trial.explained.reports[..] else { panic!("three phases") };
        // Utilization alone asks for 4.
        assert!(before.pools[0].threads >= 5);
        let latency = slow.pools[0].latency.as_ref().unwrap();
        assert_eq!(latency.state, LatencyState::Unreachable);
        assert!(latency.why.as_ref().unwrap().contains("service alone"));
        assert!(slow.pools[0].threads <= 13);
    }
}

#[test]
fn the_throughput_goal_spends_the_budget_and_finds_its_capacity() {
    let tuning = "[tuning]\ngoal = \"throughput\"\nmax_threads = 37\n";
    for trial in trials(&(text("steady").replace("10m", "2m") + tuning), 3) {
        let report = &trial.explained.reports[0];
        assert_eq!(final_sizes(&trial).iter().sum::<usize>(), 37);
        // The budget carries 940 to 960 jobs a second of each type.
        assert!((1.8..2.0).contains(&report.predicted_capacity().unwrap()), "{report}");
        assert!(trial.resizes.iter().filter(|resize| resize.at > WARM_UP).count() <= 2);

        let (tandem, limits) = report.tandem().unwrap();
        assert_eq!(tandem.consolidate(&limits).unwrap().sizes(), [6, 6, 4, 4, 5]);
    }
}

#[test]
fn a_bad_scenario_is_refused_with_its_cause() {
    for (from, to, cause) in [
        ("service_rate = 40", "service_rate = nan", "types.a.completion.service_rate"),
        ("service_rate", "servce_rate", "did you mean `service_rate`"),
        ("arrival_rate = 100", "arrival_rate = 1e6", "jobs, and the most is"),
        ("\"3m\"", "\"1.5s\"", "whole seconds"),
        ("ramp_to = 10", "only = \"b\"", "no such type"),
        ("queue = 64", "queue = 64, threads = 2, max_threads = 3", "pins the pool"),
        ("arrival_rate = 100", "arrival_rate = 1\ntrace = \"none.csv\"", "no trace at"),
    ] {
        let error = parse(&text("ramp").replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_command_repeats_itself_for_a_seed_and_reads_files() {
    let run = |scenario: &Path, seed: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tandemd"));
        let output =
            command.args(["simulate", "--json", "--seeds", "1", "--seed", seed]).arg(scenario);
        let output = output.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()
    };
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("config/scenarios/latency-target.toml");
    let built_in = run(Path::new("latency-target"), "7");
    assert_eq!(built_in, run(&file, "7"));
    assert_ne!(built_in, run(&file, "8"));
    assert_eq!(built_in[0]["baselines"].as_array().unwrap().len(), 15);
}

#[test]
fn the_engine_agrees_with_the_planners_simulation() {
    use tandemd::model::{Station, Tandem, TypeLoad};
    use tandemd::plan::simulation::{Effort, tandem};

    // Short queues, so that each stage loses jobs and the next one's load depends on it.
    let text = "phases = [{ duration = '10m' }]
        demux = { service_rate = 300, queue = 1, threads = 2, service_variability = 0.25 }
        [types.a]
        arrival_rate = 500
        handlers = { service_rate = 200, queue = 2, threads = 3 }
        completion = { service_rate = 90, queue = 3, threads = 4 }";
    let mut demux = Station::new(300.0, 1);
    demux.service_variability = 0.25;
    let load = TypeLoad::new("a", 500.0, Station::new(200.0, 2), Station::new(90.0, 3));
    let (network, effort) =
        (Tandem::new(demux, vec![load]).unwrap(), Effort { seed: 1, jobs: 300_000 });
    let planned = tandem::run(&network, &[3, 2, 4].map(|size| (size, 0.0)), &[], effort).unwrap();
    let trial = trials(text, 1).next().unwrap();
    for (pool, planned) in planned.pools.iter().enumerate() {
        let (ours, theirs) = (throughput(&trial, pool, 0..600), planned.unwrap().throughput.value);
        assert!((ours / theirs - 1.0).abs() < 0.01, "pool {pool}: {ours} and {theirs}");
    }
}

#[test]
fn each_sink_gets_all_of_its_types_load_and_one_that_is_down_slows_no_other() {
    let text = "[types.t]\narrival_rate = 100\nhandlers = { service_rate = 1000, queue = 256 }\n\
                sinks.far.completion = { service_rate = 18, queue = 1000, keep_overflow = true }\n\
                sinks.near.completion = { service_rate = 1000, queue = 1000 }\n\
                [[phases]]\nduration = '60s'\n[[phases]]\nduration = '60s'\nsink = 'down'\nonly_sink = 'far'";
    for trial in trials(text, 3) {
        let served = [(1, 0..60), (2, 0..60), (1, 62..120), (2, 62..120)]
            .map(|(pool, seconds)| (throughput(&trial, pool, seconds) / 10.0).round());
        assert_eq!(served, [10.0, 10.0, 0.0, 10.0]);
        assert!(
            sizes(&trial, 1, 0.0..60.0).iter().all(|size| (7..=10).contains(size))
                && final_sizes(&trial)[2] == 1
        );
        assert!(
            decided(&trial, Reason::SinkDown).unwrap().sentence.starts_with("t.far/completion")
        );
    }
}
