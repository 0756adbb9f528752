//! Admission, sleep and the roster of threads: the part of a pool that has no job type.
//!
//! Each hand-over below has the same form. One side raises a flag and then checks the condition;
//! the other changes the condition and then checks the flag. With sequentially consistent
//! atomics at least one of them sees the other, so no wake-up is lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;
use std::{io, thread};

use parking_lot::{Condvar, Mutex};

use super::meter::{Meter, Seat};
use crate::model::MAX_THREADS;

pub(super) type Callback = Arc<dyn Fn() + Send + Sync>;
/// What a thread runs. It owns the job receiver and the factory.
pub(super) type Body = Arc<dyn Fn(&Arc<Shared>, &Arc<Seat>) + Send + Sync>;

/// The top bit of `present`, so that closing and admitting cannot cross.
const CLOSED: usize = 1 << (usize::BITS - 1);
const DISARMED: usize = usize::MAX;
/// Linux keeps this many bytes of a thread's name.
const NAME_BYTES: usize = 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Full,
    Closed,
}

pub(super) struct Shared {
    pub name: String,
    pub places: usize,
    pub meter: Meter,
    /// Jobs admitted and not yet finished.
    present: AtomicUsize,
    threads: AtomicUsize,
    /// Whether the roster has more threads than it wants.
    surplus: AtomicBool,
    roster: Mutex<Roster>,
    exited: Condvar,

    /// At least the number of threads asleep on `work`. It changes only under `idle`.
    sleepers: AtomicUsize,
    idle: Mutex<()>,
    work: Condvar,

    /// Whether a job was refused since room was last announced.
    refused: AtomicBool,
    on_room: Mutex<Option<Callback>>,
    room: Condvar,

    /// The queue length that rings the alarm.
    alarm_at: AtomicUsize,
    alarm: Mutex<Option<Callback>>,
    warned: AtomicBool,
}

struct Roster {
    wanted: usize,
    /// Threads that have not been told to leave.
    staying: usize,
    /// Whether each thread number is in use.
    numbers: Vec<bool>,
    /// `None` once the pool has closed and drained.
    body: Option<Body>,
}

impl Shared {
    pub fn new(name: String, places: usize, body: Body, on_room: Option<Callback>) -> Self {
        Self {
            name,
            places,
            meter: Meter::new(),
            present: AtomicUsize::new(0),
            threads: AtomicUsize::new(0),
            surplus: AtomicBool::new(false),
            roster: Mutex::new(Roster { wanted: 0, staying: 0, numbers: vec![], body: Some(body) }),
            exited: Condvar::new(),
            sleepers: AtomicUsize::new(0),
            idle: Mutex::new(()),
            work: Condvar::new(),
            refused: AtomicBool::new(false),
            on_room: Mutex::new(on_room),
            room: Condvar::new(),
            alarm_at: AtomicUsize::new(DISARMED),
            alarm: Mutex::new(None),
            warned: AtomicBool::new(false),
        }
    }

    pub fn threads(&self) -> usize {
        self.threads.load(SeqCst)
    }

    pub fn queue_len(&self) -> usize {
        (self.present.load(Relaxed) & !CLOSED).saturating_sub(self.threads())
    }

    /// Takes a place for one job.
    pub fn admit(&self) -> Result<(), Refusal> {
        let waiting = self.take_place().or_else(|_| self.take_place_or_flag())?;
        if waiting >= self.alarm_at.load(Relaxed) {
            self.ring();
        }
        Ok(())
    }

    pub fn wait_for_room(&self) -> Result<(), Refusal> {
        let mut guard = self.on_room.lock();
        loop {
            match self.take_place_or_flag() {
                Err(Refusal::Full) => self.room.wait(&mut guard),
                outcome => return outcome.map(drop),
            }
        }
    }

    fn take_place_or_flag(&self) -> Result<usize, Refusal> {
        loop {
            self.refused.store(true, SeqCst);
            let outcome = self.take_place();
            // The flag may have been spent on a place that another sender took.
            if outcome != Err(Refusal::Full) || self.refused.load(SeqCst) {
                return outcome;
            }
        }
    }

    /// Returns how many jobs then wait.
    fn take_place(&self) -> Result<usize, Refusal> {
        let threads = self.threads();
        let capacity = threads.saturating_add(self.places).min(CLOSED - 1);
        match self.present.fetch_update(SeqCst, SeqCst, |n| (n < capacity).then(|| n + 1)) {
            Ok(before) => Ok((before + 1).saturating_sub(threads)),
            Err(present) if present >= CLOSED => Err(Refusal::Closed),
            Err(_) => Err(Refusal::Full),
        }
    }

    /// Gives back a finished job's place.
    pub fn release(&self) {
        let before = self.present.fetch_sub(1, SeqCst);
        self.announce_room();
        if before == CLOSED + 1 {
            self.dismiss_all();
        }
    }

    fn announce_room(&self) {
        if self.refused.load(SeqCst) && self.refused.swap(false, SeqCst) {
            let callback = self.on_room.lock().clone();
            self.room.notify_all();
            if let Some(callback) = callback {
                callback();
            }
        }
    }

    pub fn overflowed(&self) {
        self.meter.overflow();
        self.ring();
    }

    pub fn set_alarm(&self, alarm: Option<Callback>) {
        *self.alarm.lock() = alarm;
    }

    /// Rings the alarm once, when a job overflows or the queue reaches `length`.
    pub fn arm(&self, length: Option<usize>) {
        self.alarm_at.store(length.unwrap_or(DISARMED), Relaxed);
    }

    fn ring(&self) {
        if self.alarm_at.load(Relaxed) != DISARMED
            && self.alarm_at.swap(DISARMED, Relaxed) != DISARMED
            && let Some(alarm) = &*self.alarm.lock()
        {
            alarm();
        }
    }

    /// Parks the calling thread, without spinning, unless there is something for it to do.
    pub fn sleep(&self, no_jobs: impl Fn() -> bool) {
        let mut guard = self.idle.lock();
        self.sleepers.fetch_add(1, SeqCst);
        if no_jobs() && !self.surplus.load(SeqCst) {
            self.work.wait(&mut guard);
        } else {
            self.sleepers.fetch_sub(1, SeqCst);
        }
    }

    pub fn wake_one(&self) {
        if self.sleepers.load(SeqCst) > 0 {
            let guard = self.idle.lock();
            let claimed = self.sleepers.fetch_update(SeqCst, SeqCst, |n| n.checked_sub(1));
            drop(guard);
            if claimed.is_ok() {
                self.work.notify_one();
            }
        }
    }

    fn wake_all(&self) {
        let _guard = self.idle.lock();
        self.sleepers.store(0, SeqCst);
        self.work.notify_all();
    }

    /// Whether the calling thread must leave, because the pool has shrunk.
    pub fn take_leave(&self) -> bool {
        if !self.surplus.load(SeqCst) {
            return false;
        }
        let mut roster = self.roster.lock();
        let leave = roster.staying > roster.wanted;
        roster.staying -= usize::from(leave);
        self.surplus.store(roster.staying > roster.wanted, SeqCst);
        drop(roster);
        if leave {
            // This thread may have been woken for a job.
            self.wake_one();
        }
        leave
    }

    pub fn resize_or_warn(self: &Arc<Self>, threads: usize) {
        let outcome = self.resize(threads);
        let warned = self.warned.swap(outcome.is_err(), Relaxed);
        if let (Err(error), false) = (outcome, warned) {
            let (pool, threads) = (&self.name, self.threads());
            tracing::warn!("pool {pool} stays at {threads} threads: cannot start another: {error}");
        }
    }

    pub fn resize(self: &Arc<Self>, threads: usize) -> io::Result<()> {
        let threads = threads.clamp(1, MAX_THREADS);
        let mut roster = self.roster.lock();
        let Some(body) = roster.body.clone() else { return Ok(()) };
        let mut outcome = Ok(());
        while roster.staying < threads && outcome.is_ok() {
            outcome = self.start_thread(&mut roster, Arc::clone(&body));
        }
        let (before, after) = (roster.wanted, threads.min(roster.staying));
        roster.wanted = after;
        self.threads.store(after, SeqCst);
        self.surplus.store(roster.staying > after, SeqCst);
        drop(roster);
        if before != 0 && before != after {
            self.meter.resized();
            if after < before { self.wake_all() } else { self.announce_room() }
        }
        outcome
    }

    fn start_thread(self: &Arc<Self>, roster: &mut Roster, body: Body) -> io::Result<()> {
        let number = roster.numbers.iter().position(|used| !used).unwrap_or_else(|| {
            roster.numbers.push(false);
            roster.numbers.len() - 1
        });
        let shared = Arc::clone(self);
        thread::Builder::new().name(thread_name(&self.name, number + 1)).spawn(move || {
            let seat = shared.meter.take_seat();
            body(&shared, &seat);
            // What the factory holds must be gone by the time `shutdown` returns.
            drop(body);
            shared.meter.leave_seat(&seat);
            shared.roster.lock().numbers[number] = false;
            shared.exited.notify_all();
        })?;
        roster.numbers[number] = true;
        roster.staying += 1;
        Ok(())
    }

    pub fn close(&self) {
        let before = self.present.fetch_or(CLOSED, SeqCst);
        drop(self.on_room.lock());
        self.room.notify_all();
        if before == 0 {
            self.dismiss_all();
        }
    }

    /// Also drops the caller's closures, which may hold other pools or this one.
    fn dismiss_all(&self) {
        let mut roster = self.roster.lock();
        let body = roster.body.take();
        roster.wanted = 0;
        self.surplus.store(true, SeqCst);
        drop(roster);
        let on_room = self.on_room.lock().take();
        drop((body, on_room));
        self.wake_all();
    }

    pub fn wait_for_exit(&self, deadline: Instant) -> bool {
        let mut roster = self.roster.lock();
        self.exited.wait_while_until(&mut roster, |r| r.numbers.contains(&true), deadline);
        !roster.numbers.contains(&true)
    }
}

fn thread_name(pool: &str, number: usize) -> String {
    let (pool, suffix) = (pool.replace('\0', ""), format!("-{number}"));
    format!("{}{suffix}", &pool[..pool.floor_char_boundary(NAME_BYTES - suffix.len())])
}
