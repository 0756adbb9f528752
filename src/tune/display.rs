//! A [`Report`] as text, and numbers as people read them.

use std::fmt::{self, Display, Formatter};

use super::{Goal, LatencyState, PoolReport, Reason, Report, Table};
use crate::model::Stage;

/// Decisions that the text shows.
const DECISIONS: usize = 10;
const HEADINGS: [&str; 10] = [
    "pool",
    "threads",
    "queue",
    "jobs/s",
    "service",
    "cpu",
    "utilization",
    "overflow",
    "response",
    "model",
];

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let goal = match self.goal {
            Goal::Consolidation => "consolidation",
            Goal::Throughput => "throughput",
            Goal::Advise => "advise (nothing is applied)",
            Goal::Off => "off (sizes are fixed)",
        };
        let threads: usize = self.pools.iter().map(|pool| pool.threads).sum();
        writeln!(
            f,
            "Goal: {goal}. Utilization at most {}, overflow at most {}. Threads: {threads} of {}. \
             Cores: {}.\n",
            self.max_utilization,
            share(self.max_overflow),
            self.budget,
            self.cores
        )?;
        let mut table = Table::new(HEADINGS);
        self.pools.iter().for_each(|pool| table.row(pool.name(), pool.cells()));
        write!(f, "{table}")?;
        writeln!(f, "Predicted values are in brackets.\n")?;
        self.outlook(f)?;
        self.pools.iter().try_for_each(|pool| pool.remarks(f))?;
        if !self.decisions.is_empty() {
            writeln!(f, "\nRecent decisions:")?;
        }
        for decision in &self.decisions[self.decisions.len().saturating_sub(DECISIONS)..] {
            let age = time((self.at - decision.at).round().max(1.0));
            writeln!(f, "{age:>9} ago  {}", decision.sentence)?;
        }
        Ok(())
    }
}

impl Report {
    fn outlook(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let bottleneck = self.bottleneck.and_then(|index| self.pools.get(index));
        let Some((pool, headroom)) = bottleneck.zip(self.headroom) else {
            return writeln!(f, "There is no load to judge by.");
        };
        let least = if self.capacity_at_least { "at least " } else { "" };
        if let Some((capacity, limit)) = self.capacity.zip(self.capacity_limit.as_ref()) {
            let (most, load) = (rate(capacity * self.readings_rate), rate(self.readings_rate));
            writeln!(
                f,
                "Capacity: {least}{most} readings/s, limited by {limit}. The load is {load}."
            )?;
        } else {
            return writeln!(f, "Capacity: not known yet, since too few readings have come.");
        }
        let (name, headroom) = (pool.name(), multiple(headroom));
        writeln!(
            f,
            "Headroom: {least}{headroom} the load at these sizes. The tightest pool is {name}."
        )?;
        if self.replicas > 1 {
            writeln!(f, "The load needs {} replicas.", self.replicas)?;
        }
        Ok(())
    }
}

impl PoolReport {
    pub(super) fn name(&self) -> String {
        pool_name(self.stage, self.type_name.as_deref(), self.sink.as_deref())
    }

    fn cells(&self) -> [String; HEADINGS.len() - 1] {
        let (measured, predicted) = (&self.measured, self.predicted);
        let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
        let pair = |seen: Option<f64>, expected: Option<f64>, show: fn(f64) -> String| {
            format!("{} ({})", or_dash(seen.map(show)), or_dash(expected.map(show)))
        };
        [
            match self.advised.filter(|advised| *advised != self.threads) {
                Some(advised) => format!("{} (advice: {advised})", self.threads),
                None => self.threads.to_string(),
            },
            format!("{}/{}", self.queue_length, self.queue_capacity),
            rate(measured.arrival_rate),
            or_dash(measured.service_rate.map(|rate| time(1.0 / rate))),
            or_dash(measured.service_rate.map(|_| format!("{:.0}%", 100.0 * measured.cpu_share))),
            pair(Some(measured.utilization), predicted.map(|p| p.utilization), |u| {
                format!("{u:.2}")
            }),
            pair(Some(measured.overflow), predicted.map(|p| p.overflow), share),
            pair(measured.mean_response, predicted.map(|p| p.mean_response), time),
            self.model.to_string(),
        ]
    }

    fn remarks(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (name, pending) = (self.name(), self.queue_length as f64 + self.backlog);
        if let Some((of, interval)) = self.batches.and_then(|of| Some((of, of.interval?))) {
            let [interval, fixed, each] = [interval, of.fixed_time, of.reading_time].map(time);
            let size = rate(of.mean_readings);
            writeln!(
                f,
                "{name} sends {size} readings at most every {interval}, which takes {fixed} and {each} a reading."
            )?;
        }
        let limit = match self.held {
            Some(Reason::Bounds) => Some("it is at its maximum"),
            Some(Reason::Budget) => Some("the thread budget is spent"),
            Some(Reason::Cpu) => Some("more threads would only wait for a core"),
            Some(Reason::SinkLimit) => Some("its sink serves no more at once"),
            Some(Reason::Jitter) => {
                Some("it overflows in brief bunches, which a longer queue would take")
            }
            Some(Reason::SinkDown) => Some("its sink fails or hangs"),
            _ => None,
        };
        if let Some(limit) = limit {
            writeln!(f, "{name} is held at {}: {limit}.", count(self.threads, "thread"))?;
        }
        match self.time_to_drain {
            Some(0.0) => {}
            Some(left) => {
                writeln!(f, "{name} will drain its {pending:.0} waiting jobs in {}.", time(left))?
            }
            None => writeln!(f, "{name} has {pending:.0} jobs waiting and is not catching up.")?,
        }
        let Some(latency) = &self.latency else { return Ok(()) };
        let verb = match latency.state {
            LatencyState::Met => "meets",
            LatencyState::Missed => "misses",
            LatencyState::Unreachable => "cannot meet",
        };
        write!(f, "{name} {verb} its latency target of {}", time(latency.target))?;
        if let Some(measured) = latency.measured {
            write!(f, " (measured: {})", time(measured))?;
        }
        match &latency.why {
            Some(why) => writeln!(f, ": {why}."),
            None => writeln!(f, "."),
        }
    }
}

pub(super) fn pool_name(stage: Stage, type_name: Option<&str>, sink: Option<&str>) -> String {
    let sink = sink.map(|sink| format!(".{sink}")).unwrap_or_default();
    type_name.map_or_else(|| stage.to_string(), |name| format!("{name}{sink}/{stage}"))
}

/// "1 thread", "4 threads".
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// About three figures.
pub(super) fn rate(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { (2.0 - value.log10().floor()).clamp(0.0, 4.0) };
    let text = format!("{value:.*}", decimals as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

pub(super) fn share(value: f64) -> String {
    match value {
        _ if value < 1e-12 => "0".into(),
        _ if value < 1e-3 => format!("{value:.1e}").replace(".0e", "e"),
        _ => format!("{}%", rate(100.0 * value)),
    }
}

pub(crate) fn time(seconds: f64) -> String {
    let (unit, length) = match seconds {
        _ if seconds >= 7200.0 => ("h", 3600.0),
        _ if seconds >= 120.0 => ("min", 60.0),
        _ if seconds >= 1.0 || seconds == 0.0 => ("s", 1.0),
        _ if seconds >= 1e-3 => ("ms", 1e-3),
        _ => ("µs", 1e-6),
    };
    format!("{} {unit}", rate(seconds / length))
}

fn multiple(factor: f64) -> String {
    match factor {
        _ if factor > 1000.0 => "over 1000 times".into(),
        _ if factor >= 10.0 => format!("{factor:.0} times"),
        _ if factor >= 2.0 => format!("{factor:.1} times"),
        _ => format!("{factor:.2} times"),
    }
}
