//! Every change to what lasts. They are stored as postcard encodes them, so a variant or a field that
//! changes here, or in what they hold, needs a new version of the sessions' file.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::session::{RECEIPT_BYTES, Session};
use super::{Broker, ClientKey, Entry, Message, Receipt, SessionId, Will, tree};
use crate::net::mqtt::filter::Options;
use crate::reading::Nanos;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Change {
    /// Starts a session if need be, and sets its expiry and when its client left.
    Life(SessionId, Arc<ClientKey>, u32, Option<Nanos>),
    End(SessionId),
    Will(SessionId, Option<Arc<Will>>),
    Subscription(SessionId, Box<str>, Option<Options>),
    Receipt(SessionId, u16, Option<Receipt>),
    /// What the next `Retain` and `Queue` changes refer to.
    Message(Arc<Message>),
    Retain,
    Unretain(Box<[u8]>),
    Queue(SessionId, Entry),
    /// The first that waits has been given this packet identifier.
    Sent(SessionId, u16),
    Released(SessionId, u16),
    /// One in flight is done with, or with 0 the first that waits.
    Done(SessionId, u16),
}

/// The changes that have yet to be saved.
#[derive(Debug, Default)]
pub struct Unsaved {
    pub changes: Vec<Change>,
    /// About how much memory they hold on to.
    pub bytes: usize,
    last: Option<Arc<Message>>,
}

impl Unsaved {
    #[inline]
    pub(super) fn push(&mut self, change: Change) {
        self.bytes += size_of::<Change>();
        self.changes.push(change);
    }

    /// A message that goes to many sessions is saved once.
    #[inline]
    pub(super) fn push_with(&mut self, message: &Arc<Message>, change: Change) {
        if self.last.as_ref().is_none_or(|last| !Arc::ptr_eq(last, message)) {
            self.bytes += message.size();
            self.last = Some(Arc::clone(message));
            self.push(Change::Message(Arc::clone(message)));
        }
        self.push(change);
    }
}

impl Broker {
    /// Applies a change to a session, and has it saved if that session lasts.
    #[inline]
    pub(super) fn commit(&mut self, id: SessionId, change: Change) {
        if self.sessions.get(&id).is_some_and(Session::lasts) {
            self.unsaved.push(change.clone());
        }
        self.apply(change);
    }

    pub fn apply(&mut self, change: Change) {
        let Self { sessions, totals, current, .. } = self;
        match change {
            Change::Life(id, key, expiry, left) => {
                self.last_number = self.last_number.max(id.0);
                sessions.entry(id).or_insert_with(|| {
                    self.by_key.insert(Arc::clone(&key), id);
                    let session = Session::new(key);
                    totals.session_bytes += session.bytes;
                    session
                });
                self.edit(id, |session| (session.expiry, session.left) = (expiry, left));
            }
            Change::End(id) => {
                self.edit(id, |session| (session.left, session.bytes) = (None, 0));
                let Some(session) = self.sessions.remove(&id) else { return };
                self.by_key.remove(&session.key);
                session.subscriptions.keys().for_each(|filter| self.tree.set(filter, id, None));
                self.totals.subscriptions -= session.subscriptions.len();
                session.queue.discard(&mut self.totals);
            }
            Change::Will(id, will) => self.edit(id, |session| {
                session.bytes += will.as_ref().map_or(0, |will| will.size());
                session.bytes -=
                    std::mem::replace(&mut session.will, will).map_or(0, |old| old.size());
            }),
            Change::Subscription(id, filter, options) => {
                let Some(session) = sessions.get(&id) else { return };
                let [had, has] = [session.subscriptions.contains_key(&filter), options.is_some()]
                    .map(usize::from);
                totals.subscriptions = totals.subscriptions + has - had;
                self.tree.set(&filter, id, options);
                self.edit(id, |session| {
                    session.bytes =
                        session.bytes + has * tree::size(&filter) - had * tree::size(&filter);
                    session.subscriptions.remove(&filter);
                    session.subscriptions.extend(options.map(|options| (filter, options)));
                });
            }
            Change::Receipt(id, packet_id, receipt) => self.edit(id, |session| {
                session.bytes -= session.receipts.remove(&packet_id).map_or(0, |_| RECEIPT_BYTES);
                session.bytes += receipt.map_or(0, |_| RECEIPT_BYTES);
                session.receipts.extend(receipt.map(|receipt| (packet_id, receipt)));
            }),
            Change::Message(message) => *current = Some(message),
            Change::Retain => {
                current.iter().for_each(|message| self.retained.insert(Arc::clone(message)))
            }
            Change::Unretain(topic) => _ = self.retained.remove(&topic),
            Change::Queue(id, entry) => {
                self.last_number = self.last_number.max(entry.number);
                if let (Some(session), Some(message)) = (sessions.get_mut(&id), current) {
                    session.queue.push(entry, Arc::clone(message), totals);
                }
            }
            Change::Sent(id, packet_id) => sessions
                .get_mut(&id)
                .into_iter()
                .for_each(|session| session.queue.launch(packet_id)),
            Change::Released(id, packet_id) => {
                if let Some(Session { queue, .. }) = sessions.get_mut(&id)
                    && let Some(at) = queue.find(packet_id)
                {
                    queue.in_flight[at].0.is_released = true;
                }
            }
            Change::Done(id, packet_id) => {
                _ = sessions.get_mut(&id).map(|session| session.queue.remove(packet_id, totals))
            }
        }
    }

    /// Keeps the totals and the alarms in step with a session.
    fn edit(&mut self, id: SessionId, edit: impl FnOnce(&mut Session)) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.alarm().map(|at| self.alarms.remove(&(at, id)));
        self.totals.session_bytes -= session.bytes;
        self.absent -= usize::from(session.left.is_some());
        edit(session);
        self.absent += usize::from(session.left.is_some());
        self.totals.session_bytes += session.bytes;
        self.alarms.extend(session.alarm().map(|at| (at, id)));
    }

    /// The fewest changes that make all that lasts. They take the place of every earlier one.
    pub fn snapshot(&self) -> Vec<Change> {
        let (mut all, mut queued) = (Unsaved::default(), Vec::new());
        for (&id, session) in self.sessions.iter().filter(|(_, session)| session.lasts()) {
            all.push(Change::Life(id, Arc::clone(&session.key), session.expiry, session.left));
            let subscriptions = session.subscriptions.iter();
            all.changes.extend(
                subscriptions.map(|(filter, options)| {
                    Change::Subscription(id, filter.clone(), Some(*options))
                }),
            );
            all.changes.extend(
                session
                    .receipts
                    .iter()
                    .map(|(packet_id, receipt)| Change::Receipt(id, *packet_id, Some(*receipt))),
            );
            all.changes.extend(session.will.clone().map(|will| Change::Will(id, Some(will))));
            queued.extend(
                session.queue.iter().filter(|(entry, _)| entry.qos > 0).map(|queued| (id, queued)),
            );
        }
        // This keeps each queue's order, and brings the entries of one message together.
        queued.sort_by_key(|(_, (entry, _))| entry.number);
        queued.into_iter().for_each(|(id, (entry, message))| {
            all.push_with(message, Change::Queue(id, entry.clone()))
        });
        self.retained.all().for_each(|message| all.push_with(message, Change::Retain));
        all.changes
    }
}
