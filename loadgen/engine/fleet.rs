//! All the connections: opening them, finding one with room, and replacing those that break.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::{Duration, Instant};

use mio::Events;
use tandemd::net::backoff::Backoff;

use super::connection::{Connection, Ended, Window};
use super::tally::{Due, Tally};
use crate::clock::{Nanos, Reactor, nanos};
use crate::wire::Wire;

/// Few enough for a small listen queue, where a dropped SYN would cost a second.
const MOST_OPENING: usize = 96;
/// Bytes that wait for a socket: on one connection, and on all.
const OWN_UNSENT: usize = 256 << 10;
const ALL_UNSENT: usize = 128 << 20;
const LONGEST_RETRY: Duration = Duration::from_millis(500);

struct Slot {
    type_index: usize,
    connection: Option<Connection>,
    backoff: Backoff,
    /// Whether it is in `Fleet::open` or `Fleet::unflushed`.
    listed: bool,
    unflushed: bool,
}

pub struct Fleet {
    wire: Wire,
    window: Window,
    slots: Vec<Slot>,
    /// For each type, the slots that may have room, in the order of their turns.
    open: Vec<VecDeque<usize>>,
    unflushed: Vec<usize>,
    /// Empty slots, and when each may connect.
    waiting: BinaryHeap<Reverse<(Nanos, usize)>>,
    opening: usize,
    buffer: Vec<u8>,
}

impl Fleet {
    /// `connections` has a count for each type.
    pub fn new(wire: Wire, connections: &[usize], unanswered: usize) -> Self {
        let types = connections.iter().enumerate().flat_map(|(index, &count)| vec![index; count]);
        let slot = |type_index| Slot {
            type_index,
            connection: None,
            backoff: Backoff::up_to(LONGEST_RETRY),
            listed: false,
            unflushed: false,
        };
        let slots: Vec<Slot> = types.map(slot).collect();
        Self {
            wire,
            window: Window { unanswered, unsent_bytes: (ALL_UNSENT / slots.len()).min(OWN_UNSENT) },
            open: vec![VecDeque::new(); connections.len()],
            unflushed: Vec::new(),
            waiting: (0..slots.len()).map(|index| Reverse((0, index))).collect(),
            slots,
            opening: 0,
            buffer: vec![0; 64 << 10],
        }
    }

    /// The connections that are not ready.
    pub fn missing(&self) -> usize {
        self.waiting.len() + self.opening
    }

    /// When `connect` next has something to do.
    pub fn next_connect(&self) -> Nanos {
        let next = self.waiting.peek().filter(|_| self.opening < MOST_OPENING);
        next.map_or(Nanos::MAX, |Reverse((at, _))| *at)
    }

    pub fn connect(&mut self, reactor: &Reactor, tally: &mut Tally, now: Nanos) {
        while self.next_connect() <= now
            && let Some(Reverse((_, index))) = self.waiting.pop()
        {
            let slot = &mut self.slots[index];
            match Connection::open(&self.wire, reactor.registry(), index, slot.type_index) {
                Ok(connection) => {
                    slot.connection = Some(connection);
                    self.opening += 1;
                }
                Err(error) => self.settle(index, Err(error.into()), tally, now),
            }
        }
    }

    /// Handles each event, and calls `then` with the type whose connection it was.
    pub fn on_events(
        &mut self,
        events: &Events,
        reactor: &Reactor,
        tally: &mut Tally,
        mut then: impl FnMut(&mut Self, &mut Tally, usize),
    ) {
        for event in events {
            let index = event.token().0;
            let Some(slot) = self.slots.get_mut(index) else { continue };
            let Some(connection) = &mut slot.connection else { continue };
            let (was_ready, type_index, now) =
                (connection.is_ready(), slot.type_index, reactor.now());
            let outcome = connection.on_event(event, &mut self.buffer, &self.wire, tally, now);
            if !was_ready && connection.is_ready() {
                self.opening -= 1;
                slot.backoff = Backoff::up_to(LONGEST_RETRY);
            }
            self.settle(index, outcome, tally, now);
            then(self, tally, type_index);
        }
    }

    pub fn has_room(&self, type_index: usize) -> bool {
        !self.open[type_index].is_empty()
    }

    /// Sends messages from `next` until it or the room runs out. Connections take turns of up to
    /// `turn` messages, and each is written to once.
    pub fn send(
        &mut self,
        type_index: usize,
        turn: usize,
        mut next: impl FnMut() -> Option<Due>,
        reactor: &Reactor,
        tally: &mut Tally,
    ) {
        let open = &mut self.open[type_index];
        'turns: while let Some(&index) = open.front() {
            let slot = &mut self.slots[index];
            let mut taken = 0;
            while let Some(connection) = &mut slot.connection
                && connection.has_room(self.window)
                && taken < turn
            {
                let Some(message) = next() else {
                    open.rotate_left(usize::from(taken > 0));
                    break 'turns;
                };
                connection.push(&self.wire, message);
                tally.sent(type_index);
                taken += 1;
                if !std::mem::replace(&mut slot.unflushed, true) {
                    self.unflushed.push(index);
                }
            }
            open.pop_front();
            slot.listed = slot.connection.as_ref().is_some_and(|c| c.has_room(self.window));
            if slot.listed {
                open.push_back(index);
            }
        }
        for position in 0..self.unflushed.len() {
            let index = self.unflushed[position];
            let slot = &mut self.slots[index];
            slot.unflushed = false;
            if let Some(connection) = &mut slot.connection {
                let now = reactor.now();
                let outcome = connection.flush(&self.wire, tally, now);
                self.settle(index, outcome, tally, now);
            }
        }
        self.unflushed.clear();
    }

    /// Lists a slot that has room, or empties one whose connection has ended.
    fn settle(&mut self, index: usize, outcome: Result<(), Ended>, tally: &mut Tally, now: Nanos) {
        let slot = &mut self.slots[index];
        let Err(ended) = outcome else {
            if !slot.listed && slot.connection.as_ref().is_some_and(|c| c.has_room(self.window)) {
                slot.listed = true;
                self.open[slot.type_index].push_back(index);
            }
            return;
        };
        let connection = slot.connection.take();
        self.opening -= usize::from(connection.as_ref().is_some_and(|c| !c.is_ready()));
        let lost = connection.as_ref().map_or(0, |c| c.in_flight().count());
        tally.lost(slot.type_index, lost as u64, now);
        let wait = match ended {
            Ended::AsAnnounced => Duration::ZERO,
            Ended::Broken(cause) => {
                tally.broken(cause);
                slot.backoff.next_wait()
            }
        };
        self.waiting.push(Reverse((now + nanos(wait), index)));
    }

    /// Closes every connection, and counts what it still had in flight. Where nothing is
    /// acknowledged, the server has until `give_up` to read what was written.
    pub fn close(self, tally: &mut Tally, now: Nanos, give_up: Nanos) {
        let deadline = Instant::now() + Duration::from_nanos(give_up.saturating_sub(now));
        let mut unread = Vec::new();
        for slot in self.slots {
            let Some(connection) = slot.connection else { continue };
            for message in connection.in_flight() {
                tally.unanswered(slot.type_index, message, now);
            }
            unread.extend(connection.close(&self.wire).filter(|_| !self.wire.acknowledges()));
        }
        // Such a protocol promises nothing, so only verification can tell what a failure cost.
        unread.into_iter().for_each(|closing| drop(closing.linger(deadline)));
    }
}
