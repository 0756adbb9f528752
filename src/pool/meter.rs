//! Measures a pool at the cost of three clock reads and one uncontended lock a job.
//!
//! Each thread writes to its own [`Seat`], and moves its jobs to the pool's ledger only when it
//! has a batch of them. Whoever reads the ledger first collects the rest.

use std::mem::take;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use hdrhistogram::Histogram;
use parking_lot::{Mutex, MutexGuard};

use super::Totals;
use super::system::{ThreadId, ThreadTimes};
use crate::tune::Sample;

/// Arrival times kept between samples.
const RING: usize = 4096;
/// Jobs that a thread gathers before it takes the ledger's lock.
const BATCH: usize = 128;
const NANOSECOND: f64 = 1e-9;

/// Moments in a job's life, in nanoseconds on the pool's clock.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Timing {
    pub admitted: u64,
    pub began: u64,
    pub last_attempt: u64,
    /// Whether its thread was asleep until then.
    pub woken: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Succeeded,
    GaveUp,
    Panicked,
}

/// All the times of one kind since the pool started.
#[derive(Debug, Clone)]
pub(crate) struct Times {
    /// To within 6%, which keeps a histogram to a few kilobytes.
    pub nanoseconds: Histogram<u64>,
    pub total_seconds: f64,
}

impl Times {
    fn new() -> Self {
        let nanoseconds = Histogram::new(1).expect("one significant figure is allowed");
        Self { nanoseconds, total_seconds: 0.0 }
    }

    fn record(&mut self, nanoseconds: u64) {
        // The histogram grows as needed, so only a time of centuries is refused.
        if self.nanoseconds.record(nanoseconds).is_ok() {
            self.total_seconds += nanoseconds as f64 * NANOSECOND;
        }
    }
}

/// One thread's measurements, on cache lines of their own.
#[repr(align(128))]
pub(super) struct Seat {
    thread: ThreadId,
    /// When the job in service began, or 0.
    began: AtomicU64,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    jobs: Vec<Job>,
    busy: u64,
    /// Busy time before this moment has been counted.
    counted_until: u64,
    /// Whether the thread has worked since its `times` were read.
    active: bool,
    times: ThreadTimes,
}

struct Job {
    readings: u32,
    wait: u64,
    service: u64,
    woken: bool,
    straddled: bool,
    outcome: Ending,
}

struct Ledger {
    seats: Vec<Arc<Seat>>,
    /// The interval so far.
    sample: Sample,
    responses: Times,
    waits: Times,
    services: Times,
    jobs: u64,
    panics: u64,
    /// The counters at the last sample.
    sampled: Totals,
    /// The latest arrival that a sample has reported, in microseconds.
    last_arrival: Option<u64>,
    sampled_at: u64,
}

pub(super) struct Meter {
    epoch: Instant,
    arrivals: AtomicU64,
    overflows: AtomicU64,
    /// The low bits of the latest arrival times, in microseconds. An idle pool has none.
    ring: OnceLock<Box<[AtomicU32]>>,
    failed_attempts: AtomicU64,
    failing: AtomicBool,
    resizes: AtomicU64,
    resized_at: AtomicU64,
    ledger: Mutex<Ledger>,
}

impl Meter {
    pub fn new() -> Self {
        Self {
            epoch: Instant::now(),
            arrivals: AtomicU64::new(0),
            overflows: AtomicU64::new(0),
            ring: OnceLock::new(),
            failed_attempts: AtomicU64::new(0),
            failing: AtomicBool::new(false),
            resizes: AtomicU64::new(0),
            resized_at: AtomicU64::new(0),
            ledger: Mutex::new(Ledger {
                seats: Vec::new(),
                sample: Sample::default(),
                responses: Times::new(),
                waits: Times::new(),
                services: Times::new(),
                jobs: 0,
                panics: 0,
                sampled: Totals::default(),
                last_arrival: None,
                sampled_at: 0,
            }),
        }
    }

    /// Nanoseconds since the pool started, and never 0.
    pub fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64 + 1
    }

    /// Counts an arrival and returns its time.
    pub fn arrival(&self) -> u64 {
        let ring = self.ring.get_or_init(|| (0..RING).map(|_| AtomicU32::new(0)).collect());
        let now = self.now();
        ring[self.arrivals.fetch_add(1, Relaxed) as usize % RING]
            .store((now / 1000) as u32, Relaxed);
        now
    }

    pub fn overflow(&self) {
        self.overflows.fetch_add(1, Relaxed);
    }

    pub fn failed_attempt(&self) {
        self.failed_attempts.fetch_add(1, Relaxed);
        self.failing.store(true, Relaxed);
    }

    pub fn resized(&self) {
        self.resizes.fetch_add(1, Relaxed);
        self.resized_at.store(self.now(), Relaxed);
    }

    /// Enrols the calling thread.
    pub fn take_seat(&self) -> Arc<Seat> {
        let (thread, began) = (ThreadId::current(), AtomicU64::new(0));
        let seat = Arc::new(Seat { thread, began, notes: Mutex::default() });
        self.ledger.lock().seats.push(Arc::clone(&seat));
        seat
    }

    pub fn leave_seat(&self, seat: &Arc<Seat>) {
        let times = seat.thread.times();
        let mut ledger = self.ledger.lock();
        ledger.seats.retain(|other| !Arc::ptr_eq(other, seat));
        let mut notes = seat.notes.lock();
        ledger.enter(&mut notes);
        notes.charge(times, &mut ledger.sample);
    }

    pub fn begin(&self, seat: &Seat) -> u64 {
        let now = self.now();
        seat.began.store(now, Relaxed);
        now
    }

    pub fn finish(&self, seat: &Seat, timing: Timing, readings: u32, outcome: Ending) {
        let now = self.now();
        if outcome == Ending::Succeeded && self.failing.load(Relaxed) {
            self.failing.store(false, Relaxed);
        }
        let mut notes = seat.notes.lock();
        seat.began.store(0, Relaxed);
        notes.busy += now.saturating_sub(timing.began.max(notes.counted_until));
        notes.active = true;
        notes.jobs.push(Job {
            readings,
            wait: timing.began.saturating_sub(timing.admitted),
            service: now.saturating_sub(timing.last_attempt),
            woken: timing.woken,
            straddled: timing.last_attempt < self.resized_at.load(Relaxed),
            outcome,
        });
        // If the ledger is taken, the next job tries again. Its holder may be waiting for this
        // seat, and holds it only for a moment.
        if notes.jobs.len() >= BATCH
            && let Some(mut ledger) = self.ledger.try_lock()
        {
            ledger.enter(&mut notes);
        }
    }

    pub fn totals(&self) -> Totals {
        self.totals_in(&self.collect())
    }

    /// Every wait and every service time so far.
    pub fn times(&self) -> (Times, Times) {
        let ledger = self.collect();
        (ledger.waits.clone(), ledger.services.clone())
    }

    /// Ends an interval. The caller adds what only the pool knows.
    pub fn sample(&self) -> Sample {
        let mut ledger = self.collect();
        let mut sample = take(&mut ledger.sample);
        let totals = self.totals_in(&ledger);
        let now = self.now();
        let (before, since) = (take(&mut ledger.sampled), take(&mut ledger.sampled_at));
        (ledger.sampled, ledger.sampled_at) = (totals, now);
        sample.arrivals = totals.arrivals - before.arrivals;
        sample.overflows = totals.overflows - before.overflows;
        sample.failed_attempts = totals.failed_attempts - before.failed_attempts;
        sample.failing = self.failing.load(Relaxed);
        sample.gaps =
            self.gaps(before.arrivals..totals.arrivals, since..now, &mut ledger.last_arrival);
        let responses = &mut ledger.responses.nanoseconds;
        if !responses.is_empty() {
            let p99 = responses.median_equivalent(responses.value_at_quantile(0.99));
            sample.response_p99 = Some(p99 as f64 * NANOSECOND);
            responses.reset();
        }
        let seats = ledger.seats.clone();
        drop(ledger);

        for seat in seats {
            let mut notes = seat.notes.lock();
            let began = seat.began.load(Relaxed);
            if began != 0 {
                let busy = now.saturating_sub(began.max(notes.counted_until));
                sample.busy += busy as f64 * NANOSECOND;
                let age = now.saturating_sub(began) as f64 * NANOSECOND;
                sample.oldest_running = sample.oldest_running.max(age);
                notes.counted_until = now;
            }
            if take(&mut notes.active) {
                let times = MutexGuard::unlocked(&mut notes, || seat.thread.times());
                notes.charge(times, &mut sample);
            }
        }
        sample
    }

    /// The gaps before those arrivals that the ring still holds.
    fn gaps(
        &self,
        arrivals: std::ops::Range<u64>,
        interval: std::ops::Range<u64>,
        last: &mut Option<u64>,
    ) -> Vec<f32> {
        let Some(ring) = self.ring.get() else { return Vec::new() };
        // Leave a margin for the arrivals that overwrite the oldest while this reads.
        let first = arrivals.start.max(arrivals.end.saturating_sub(RING as u64 - 64));
        if first > arrivals.start {
            *last = None;
        }
        let (since, now) = (interval.start / 1000, interval.end / 1000);
        let mut gaps = Vec::with_capacity((arrivals.end - first) as usize);
        for index in first..arrivals.end {
            let age = (now as u32).wrapping_sub(ring[index as usize % RING].load(Relaxed));
            // A slot that was claimed but not yet written holds an older time.
            let Some(time) = now.checked_sub(age.into()).filter(|time| *time >= since) else {
                continue;
            };
            gaps.extend(last.map(|last| time.saturating_sub(last) as f32 * 1e-6));
            *last = (*last).max(Some(time));
        }
        gaps
    }

    fn collect(&self) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock();
        let seats = take(&mut ledger.seats);
        seats.iter().for_each(|seat| ledger.enter(&mut seat.notes.lock()));
        ledger.seats = seats;
        ledger
    }

    fn totals_in(&self, ledger: &Ledger) -> Totals {
        Totals {
            overflows: self.overflows.load(Relaxed),
            arrivals: self.arrivals.load(Relaxed),
            jobs: ledger.jobs,
            panics: ledger.panics,
            failed_attempts: self.failed_attempts.load(Relaxed),
            resizes: self.resizes.load(Relaxed),
        }
    }
}

impl Notes {
    /// Adds the thread's CPU and run-queue time since the last call.
    fn charge(&mut self, times: Option<ThreadTimes>, sample: &mut Sample) {
        let Some(times) = times else { return };
        sample.cpu += times.cpu.saturating_sub(self.times.cpu).as_secs_f64();
        sample.run_queue += times.run_queue.saturating_sub(self.times.run_queue).as_secs_f64();
        self.times = times;
    }
}

impl Ledger {
    fn enter(&mut self, notes: &mut Notes) {
        let sample = &mut self.sample;
        sample.busy += take(&mut notes.busy) as f64 * NANOSECOND;
        for job in notes.jobs.drain(..) {
            self.jobs += 1;
            self.panics += u64::from(job.outcome == Ending::Panicked);
            self.waits.record(job.wait);
            // A job that gave up or panicked says nothing of how long the work takes.
            if job.outcome != Ending::Succeeded {
                continue;
            }
            self.services.record(job.service);
            self.responses.record(job.wait + job.service);
            let (wait, service) = (job.wait as f64 * NANOSECOND, job.service as f64 * NANOSECOND);
            sample.wait.record(wait);
            sample.record_job(job.readings, service);
            sample.straddlers += u64::from(job.straddled);
            if job.woken {
                sample.handoff += wait;
            }
        }
    }
}
