//! What one session is still to be sent, or has not yet acknowledged.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::{Message, Totals};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub(super) number: u64,
    pub qos: u8,
    pub retain: bool,
    pub subscription_ids: Box<[u32]>,
    /// 0 until it is first sent.
    pub packet_id: u16,
    /// Its PUBREC has come, so only its PUBREL is left to send.
    pub is_released: bool,
}

pub(super) type Queued = (Entry, Arc<Message>);

pub(super) const ENTRY_BYTES: usize = 2 * size_of::<Queued>();

#[derive(Default)]
pub(super) struct Queue {
    pub waiting: VecDeque<Queued>,
    /// In the order of their packet identifiers.
    pub in_flight: VecDeque<Queued>,
    /// How many of those the present connection has been sent.
    pub sent: usize,
    /// Each message counts in full here, and in the totals once however many queues have it.
    pub bytes: usize,
    last_packet_id: u16,
}

impl Queue {
    #[inline]
    pub fn push(&mut self, entry: Entry, message: Arc<Message>, totals: &mut Totals) {
        let holders = message.holders.load(Relaxed);
        message.holders.store(holders + 1, Relaxed);
        totals.queued += 1;
        totals.queued_bytes += ENTRY_BYTES + if holders == 0 { message.size() } else { 0 };
        self.bytes += ENTRY_BYTES + message.size();
        if entry.packet_id == 0 {
            self.waiting.push_back((entry, message));
        } else {
            self.last_packet_id = entry.packet_id;
            self.in_flight.push_back((entry, message));
        }
    }

    /// `None` while the oldest in flight has it.
    #[inline]
    pub fn next_packet_id(&self) -> Option<u16> {
        let next = self.last_packet_id % u16::MAX + 1;
        self.in_flight.front().is_none_or(|(oldest, _)| oldest.packet_id != next).then_some(next)
    }

    /// Puts the first that waits in flight.
    #[inline]
    pub fn launch(&mut self, packet_id: u16) {
        if let Some((entry, message)) = self.waiting.pop_front() {
            self.last_packet_id = packet_id;
            self.in_flight.push_back((Entry { packet_id, ..entry }, message));
        }
    }

    /// Packet identifiers rise from the oldest's, and wrap.
    #[inline]
    pub fn find(&self, packet_id: u16) -> Option<usize> {
        let oldest = self.in_flight.front()?.0.packet_id;
        if oldest == packet_id {
            return Some(0);
        }
        let age = |id: u16| id.wrapping_sub(oldest);
        self.in_flight.binary_search_by_key(&age(packet_id), |(entry, _)| age(entry.packet_id)).ok()
    }

    /// Removes one in flight, or with 0 the first that waits.
    #[inline]
    pub fn remove(&mut self, packet_id: u16, totals: &mut Totals) -> Option<Queued> {
        let (entry, message) = if packet_id == 0 {
            self.waiting.pop_front()?
        } else {
            let at = self.find(packet_id)?;
            self.sent -= usize::from(at < self.sent);
            self.in_flight.remove(at)?
        };
        self.bytes -= ENTRY_BYTES + message.size();
        release(&message, totals);
        if self.bytes == 0 {
            self.waiting.shrink_to(16);
            self.in_flight.shrink_to(16);
        }
        Some((entry, message))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Queued> {
        self.in_flight.iter().chain(&self.waiting)
    }

    pub fn discard(self, totals: &mut Totals) {
        self.iter().for_each(|(_, message)| release(message, totals));
    }
}

#[inline]
fn release(message: &Message, totals: &mut Totals) {
    let holders = message.holders.load(Relaxed) - 1;
    message.holders.store(holders, Relaxed);
    totals.queued -= 1;
    totals.queued_bytes -= ENTRY_BYTES + if holders == 0 { message.size() } else { 0 };
}
