//! Seeded schedules of writes, stalls, errors and crashes, on the real pipeline.
//!
//! A seed fixes the messages, the faults and how many of the disk's operations come before each
//! crash. The threads interleave as they will.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::prelude::*;
use tandemd::config::Config;
use tandemd::config::file::Source;
use tandemd::config::units::Size;
use tandemd::decode::Decoder;
use tandemd::metrics::Metrics;
use tandemd::pipeline::{Job, Message, Messages, Parts, Pipeline, Setup};
use tandemd::reading::{Envelope, Framing, Via};
use tandemd::sink::{Run, Sink, SinkError, Writer};
use tandemd::store::clock::Clock;
use tandemd::store::dead_letters::DeadLetters;
use tandemd::store::journal::storage::Storage;

use crate::common::PATIENCE;
use crate::disk::Disk;

/// Batches finish out of order, and overflow to the journal.
const CONFIG: &str = "[types.t]\ncompletion = { threads = 3, queue = 1 }\n\
                      batch = { max_readings = 3, max_delay = '0s' }\n";
/// Every other schedule has two sinks.
const SINKS: [&str; 2] =
    ["sink.kind = 'discard'", "sinks = { a.kind = 'discard', b.kind = 'discard' }"];

/// Readings are numbered by their time.
#[derive(Default)]
struct Ledger {
    sent: i64,
    acknowledged: BTreeSet<i64>,
    /// To each sink, each with its identity.
    delivered: Vec<BTreeSet<(i64, (u64, i64))>>,
    /// Lives that began at a checkpoint.
    resumed: usize,
}

/// It stops with the machine, and takes a while that depends on the reading.
#[derive(Clone)]
struct Slow(Disk, Arc<Mutex<Ledger>>, usize);

impl Sink for Slow {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        Ok(Box::new(self.clone()))
    }
}

impl Writer for Slow {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let named = |run: &Run<'_>| {
            run.numbered()
                .map(|(n, reading)| (reading.time, (run.identity.origin, n)))
                .collect::<Vec<_>>()
        };
        let readings: Vec<_> = runs.iter().flat_map(named).collect();
        if readings[0].0 % 5 == self.2 as i64 {
            std::thread::sleep(Duration::from_micros(100 * (readings[0].0 % 16) as u64));
        }
        let mut ledger = self.1.lock();
        if self.0.has_stopped() {
            return Err(SinkError::retry("the machine has stopped"));
        }
        ledger.delivered[self.2].extend(readings);
        Ok(())
    }
}

fn start(disk: &Disk, ledger: &Arc<Mutex<Ledger>>) -> anyhow::Result<Pipeline> {
    let sinks = ledger.lock().delivered.len();
    let mut config = Config::parse(Source::new("test", [CONFIG, SINKS[sinks - 1]].concat()))?;
    // Segments of about 500 bytes, so that every schedule makes and removes many.
    (config.journal.max_size, config.journal.min_free) = (Size(4000), Size(0));
    config.limits.sensors = 0;
    ledger.lock().resumed += usize::from(disk.after_kill().size("checkpoint").is_ok());
    let parts = Parts {
        storage: Box::new(disk.clone()),
        sinks: (0..sinks)
            .map(|index| Arc::new(Slow(disk.clone(), Arc::clone(ledger), index)) as _)
            .collect(),
        options: Default::default(),
        decode: Decoder::decode,
        checkpoint_every: Duration::ZERO,
    };
    let letters = DeadLetters::new(&config).into();
    let clock = Clock::open(&config.data_dir).into();
    Pipeline::start(&Setup::resolve(config)?, vec![parts], Metrics::new()?.into(), letters, clock)
}

/// Runs until the disk stops, which may be between any two of its operations.
fn live(disk: &Disk, ledger: &Arc<Mutex<Ledger>>, random: &mut StdRng) {
    let Ok(pipeline) = start(disk, ledger) else { return };
    let envelope = Envelope { via: Via::Type, arrival: 0, framing: Framing::default() };
    let send = |count: i64| {
        let first = ledger.lock().sent;
        ledger.lock().sent += count;
        let lines: String = (first..first + count).map(|n| format!("m v=1 {n}\n")).collect();
        let (mut messages, (reply, outcome)) =
            (Messages::default(), tokio::sync::oneshot::channel());
        messages.push(Message { envelope, address: "t", payload: lines.as_bytes(), sender: None });
        drop(pipeline.types()[0].admission.offer(Job { messages, reply }));
        (first..first + count, outcome)
    };
    for _ in (0..40).take_while(|_| !disk.has_stopped()) {
        let jobs: Vec<_> =
            (0..random.random_range(1..4)).map(|_| send(random.random_range(1..5))).collect();
        for (numbers, outcome) in jobs {
            if matches!(outcome.blocking_recv(), Ok(Ok(_))) {
                ledger.lock().acknowledged.extend(numbers);
            }
        }
    }
    disk.state().fuse = Some(0);
    pipeline.shutdown(Instant::now());
}

/// Returns the readings acknowledged, and the lives that began at a checkpoint.
fn schedule(seed: u64, ignores_sync: bool) -> Result<[usize; 2], String> {
    let (mut disk, mut random, ledger) =
        (Disk::new(seed), StdRng::seed_from_u64(!seed), Arc::<Mutex<Ledger>>::default());
    ledger.lock().delivered.resize(1 + seed as usize % 2, BTreeSet::new());
    disk.state().ignores_sync = ignores_sync;
    for life in 0..4 {
        // The short fuse burns out during recovery.
        let longest = *[20, 150, 400].choose(&mut random).unwrap();
        disk.state().fuse = Some(random.random_range(0..longest));
        disk.state().error_rate = *[0.0, 0.0, 0.05].choose(&mut random).unwrap();
        live(&disk, &ledger, &mut random);
        disk = if life == 3 || random.random_bool(0.7) {
            disk.after_power_loss()
        } else {
            disk.after_kill()
        };
    }
    disk.state().error_rate = 0.0;
    let pipeline = start(&disk, &ledger).map_err(|error| format!("recovery failed: {error:#}"))?;
    let (left, stages) =
        (pipeline.shutdown(Instant::now() + PATIENCE), pipeline.stages().remove(0));
    assert_eq!(left, 0, "seed {seed} has a backlog that never ends");
    let journal = stages.journal();
    let Ledger { sent, acknowledged, delivered, resumed } = &*ledger.lock();
    for delivered in delivered {
        let (numbers, identities): (BTreeSet<_>, BTreeSet<_>) = delivered.iter().copied().unzip();
        if let Some(number) = acknowledged.difference(&numbers).next() {
            return Err(format!("lost {number}"));
        } else if numbers.last() >= Some(sent)
            || [numbers.len(), identities.len()] != [delivered.len(); 2]
        {
            return Err("a reading was invented, or an identity changed or was used twice".into());
        }
    }
    match (journal.damaged_bytes(), disk.segments().len()) {
        (0, 0..=1) => Ok([acknowledged.len(), *resumed]),
        found => Err(format!("expected no damage and at most one segment, not {found:?}")),
    }
}

fn run(seeds: Range<u64>) {
    const THREADS: usize = 8;
    let count = seeds.clone().count();
    let done: Vec<_> = std::thread::scope(|scope| {
        let one =
            |seed| schedule(seed, false).unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
        let share = |first| seeds.clone().skip(first).step_by(THREADS).map(one);
        let threads: Vec<_> = (0..THREADS)
            .map(share)
            .map(|share| scope.spawn(|| share.collect::<Vec<_>>()))
            .collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    let [acknowledged, resumed] =
        [0, 1].map(|at| done.iter().map(|counts| counts[at]).sum::<usize>());
    assert!(
        acknowledged > 20 * count && resumed > count,
        "the schedules did too little: {acknowledged}, {resumed}"
    );
}

#[test]
fn no_schedule_loses_or_invents_a_reading() {
    run(0..500);
}

#[test]
#[ignore = "takes a minute"]
fn nor_do_ten_thousand() {
    run(500..10_500);
}

#[test]
fn without_the_sync_most_schedules_lose_readings() {
    let losses =
        (0..100).filter(|seed| schedule(*seed, true).is_err_and(|fault| fault.starts_with("lost")));
    assert!(losses.count() > 50);
}
