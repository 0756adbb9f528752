//! What became of each message, and how long it took.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use hdrhistogram::Histogram;

use super::Timing;
use crate::clock::{Nanos, nanos};
use crate::ledger::Ledger;
use crate::report::{Cause, Counts, Generator, Latency, Report, Slice, TypeReport};
use crate::senders::Senders;

const MOST_CAUSES: usize = 16;
const MOST_SLICES: u64 = 3600;

/// A message, and when it should have been sent.
#[derive(Debug, Clone, Copy)]
pub struct Due {
    pub number: u64,
    pub at: Nanos,
}

/// Microseconds, to three digits.
#[derive(Clone)]
struct Times(Histogram<u64>);

impl Times {
    fn new() -> Self {
        let longest = 2 * crate::parse::LONGEST_RUN.as_micros() as u64;
        Self(Histogram::new_with_max(longest, 3).expect("the bounds are constants"))
    }

    fn record(&mut self, time: Nanos) {
        self.0.saturating_record(time / 1000);
    }

    fn latency(&self) -> Option<Latency> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        (!self.0.is_empty()).then(|| Latency {
            mean: self.0.mean() / 1e3,
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

/// Messages in one slice of time.
#[derive(Clone, Copy, Default)]
struct Bin {
    offered: u64,
    completed: u64,
    failed: u64,
}

pub struct Tally {
    types: Vec<(Counts, Times)>,
    ledger: Ledger,
    slice_length: Nanos,
    bins: Vec<Bin>,
    slices: Vec<Slice>,
    slice_times: Times,
    last_completion: Nanos,
    /// How long after its time the generator came to each message.
    lateness: Times,
    held: u64,
    refusals: BTreeMap<u16, Cause>,
    breaks: Vec<Cause>,
}

impl Tally {
    pub fn new(types: usize, duration: Duration, ledger: Ledger) -> Self {
        let slice_length = match duration.as_secs() {
            ..20 => Duration::from_millis(250),
            seconds => Duration::from_secs(seconds.div_ceil(MOST_SLICES)),
        };
        Self {
            types: vec![(Counts::default(), Times::new()); types],
            ledger,
            slice_length: nanos(slice_length),
            bins: Vec::new(),
            slices: Vec::new(),
            slice_times: Times::new(),
            last_completion: 0,
            lateness: Times::new(),
            held: 0,
            refusals: BTreeMap::new(),
            breaks: Vec::new(),
        }
    }

    fn bin(&mut self, at: Nanos) -> &mut Bin {
        let index = (at / self.slice_length) as usize;
        if index >= self.bins.len() {
            self.bins.resize(index + 1, Bin::default());
        }
        &mut self.bins[index]
    }

    pub fn offered(&mut self, type_index: usize, count: u64, at: Nanos) {
        self.types[type_index].0.offered += count;
        self.bin(at).offered += count;
    }

    pub fn noticed_after(&mut self, lateness: Nanos) {
        self.lateness.record(lateness);
    }

    /// This many more messages found no connection with room.
    pub fn held(&mut self, count: usize) {
        self.held += count as u64;
    }

    pub fn sent(&mut self, type_index: usize) {
        self.types[type_index].0.sent += 1;
    }

    pub fn acknowledged(&mut self, type_index: usize, message: Due, now: Nanos) {
        self.types[type_index].0.acknowledged += 1;
        self.completed(type_index, message, now);
    }

    /// The kernel took a message that the server will not answer.
    pub fn written(&mut self, type_index: usize, message: Due, now: Nanos) {
        self.types[type_index].0.written += 1;
        self.completed(type_index, message, now);
    }

    fn completed(&mut self, type_index: usize, message: Due, now: Nanos) {
        self.waited(type_index, message, now);
        self.bin(now).completed += 1;
        self.ledger.insert(message.number);
        self.last_completion = now;
    }

    fn waited(&mut self, type_index: usize, message: Due, now: Nanos) {
        let latency = now.saturating_sub(message.at);
        self.types[type_index].1.record(latency);
        self.slice_times.record(latency);
    }

    pub fn refused(
        &mut self,
        type_index: usize,
        status: u16,
        words: impl Fn() -> String,
        now: Nanos,
    ) {
        self.types[type_index].0.refused += 1;
        self.bin(now).failed += 1;
        let cause = || format!("HTTP {status} {}", words()).trim_end().to_owned();
        self.refusals.entry(status).or_insert_with(|| Cause { cause: cause(), count: 0 }).count +=
            1;
    }

    pub fn lost(&mut self, type_index: usize, count: u64, now: Nanos) {
        self.types[type_index].0.lost += count;
        self.bin(now).failed += count;
    }

    /// A connection broke, or could not be made.
    pub fn broken(&mut self, cause: String) {
        match self.breaks.iter().position(|known| known.cause == cause) {
            Some(position) => self.breaks[position].count += 1,
            None if self.breaks.len() < MOST_CAUSES => self.breaks.push(Cause { cause, count: 1 }),
            None => {}
        }
    }

    pub fn first_break(&self) -> Option<&str> {
        self.breaks.first().map(|first| first.cause.as_str())
    }

    /// Its wait so far goes into the percentiles, or a stall at the end would not show.
    pub fn unanswered(&mut self, type_index: usize, message: Due, now: Nanos) {
        self.types[type_index].0.unanswered += 1;
        self.waited(type_index, message, now);
    }

    pub fn unsent(&mut self, type_index: usize, message: Due, now: Nanos) {
        self.dropped(type_index);
        self.waited(type_index, message, now);
    }

    pub fn dropped(&mut self, type_index: usize) {
        self.types[type_index].0.unsent += 1;
    }

    fn outstanding(&self) -> u64 {
        self.types
            .iter()
            .map(|(counts, _)| counts.offered - counts.completed() - counts.failed())
            .sum()
    }

    pub fn is_settled(&self) -> bool {
        self.outstanding() == 0
    }

    pub fn slice_end(&self) -> Nanos {
        (self.slices.len() as u64 + 1) * self.slice_length
    }

    pub fn close_slices(
        &mut self,
        now: Nanos,
        disconnected: usize,
        progress: &mut dyn FnMut(&Slice),
    ) {
        while self.slice_end() <= now {
            let slice = self.close_slice(disconnected);
            progress(&slice);
            self.slices.push(slice);
        }
    }

    fn close_slice(&mut self, disconnected: usize) -> Slice {
        let bin = *self.bin(self.slice_end() - 1);
        let latency = self.slice_times.latency();
        self.slice_times.0.reset();
        let rate = |count| count as f64 * 1e9 / self.slice_length as f64;
        Slice {
            seconds: self.slice_end() as f64 / 1e9,
            offered_rate: rate(bin.offered),
            achieved_rate: rate(bin.completed),
            failed_rate: rate(bin.failed),
            p50_ms: latency.map(|latency| latency.p50),
            p99_ms: latency.map(|latency| latency.p99),
            outstanding: self.outstanding(),
            disconnected,
        }
    }

    pub fn finish(mut self, senders: &Senders, timing: &Timing) -> (Report, Ledger) {
        let (mut messages, mut times) = (Counts::default(), Times::new());
        for (counts, own) in &self.types {
            messages += *counts;
            times.0 += &own.0;
        }
        // A message that was noticed late belongs to a slice that had already closed.
        for (slice, bin) in self.slices.iter_mut().zip(&self.bins) {
            slice.offered_rate = bin.offered as f64 * 1e9 / self.slice_length as f64;
        }
        let sending = timing.sending.as_secs_f64().max(1e-6);
        let seconds = sending.max(self.last_completion as f64 / 1e9);
        let batch = self.ledger.readings.batch.get();
        let types =
            senders.types.iter().zip(&self.types).map(|(name, (counts, times))| TypeReport {
                name: name.clone(),
                messages: *counts,
                achieved_rate: counts.completed() as f64 / seconds,
                latency_ms: times.latency(),
            });
        let mut report = Report {
            target: senders.target.to_string(),
            run: self.ledger.readings.run.clone(),
            connections: senders.connections.iter().sum(),
            closed_loop: timing.closed_loop,
            acknowledges: self.ledger.acknowledged,
            batch,
            started: timing.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            seconds,
            messages,
            offered_rate: messages.offered as f64 / sending,
            achieved_rate: messages.completed() as f64 / seconds,
            readings_rate: messages.completed() as f64 * f64::from(batch) / seconds,
            latency_ms: times.latency(),
            refusals: self.refusals.into_values().collect(),
            connection_errors: self.breaks,
            types: types.collect(),
            generator: Generator {
                cpu: timing.cpu.as_secs_f64() / timing.whole.as_secs_f64().max(1e-6),
                lateness_p99_ms: self.lateness.latency().map_or(0.0, |lateness| lateness.p99),
                held: self.held,
                bottleneck: timing.fell_behind,
            },
            warnings: Vec::new(),
            verification: None,
            timeline: self.slices,
        };
        report.diagnose();
        (report, self.ledger)
    }
}
