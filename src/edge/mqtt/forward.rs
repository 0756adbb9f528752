//! Gives a connection's messages to the broker, each once it is on disk.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::hub::{Hub, Save};
use crate::broker::{Broker, Loss, Publication, SessionId};
use crate::decode::sparkplug;
use crate::edge::intake::Verdict;
use crate::net::mqtt::packet::Publish;
use crate::reading::Nanos;

/// Past this, even a message that needs no answer holds its sender back until it is saved.
const MOST_UNSAVED_BYTES: usize = 4 << 20;
const REBIRTH_EVERY: Nanos = 5_000_000_000;
const MOST_REBIRTH_BYTES: usize = 1 << 20;

/// The messages that wait for the journal, oldest first.
#[derive(Default)]
pub(super) struct Forwarder {
    heads: VecDeque<Head>,
    bytes: Vec<u8>,
    start: usize,
}

struct Head {
    /// Of the topic, the properties and the payload.
    lengths: [u32; 3],
    qos: u8,
    retain: bool,
    expiry: Option<u32>,
    arrival: Nanos,
}

/// The nodes that were lately asked for a rebirth.
#[derive(Default)]
pub(super) struct Rebirths {
    asked: HashSet<String>,
    bytes: usize,
    until: Nanos,
}

/// Whether a message is to be only forwarded, and so is no dead letter though no type takes it.
pub(super) fn is_for_broker(hub: &Hub, topic: &str, retain: bool) -> bool {
    hub.is_broker && (retain || hub.with(|broker| broker.is_wanted(topic.as_bytes())))
}

impl Forwarder {
    #[inline]
    pub fn push(&mut self, topic: &str, publish: &Publish<'_>, arrival: Nanos) {
        self.bytes.extend_from_slice(topic.as_bytes());
        let before = self.bytes.len();
        publish.properties.pass_on(&mut self.bytes);
        let lengths = [topic.len(), self.bytes.len() - before, publish.payload.len()]
            .map(|length| length as u32);
        self.bytes.extend_from_slice(publish.payload);
        self.heads.push_back(Head {
            lengths,
            qos: publish.qos.level(),
            retain: publish.retain,
            expiry: publish.expiry,
            arrival,
        });
    }

    /// Forwards the oldest unless it was refused, and does `also` in the same save. Returns whether
    /// it was routed or retained, and the save that its answer must wait for.
    #[inline]
    pub fn pop(
        &mut self,
        hub: &Hub,
        from: Option<SessionId>,
        verdict: Option<Verdict<'_>>,
        also: impl FnOnce(&mut Broker),
    ) -> (bool, Option<Save>) {
        let Some(Head { lengths, qos, retain, expiry, arrival }) = self.heads.pop_front() else {
            return (false, None);
        };
        let [topic, properties, payload] = lengths.map(|length| {
            self.start += length as usize;
            &self.bytes[self.start - length as usize..self.start]
        });
        let mut outcome = (false, None);
        if !matches!(verdict, Some(Verdict::Refused(_))) {
            let ((is_taken, must_wait), save) = hub.change(|broker| {
                let is_taken = broker.publish(
                    from,
                    Publication { topic, properties, payload, qos, retain, expiry },
                    hub.clock.correct(arrival),
                );
                also(broker);
                if !is_taken && verdict.is_none() {
                    broker.counts.lose(Loss::NoSubscriber);
                }
                (is_taken, qos > 0 || broker.unsaved.bytes > MOST_UNSAVED_BYTES)
            });
            outcome = (is_taken, save.filter(|_| must_wait));
        }
        if matches!(verdict, Some(Verdict::Rejected(rejected)) if sparkplug::lacks_birth(&rejected.cause))
        {
            ask_for_rebirth(hub, &String::from_utf8_lossy(topic));
        }
        if self.start >= self.bytes.len() - self.start {
            self.bytes.drain(..std::mem::take(&mut self.start));
            if self.bytes.is_empty() {
                self.bytes.shrink_to(2048);
                self.heads.shrink_to(32);
            }
        }
        outcome
    }
}

fn ask_for_rebirth(hub: &Hub, data_topic: &str) {
    let (now, mut lately) = (hub.clock.now(), hub.rebirths.lock());
    if !(lately.until - REBIRTH_EVERY..lately.until).contains(&now) {
        *lately = Rebirths { until: now + REBIRTH_EVERY, ..Rebirths::default() };
    }
    let Some((topic, payload)) = sparkplug::rebirth(data_topic, now) else { return };
    if lately.bytes < MOST_REBIRTH_BYTES && lately.asked.insert(topic.clone()) {
        lately.bytes += topic.len() + 48;
        let command =
            Publication { topic: topic.as_bytes(), payload: &payload, ..Publication::default() };
        hub.with(|broker| broker.publish(None, command, now));
    }
}
