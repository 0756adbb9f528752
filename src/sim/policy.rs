//! Whatever sizes the simulated pools: the production controller, or a schedule.

use std::time::Duration;

use super::Scenario;
use super::pool::SimPool;
use crate::tune::{Controller, Decision, Pace, Report};

/// What a policy sets of one pool.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Setting {
    pub threads: usize,
    /// The seconds between batches.
    pub interval: f64,
}

pub(super) trait Policy {
    fn start(&mut self, scenario: &Scenario) -> Vec<Setting>;

    /// When it next wants to act.
    fn due(&self) -> f64;

    fn act(&mut self, now: f64, pools: &mut [SimPool]) -> Vec<Setting>;

    fn takes_samples(&self) -> bool {
        false
    }

    /// A pool's alarm has rung.
    fn ring(&mut self) {}
}

/// The controller, stepped as the agent steps it.
pub(super) struct Production {
    controller: Controller,
    pace: Pace,
    /// When to take the next reports, latest first.
    report_at: Vec<f64>,
    pub explained: Explained,
}

/// What the controller said during a run.
#[derive(Debug, Clone, Default)]
pub struct Explained {
    pub decisions: Vec<Decision>,
    /// Its report at the end of each phase.
    pub reports: Vec<Report>,
}

impl Production {
    pub fn new(scenario: &Scenario) -> Self {
        let specs = scenario.pools.iter().map(|pool| pool.spec.clone()).collect();
        Self {
            controller: Controller::new(scenario.settings, specs, scenario.cores),
            pace: Pace::new(scenario.settings.interval),
            report_at: scenario.phases[1..].iter().rev().map(|phase| phase.seconds.end).collect(),
            explained: Explained::default(),
        }
    }

    fn settings(&self, sizes: Vec<usize>) -> Vec<Setting> {
        let intervals =
            self.controller.batch_intervals().into_iter().map(Option::unwrap_or_default);
        sizes
            .into_iter()
            .zip(intervals)
            .map(|(threads, interval)| Setting { threads, interval: interval.as_secs_f64() })
            .collect()
    }

    /// Takes the reports that are due by `now`.
    pub fn report(&mut self, now: f64) {
        while self.report_at.pop_if(|at| *at <= now).is_some() {
            self.explained.reports.push(self.controller.report());
        }
    }
}

impl Policy for Production {
    fn start(&mut self, scenario: &Scenario) -> Vec<Setting> {
        self.settings(scenario.pools.iter().map(|pool| pool.spec.bounds.least).collect())
    }

    fn due(&self) -> f64 {
        self.pace.due().as_secs_f64()
    }

    fn act(&mut self, now: f64, pools: &mut [SimPool]) -> Vec<Setting> {
        self.report(now);
        let samples: Vec<_> = pools.iter_mut().map(|pool| pool.sample(now)).collect();
        let now = Duration::from_secs_f64(now);
        self.explained.decisions.extend(self.controller.step(now, &samples));
        self.pace.stepped(now);
        for (index, pool) in pools.iter_mut().enumerate() {
            pool.alarm = self.controller.alarm(index);
        }
        self.settings(self.controller.sizes())
    }

    fn takes_samples(&self) -> bool {
        true
    }

    fn ring(&mut self) {
        self.pace.hurry();
    }
}

/// Settings chosen beforehand, each with the time from which it holds. The latest comes first.
pub(super) struct Schedule(Vec<(f64, Vec<Setting>)>);

impl Schedule {
    pub fn new(mut entries: Vec<(f64, Vec<Setting>)>) -> Self {
        entries.reverse();
        Self(entries)
    }

    pub fn fixed(sizes: Vec<Setting>) -> Self {
        Self(vec![(0.0, sizes)])
    }

    pub fn first(&self) -> Vec<Setting> {
        self.0.last().map(|(_, settings)| settings.clone()).unwrap_or_default()
    }

    fn next(&mut self) -> Vec<Setting> {
        self.0.pop().map(|(_, sizes)| sizes).unwrap_or_default()
    }
}

impl Policy for Schedule {
    fn start(&mut self, _: &Scenario) -> Vec<Setting> {
        self.next()
    }

    fn due(&self) -> f64 {
        self.0.last().map_or(f64::INFINITY, |(at, _)| *at)
    }

    fn act(&mut self, _: f64, _: &mut [SimPool]) -> Vec<Setting> {
        self.next()
    }
}
