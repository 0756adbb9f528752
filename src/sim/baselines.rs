//! Our renderings of other autotuners' rules, for comparison only. They are not the originals.
//!
//! Each keeps to the pools' bounds and to what is left of the budget, and starts at hindsight's
//! sizes, so that a slow rule is not scored while it warms up. None sets the batch interval.

use std::collections::VecDeque;

use super::policy::{Policy, Setting};
use super::pool::{Counters, SimPool};
use super::scenario::Station;
use super::{Scenario, hindsight};
use crate::model::Stage;
use crate::tune::Moments;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Rule {
    /// M/M/c/K consolidation from the last interval's rates.
    Paper,
    /// DS2 and the Flink autoscaler.
    Ds2,
    /// The Kubernetes Horizontal Pod Autoscaler.
    Hpa,
    Seda,
    /// Vector's adaptive concurrency.
    Vector,
    /// A thread for each job that finds none free.
    OnDemand,
    /// One thread that takes whatever has gathered.
    OneWriter,
    /// MongoDB's throughput probing.
    Probing,
}

/// Each baseline's name, its rule, and whether it runs at our interval in place of its own.
pub(super) const BASELINES: [(&str, Rule, bool); 13] = [
    ("paper", Rule::Paper, true),
    ("DS2", Rule::Ds2, false),
    ("DS2, our interval", Rule::Ds2, true),
    ("HPA", Rule::Hpa, false),
    ("HPA, our interval", Rule::Hpa, true),
    ("SEDA", Rule::Seda, false),
    ("SEDA, our interval", Rule::Seda, true),
    ("Vector", Rule::Vector, false),
    ("Vector, our interval", Rule::Vector, true),
    ("on demand", Rule::OnDemand, false),
    ("one writer", Rule::OneWriter, false),
    ("probing", Rule::Probing, false),
    ("probing, our interval", Rule::Probing, true),
];

pub(super) struct Baseline<'a> {
    scenario: &'a Scenario,
    rule: Rule,
    /// In seconds. Vector's own is each pool's round trip.
    period: Option<f64>,
    memories: Vec<Memory>,
    start: Vec<Setting>,
}

#[derive(Default)]
struct Memory {
    due: f64,
    acted: f64,
    counters: Counters,
    /// HPA's advice, or SEDA's most busy threads, in the latest periods.
    recent: VecDeque<usize>,
    /// Vector's moving mean and variance of the round trip.
    round_trip: Option<(f64, f64)>,
    /// While a probe runs, the size before it and its throughput.
    stable: Option<(usize, f64)>,
    /// DS2's jobs a second that the pool passes on now, and will at its new size.
    flow: (f64, f64),
}

/// What a pool did in one period.
struct Seen {
    seconds: f64,
    threads: usize,
    arrivals: f64,
    overflowed: bool,
    failed: bool,
    service: Moments,
    readings: f64,
    busy: f64,
    peak_busy: usize,
}

impl<'a> Baseline<'a> {
    pub fn new(
        scenario: &'a Scenario,
        rule: Rule,
        our_interval: bool,
        start: Vec<Setting>,
    ) -> Self {
        let period = match rule {
            _ if our_interval => Some(scenario.settings.interval.as_secs_f64()),
            Rule::Ds2 => Some(10.0),
            Rule::Hpa => Some(15.0),
            Rule::Seda => Some(2.0),
            Rule::OnDemand | Rule::OneWriter => Some(1.0),
            Rule::Probing => Some(0.2),
            Rule::Paper | Rule::Vector => None,
        };
        let memory = |_| Memory { due: period.unwrap_or(1e-3), ..Memory::default() };
        Self {
            scenario,
            rule,
            period,
            start,
            memories: scenario.pools.iter().map(memory).collect(),
        }
    }

    fn paper(&self, index: usize, seen: &Seen) -> Option<usize> {
        let (pool, rate) = (&self.scenario.pools[index], seen.arrivals / seen.seconds);
        Some(hindsight::station(pool, seen.service.mean()?).size(
            rate,
            &self.scenario.limits(),
            pool.spec.latency(),
        ))
    }

    /// It aims at 0.7, and acts outside 0.6 to 0.8, so that its band ends at our default limit.
    fn ds2(&mut self, index: usize, seen: &Seen) -> Option<usize> {
        let feeders = self.scenario.types.iter().filter_map(|traffic| {
            let place = traffic.route.iter().position(|&pool| pool == index)?;
            let stage = |pool: usize| self.scenario.pools[pool].spec.stage;
            let before =
                traffic.route[..place].iter().rfind(|&&pool| stage(pool) != stage(index))?;
            Some(self.memories[*before].flow)
        });
        let (passed, will_pass) =
            feeders.fold((0.0, 0.0), |sum, flow| (sum.0 + flow.0, sum.1 + flow.1));
        let offered =
            seen.arrivals / seen.seconds * if passed > 0.0 { will_pass / passed } else { 1.0 };
        self.memories[index].flow = (0.0, 0.0);
        let work = offered * seen.busy / Some(seen.service.count).filter(|jobs| *jobs > 0.0)?;
        let calm = (0.6..=0.8).contains(&(work / seen.threads as f64));
        let threads = if calm { seen.threads } else { (work / 0.7).ceil() as usize };
        let most = threads.min(self.scenario.pools[index].spec.bounds.most);
        self.memories[index].flow =
            (seen.service.count / seen.seconds, offered * (most as f64 / work).min(1.0));
        Some(threads)
    }

    /// Its target lies its tolerance below our limit. It remembers 20 periods, 300 s at its own.
    fn hpa(&mut self, index: usize, seen: &Seen) -> Option<usize> {
        let target = self.scenario.settings.max_utilization / 1.1;
        let pressure = seen.busy / (seen.threads as f64 * seen.seconds) / target;
        let calm = (pressure - 1.0).abs() <= 0.1;
        let advice =
            if calm { seen.threads } else { (seen.threads as f64 * pressure).ceil() as usize };
        let highest = self.memories[index].highest(advice, 20);
        Some(advice.min(seen.threads + seen.threads.max(4)).max(highest.min(seen.threads)))
    }

    /// Its threshold is 100 jobs, or half of a shorter queue. Threads beyond the most that were busy
    /// in the last 5 s have been idle that long.
    fn seda(&mut self, index: usize, seen: &Seen, pool: &SimPool) -> Option<usize> {
        let used =
            self.memories[index].highest(seen.peak_busy, (5.0 / seen.seconds).ceil() as usize);
        let queued =
            pool.queue.len() > (pool.places / 2).min(100) || pool.places == 0 && seen.overflowed;
        Some(if queued { seen.threads + 1 } else { used.min(seen.threads) })
    }

    /// It probes upward when every thread has been in use, and downward otherwise.
    fn probing(&mut self, index: usize, seen: &Seen) -> usize {
        let (throughput, step) = (seen.readings / seen.seconds, seen.threads.div_ceil(10));
        match self.memories[index].stable.take() {
            Some((threads, before)) => {
                if throughput > before {
                    seen.threads
                } else {
                    threads
                }
            }
            None => {
                self.memories[index].stable = Some((seen.threads, throughput));
                if seen.peak_busy >= seen.threads {
                    seen.threads + step
                } else {
                    seen.threads - step
                }
            }
        }
    }

    fn vector(&mut self, index: usize, seen: &Seen) -> Option<usize> {
        let fewer = (0.9 * seen.threads as f64) as usize;
        if seen.failed {
            return Some(fewer);
        }
        let round_trip = seen.service.mean()?;
        let (mean, variance) = self.memories[index].round_trip.get_or_insert((round_trip, 0.0));
        let above = round_trip - *mean;
        let threads = match above {
            _ if above <= 0.0 && seen.peak_busy >= seen.threads => seen.threads + 1,
            _ if above > 2.5 * variance.sqrt() => fewer,
            _ => seen.threads,
        };
        (*mean, *variance) = (*mean + 0.4 * above, 0.6 * (*variance + 0.4 * above * above));
        Some(threads)
    }
}

impl Memory {
    fn highest(&mut self, value: usize, periods: usize) -> usize {
        self.recent.push_front(value);
        self.recent.truncate(periods);
        self.recent.iter().copied().max().unwrap_or(value)
    }

    fn look(&mut self, now: f64, pool: &mut SimPool) -> Seen {
        let (before, after) = (std::mem::replace(&mut self.counters, pool.counters), pool.counters);
        let (count, sum) =
            (after.service.count - before.service.count, after.service.sum - before.service.sum);
        Seen {
            seconds: now - std::mem::replace(&mut self.acted, now),
            threads: pool.threads,
            arrivals: (after.arrivals - before.arrivals) as f64,
            overflowed: after.overflows > before.overflows,
            failed: after.failed_attempts > before.failed_attempts,
            service: Moments { count, sum, squares: 0.0 },
            readings: (after.readings - before.readings) as f64,
            busy: after.busy - before.busy,
            peak_busy: std::mem::replace(&mut pool.peak_busy, pool.busy),
        }
    }
}

impl Policy for Baseline<'_> {
    fn start(&mut self, scenario: &Scenario) -> Vec<Setting> {
        let setting = |(pool, start): (&Station, &Setting)| match self.rule {
            Rule::OneWriter if pool.spec.stage == Stage::Completion => {
                Setting { threads: pool.spec.bounds.least, interval: 0.0 }
            }
            _ => Setting { interval: pool.batch.fixed_interval().as_secs_f64(), ..*start },
        };
        scenario.pools.iter().zip(&self.start).map(setting).collect()
    }

    fn due(&self) -> f64 {
        self.memories.iter().map(|memory| memory.due).fold(f64::INFINITY, f64::min)
    }

    fn act(&mut self, now: f64, pools: &mut [SimPool]) -> Vec<Setting> {
        let mut sizes: Vec<usize> = pools.iter().map(|pool| pool.threads).collect();
        for (index, pool) in pools.iter_mut().enumerate() {
            if self.memories[index].due > now {
                continue;
            }
            let seen = self.memories[index].look(now, pool);
            let wanted = match self.rule {
                Rule::Paper => self.paper(index, &seen),
                Rule::Ds2 => self.ds2(index, &seen),
                Rule::Hpa => self.hpa(index, &seen),
                Rule::Seda => self.seda(index, &seen, pool),
                Rule::Vector => self.vector(index, &seen),
                // Threads beyond the most that were busy in the last 10 s have been idle that long.
                Rule::OnDemand => {
                    Some(self.memories[index].highest(seen.peak_busy, 10).min(seen.threads))
                }
                Rule::OneWriter => None,
                Rule::Probing => Some(self.probing(index, &seen)),
            };
            let bounds = self.scenario.pools[index].spec.bounds;
            let left = self.scenario.budget().saturating_sub(sizes.iter().sum());
            sizes[index] = wanted
                .unwrap_or(seen.threads)
                .min(seen.threads + left)
                .clamp(bounds.least, bounds.most);

            if self.rule == Rule::OnDemand {
                pool.grows_to = (sizes[index] + left / self.memories.len()).min(bounds.most);
            }

            // Without a response, Vector has nothing to act on, so there is no hurry to look again.
            let memory = &mut self.memories[index];
            let round_trip = memory.round_trip.filter(|_| wanted.is_some()).map(|(mean, _)| mean);
            let wait = round_trip.unwrap_or((2.0 * seen.seconds).min(1.0));
            memory.due = now + self.period.unwrap_or(wait.max(1e-4));
        }
        pools
            .iter()
            .zip(sizes)
            .map(|(pool, threads)| Setting { threads, ..pool.setting() })
            .collect()
    }
}
