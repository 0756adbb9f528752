//! Writes a session's queue to its connection, no faster than the client reads.

use std::sync::Arc;

use super::hub::{Hub, Save};
use crate::broker::{Entry, Message, Outgoing, SessionId};
use crate::net::mqtt::encode::{Delivery, PUBREL, Style};
use crate::net::mqtt::properties::Properties;
use crate::net::mqtt::wire::Reason;
use crate::reading::Nanos;

/// Well under what stops a connection from being read, so its acknowledgements are always heard.
const ENOUGH_BYTES: usize = 48 << 10;
/// One subscriber must keep up with the windows of all publishers.
const MOST_IN_FLIGHT: u16 = 8192;

pub(super) struct Outbox {
    style: Style,
    window: usize,
    packet_bytes: usize,
    pub has_more: bool,
    /// A large message goes out in pieces, so that a thousand subscribers need no thousand copies.
    /// With it is how much of its payload has gone.
    unfinished: Option<(Arc<Message>, usize)>,
    /// The answers that must follow it.
    deferred: Vec<u8>,
}

#[inline]
fn describe<'a>(entry: &'a Entry, message: &'a Message, resent: bool, now: Nanos) -> Delivery<'a> {
    Delivery {
        topic: message.topic(),
        qos: entry.qos,
        packet_id: entry.packet_id,
        retain: entry.retain,
        resent,
        properties: message.properties(),
        expiry: message.expiry(now),
        subscription_ids: &entry.subscription_ids,
        payload_bytes: message.payload().len(),
    }
}

impl Outbox {
    pub fn new(style: Style, asked: &Properties) -> Self {
        Self {
            style,
            window: asked.receive_maximum.unwrap_or(u16::MAX).min(MOST_IN_FLIGHT).into(),
            packet_bytes: asked.maximum_packet_size.unwrap_or(u32::MAX) as usize,
            has_more: false,
            unfinished: None,
            deferred: Vec::new(),
        }
    }

    /// Where any other packet is to be written.
    #[inline]
    pub fn answers<'a>(&'a mut self, out: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        if self.is_midway() { &mut self.deferred } else { out }
    }

    #[inline]
    pub fn is_midway(&self) -> bool {
        self.unfinished.is_some()
    }

    /// The client sends on and reads nothing.
    pub fn is_clogged(&self) -> bool {
        self.deferred.len() > ENOUGH_BYTES
    }

    /// Returns whether it wrote anything, and the save that this must wait for: a QoS 2 message
    /// must keep its identifier through a crash.
    pub fn fill(
        &mut self,
        hub: &Hub,
        session: SessionId,
        out: &mut Vec<u8>,
    ) -> (bool, Option<Save>) {
        let before = out.len();
        if let Some((message, sent)) = self.unfinished.take() {
            self.write_payload(message, sent, out);
        }
        if self.is_midway() || out.len() >= ENOUGH_BYTES {
            return (out.len() > before, None);
        }
        let (now, style, most, mut must_wait) =
            (hub.clock.now(), self.style, self.packet_bytes, false);
        let fits = |entry: &Entry, message: &Message| {
            style.delivery_bytes(&describe(entry, message, false, now)) <= most
        };
        let ((), save) = hub.change(|broker| {
            while out.len() < ENOUGH_BYTES && !self.is_midway() {
                let Some(Outgoing { entry, message, resent }) =
                    broker.next(session, self.window, now, fits)
                else {
                    self.has_more = false;
                    return;
                };
                must_wait |= entry.qos == 2;
                if entry.is_released {
                    style.acknowledge(out, PUBREL, entry.packet_id, Reason::Success, "");
                } else {
                    style.deliver(out, &describe(&entry, &message, resent, now));
                    self.write_payload(message, 0, out);
                }
            }
        });
        (out.len() > before, save.filter(|_| must_wait))
    }

    #[inline]
    fn write_payload(&mut self, message: Arc<Message>, from: usize, out: &mut Vec<u8>) {
        let (payload, room) = (message.payload(), (ENOUGH_BYTES + 4096).saturating_sub(out.len()));
        let to = payload.len().min(from + room);
        out.extend_from_slice(&payload[from..to]);
        if to < payload.len() {
            self.unfinished = Some((message, to));
        } else if !self.deferred.is_empty() {
            out.extend(std::mem::take(&mut self.deferred));
        }
    }
}
