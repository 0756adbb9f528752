//! Gathers one thread's messages into jobs, and tells each sender what became of its own.
//!
//! A job's task runs after every task that was ready when the job opened. So one job holds what
//! a whole turn of the event loop read for a type, at no cost in delay: one message when the
//! daemon is quiet, and hundreds when it is busy.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::sync::oneshot;

use super::budget::{Account, JobClaim};
use super::mqtt::Save;
use super::routes::Routes;
use super::{Linger, Shared};
use crate::broker::Stamp;
use crate::pipeline::{Capacity, Job, JobResult, Message, Messages, Refusal, Rejected};
use crate::pool::Stopwatch;
use crate::reading::{Envelope, Framing, Identity, Nanos, Sender, Via, time};
use crate::store::journal::Position;

const MOST_JOB_BYTES: usize = 256 << 10;
pub(super) const READ_BYTES: usize = 64 << 10;

/// How long a sender may be kept waiting for room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    /// UDP cannot be held back.
    None,
    /// An HTTP client that will try again.
    Request,
    /// An HTTP client that will not.
    Webhook,
    /// A connection, which is simply not read.
    Stream,
    /// The same, for messages that first wait until their stamps are on disk.
    Stamped,
}

const PATIENCES: usize = 5;

pub(super) struct Intake {
    pub shared: Arc<Shared>,
    /// Every connection of the thread reads into this, so an idle one holds no buffer.
    pub scratch: RefCell<Box<[u8]>>,
    /// For each type and patience, the open job and the size of the last.
    slots: RefCell<Vec<(Weak<Receipt>, Capacity)>>,
    /// The thread's own copy, and which change it dates from.
    routes: RefCell<(Rc<Routes>, u64)>,
    next_arrival: Cell<Nanos>,
    /// Times the thread. Its job is one read or request, and it counts messages.
    pub reads: Arc<Stopwatch>,
}

/// One job, from its first message until the last sender has been answered.
struct Receipt {
    _linger: Linger,
    open: RefCell<Option<(Messages, JobClaim)>>,
    most_messages: usize,
    after: Cell<Option<Save>>,
    held: Cell<bool>,
    account: Account,
    outcome: OnceCell<JobResult>,
    /// Whether its rejected messages have reached the dead letters.
    kept: OnceCell<bool>,
    wakers: RefCell<Vec<Waker>>,
}

impl Intake {
    pub fn new(shared: Arc<Shared>, reads: Arc<Stopwatch>) -> Rc<Self> {
        let rerouted = shared.rerouted.load(SeqCst);
        let routes = (Rc::new(shared.routes.read().clone()), rerouted).into();
        Rc::new(Self {
            routes,
            shared,
            scratch: RefCell::new(vec![0; READ_BYTES].into()),
            slots: RefCell::default(),
            next_arrival: Cell::new(0),
            reads,
        })
    }

    #[inline]
    pub fn routes(&self) -> Rc<Routes> {
        let (mut own, rerouted) = (self.routes.borrow_mut(), self.rerouted());
        if own.1 != rerouted {
            *own = (Rc::new(self.shared.routes.read().clone()), rerouted);
        }
        Rc::clone(&own.0)
    }

    /// Rises when a type that was looked up must be looked up again.
    #[inline]
    pub fn rerouted(&self) -> u64 {
        self.shared.rerouted.load(SeqCst)
    }

    /// Reads the clock for the messages of one read.
    pub fn tick(&self) {
        let now = time::now();
        // Follow a clock that was set back.
        if !(now..now.saturating_add(1_000_000_000)).contains(&self.next_arrival.get()) {
            self.next_arrival.set(now);
        }
    }

    /// A message that arrived at the last tick. It gets a nanosecond for each of its bytes, so
    /// that no two readings of one thread share an arrival time.
    #[inline]
    pub fn message<'a>(
        &self,
        via: Via,
        address: &'a str,
        payload: &'a [u8],
        sender: &'a Arc<Sender>,
    ) -> Message<'a> {
        let arrival = self.next_arrival.get();
        self.next_arrival.set(arrival.saturating_add(payload.len() as i64 + 1));
        Message {
            envelope: Envelope { via, arrival, framing: Framing::default() },
            address,
            payload,
            sender: Some(sender),
        }
    }

    pub fn longest_wait(&self, patience: Patience) -> Duration {
        let limits = &self.shared.config.limits;
        match patience {
            Patience::None => Duration::ZERO,
            Patience::Request => limits.room_timeout,
            Patience::Webhook => limits.webhook_timeout,
            Patience::Stream | Patience::Stamped => limits.slow_timeout,
        }
    }

    /// Submits a message whose readings get the identity in `stamp`, once the hub has saved that.
    pub fn submit_stamped(
        self: &Rc<Self>,
        type_index: Option<usize>,
        mut message: Message<'_>,
        stamp: Stamp,
        save: Save,
    ) -> Ticket {
        message.envelope.arrival = stamp.arrival;
        let ticket = self.submit(type_index, Patience::Stamped, message);
        if let Some((messages, _)) = &mut *ticket.receipt.open.borrow_mut() {
            messages.identify_last(Identity { origin: stamp.origin, first: stamp.first });
        }
        ticket.receipt.after.set(Some(save));
        ticket
    }

    #[inline]
    pub fn submit(
        self: &Rc<Self>,
        type_index: Option<usize>,
        patience: Patience,
        message: Message<'_>,
    ) -> Ticket {
        let slot = type_index.map_or(0, |index| index + 1) * PATIENCES + patience as usize;
        let fits = |receipt: &Receipt, messages: &Messages| {
            messages.count() < receipt.most_messages
                && messages.bytes() + message.payload.len() <= MOST_JOB_BYTES
                // A topic is kept once here, and then in each reading.
                && messages.count() * message.address.len() <= 4 * MOST_JOB_BYTES
        };
        let current = self.slots.borrow().get(slot).and_then(|(open, _)| open.upgrade());
        // What gzip inflates to is unknown, so it ends its job.
        let current = current.filter(|receipt| {
            receipt.open.borrow().as_ref().is_some_and(|(messages, _)| fits(receipt, messages))
        });
        let receipt = current.unwrap_or_else(|| self.open(slot, type_index, patience));
        if message.envelope.framing.gzip {
            self.slots.borrow_mut()[slot].0 = Weak::new();
        }
        let mut index = 0;
        if let Some((messages, claim)) = &mut *receipt.open.borrow_mut() {
            index = messages.count() as u32;
            messages.push(message);
            claim.cover(messages.bytes());
        }
        Ticket { receipt, index, watched: false }
    }

    fn open(
        self: &Rc<Self>,
        slot: usize,
        type_index: Option<usize>,
        patience: Patience,
    ) -> Rc<Receipt> {
        let slots = &mut *self.slots.borrow_mut();
        slots.resize(slots.len().max(slot + 1), Default::default());
        let (current, capacity) = &mut slots[slot];
        let largest = self.shared.config.limits.message_size.bytes();
        let is_overrun = self.shared.budget.is_overrun(type_index, largest);
        let receipt = Rc::new(Receipt {
            _linger: self.shared.linger(),
            open: RefCell::new(Some((
                Messages::like(std::mem::take(capacity)),
                self.shared.budget.for_job(type_index),
            ))),
            most_messages: self
                .routes()
                .lane(type_index)
                .map_or(u32::MAX, |lane| lane.of.batch.max_readings)
                as usize,
            after: Cell::new(None),
            held: Cell::new(false),
            account: type_index,
            outcome: OnceCell::new(),
            kept: OnceCell::new(),
            wakers: RefCell::default(),
        });
        *current = Rc::downgrade(&receipt);
        let (intake, job) = (Rc::clone(self), Rc::clone(&receipt));
        tokio::task::spawn_local(async move {
            let Some((messages, claim)) = job.open.take() else { return };
            intake.slots.borrow_mut()[slot].1 = messages.capacity();
            let count = messages.count() as u64;
            let mut outcome = match job.after.get() {
                Some(save) if !intake.shared.hub.saved(save).await => Err(Refusal::Failed),
                _ => intake.send(messages, type_index, patience, &job.held, is_overrun).await,
            };
            if let (Err(_), Some(lane)) = (&outcome, intake.routes().lane(type_index)) {
                lane.refused.inc_by(count);
            }
            drop(claim);
            let news = outcome.as_mut().ok().and_then(|stored| stored.kept.take());
            job.outcome.get_or_init(|| outcome);
            let kept = match news {
                Some(news) => {
                    // The good messages do not wait for the dead letters.
                    job.wakers.borrow().iter().for_each(Waker::wake_by_ref);
                    news.await.is_ok()
                }
                None => true,
            };
            job.kept.get_or_init(|| kept);
            job.wakers.take().into_iter().for_each(Waker::wake);
        });
        receipt
    }

    async fn send(
        &self,
        messages: Messages,
        type_index: Option<usize>,
        patience: Patience,
        held: &Cell<bool>,
        is_overrun: bool,
    ) -> JobResult {
        let routes = self.routes();
        let admission = routes
            .lane(type_index)
            .map_or(&self.shared.pipeline.unmatched, |lane| &lane.path.admission);
        if is_overrun {
            return Err(admission.lack_of_room().map_or(Refusal::Busy, Refusal::NoRoom));
        }
        let (reply, outcome) = oneshot::channel();
        if let Some(job) = admission.offer(Job { messages, reply }) {
            held.set(true);
            job.enter(self.longest_wait(patience)).await?;
            held.set(false);
        }
        outcome.await.unwrap_or(Err(Refusal::Failed))
    }
}

/// One message's claim on its job's outcome. It belongs to one task.
pub(super) struct Ticket {
    receipt: Rc<Receipt>,
    index: u32,
    watched: bool,
}

/// What became of one message.
#[derive(Debug, Clone, Copy)]
pub(super) enum Verdict<'a> {
    /// It is in the journal.
    Stored,
    /// It is on disk too, but some or all of it is in the dead letters.
    Rejected(&'a Rejected),
    Refused(&'a Refusal),
}

impl Ticket {
    pub fn account(&self) -> Account {
        self.receipt.account
    }

    /// Whether the message still waits for room, so that its sender should be held back.
    pub fn is_held(&self) -> bool {
        self.receipt.held.get()
    }

    #[inline]
    pub fn poll(&mut self, context: &Context<'_>) -> Poll<()> {
        if self.receipt.kept.get().is_some() || matches!(self.verdict(), Verdict::Stored) {
            return Poll::Ready(());
        }
        if !std::mem::replace(&mut self.watched, true) {
            self.receipt.wakers.borrow_mut().push(context.waker().clone());
        }
        Poll::Pending
    }

    pub async fn settled(&mut self) -> Verdict<'_> {
        std::future::poll_fn(|context| self.poll(context)).await;
        self.verdict()
    }

    /// Its good readings are in the journal before this position, once it has settled.
    pub fn end(&self) -> Option<Position> {
        Some(self.receipt.outcome.get()?.as_ref().ok()?.end)
    }

    /// A ticket that has not settled counts as refused.
    #[inline]
    pub fn verdict(&self) -> Verdict<'_> {
        match self.receipt.outcome.get() {
            None => Verdict::Refused(&Refusal::Closing),
            Some(Err(refusal)) => Verdict::Refused(refusal),
            Some(Ok(stored)) => {
                match stored.rejected.binary_search_by_key(&(self.index as usize), |one| one.index)
                {
                    Err(_) => Verdict::Stored,
                    Ok(at) if self.receipt.kept.get() == Some(&true) => {
                        Verdict::Rejected(&stored.rejected[at])
                    }
                    Ok(_) => Verdict::Refused(&Refusal::Failed),
                }
            }
        }
    }
}
