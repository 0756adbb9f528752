//! A session's life, from its first CONNECT to its expiry.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Context;

use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use serde::{Deserialize, Serialize};

use super::queue::Queue;
use super::{Broker, Change, Loss, SECOND, Will};
use crate::net::mqtt::filter::{Options, Topics};
use crate::reading::Nanos;

pub(super) const RECEIPT_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub(super) u64);

/// Who a client proved to be. What it did not show is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Principal {
    pub credential: String,
    pub user: String,
    /// The name in its certificate.
    pub certificate: String,
    /// It is anonymous, and came by a loopback listener.
    pub is_local: bool,
}

/// Each principal has its own client ids, so none can take over another's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClientKey {
    pub principal: Principal,
    pub id: String,
}

/// The arrival time and the identity that a message's readings get, however often it is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub arrival: Nanos,
    pub origin: u64,
    pub first: u64,
}

/// A QoS 2 message from the client, until its release.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Receipt {
    /// It may or may not have reached the journal.
    Begun(Stamp),
    Stored,
}

/// Tells a connection to look at something, without a lock.
#[derive(Debug, Default)]
pub struct Bell {
    rung: AtomicBool,
    waker: AtomicWaker,
}

impl Bell {
    #[inline]
    pub fn ring(&self) {
        if !self.rung.load(SeqCst) {
            self.rung.store(true, SeqCst);
            self.waker.wake();
        }
    }

    /// Whether it has rung since the last call. The task is woken at the next ring.
    #[inline]
    pub fn has_rung(&self, context: &Context<'_>) -> bool {
        self.waker.register(context.waker());
        self.rung.load(SeqCst) && self.rung.swap(false, SeqCst)
    }
}

#[derive(Default)]
pub(super) struct Session {
    pub key: Arc<ClientKey>,
    /// In seconds. With 0 it ends with its connection, and is never saved.
    pub expiry: u32,
    /// When its client went.
    pub left: Option<Nanos>,
    pub bell: Option<Arc<Bell>>,
    pub readable: Topics,
    pub subscriptions: BTreeMap<Box<str>, Options>,
    pub receipts: HashMap<u16, Receipt>,
    pub will: Option<Arc<Will>>,
    pub queue: Queue,
    /// Of all but the queue.
    pub bytes: usize,
}

impl Session {
    pub fn new(key: Arc<ClientKey>) -> Self {
        let Principal { credential, user, certificate, .. } = &key.principal;
        let names = [credential, user, certificate, &key.id].map(String::len);
        Self { bytes: 2 * size_of::<Self>() + names.iter().sum::<usize>(), key, ..Self::default() }
    }

    #[inline]
    pub fn lasts(&self) -> bool {
        self.expiry > 0
    }

    fn after(&self, seconds: u32) -> Option<Nanos> {
        self.left
            .filter(|_| seconds < u32::MAX)
            .map(|left| left.saturating_add(Nanos::from(seconds) * SECOND))
    }

    /// When its will is due, or with no will when it ends.
    pub fn alarm(&self) -> Option<Nanos> {
        self.after(self.will.as_ref().map_or(self.expiry, |will| will.delay.min(self.expiry)))
    }

    fn has_ended(&self, now: Nanos) -> bool {
        self.after(self.expiry).is_some_and(|end| end <= now)
    }

    fn holds_anything(&self) -> bool {
        self.will.is_some() || self.queue.bytes + self.subscriptions.len() + self.receipts.len() > 0
    }
}

impl Broker {
    /// Starts or resumes a session that has no connection. Says whether it was resumed.
    pub fn connect(
        &mut self,
        key: &Arc<ClientKey>,
        clean_start: bool,
        expiry: u32,
        (readable, bell): (Topics, Arc<Bell>),
        now: Nanos,
    ) -> (SessionId, bool) {
        if let Some((id, _)) = self.find(key).filter(|(_, old)| clean_start || old.has_ended(now)) {
            self.end(id);
        }
        let resumed = self.find(key).map(|(id, _)| id);
        let id = resumed.unwrap_or(SessionId(self.last_number + 1));
        self.cancel_will(id);
        self.set_life(id, key, expiry, None);
        if let Some(session) = self.sessions.get_mut(&id) {
            bell.ring();
            (session.readable, session.bell, session.queue.sent) = (readable, Some(bell), 0);
        }
        self.make_room();
        (id, resumed.is_some())
    }

    /// A will that is given here waits for its delay, and then [`Self::due`] names its client.
    pub fn disconnect(&mut self, id: SessionId, expiry: u32, will: Option<Will>, now: Nanos) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.bell = None;
        if expiry == 0 || !session.lasts() {
            return self.end(id);
        }
        let key = Arc::clone(&session.key);
        self.set_life(id, &key, expiry, Some(now));
        if let Some(will) = will {
            self.commit(id, Change::Will(id, Some(will.into())));
        }
        self.make_room();
    }

    /// The absent clients whose will is due, or whose session has expired.
    pub fn due(&self, now: Nanos) -> impl Iterator<Item = Arc<ClientKey>> {
        let rung = self.alarms.iter().take_while(move |(at, _)| *at <= now);
        rung.filter_map(|(_, id)| Some(Arc::clone(&self.sessions.get(id)?.key)))
    }

    /// The client's will if it is due. A clean start ends the session, which makes it so.
    pub fn due_will(&self, key: &ClientKey, clean_start: bool, now: Nanos) -> Option<Arc<Will>> {
        let (_, session) = self.find(key)?;
        session.will.clone().filter(|_| clean_start || session.alarm().is_some_and(|at| at <= now))
    }

    /// Forgets a will that was due at `now` and has been published, and a session that has expired.
    pub fn expire(&mut self, key: &ClientKey, now: Nanos) {
        match self.find(key) {
            Some((id, session)) if session.has_ended(now) => self.end(id),
            Some((id, session)) if session.alarm().is_some_and(|at| at <= now) => {
                self.cancel_will(id)
            }
            _ => {}
        }
    }

    /// Sets what each session may read, and has each connection look at its credential again.
    pub fn authorize(&mut self, readable: impl Fn(&ClientKey) -> Topics) {
        for session in self.sessions.values_mut() {
            session.readable = readable(&session.key);
            session.bell.iter().for_each(|bell| bell.ring());
        }
    }

    pub fn authorize_one(&mut self, id: SessionId, readable: Topics) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.readable = readable;
        }
    }

    /// Ends a recovery. The clients that were connected count as gone from now.
    pub fn recovered(&mut self, now: Nanos) {
        let connected = self.sessions.iter().filter(|(_, session)| session.left.is_none());
        let changes: Vec<_> = connected
            .map(|(id, own)| Change::Life(*id, Arc::clone(&own.key), own.expiry, Some(now)))
            .collect();
        changes.into_iter().for_each(|change| self.apply(change));
        self.current = None;
    }

    pub fn client(&self, id: SessionId) -> Option<&ClientKey> {
        self.sessions.get(&id).map(|session| &*session.key)
    }

    pub fn receipts(&self, id: SessionId) -> impl Iterator<Item = (u16, Receipt)> {
        self.sessions
            .get(&id)
            .into_iter()
            .flat_map(|session| &session.receipts)
            .map(|(id, receipt)| (*id, *receipt))
    }

    pub fn receipt(&self, id: SessionId, packet_id: u16) -> Option<Receipt> {
        self.sessions.get(&id)?.receipts.get(&packet_id).copied()
    }

    pub fn set_receipt(&mut self, id: SessionId, packet_id: u16, receipt: Option<Receipt>) {
        self.commit(id, Change::Receipt(id, packet_id, receipt));
    }

    /// Whether the sessions are within their bound. If they are not, it first evicts absent ones:
    /// those that hold nothing, and then the longest gone of the principals that have most.
    pub fn make_room(&mut self) -> bool {
        if self.totals.session_bytes <= self.bounds.sessions || self.absent == 0 {
            return self.totals.session_bytes <= self.bounds.sessions;
        }
        let (mut absent, mut shares) = (Vec::new(), HashMap::<&Principal, usize>::default());
        absent.extend(self.sessions.iter().filter(|(_, session)| session.left.is_some()));
        absent.sort_unstable_by_key(|(id, session)| Reverse((session.left, **id)));
        let mut ranked: Vec<_> = (absent.into_iter())
            .map(|(id, session)| {
                let share = shares.entry(&session.key.principal).or_default();
                *share += session.bytes;
                (session.holds_anything(), Reverse(*share), session.left, *id)
            })
            .collect();
        ranked.sort_unstable();
        for (.., id) in ranked {
            // With room to spare, so that this is rare.
            if self.totals.session_bytes > self.bounds.sessions / 8 * 7 {
                self.counts.lose(Loss::SessionEvicted);
                self.end(id);
            }
        }
        self.totals.session_bytes <= self.bounds.sessions
    }

    fn find(&self, key: &ClientKey) -> Option<(SessionId, &Session)> {
        let id = self.by_key.get(key)?;
        Some((*id, self.sessions.get(id)?))
    }

    fn set_life(&mut self, id: SessionId, key: &Arc<ClientKey>, expiry: u32, left: Option<Nanos>) {
        let change = Change::Life(id, Arc::clone(key), expiry, left);
        if expiry > 0 {
            self.unsaved.push(change.clone());
        } else if self.sessions.get(&id).is_some_and(Session::lasts) {
            self.unsaved.push(Change::End(id));
        }
        self.apply(change);
    }

    fn cancel_will(&mut self, id: SessionId) {
        if self.sessions.get(&id).is_some_and(|session| session.will.is_some()) {
            self.commit(id, Change::Will(id, None));
        }
    }

    fn end(&mut self, id: SessionId) {
        let unsent = self.sessions.get(&id).map_or(0, |session| session.queue.waiting.len());
        self.counts.lost[Loss::SessionEnded as usize] += unsent as u64;
        self.commit(id, Change::End(id));
    }
}
