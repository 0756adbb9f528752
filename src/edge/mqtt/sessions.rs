//! Which connection holds each client id, and what a lasting session keeps between connections.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The QoS 2 messages that are stored and not yet released. It is all that a session keeps.
pub(super) type Unreleased = HashSet<u16>;
/// A credential's name and a client id, so that no user can take over another's client.
pub(super) type Key = (String, String);

pub(in crate::edge) struct Sessions {
    most_parked: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    live: HashMap<Key, Live>,
    /// Each with the time that it expires.
    parked: HashMap<Key, (Unreleased, Instant)>,
}

struct Live {
    successor: Arc<Successor>,
    bequest: oneshot::Receiver<Unreleased>,
}

/// Tells a connection that another has taken its client id.
#[derive(Default)]
struct Successor {
    arrived: AtomicBool,
    resumes: AtomicBool,
    waker: AtomicWaker,
}

/// A connection's hold on its client id.
pub(super) struct Seat<'a> {
    sessions: &'a Sessions,
    key: Key,
    successor: Arc<Successor>,
    bequest: Option<oneshot::Sender<Unreleased>>,
}

impl Sessions {
    pub fn new(most_parked: usize) -> Self {
        Self { most_parked, table: Mutex::default() }
    }

    /// Takes the id. To resume a session, it waits until the last holder's messages have settled.
    pub(super) async fn take(&self, key: Key, resume: bool) -> (Seat<'_>, Option<Unreleased>) {
        let (successor, (sender, bequest)) = (Arc::<Successor>::default(), oneshot::channel());
        let (earlier, parked) = {
            let mut table = self.table.lock();
            (
                table.live.insert(key.clone(), Live { successor: Arc::clone(&successor), bequest }),
                table.parked.remove(&key),
            )
        };
        let seat = Seat { sessions: self, key, successor, bequest: Some(sender) };
        let mut session = parked
            .filter(|(_, expires)| resume && *expires > Instant::now())
            .map(|(session, _)| session);
        if let Some(Live { successor, bequest }) = earlier {
            successor.resumes.store(resume, SeqCst);
            successor.arrived.store(true, SeqCst);
            successor.waker.wake();
            if resume {
                session = bequest.await.ok();
            }
        }
        (seat, session)
    }
}

impl Seat<'_> {
    /// Ready once the id is taken, with whether the session goes on.
    #[inline]
    pub fn poll_taken(&self, context: &Context<'_>) -> Poll<bool> {
        self.successor.waker.register(context.waker());
        if self.successor.arrived.load(SeqCst) {
            Poll::Ready(self.successor.resumes.load(SeqCst))
        } else {
            Poll::Pending
        }
    }

    /// Gives the session to the successor, or keeps it for `lifetime`.
    pub fn leave(mut self, session: Unreleased, lifetime: Duration) {
        let mut table = self.sessions.table.lock();
        let is_last = self.vacate(&mut table);
        if lifetime.is_zero() {
            return;
        }
        if !is_last {
            self.bequest.take().map(|bequest| bequest.send(session));
            return;
        }
        let now = Instant::now();
        if table.parked.len() >= self.sessions.most_parked {
            // A session with nothing unreleased loses nothing by being forgotten.
            table.parked.retain(|_, (session, expires)| *expires > now && !session.is_empty());
            let mut surplus = table.parked.len().saturating_sub(self.sessions.most_parked * 7 / 8);
            table
                .parked
                .retain(|_, _| surplus.checked_sub(1).inspect(|fewer| surplus = *fewer).is_none());
        }
        table.parked.insert(self.key.clone(), (session, now + lifetime));
    }

    fn vacate(&self, table: &mut Table) -> bool {
        let holds = table
            .live
            .get(&self.key)
            .is_some_and(|live| Arc::ptr_eq(&live.successor, &self.successor));
        holds && table.live.remove(&self.key).is_some()
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.vacate(&mut self.sessions.table.lock());
    }
}
