//! One run: a single thread that connects, sends and counts.
//!
//! In an open loop a message is due at its scheduled time, whether or not a connection has room,
//! and its latency counts from then. A server that stalls therefore cannot hide the stall by
//! slowing the generator down.

mod connection;
mod fleet;
pub mod stream;
pub mod tally;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::bail;
use mio::Events;

use crate::clock::{Nanos, Reactor, nanos, thread_cpu};
use crate::ledger::Ledger;
use crate::load::{Arrival, Load, Pace, Schedule};
use crate::report::{Report, Slice};
use crate::senders::Senders;
use crate::wire::Wire;
use fleet::Fleet;
use tally::{Due, Tally};

/// The least time between wake-ups for the schedule.
const TICK: Nanos = 100_000;
/// Above this rate a connection takes several messages in its turn, to save system calls.
const WRITES_A_SECOND: f64 = 10_000.0;
/// Messages that may wait for a connection, over all types. Further ones count as unsent.
const MOST_HELD: usize = 4 << 20;
/// Answers are read at least this often, even when the schedule has run ahead.
const MOST_IN_A_PASS: usize = 16_384;

/// Sends `load`. It ends early when `stop` is set, and calls `progress` as each slice ends.
pub fn run(
    senders: &Senders,
    load: Load,
    stop: &AtomicBool,
    progress: &mut dyn FnMut(&Slice),
) -> anyhow::Result<(Report, Ledger)> {
    let readings = senders.new_readings()?;
    let wire = Wire::new(senders, &readings)?;
    let (window, copies) = match &load.pace {
        Pace::Open(schedule) => (senders.window, schedule.copies()),
        Pace::Closed(in_flight) => (*in_flight, 1),
    };
    let ledger = Ledger::new(readings, wire.acknowledges(), copies);
    let mut tally = Tally::new(senders.types.len(), load.duration, ledger);
    let mut fleet = Fleet::new(wire, &senders.connections, window);
    let (mut reactor, mut events) = (Reactor::new()?, Events::with_capacity(1024));
    connect_all(senders, &mut fleet, &mut reactor, &mut tally, stop)?;

    let mut source = Source::new(load, senders.types.len());
    let cpu_before = thread_cpu();
    let started = SystemTime::now();
    reactor.restart();
    let now = loop {
        let now = reactor.now();
        tally.close_slices(now, fleet.missing(), progress);
        if stop.load(Ordering::Relaxed) {
            source.end = source.end.min(now);
        }
        fleet.connect(&reactor, &mut tally, now);
        source.admit(&mut tally, now);
        for type_index in 0..senders.types.len() {
            source.send(type_index, &mut fleet, &reactor, &mut tally);
        }
        let give_up = source.end + nanos(senders.timeout);
        if now >= give_up || (source.is_spent(now) && tally.is_settled()) {
            break reactor.now();
        }
        let wake = [source.next_work(&fleet, now), fleet.next_connect(), tally.slice_end()];
        reactor.wait(&mut events, wake.into_iter().fold(give_up, Nanos::min))?;
        fleet.on_events(&events, &reactor, &mut tally, |fleet, tally, type_index| {
            source.send(type_index, fleet, &reactor, tally);
        });
    };
    let cpu = thread_cpu().saturating_sub(cpu_before);

    fleet.close(&mut tally, now, source.end + nanos(senders.timeout));
    for (type_index, held) in source.held.iter().enumerate() {
        held.iter().for_each(|message| tally.unsent(type_index, *message, now));
    }
    let timing = Timing {
        started,
        sending: Duration::from_nanos(source.end),
        whole: Duration::from_nanos(now),
        cpu,
        closed_loop: source.schedule.is_none().then_some(window),
        fell_behind: !source.is_spent(now),
    };
    Ok(tally.finish(senders, &timing))
}

/// How a run went, beside its counts.
pub struct Timing {
    pub started: SystemTime,
    pub sending: Duration,
    pub whole: Duration,
    pub cpu: Duration,
    pub closed_loop: Option<usize>,
    /// Whether the generator gave up with part of the schedule not yet drawn.
    pub fell_behind: bool,
}

/// The clock starts only when all are ready, so that no handshake counts as latency.
fn connect_all(
    senders: &Senders,
    fleet: &mut Fleet,
    reactor: &mut Reactor,
    tally: &mut Tally,
    stop: &AtomicBool,
) -> anyhow::Result<()> {
    let mut events = Events::with_capacity(1024);
    let total = fleet.missing();
    let (mut missing, mut deadline) = (total, nanos(senders.timeout));
    while missing > 0 {
        fleet.connect(reactor, tally, reactor.now());
        if tally.first_break().is_none() {
            reactor.wait(&mut events, deadline)?;
            fleet.on_events(&events, reactor, tally, |_, _, _| {});
        }
        if fleet.missing() < missing {
            (missing, deadline) = (fleet.missing(), reactor.now() + nanos(senders.timeout));
        }
        let cause = match tally.first_break() {
            Some(cause) => cause.to_owned(),
            None if stop.load(Ordering::Relaxed) => "interrupted".into(),
            None if reactor.now() >= deadline => format!("no answer in {:?}", senders.timeout),
            None => continue,
        };
        let made = total - missing;
        let after = if made > 0 { format!(" after {made} connections") } else { String::new() };
        bail!("cannot connect to {}{after}: {cause}", senders.target);
    }
    Ok(())
}

/// Where messages come from.
struct Source {
    /// With its next arrival. A closed loop has none.
    schedule: Option<(Box<Schedule>, Arrival)>,
    /// For each type, the messages that are due and wait for room.
    held: Vec<VecDeque<Due>>,
    /// For each type, how many of those came since it was last served.
    fresh: Vec<usize>,
    turn: usize,
    offered: u64,
    count: u64,
    /// Nothing is due from this time on.
    end: Nanos,
}

impl Source {
    fn new(load: Load, types: usize) -> Self {
        let (schedule, turn) = match load.pace {
            Pace::Open(mut schedule) => {
                let turn = (schedule.peak_rate() / WRITES_A_SECOND).ceil().max(1.0) as usize;
                let first = schedule.next_arrival();
                (Some((schedule, first)), turn)
            }
            Pace::Closed(in_flight) => (None, in_flight),
        };
        Self {
            schedule,
            held: vec![VecDeque::new(); types],
            fresh: vec![0; types],
            turn,
            offered: 0,
            count: load.count,
            end: nanos(load.duration),
        }
    }

    /// Takes from the schedule what has come due.
    fn admit(&mut self, tally: &mut Tally, now: Nanos) {
        let Some((schedule, next)) = &mut self.schedule else { return };
        let most_held = MOST_HELD / self.held.len();
        for _ in 0..MOST_IN_A_PASS {
            if next.due > now || next.due >= self.end || self.offered == self.count {
                break;
            }
            let (type_index, message) =
                (next.type_index, Due { number: next.message, at: next.due });
            tally.offered(type_index, 1, message.at);
            tally.noticed_after(now - message.at);
            if self.held[type_index].len() < most_held {
                self.held[type_index].push_back(message);
                self.fresh[type_index] += 1;
            } else {
                tally.dropped(type_index);
            }
            self.offered += 1;
            if self.offered == self.count {
                self.end = message.at + 1;
            }
            *next = schedule.next_arrival();
        }
    }

    fn send(&mut self, type_index: usize, fleet: &mut Fleet, reactor: &Reactor, tally: &mut Tally) {
        if self.schedule.is_some() {
            let held = &mut self.held[type_index];
            if !held.is_empty() {
                fleet.send(type_index, self.turn, || held.pop_front(), reactor, tally);
                tally.held(std::mem::take(&mut self.fresh[type_index]).min(held.len()));
            }
            return;
        }
        let (now, before) = (reactor.now(), self.offered);
        if now >= self.end {
            return;
        }
        let next = || {
            let number = Some(self.offered).filter(|number| *number < self.count)?;
            self.offered += 1;
            Some(Due { number, at: now })
        };
        fleet.send(type_index, self.turn, next, reactor, tally);
        tally.offered(type_index, self.offered - before, now);
        if self.offered == self.count {
            self.end = now;
        }
    }

    /// Whether every message of the run has been offered.
    fn is_spent(&self, now: Nanos) -> bool {
        let drawn = self.schedule.as_ref().is_none_or(|(_, next)| next.due >= self.end);
        self.offered == self.count || (now >= self.end && drawn)
    }

    /// When there is next something to send, if no answer comes first.
    fn next_work(&self, fleet: &Fleet, now: Nanos) -> Nanos {
        let closed = self.schedule.is_none() && now < self.end;
        let wants = |(index, held): (usize, &VecDeque<Due>)| {
            (closed || !held.is_empty()) && fleet.has_room(index)
        };
        match &self.schedule {
            _ if self.held.iter().enumerate().any(wants) => now,
            _ if self.is_spent(now) => Nanos::MAX,
            Some((_, next)) if next.due <= now => now,
            Some((_, next)) => next.due.max(now + TICK).min(self.end),
            None => self.end,
        }
    }
}
