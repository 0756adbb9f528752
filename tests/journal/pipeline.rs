//! The three stages on real threads, with faults put into the disk, the decoder and the sink.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::prelude::*;
use tandemd::config::Config;
use tandemd::config::file::Source;
use tandemd::decode::{Decoder, Payload, Report};
use tandemd::metrics::Metrics;
use tandemd::pipeline::{Job, JobResult, Message, Messages, Parts, Pipeline, Refusal, Setup};
use tandemd::reading::{Block, Envelope, Framing, Via};
use tandemd::sink::{Run, Sink, SinkError, Writer};
use tandemd::store::clock::Clock;
use tandemd::store::dead_letters::DeadLetters;

use crate::common::{PATIENCE, wait_until};
use crate::disk::Disk;

/// Keeps the time of each reading, which the tests use as its number.
#[derive(Clone, Default)]
struct Memory {
    times: Arc<Mutex<Vec<i64>>>,
    down: Arc<AtomicBool>,
    /// The next writer that is dropped panics.
    brittle: Arc<AtomicBool>,
    /// The readings in each write that it took, and how many it refused.
    writes: Arc<Mutex<(Vec<usize>, usize)>>,
}

impl Sink for Memory {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        Ok(Box::new(Connection(self.clone())))
    }
}

struct Connection(Memory);

impl Drop for Connection {
    fn drop(&mut self) {
        assert!(!self.0.brittle.swap(false, SeqCst), "this panic is part of the test");
    }
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        self.0.write(runs)
    }
}

impl Memory {
    fn write(&self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let readings = || runs.iter().flat_map(Run::readings);
        if self.down.load(SeqCst) {
            self.writes.lock().1 += 1;
            return Err(SinkError::retry("down"));
        }
        assert!(
            readings().all(|reading| reading.series.measurement() != b"sinkbomb"),
            "this panic is part of the test"
        );
        self.writes.lock().0.push(readings().count());
        self.times.lock().extend(readings().map(|reading| reading.time));
        Ok(())
    }
}

fn fragile(decoder: &mut Decoder, payload: Payload<'_>, block: &mut Block) -> Report {
    let report = decoder.decode(payload, block);
    assert!(!payload.bytes.starts_with(b"bomb"), "this panic is part of the test");
    report
}

struct Rig {
    pipeline: Pipeline,
    letters: Arc<DeadLetters>,
    _folder: tempfile::TempDir,
}

impl Rig {
    fn start(config: &str, disk: &Disk, sink: &Memory) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut config = Config::parse(Source::new("test", config)).unwrap();
        config.data_dir = folder.path().into();
        let letters = Arc::new(DeadLetters::new(&config));
        let parts = Parts {
            storage: Box::new(disk.clone()),
            sinks: vec![Arc::new(sink.clone())],
            options: Default::default(),
            decode: fragile,
            checkpoint_every: Duration::from_millis(20),
        };
        let setup = Setup::resolve(config).unwrap();
        let metrics = Metrics::new().unwrap().into();
        let clock = Clock::open(folder.path()).into();
        let pipeline =
            Pipeline::start(&setup, vec![parts], metrics, Arc::clone(&letters), clock).unwrap();
        Self { pipeline, letters, _folder: folder }
    }

    fn send(&self, payloads: &[&str], patience: Duration) -> JobResult {
        let mut messages = Messages::default();
        let envelope = Envelope { via: Via::Type, arrival: 0, framing: Framing::default() };
        payloads.iter().for_each(|payload| {
            messages.push(Message {
                envelope,
                address: "t",
                payload: payload.as_bytes(),
                sender: None,
            })
        });
        let (reply, outcome) = tokio::sync::oneshot::channel();
        if let Some(held) = self.pipeline.types()[0].admission.offer(Job { messages, reply }) {
            tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .build()
                .unwrap()
                .block_on(held.enter(patience))?;
        }
        outcome.blocking_recv().unwrap()
    }

    fn write(&self, number: i64) -> JobResult {
        self.send(&[&format!("m v=1 {number}")], PATIENCE)
    }

    fn drain(&self) {
        wait_until("the backlog is delivered", || self.pipeline.stages()[0].backlog() == 0);
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.pipeline.shutdown(Instant::now() + Duration::from_millis(100));
    }
}

#[test]
fn whatever_was_acknowledged_survives_a_power_loss_at_that_moment() {
    const CONFIG: &str = "journal = { max_size = '64KiB', min_free = '0' }\n[types.t]\nsink.kind = 'discard'\ncompletion.threads = 3\nbatch.max_readings = 2";
    for seed in 0..12 {
        let (disk, sink, acknowledged) =
            (Disk::new(seed), Memory::default(), Mutex::new(BTreeSet::new()));
        let (rig, stop) = (Rig::start(CONFIG, &disk, &sink), AtomicBool::new(false));
        sink.down.store(seed % 2 == 0, SeqCst);
        let (promised, found, delivered) = std::thread::scope(|scope| {
            for first in 0..4 {
                let (rig, acknowledged, stop) = (&rig, &acknowledged, &stop);
                scope.spawn(move || {
                    for number in (first..800).step_by(4).take_while(|_| !stop.load(SeqCst)) {
                        rig.write(number).unwrap();
                        acknowledged.lock().insert(number);
                    }
                });
            }
            while acknowledged.lock().len() < 50 * seed as usize + 1 {
                std::thread::yield_now();
            }
            let promised = acknowledged.lock().clone();
            let found = (promised, disk.after_power_loss(), sink.times.lock().clone());
            stop.store(true, SeqCst);
            found
        });
        let sink = Memory { times: Mutex::new(delivered).into(), ..Memory::default() };
        Rig::start(CONFIG, &found, &sink).drain();
        assert!(promised.is_subset(&sink.times.lock().iter().copied().collect()), "seed {seed}");
    }
}

#[test]
fn a_failed_sync_is_not_acknowledged_and_its_retry_is_no_duplicate() {
    let (disk, sink) = (Disk::new(1), Memory::default());
    let rig = Rig::start("[types.t]\nduplicates = {}", &disk, &sink);
    rig.write(1).unwrap();
    disk.state().error_rate = 1.0;
    assert_eq!(rig.write(2).unwrap_err(), Refusal::Failed);
    disk.state().error_rate = 0.0;
    [2, 2, 1].into_iter().for_each(|number| drop(rig.write(number).unwrap()));
    rig.drain();
    assert_eq!(*sink.times.lock(), [1, 2]);
}

#[test]
fn a_full_disk_or_quota_refuses_data_and_recovers_unaided() {
    for (journal, capacity) in [
        ("max_size = '64KiB', min_free = '0'", usize::MAX),
        ("min_free = '0'", 40_000),
        ("min_free = '8KiB'", 40_000),
    ] {
        let (disk, sink) = (Disk::new(2), Memory::default());
        disk.state().capacity = capacity;
        sink.down.store(true, SeqCst);
        let rig = Rig::start(&format!("journal = {{ {journal} }}"), &disk, &sink);
        let taken = (0..5000)
            .take_while(|n| rig.send(&[&format!("m v=1 {n}")], Duration::ZERO).is_ok())
            .count() as i64;
        assert!((100..5000).contains(&taken), "{journal}: {taken}");
        sink.down.store(false, SeqCst);
        rig.drain();
        wait_until("it takes data again", || rig.write(taken).is_ok());
        rig.drain();
        assert_eq!(*sink.times.lock(), (0..=taken).collect::<Vec<_>>(), "{journal}");
    }
}

#[test]
fn a_panic_costs_only_the_message_or_reading_that_caused_it() {
    let sink = Memory::default();
    let rig = Rig::start("", &Disk::new(3), &sink);
    let stored =
        rig.send(&["m v=1 1", "bomb v=1 2", "m v=1 3\nsinkbomb v=1 4\nm v=1 5"], PATIENCE).unwrap();
    assert_eq!(stored.rejected.iter().map(|one| one.index).collect::<Vec<_>>(), [1]);
    stored.kept.unwrap().blocking_recv().unwrap();
    rig.drain();
    assert_eq!(*sink.times.lock(), [1, 3, 5]);
    assert_eq!(rig.letters.totals().unwrap().0, 2);
}

#[test]
fn a_panic_outside_the_sinks_call_leaves_no_batch_unfinished() {
    let sink = Memory::default();
    sink.down.store(true, SeqCst);
    sink.brittle.store(true, SeqCst);
    let rig = Rig::start("", &Disk::new(3), &sink);
    rig.write(1).unwrap();
    wait_until("it has panicked", || !sink.brittle.load(SeqCst));
    sink.down.store(false, SeqCst);
    rig.drain();
    assert_eq!(*sink.times.lock(), [1]);
}

#[test]
fn constant_resizing_of_every_stage_delivers_each_reading_once() {
    const READINGS: i64 = 6000;
    let config = "demux.queue = 2\n[types.t]\nsink.kind = 'discard'\nbatch.max_readings = 1\nhandlers.queue = 0\ncompletion.queue = 1";
    let sink = Memory::default();
    let rig = &Rig::start(config, &Disk::new(4), &sink);
    let path = &rig.pipeline.types()[0];
    let (pools, mut random) = (
        [path.handlers(), rig.pipeline.demux(), path.stages().branches[0].completion()],
        StdRng::seed_from_u64(4),
    );
    std::thread::scope(|scope| {
        let send = |first| {
            move || (first..READINGS).step_by(8).for_each(|number| drop(rig.write(number).unwrap()))
        };
        let senders: Vec<_> = (0..8).map(|first| scope.spawn(send(first))).collect();
        while !senders.iter().all(|sender| sender.is_finished()) {
            pools.iter().for_each(|pool| pool.resize(random.random_range(1..=6)));
            std::thread::sleep(Duration::from_micros(300));
        }
    });
    rig.drain();
    sink.times.lock().sort_unstable();
    assert_eq!(*sink.times.lock(), (0..READINGS).collect::<Vec<_>>());
    assert!(
        pools.iter().all(|pool| pool.totals().resizes > 0 && pool.totals().jobs <= READINGS as u64)
    );
}

#[test]
fn a_free_thread_takes_what_waits_up_to_a_full_batch() {
    let sink = Memory::default();
    let config = "[types.t]\nbatch = { max_readings = 10, max_delay = '0s' }";
    let rig = Rig::start(config, &Disk::new(1), &sink);
    sink.down.store(true, SeqCst);
    rig.write(0).unwrap();
    wait_until("the writer is held up", || sink.writes.lock().1 > 0);
    (1..=25).for_each(|number| _ = rig.write(number).unwrap());
    sink.down.store(false, SeqCst);
    rig.drain();
    assert_eq!(sink.writes.lock().0, [1, 10, 10, 5]);
    assert_eq!(*sink.times.lock(), (0..=25).collect::<Vec<_>>());
}
