//! Moves jobs through the pools, event by event.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Scenario;
use super::policy::{Policy, Setting};
use super::pool::{SimPool, Waiting};
use super::scenario::{Phase, SinkState};
use super::score::Second;
use super::workload::Job;
use crate::model::{Stage, stretch};

/// The range of a failing sink's waits between attempts, in seconds.
const FIRST_BACKOFF: f64 = 0.05;
const LONGEST_BACKOFF: f64 = 1.0;

/// A pool's new size. Each pool has one at the start.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Resize {
    pub at: f64,
    pub pool: usize,
    pub threads: usize,
}

/// What happened in one run.
#[derive(Debug, Clone)]
pub(super) struct Run {
    /// For each pool, each second.
    pub seconds: Vec<Vec<Second>>,
    pub resizes: Vec<Resize>,
    /// From reaching the last pool to leaving it, in microseconds, of the scored seconds' readings.
    pub delays: Histogram<u64>,
}

/// The part of a scenario to run.
pub(super) struct Scope {
    /// In whole seconds.
    pub seconds: Range<f64>,
    /// Jobs go no further than this pool.
    pub last_pool: usize,
    pub outages: bool,
}

pub(super) fn run(
    scenario: &Scenario,
    jobs: &[Job],
    scope: &Scope,
    policy: &mut dyn Policy,
) -> Run {
    let Range { start, end } = scope.seconds;
    let sizes = policy.start(scenario);
    let stations = scenario.pools.iter().zip(&sizes);
    let pool = |(station, &setting)| SimPool::new(setting, station, start, policy.takes_samples());
    let slots = |station: &super::scenario::Station| {
        vec![Reverse(0); station.table.slots.unwrap_or(0)].into()
    };
    let mut world = World {
        scenario,
        jobs,
        scope,
        now: start,
        second: 0,
        phase: scenario.conditions(start),
        pools: stations.map(pool).collect(),
        slots: scenario.pools.iter().map(slots).collect(),
        delay_targets: Vec::new(),
        held: vec![VecDeque::new(); scenario.types.len()],
        sending: vec![0; scenario.types.len()],
        endings: BinaryHeap::new(),
        computing: 0.0,
        rang: false,
        run: Run {
            seconds: vec![vec![Second::default(); (end - start) as usize]; sizes.len()],
            resizes: Vec::new(),
            delays: Histogram::new(2).expect("two significant figures are allowed"),
        },
    };
    for (pool, Setting { threads, .. }) in sizes.into_iter().enumerate() {
        world.run.resizes.push(Resize { at: start, pool, threads });
    }
    world.run(policy);
    world.run
}

struct World<'a> {
    scenario: &'a Scenario,
    jobs: &'a [Job],
    scope: &'a Scope,
    now: f64,
    second: usize,
    phase: Phase,
    pools: Vec<SimPool>,
    /// For each pool, when each of its sink's slots comes free.
    slots: Vec<BinaryHeap<Reverse<u64>>>,
    /// For each pool, in this second.
    delay_targets: Vec<Option<f64>>,
    /// For each type, the jobs that wait for a sender, and the senders that are waiting for a job.
    held: Vec<VecDeque<u32>>,
    sending: Vec<usize>,
    /// When an attempt ends, with its pool and seat. The bits of a time sort as the time does.
    endings: BinaryHeap<Reverse<(u64, u32, u32)>>,
    /// Threads that want a core.
    computing: f64,
    rang: bool,
    run: Run,
}

impl World<'_> {
    fn run(&mut self, policy: &mut dyn Policy) {
        let mut next_job = self.jobs.partition_point(|job| job.at < self.now);
        let mut due = policy.due();
        while self.now < self.scope.seconds.end {
            self.phase = self.scenario.conditions(self.now);
            let pools = self.scenario.pools.iter();
            self.delay_targets = pools.map(|pool| pool.delay_target(&self.phase)).collect();
            let second_ends = self.now + 1.0;
            let before: Vec<_> = self.pools.iter().map(|pool| pool.counters).collect();
            loop {
                let arrival = self.jobs.get(next_job).map_or(f64::INFINITY, |job| job.at);
                let ending =
                    self.endings.peek().map_or(f64::INFINITY, |next| f64::from_bits(next.0.0));
                let closings = self.pools.iter().map(SimPool::closes_at).enumerate();
                let (batching, closing) =
                    closings.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
                self.now = arrival.min(ending).min(closing).min(due).min(second_ends).max(self.now);
                if self.now == second_ends {
                    break;
                } else if due <= self.now {
                    self.control(policy);
                    due = policy.due();
                } else if closing <= self.now {
                    self.close(batching);
                } else if arrival == self.now {
                    self.arrive(next_job as u32);
                    next_job += 1;
                } else if let Some(Reverse((_, pool, seat))) = self.endings.pop() {
                    self.end_attempt(pool as usize, seat as usize);
                }
                if std::mem::take(&mut self.rang) {
                    policy.ring();
                    due = policy.due();
                }
            }
            for ((pool, seconds), before) in
                self.pools.iter_mut().zip(&mut self.run.seconds).zip(before)
            {
                pool.advance(self.now);
                seconds[self.second].thread_seconds =
                    pool.counters.thread_seconds - before.thread_seconds;
                seconds[self.second].busy = pool.counters.busy - before.busy;
            }
            self.second += 1;
        }
        // What never got through has waited at least until now.
        for traffic in &self.scenario.types {
            let stage = |pool: &usize| self.scenario.pools[*pool].spec.stage;
            let last = traffic.route.chunk_by(|a, b| stage(a) == stage(b)).next_back();
            for pool in last.into_iter().flatten().map(|pool| &self.pools[*pool]) {
                for reading in pool.queue.iter().chain(&pool.backlog).flat_map(Waiting::readings) {
                    self.run
                        .delays
                        .record(((self.now - pool.readings[reading].1) * 1e6) as u64)
                        .ok();
                }
            }
        }
    }

    fn control(&mut self, policy: &mut dyn Policy) {
        self.pools.iter_mut().for_each(|pool| pool.advance(self.now));
        for (pool, setting) in policy.act(self.now, &mut self.pools).into_iter().enumerate() {
            self.pools[pool].batcher.interval = setting.interval;
            if setting.threads != self.pools[pool].threads {
                self.resize(pool, setting.threads);
            }
        }
    }

    fn resize(&mut self, pool: usize, threads: usize) {
        self.pools[pool].resize(self.now, threads);
        self.run.resizes.push(Resize { at: self.now, pool, threads });
        self.dispatch(pool);
    }

    /// With a limit on senders, a job may wait where the pool cannot see it.
    fn arrive(&mut self, job: u32) {
        let owner = self.jobs[job as usize].owner as usize;
        let traffic = &self.scenario.types[owner];
        let first = traffic.route[0];
        self.count_demand(first);
        if traffic.senders.is_some_and(|senders| self.sending[owner] >= senders) {
            self.held[owner].push_back(job);
            self.run.seconds[first][self.second].overflows += 1.0;
        } else {
            self.sending[owner] += 1;
            self.offer(first, job);
        }
    }

    fn count_demand(&mut self, pool: usize) {
        let second = &mut self.run.seconds[pool][self.second];
        second.arrivals += 1.0;
        second.work += self.scenario.pools[pool].work(&self.phase);
    }

    fn offer(&mut self, index: usize, job: u32) {
        if index > self.scope.last_pool {
            return;
        }
        let (pool, now) = (&mut self.pools[index], self.now);
        let first = pool.readings.len() as u32;
        pool.readings.push((job, now));
        pool.batcher.arrive(now, 1);
        pool.open.get_or_insert(Waiting { first, count: 0, admitted: now }).count += 1;
        if pool.closes_at() <= now {
            self.close(index);
        }
    }

    fn close(&mut self, index: usize) {
        let (pool, now) = (&mut self.pools[index], self.now);
        let Some(batch) = pool.open.take().map(|open| Waiting { admitted: now, ..open }) else {
            return;
        };
        pool.batcher.closed(now);
        let behind = !pool.backlog.is_empty();
        if !behind && pool.join(batch) {
            return;
        }
        if pool.busy >= pool.threads && pool.threads < pool.grows_to {
            self.resize(index, self.pools[index].threads + 1);
        }
        let pool = &mut self.pools[index];
        pool.arrive(now);
        let admitted = pool.has_room() && pool.backlog.is_empty();
        if admitted {
            pool.queue.push_back(batch);
            self.dispatch(index);
        } else {
            pool.counters.overflows += 1;
            self.run.seconds[index][self.second].overflows += f64::from(batch.count);
            let job = self.jobs[pool.readings[batch.first as usize].0 as usize];
            let traffic = &self.scenario.types[job.owner as usize];
            let sender_waits = traffic.senders.is_some() && traffic.route[0] == index;
            if (sender_waits || self.scenario.pools[index].table.keep_overflow) && !pool.join(batch)
            {
                pool.backlog.push_back(batch);
            }
        }
        let pool = &mut self.pools[index];
        let length = pool.queue.len();
        self.rang |= pool.alarm.take_if(|alarm| !admitted || length >= *alarm).is_some();
    }

    fn dispatch(&mut self, index: usize) {
        loop {
            let pool = &mut self.pools[index];
            while pool.has_room()
                && let Some(kept) = pool.read_back()
            {
                pool.queue.push_back(Waiting { admitted: self.now, ..kept });
            }
            let Some(seat) = pool.begin(self.now) else { return };
            self.computing += self.scenario.pools[index].table.cpu_share;
            self.attempt(index, seat);
        }
    }

    fn sink(&self, pool: usize) -> SinkState {
        let (spec, only) = (&self.scenario.pools[pool].spec, &self.phase.only_sink);
        let has_sink = spec.stage == Stage::Completion && (only.is_none() || *only == spec.sink);
        if has_sink && self.scope.outages { self.phase.sink } else { SinkState::Up }
    }

    fn attempt(&mut self, index: usize, seat: usize) {
        let (sink, station, pool) =
            (self.sink(index), &self.scenario.pools[index], &mut self.pools[index]);
        let Some(job) = &mut pool.seats[seat] else { return };
        job.attempt_began = self.now;
        let refused =
            station.table.refuses && Some(pool.in_sink) >= station.table.slots.or(Some(usize::MAX));
        let ends = if sink == SinkState::Down || refused {
            let backoff =
                job.backoff.map_or(FIRST_BACKOFF, |last| (2.0 * last).min(LONGEST_BACKOFF));
            job.backoff = Some(backoff);
            pool.counters.failed_attempts += 1;
            pool.failing = true;
            self.now + backoff
        } else {
            pool.in_sink += 1;
            let crowding = station.table.peak.map_or(0.0, |peak| pool.in_sink as f64 / peak as f64);
            let first = &self.jobs[pool.readings[job.waiting.first as usize].0 as usize];
            let work = f64::from(first.work[station.draw])
                * station.service_time(&self.phase)
                * stretch(station.table.per_reading, job.waiting.count.into())
                * (1.0 + crowding * crowding);
            // The cores are shared equally, at the crowding that the job finds when it begins.
            (job.backoff, job.cpu) = (None, work * station.table.cpu_share);
            job.run_queue = job.cpu * (self.computing / self.phase.cores - 1.0).max(0.0);
            let mut slot = self.slots[index].peek_mut();
            let free = slot.as_ref().map_or(0.0, |slot| f64::from_bits(slot.0));
            let ends = self.now.max(free) + work + job.run_queue;
            if let Some(slot) = &mut slot {
                slot.0 = ends.to_bits();
            }
            ends
        };
        self.endings.push(Reverse((ends.to_bits(), index as u32, seat as u32)));
    }

    fn end_attempt(&mut self, index: usize, seat: usize) {
        let Some(job) = self.pools[index].seats[seat] else { return };
        if job.backoff.is_some() {
            return self.attempt(index, seat);
        }
        if self.sink(index) == SinkState::Hung {
            return self.endings.push(Reverse((
                self.phase.seconds.end.to_bits(),
                index as u32,
                seat as u32,
            )));
        }
        let station = &self.scenario.pools[index];
        self.pools[index].finish(self.now, seat, &job);
        self.computing -= station.table.cpu_share;
        self.pools[index].in_sink -= 1;
        self.dispatch(index);
        for reading in job.waiting.readings() {
            self.pass_on(index, self.pools[index].readings[reading]);
        }
    }

    fn pass_on(&mut self, index: usize, (job, offered): (u32, f64)) {
        let (second, delay) = (&mut self.run.seconds[index][self.second], self.now - offered);
        second.jobs += 1.0;
        second.late += f64::from(self.delay_targets[index].is_some_and(|time| delay > time));
        let owner = self.jobs[job as usize].owner as usize;
        let route = &self.scenario.types[owner].route;
        if route[0] == index {
            match self.held[owner].pop_front() {
                Some(held) => self.offer(index, held),
                None => self.sending[owner] -= 1,
            }
        }
        let stage = |pool: usize| self.scenario.pools[pool].spec.stage as usize;
        let later = &route[route.partition_point(|&pool| stage(pool) <= stage(index))..];
        if let Some(nexts) = later.chunk_by(|&a, &b| stage(a) == stage(b)).next() {
            for &next in nexts {
                self.count_demand(next);
                self.offer(next, job);
            }
        } else if offered >= self.scenario.scored().start {
            self.run.delays.record((delay * 1e6) as u64).ok();
        }
    }
}
