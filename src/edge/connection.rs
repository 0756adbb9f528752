//! Drives a connection whose messages are answered in order: MQTT, a bridge, or lines over TCP.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::budget::{Account, ReadClaim};
use super::deadline::Deadline;
use super::intake::{Intake, Ticket, Verdict};

/// A connection is not read while this much of what it sent is unanswered.
const MOST_PENDING: usize = 8192;
const MOST_PENDING_BYTES: usize = 1 << 20;
const MOST_UNSENT_BYTES: usize = 64 << 10;
/// The messages that one read brings under load, from a client that does not wait for each answer.
/// Common MQTT clients keep this many in flight.
pub(super) const USUAL_WINDOW: u32 = 20;
/// A client that sends more often than this is a gateway, whose reads grow with the load.
const GATEWAY_GAP: Duration = Duration::from_millis(100);
/// What an idle connection may keep of a buffer.
const KEPT_BYTES: usize = 1024;

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}
pub(super) type Stream = Box<dyn Io>;

/// The protocol on a connection.
pub(super) trait Peer {
    /// What to say of a message once it has settled.
    type Reply;
    /// Why the protocol stopped the connection.
    type Stop;

    /// Takes the whole frames from the front of `bytes`. `last` says that no more will come.
    fn receive(
        &mut self,
        bytes: &mut &[u8],
        last: bool,
        window: &mut Window<Self::Reply>,
    ) -> Result<(), Self::Stop>;

    /// The verdict is `None` for a reply that waited only for its turn.
    fn answer(
        &mut self,
        reply: Self::Reply,
        verdict: Option<Verdict<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Self::Stop>;

    /// Called whenever the connection wakes, for events other than the socket's.
    fn attend(&mut self, _: &mut Context<'_>, _out: &mut Vec<u8>) -> Result<(), Self::Stop> {
        Ok(())
    }

    /// Pending while what has been written must wait for the disk. After an error it is never sent.
    fn poll_saved(&mut self, _: &Context<'_>) -> Poll<Result<(), Self::Stop>> {
        Poll::Ready(Ok(()))
    }
}

#[derive(Debug)]
pub(super) enum End<S> {
    Stopped(S),
    /// The other side closed the connection, or it broke.
    Gone,
    Idle,
    Slow,
    /// The daemon is shutting down.
    Closing,
}

/// The replies that a connection is owed, oldest first.
pub(super) struct Window<R> {
    pending: VecDeque<(Option<Ticket>, u32, R)>,
    bytes: usize,
    /// The type of the latest message.
    account: Option<Account>,
}

impl<R> Window<R> {
    #[inline]
    pub fn push(&mut self, ticket: Ticket, bytes: usize, reply: R) {
        self.bytes += bytes;
        self.account = Some(ticket.account());
        self.pending.push_back((Some(ticket), bytes as u32, reply));
    }

    pub fn say(&mut self, reply: R) {
        self.hold(0, reply);
    }

    /// For a reply that keeps `bytes` in memory until its turn.
    pub fn hold(&mut self, bytes: usize, reply: R) {
        self.bytes += bytes;
        self.pending.push_back((None, bytes as u32, reply));
    }

    fn holds_back(&self) -> bool {
        self.pending.len() >= MOST_PENDING
            || self.bytes >= MOST_PENDING_BYTES
            || self
                .pending
                .back()
                .is_some_and(|(ticket, ..)| ticket.as_ref().is_some_and(Ticket::is_held))
    }
}

pub(super) struct Connection {
    intake: Rc<Intake>,
    stream: Stream,
    pub deadline: Deadline,
    /// The start of a frame that is still arriving.
    partial: Vec<u8>,
    claim: ReadClaim,
    pub out: Vec<u8>,
    unflushed: bool,
    /// Whether the client has ever had two messages unanswered.
    pipelines: bool,
    /// When it was last read, and last answered in full.
    read_at: Option<Instant>,
    answered_at: Instant,
}

impl Connection {
    pub fn new(intake: &Rc<Intake>, stream: Stream) -> Self {
        let (limits, budget) = (&intake.shared.config.limits, &intake.shared.budget);
        Self {
            intake: Rc::clone(intake),
            stream,
            deadline: Deadline::new(limits.idle_timeout, limits.slow_timeout),
            partial: Vec::new(),
            claim: budget.for_reader(),
            out: Vec::new(),
            unflushed: false,
            pipelines: false,
            read_at: None,
            answered_at: Instant::now(),
        }
    }

    /// Runs until there is a reason to end, and every message read by then has been answered.
    pub async fn run<P: Peer>(&mut self, peer: &mut P) -> End<P::Stop> {
        let mut window = Window { pending: VecDeque::new(), bytes: 0, account: self.claim.account };
        // An earlier peer may have left whole frames behind.
        let mut end = self.deliver(peer, &[], false, &mut window).err();
        std::future::poll_fn(|context| {
            loop {
                // Nothing is added to output that waits for the disk, or it could wait for ever.
                let mut is_saved = self.send(peer, &mut end, context);
                if is_saved {
                    if let Err(stop) = self.settle(peer, &mut window, context) {
                        end.get_or_insert(End::Stopped(stop));
                    }
                    if end.is_none() {
                        end = peer.attend(context, &mut self.out).err().map(End::Stopped);
                    }
                    is_saved = self.send(peer, &mut end, context);
                }
                if self.intake.shared.is_closing() {
                    end.get_or_insert(End::Closing);
                }
                if end.is_some() {
                    return end
                        .take_if(|_| is_saved && window.pending.is_empty())
                        .map_or(Poll::Pending, Poll::Ready);
                }
                if !window.holds_back()
                    && self.out.len() < MOST_UNSENT_BYTES
                    && let Poll::Ready(read) = self.poll_read(peer, &mut window, context)
                {
                    end = read.err();
                    continue;
                }
                ready!(self.deadline.poll_passed(context));
                // A connection that is not being read may not have been silent.
                if is_saved && window.pending.is_empty() && !self.claim.is_waiting() {
                    end = Some(if self.deadline.in_message() { End::Slow } else { End::Idle });
                } else {
                    self.deadline.excuse();
                }
            }
        })
        .await
    }

    /// Sends what the socket takes. Returns false if it must wait for the disk.
    #[inline]
    fn send<P: Peer>(
        &mut self,
        peer: &mut P,
        end: &mut Option<End<P::Stop>>,
        context: &mut Context<'_>,
    ) -> bool {
        let failure = match peer.poll_saved(context) {
            Poll::Pending => return false,
            Poll::Ready(Err(stop)) => End::Stopped(stop),
            Poll::Ready(Ok(())) if matches!(self.poll_send(context), Poll::Ready(Err(_))) => {
                End::Gone
            }
            Poll::Ready(Ok(())) => return true,
        };
        self.out.clear();
        end.get_or_insert(failure);
        true
    }

    /// Answers the messages at the front that have settled.
    fn settle<P: Peer>(
        &mut self,
        peer: &mut P,
        window: &mut Window<P::Reply>,
        context: &Context<'_>,
    ) -> Result<(), P::Stop> {
        let is_settled = |(ticket, ..): &mut (Option<Ticket>, u32, P::Reply)| {
            ticket.as_mut().is_none_or(|ticket| ticket.poll(context).is_ready())
        };
        let (mut outcome, was_held, owed) = (Ok(()), window.holds_back(), window.pending.len());
        while let Some((ticket, bytes, reply)) = window.pending.pop_front_if(is_settled) {
            window.bytes -= bytes as usize;
            outcome = outcome.and(peer.answer(
                reply,
                ticket.as_ref().map(Ticket::verdict),
                &mut self.out,
            ));
        }
        if was_held {
            self.deadline.excuse();
        }
        if window.pending.is_empty() && owed > 0 {
            self.answered_at = Instant::now();
            window.pending.shrink_to(64);
        }
        outcome
    }

    fn poll_read<P: Peer>(
        &mut self,
        peer: &mut P,
        window: &mut Window<P::Reply>,
        context: &mut Context<'_>,
    ) -> Poll<Result<(), End<P::Stop>>> {
        let was_waiting = self.claim.is_waiting();
        let room = ready!(self.claim.poll_room(context));
        if was_waiting {
            self.deadline.excuse();
        }
        let intake = Rc::clone(&self.intake);
        let mut scratch = intake.scratch.borrow_mut();
        let mut buffer = ReadBuf::new(&mut scratch[..room]);
        let (began, before) = (Instant::now(), window.pending.len());
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer))
            .map_err(|_| End::Gone)?;
        let last = buffer.filled().is_empty();
        self.deliver(peer, buffer.filled(), last, window)?;
        self.pipelines |= window.pending.len() > 1;
        if let messages @ 1.. = (window.pending.len() - before) as u32 {
            // One that sends as soon as it is answered was waiting, and has no window to fill.
            let is_gateway = self.read_at.replace(began).is_some_and(|last| {
                began - last < GATEWAY_GAP
                    && began - self.answered_at > 4 * (self.answered_at - last)
            });
            let most = if self.pipelines || is_gateway { USUAL_WINDOW } else { 1 };
            intake.reads.record(messages, most, began.elapsed());
        }
        Poll::Ready(if last { Err(End::Gone) } else { Ok(()) })
    }

    fn deliver<P: Peer>(
        &mut self,
        peer: &mut P,
        fresh: &[u8],
        last: bool,
        window: &mut Window<P::Reply>,
    ) -> Result<(), End<P::Stop>> {
        let total = self.partial.len() + fresh.len();
        if total == 0 {
            return Ok(());
        }
        self.intake.tick();
        let outcome;
        if self.partial.is_empty() {
            let mut rest = fresh;
            outcome = peer.receive(&mut rest, last, window);
            self.partial.extend_from_slice(rest);
        } else {
            self.partial.extend_from_slice(fresh);
            let mut rest = &self.partial[..];
            outcome = peer.receive(&mut rest, last, window);
            if rest.len() < total {
                self.partial = rest.to_vec();
            }
        }
        self.claim.account = window.account;
        if self.partial.len() < total {
            self.claim.restart(self.partial.len());
            self.deadline.rest();
        } else if self.claim.grow(total).is_err() {
            return Err(End::Slow);
        }
        if !self.partial.is_empty() {
            self.deadline.progress(fresh.len());
        }
        outcome.map_err(End::Stopped)
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        while !self.out.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.out))? {
                0 => return Poll::Ready(Err(std::io::ErrorKind::WriteZero.into())),
                written => drop(self.out.drain(..written)),
            }
            self.unflushed = true;
        }
        if self.unflushed {
            self.out.shrink_to(KEPT_BYTES);
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    pub async fn close(self) {
        let Self { stream, out, .. } = { self };
        close(stream, &out).await;
    }
}

/// Sends the last words, then discards what the client still sends, for a moment. Closing with
/// unread data would reset the connection, and the client might never see those words.
pub(super) async fn close(mut stream: Stream, last_words: &[u8]) {
    let closing = async {
        stream.write_all(last_words).await?;
        stream.shutdown().await?;
        let mut discarded = Vec::with_capacity(64);
        while stream.read_buf(&mut discarded).await? > 0 {
            discarded.clear();
            discarded.reserve(4096);
        }
        std::io::Result::Ok(())
    };
    let _ = tokio::time::timeout(Duration::from_secs(2), closing).await;
}
