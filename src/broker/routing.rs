//! Takes a message to the queues of those who subscribe to it and may read it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::queue::ENTRY_BYTES;
use super::session::Session;
use super::{Bounds, Broker, Change, Entry, Loss, Message, Publication, SessionId, tree};
use crate::net::mqtt::filter::{Options, SendRetained, Subscription, unshare};
use crate::net::mqtt::wire::Reason;
use crate::reading::Nanos;

/// Whether a queue of `own` bytes may take a message of `size`, of which `fresh` is in no queue yet.
/// It takes no more than it leaves free, so stalled subscribers always leave room for the others.
#[inline]
fn has_room(bounds: &Bounds, used: usize, own: usize, size: usize, fresh: usize) -> bool {
    (own == 0 || own + size <= bounds.one_queue)
        && used + ENTRY_BYTES + fresh + own <= bounds.all_queues
}

impl Broker {
    /// Returns the QoS that is granted.
    pub fn subscribe(
        &mut self,
        id: SessionId,
        wanted: &Subscription,
        now: Nanos,
    ) -> Result<u8, Reason> {
        let (Subscription { filter, options, retained }, has_room) = (wanted, self.make_room());
        let (session, (group, plain)) =
            (self.sessions.get(&id).ok_or(Reason::NotAuthorized)?, unshare(filter));
        let is_new = !session.subscriptions.contains_key(filter.as_str());
        if !session.readable.allow(plain.as_bytes()) {
            return Err(Reason::NotAuthorized);
        } else if is_new
            && (!has_room || session.bytes + tree::size(filter) > self.bounds.sessions / 8)
        {
            return Err(Reason::QuotaExceeded);
        }
        let mut found = Vec::new();
        if group.is_empty()
            && (*retained == SendRetained::Always || *retained == SendRetained::IfNew && is_new)
        {
            let is_due = |message: &&Arc<Message>| {
                !message.has_expired(now) && session.readable.allow(message.topic())
            };
            found.extend(self.retained.matching(plain).filter(is_due).cloned());
        }
        self.commit(id, Change::Subscription(id, filter.as_str().into(), Some(*options)));
        // They may be more than one queue holds, and come only once.
        let bounds = Bounds { one_queue: usize::MAX, ..self.bounds };
        for message in found {
            let offer =
                Offer { qos: message.qos, size: message.size(), retain: |_: &Options| true, now };
            self.offer(&[(id, *options)], &bounds, offer, &mut None, || message);
        }
        Ok(options.qos)
    }

    /// Returns whether there was such a subscription.
    pub fn unsubscribe(&mut self, id: SessionId, filter: &str) -> bool {
        let has = self
            .sessions
            .get(&id)
            .is_some_and(|session| session.subscriptions.contains_key(filter));
        has.then(|| self.commit(id, Change::Subscription(id, filter.into(), None))).is_some()
    }

    /// Whether anyone subscribes to the topic and may read it.
    pub fn is_wanted(&mut self, topic: &[u8]) -> bool {
        let (mut found, reads) = (false, |(id, _): &(SessionId, Options)| {
            self.sessions.get(id).is_some_and(|session| session.readable.allow(topic))
        });
        self.tree.visit(topic, &mut |group| found = found || group.members.iter().any(reads));
        found
    }

    /// Returns whether it has a subscriber, or is to be retained.
    #[inline]
    pub fn publish(&mut self, from: Option<SessionId>, of: Publication<'_>, now: Nanos) -> bool {
        let (mut message, make) = (None, || Arc::new(Message::new(of, now)));
        if of.retain {
            self.retain(message.insert(make()), now);
        }
        let size = Message::size_with(of.topic.len() + of.properties.len() + of.payload.len());
        let (mut matched, mut shared) = (std::mem::take(&mut self.matched), Vec::new());
        let Self { tree, sessions, bounds, totals, .. } = self;
        let reader =
            |id: &SessionId| sessions.get(id).filter(|session| session.readable.allow(of.topic));
        tree.visit(of.topic, &mut |group| {
            if group.name.is_empty() {
                let takes = |(id, options): &&(SessionId, Options)| {
                    !(options.no_local && from == Some(*id)) && reader(id).is_some()
                };
                return matched.extend(group.members.iter().filter(takes));
            }
            // The next in turn that is connected and has room, or failing that the best.
            let (count, mut best) = (group.members.len(), None);
            for at in (1..=count).map(|step| (group.turn + step) % count) {
                let Some(session) = reader(&group.members[at].0) else { continue };
                let rank = (
                    has_room(bounds, totals.queued_bytes, session.queue.bytes, size, size),
                    session.bell.is_some(),
                );
                best = best.filter(|(better, _)| *better >= rank).or(Some((rank, at)));
                if rank == (true, true) {
                    break;
                }
            }
            if let Some((_, at)) = best {
                group.turn = at;
                shared.push(group.members[at]);
            }
        });
        matched.sort_unstable_by_key(|(id, _)| *id);
        let (bounds, is_routed) = (self.bounds, !matched.is_empty() || !shared.is_empty());
        for own in matched.chunk_by(|a, b| a.0 == b.0).chain(shared.chunks(1)) {
            let retain = |options: &Options| of.retain && options.retain_as_published;
            self.offer(own, &bounds, Offer { qos: of.qos, size, retain, now }, &mut message, make);
        }
        matched.clear();
        self.matched = matched;
        is_routed || of.retain
    }

    fn retain(&mut self, message: &Arc<Message>, now: Nanos) {
        if !message.payload().is_empty() {
            if self.retained.has_room(message, self.bounds.retained, now) {
                self.unsaved.push_with(message, Change::Retain);
                return self.retained.insert(Arc::clone(message));
            }
            // The old one goes all the same, or it would pass for the latest.
            self.counts.lose(Loss::RetainedFull);
        }
        if self.retained.remove(message.topic()) {
            self.unsaved.push(Change::Unretain(message.topic().into()));
        }
    }

    /// Queues one copy for all of a session's subscriptions that matched.
    #[inline]
    fn offer(
        &mut self,
        own: &[(SessionId, Options)],
        bounds: &Bounds,
        offer: Offer<impl Fn(&Options) -> bool>,
        message: &mut Option<Arc<Message>>,
        make: impl FnOnce() -> Arc<Message>,
    ) {
        let (id, options) = (own[0].0, || own.iter().map(|(_, options)| options));
        let qos = options().map(|options| options.qos).max().unwrap_or(0).min(offer.qos);
        let Some(session) =
            self.sessions.get_mut(&id).filter(|session| qos > 0 || session.bell.is_some())
        else {
            return;
        };
        let is_queued = message.as_ref().is_some_and(|message| message.holders.load(Relaxed) > 0);
        if !has_room(
            bounds,
            self.totals.queued_bytes,
            session.queue.bytes,
            offer.size,
            if is_queued { 0 } else { offer.size },
        ) {
            self.counts.overrun = Some(id);
            self.counts.lose(Loss::QueueFull);
            return self.drop_expired(id, offer.now);
        }
        self.last_number += 1;
        let entry = Entry {
            number: self.last_number,
            qos,
            retain: options().any(offer.retain),
            subscription_ids: options().filter_map(|options| options.identifier).collect(),
            packet_id: 0,
            is_released: false,
        };
        let message = message.get_or_insert_with(make);
        if qos > 0 && session.lasts() {
            self.unsaved.push_with(message, Change::Queue(id, entry.clone()));
        }
        session.queue.push(entry, Arc::clone(message), &mut self.totals);
        session.bell.iter().for_each(|bell| bell.ring());
    }

    /// Frees the room that expired messages hold at the front of a queue.
    fn drop_expired(&mut self, id: SessionId, now: Nanos) {
        let is_stale = |session: &Session| {
            session.queue.waiting.front().is_some_and(|(_, message)| message.has_expired(now))
        };
        while self.sessions.get(&id).is_some_and(is_stale) {
            self.skip(id, 0, Loss::Expired);
        }
    }
}

struct Offer<F> {
    qos: u8,
    size: usize,
    /// Whether a subscription has it marked as retained.
    retain: F,
    now: Nanos,
}
