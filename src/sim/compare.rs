//! Runs every policy on a scenario, and sums up over the seeds.

use std::ops::Range;
use std::thread;

use serde::Serialize;

use super::baselines::{BASELINES, Baseline};
use super::engine::{self, Resize, Run, Scope};
use super::policy::{Explained, Policy, Production, Schedule};
use super::workload::{self, Job};
use super::{Scenario, hindsight};

/// A baseline wins if it is better by more than this share on one count, and as good on the other.
const MARGIN: f64 = 0.05;

/// One policy's results over all seeds.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Row {
    pub policy: &'static str,
    /// The mean size of all pools together.
    pub threads: f64,
    /// Thread-seconds as a multiple of hindsight's.
    pub cost: f64,
    /// The share of seconds in which a type missed a target.
    pub out_of_target: f64,
    /// The share of hindsight's seconds in target that it has in target too.
    pub met: Option<f64>,
    /// The share of all arrivals at all pools that overflowed.
    pub overflow: f64,
    /// The 99th percentile of the seconds from reaching the last pool to leaving it, in the mean seed.
    pub delay_p99: f64,
    /// The most resizes in any seed.
    pub resizes: usize,
    /// The longest time from the start of a phase until the pools had the sizes that M/M/c/K gives
    /// for it. `None` if in some seed they never did.
    pub reaction: Option<f64>,
}

/// The controller, hindsight and the baselines on one scenario.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Comparison {
    pub scenario: String,
    pub about: String,
    pub batching: bool,
    pub max_overflow: f64,
    pub controller: Row,
    pub hindsight: Row,
    pub baselines: Vec<Row>,
}

impl Comparison {
    /// The baselines that are as good on the targets and clearly cheaper, or the reverse. The
    /// targets are judged by the time out of them, and by the overflow beyond its own.
    pub fn winners(&self) -> Vec<&'static str> {
        let counts = |row: &Row| [row.cost, row.out_of_target, row.overflow.max(self.max_overflow)];
        let wins = |row: &&Row| {
            let pairs = || counts(row).into_iter().zip(counts(&self.controller));
            pairs().all(|(theirs, ours)| theirs <= ours + 1e-9)
                && pairs().any(|(theirs, ours)| theirs < (1.0 - MARGIN) * ours)
        };
        self.baselines.iter().filter(wins).map(|row| row.policy).collect()
    }
}

/// Uses all cores. The result does not depend on how many there are.
pub(super) fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let workers = thread::available_parallelism().map_or(1, usize::from).min(8);
    thread::scope(|scope| {
        let chunks = items.chunks(items.len().div_ceil(workers).max(1));
        let workers: Vec<_> = chunks
            .map(|items| scope.spawn(|| items.iter().map(&work).collect::<Vec<_>>()))
            .collect();
        let joined = workers.into_iter().map(thread::ScopedJoinHandle::join);
        joined
            .flat_map(|results| results.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

pub fn compare(scenario: &Scenario, seeds: Range<u64>) -> Comparison {
    let results = in_parallel(&seeds.collect::<Vec<_>>(), |&seed| score_all(scenario, seed));
    let scored = scenario.scored();
    let row = |index: usize| {
        let scores = || results.iter().map(|scores| &scores[index]);
        let sum = |read: fn(&Score) -> f64| scores().map(read).sum::<f64>();
        let hindsight =
            |read: fn(&Score) -> f64| results.iter().map(|scores| read(&scores[0])).sum::<f64>();
        let share = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let thread_seconds = sum(|score| score.thread_seconds);
        Row {
            policy: scores().next().map_or("", |score| score.policy),
            threads: thread_seconds / (scored.end - scored.start) / results.len() as f64,
            cost: thread_seconds / hindsight(|score| score.thread_seconds),
            out_of_target: sum(|score| score.out_of_target) / results.len() as f64,
            met: share(sum(|score| score.met), hindsight(|score| score.met)),
            overflow: share(sum(|score| score.overflows), sum(|score| score.arrivals))
                .unwrap_or(0.0),
            delay_p99: sum(|score| score.delay_p99) / results.len() as f64,
            resizes: scores().map(|score| score.resizes).max().unwrap_or(0),
            reaction: scores().try_fold(0.0, |longest, score| Some(score.reaction?.max(longest))),
        }
    };
    Comparison {
        scenario: scenario.name.clone(),
        about: scenario.about.clone(),
        batching: scenario.batching,
        max_overflow: scenario.settings.max_overflow,
        hindsight: row(0),
        controller: row(1),
        baselines: (2..results.first().map_or(0, Vec::len)).map(row).collect(),
    }
}

/// One run of the controller alone.
#[derive(Debug, Clone)]
pub struct Trial {
    pub explained: Explained,
    pub resizes: Vec<Resize>,
    /// For each pool, the readings that it finished in each second.
    pub jobs: Vec<Vec<f64>>,
    /// As in [`Row::reaction`].
    pub reaction: Option<f64>,
}

impl Trial {
    pub fn run(scenario: &Scenario, seed: u64) -> Self {
        let mut controller = Production::new(scenario);
        let run = run_whole(scenario, &workload::jobs(scenario, seed), &mut controller);
        controller.report(scenario.end());
        Self {
            explained: controller.explained,
            jobs: run
                .seconds
                .iter()
                .map(|pool| pool.iter().map(|second| second.jobs).collect())
                .collect(),
            reaction: reaction(scenario, &run),
            resizes: run.resizes,
        }
    }
}

struct Score {
    policy: &'static str,
    thread_seconds: f64,
    out_of_target: f64,
    met: f64,
    arrivals: f64,
    overflows: f64,
    delay_p99: f64,
    resizes: usize,
    reaction: Option<f64>,
}

/// Hindsight comes first, and the controller second.
fn score_all(scenario: &Scenario, seed: u64) -> Vec<Score> {
    let jobs = workload::jobs(scenario, seed);
    let best = hindsight::search(scenario, &jobs);
    let start = best.first();
    let mut policies: Vec<(&str, Box<dyn Policy>)> = vec![
        ("hindsight", Box::new(best)),
        ("tandemd", Box::new(Production::new(scenario))),
        ("static, mean", Box::new(Schedule::fixed(hindsight::for_mean(scenario, &jobs)))),
        ("static, peak", Box::new(Schedule::fixed(hindsight::for_peak(scenario, &jobs)))),
    ];
    for (name, rule, our_interval) in BASELINES {
        policies.push((name, Box::new(Baseline::new(scenario, rule, our_interval, start.clone()))));
    }
    let mut reference = None;
    let score = |(name, mut policy): (&'static str, Box<dyn Policy + '_>)| {
        let run = run_whole(scenario, &jobs, policy.as_mut());
        let (met, total) = (run.in_target(scenario), run.total(scenario));
        let reference = reference.get_or_insert_with(|| met.clone());
        Score {
            policy: name,
            thread_seconds: total.thread_seconds,
            out_of_target: met.iter().filter(|met| !**met).count() as f64 / met.len() as f64,
            met: met.iter().zip(reference).filter(|(ours, theirs)| **ours && **theirs).count()
                as f64,
            arrivals: total.arrivals,
            overflows: total.overflows,
            delay_p99: run.delays.value_at_quantile(0.99) as f64 / 1e6,
            resizes: run
                .resizes
                .iter()
                .filter(|resize| resize.at > scenario.scored().start)
                .count(),
            reaction: reaction(scenario, &run),
        }
    };
    policies.into_iter().map(score).collect()
}

fn run_whole(scenario: &Scenario, jobs: &[Job], policy: &mut dyn Policy) -> Run {
    let scope = Scope { seconds: 0.0..scenario.end(), last_pool: usize::MAX, outages: true };
    engine::run(scenario, jobs, &scope, policy)
}

fn reaction(scenario: &Scenario, run: &Run) -> Option<f64> {
    scenario.phases[1..].iter().try_fold(0.0, |longest, phase| {
        let rates = hindsight::nominal_rates(scenario, phase, |start, _| start);
        let needed = hindsight::by_formula(scenario, phase, &rates);
        let (mut sizes, mut reached) = (vec![0; needed.len()], phase.seconds.start);
        let enough =
            |sizes: &[usize]| sizes.iter().zip(&needed).all(|(has, needs)| *has >= needs.threads);
        for resize in run.resizes.iter().take_while(|resize| resize.at < phase.seconds.end) {
            if resize.at > phase.seconds.start && enough(&sizes) {
                break;
            }
            (sizes[resize.pool], reached) = (resize.threads, reached.max(resize.at));
        }
        enough(&sizes).then(|| (reached - phase.seconds.start).max(longest))
    })
}
