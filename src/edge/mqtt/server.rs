//! A connected client. Every answer waits its turn, so they leave in the order of the packets.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};

use foldhash::HashSet;

use super::aliases::Aliases;
use super::forward::{Forwarder, is_for_broker};
use super::hub::{Hub, Wait};
use super::outbox::Outbox;
use super::seats::Seat;
use crate::broker::{Broker, Loss, Receipt, SessionId};
use crate::edge::Client;
use crate::edge::access::{Grant, Login, Purpose};
use crate::edge::connection::{Peer, Window};
use crate::edge::intake::{Patience, Verdict};
use crate::net::mqtt::encode::{PINGRESP, PUBACK, PUBCOMP, PUBREC, PUBREL, Style};
use crate::net::mqtt::filter::{Subscription, Topics};
use crate::net::mqtt::packet::{Connect, Progress, Publish, Qos, Request};
use crate::net::mqtt::wire::{self, Reason, Version, Violation, forbidden};
use crate::pipeline::{Fault, Refusal};
use crate::reading::text::excerpt;
use crate::reading::{Sender, Via};

pub(super) const RECEIVE_MAXIMUM: u16 = 1024;

/// How a client got in, which each reload puts to the test again.
pub(super) struct Admitted {
    pub login: Login,
    pub grant: Arc<Grant>,
    /// The reload that `grant` dates from.
    pub generation: u64,
}

pub(super) struct Conversation<'a> {
    client: &'a Client,
    hub: &'a Hub,
    style: Style,
    is_bridge: bool,
    admitted: Admitted,
    writable: Topics,
    pub sender: Arc<Sender>,
    pub seat: Seat<'a>,
    pub session: SessionId,
    /// In seconds.
    pub session_expiry: u32,
    /// Its QoS 2 messages that have come and are not yet released.
    unreleased: HashSet<u16>,
    aliases: Aliases,
    /// The last topic, checked and routed.
    topic: String,
    rerouted: u64,
    type_index: Option<usize>,
    allowed: bool,
    /// SUBSCRIBEs that wait their turn.
    subscribing: u32,
    forwarder: Forwarder,
    outbox: Outbox,
    wait: Wait,
    /// A message was refused. No later one may be acknowledged, or the order would break.
    broken: bool,
    /// Output was thrown away, perhaps from within a packet.
    is_mute: bool,
}

pub(super) enum Reply {
    Published(Qos),
    /// A QoS 2 message that came again before its release.
    Repeated(u16),
    Denied(Qos),
    Released(u16, Reason),
    /// The client has received a QoS 2 message of ours.
    Received(u16),
    Subscribe(u16, Box<[Subscription]>),
    Unsubscribe(u16, Box<[Subscription]>),
    Pong,
}

#[derive(Debug)]
pub(super) enum Stop {
    Disconnect { with_will: bool },
    Violation(Violation),
    Refused(Refusal),
}

impl From<Violation> for Stop {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}

impl<'a> Conversation<'a> {
    /// Starts or resumes the session, and says whether it was resumed.
    pub fn begin(
        client: &'a Client,
        style: Style,
        connect: &Connect,
        admitted: Admitted,
        seat: Seat<'a>,
    ) -> (Self, bool) {
        let (hub, key) = (&*client.intake.shared.hub, &seat.key);
        let lasts = !connect.clean_start && connect.version != Version::V5;
        let session_expiry =
            connect.properties.session_expiry.unwrap_or(if lasts { u32::MAX } else { 0 });
        let link = (admitted.grant.readable(key), Arc::clone(seat.bell()));
        let ((session, is_resumed, unreleased), save) = hub.change(|broker| {
            let (session, is_resumed) =
                broker.connect(key, connect.clean_start, session_expiry, link, hub.clock.now());
            let stored =
                broker.receipts(session).filter(|(_, receipt)| *receipt == Receipt::Stored);
            (session, is_resumed, stored.map(|(id, _)| id).collect())
        });
        let mut this = Self {
            client,
            hub,
            style,
            is_bridge: connect.is_bridge,
            writable: admitted.grant.writable(key),
            sender: client.sender(&connect.client_id, &key.principal.label()),
            admitted,
            seat,
            session,
            session_expiry,
            unreleased,
            aliases: Aliases::default(),
            topic: String::new(),
            rerouted: 0,
            type_index: None,
            allowed: false,
            subscribing: 0,
            forwarder: Forwarder::default(),
            outbox: Outbox::new(style, &connect.properties),
            wait: Wait::default(),
            broken: false,
            is_mute: false,
        };
        this.wait.add(save);
        (this, is_resumed)
    }

    pub fn say_farewell(&self, out: &mut Vec<u8>, reason: Reason) {
        if !self.is_mute && !self.outbox.is_midway() {
            self.style.disconnect(out, reason);
        }
    }

    /// Follows a reload of the credentials.
    #[inline]
    pub fn check_login(&mut self) -> Result<(), Violation> {
        let keys = &self.client.intake.shared.keys;
        let generation = keys.generation.load(SeqCst);
        if generation != self.admitted.generation {
            let pass = keys.current().readmit(
                &self.admitted.login,
                &self.client.listener.config,
                Purpose::Write,
            );
            let pass = pass.filter(|pass| pass.principal == self.seat.key.principal);
            let grant = pass
                .ok_or(Violation(Reason::NotAuthorized, "a reload withdrew its credentials"))?
                .grant;
            let readable = grant.readable(&self.seat.key);
            self.hub.with(|broker| broker.authorize_one(self.session, readable));
            self.writable = grant.writable(&self.seat.key);
            (self.admitted.grant, self.admitted.generation) = (grant, generation);
            self.topic.clear();
        }
        Ok(())
    }

    /// Its answer waits until the change is on disk.
    fn change<T>(&mut self, action: impl FnOnce(&mut Broker, SessionId) -> T) -> T {
        let (result, save) = self.hub.change(|broker| action(broker, self.session));
        self.wait.add(save);
        result
    }

    #[inline]
    fn publish(
        &mut self,
        publish: &Publish<'_>,
        window: &mut Window<Reply>,
    ) -> Result<(), Violation> {
        if publish.alias.is_some()
            || publish.topic.is_empty()
            || publish.topic != self.topic.as_bytes()
        {
            self.route(publish)?;
        }
        if let Qos::ExactlyOnce(id) = publish.qos
            && self.unreleased.contains(&id)
        {
            window.say(Reply::Repeated(id));
            return Ok(());
        } else if !self.allowed {
            tracing::warn!(sender = %self.sender, topic = excerpt(&self.topic), "dropped a message that its credentials do not allow");
            self.hub.with(|broker| broker.counts.lose(Loss::Forbidden));
            window.say(Reply::Denied(publish.qos));
            return Ok(());
        } else if let Qos::ExactlyOnce(id) = publish.qos {
            // MQTT 3 knows no limit, so it is held to ours only when memory is short.
            if self.unreleased.len() >= RECEIVE_MAXIMUM.into()
                && (self.style.version == Version::V5 || !self.hub.with(Broker::make_room))
            {
                return Err(Violation(
                    Reason::ReceiveMaximumExceeded,
                    "it has too many QoS 2 messages unreleased",
                ));
            }
            self.unreleased.insert(id);
        }
        let (intake, hub, reply) = (&self.client.intake, self.hub, Reply::Published(publish.qos));
        let (message, mut bytes) = (
            intake.message(Via::Topic, &self.topic, publish.payload, &self.sender),
            publish.payload.len(),
        );
        if hub.is_broker {
            self.forwarder.push(&self.topic, publish, message.envelope.arrival);
            bytes += self.topic.len() + publish.properties.bytes();
            if self.type_index.is_none()
                && (self.subscribing > 0 || is_for_broker(hub, &self.topic, publish.retain))
            {
                window.hold(bytes, reply);
                return Ok(());
            }
        }
        // The journal and the sessions cannot be written as one. So a message that may come again
        // after a crash gets its time and identity first, and the sinks know it for a replay.
        if let (Qos::ExactlyOnce(id), 1.., Some(_)) =
            (publish.qos, self.session_expiry, self.type_index)
        {
            let (stamp, save) = hub.change(|broker| {
                let stamp = match broker.receipt(self.session, id) {
                    Some(Receipt::Begun(earlier)) if publish.resent => earlier,
                    _ => hub.stamp(message.envelope.arrival),
                };
                broker.set_receipt(self.session, id, Some(Receipt::Begun(stamp)));
                stamp
            });
            if let Some(save) = save {
                window.push(
                    intake.submit_stamped(self.type_index, message, stamp, save),
                    bytes,
                    reply,
                );
                return Ok(());
            }
        }
        window.push(intake.submit(self.type_index, Patience::Stream, message), bytes, reply);
        Ok(())
    }

    fn route(&mut self, publish: &Publish<'_>) -> Result<(), Violation> {
        let topic = self.aliases.resolve(publish)?;
        if topic != self.topic {
            self.topic.clear();
            self.topic.shrink_to(256);
            self.topic.push_str(topic);
            let routes = self.client.intake.routes();
            self.type_index = routes.for_topic(topic);
            self.allowed = self.admitted.grant.allows_topic(
                &self.writable,
                topic,
                routes.name(self.type_index),
            );
        }
        Ok(())
    }

    /// Does what a packet asked, now that its turn has come.
    #[inline(never)]
    fn act(
        &mut self,
        reply: Reply,
        verdict: Option<Verdict<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        let style = self.style;
        match reply {
            Reply::Published(qos) => {
                let reason = self.published(qos, verdict).inspect_err(|_| self.broken = true)?;
                self.acknowledge(out, qos, reason);
            }
            _ if self.broken => {}
            Reply::Repeated(id) => {
                self.acknowledge(out, Qos::ExactlyOnce(id), (Reason::Success, ""))
            }
            Reply::Denied(qos) => self.acknowledge(out, qos, (Reason::NotAuthorized, "")),
            Reply::Released(id, reason) => {
                if self.session_expiry > 0 {
                    self.change(|broker, session| broker.set_receipt(session, id, None));
                }
                style.acknowledge(self.outbox.answers(out), PUBCOMP, id, reason, "");
            }
            Reply::Received(id) => {
                let is_known = self
                    .change(|broker, session| broker.acknowledge(session, id, Progress::Received));
                style.acknowledge(
                    self.outbox.answers(out),
                    PUBREL,
                    id,
                    if is_known { Reason::Success } else { Reason::UnknownPacketId },
                    "",
                );
            }
            Reply::Subscribe(id, wanted) => {
                self.subscribing -= 1;
                let granted: Vec<_> = wanted.into_iter().map(|one| self.subscribe(one)).collect();
                style.subscribed(self.outbox.answers(out), id, &granted);
            }
            Reply::Unsubscribe(id, filters) => {
                let reasons: Vec<_> =
                    filters.iter().map(|one| self.unsubscribe(&one.filter)).collect();
                style.unsubscribed(self.outbox.answers(out), id, &reasons);
            }
            Reply::Pong => self.outbox.answers(out).extend_from_slice(&PINGRESP),
        }
        Ok(())
    }

    /// Forwards a message that has settled, and says how it is to be answered.
    #[inline]
    fn published<'v>(
        &mut self,
        qos: Qos,
        verdict: Option<Verdict<'v>>,
    ) -> Result<(Reason, &'v str), Stop> {
        let exactly_once = if let Qos::ExactlyOnce(id) = qos { Some(id) } else { None };
        let mut answer = match verdict {
            Some(Verdict::Refused(refusal)) => Err(Stop::Refused(refusal.clone())),
            Some(Verdict::Stored) => Ok((Reason::Success, "")),
            // A failure frees a QoS 2 identifier at once, and a repeat would then be stored again.
            Some(Verdict::Rejected(rejected))
                if rejected.readings > 0 && (exactly_once.is_some() || self.hub.is_broker) =>
            {
                Ok((Reason::Success, ""))
            }
            Some(Verdict::Rejected(rejected)) if !self.hub.is_broker => Ok((
                if rejected.fault == Fault::Unmatched {
                    Reason::NoMatchingSubscribers
                } else {
                    Reason::BadPayload
                },
                &*rejected.cause,
            )),
            // A broker's clients send what they like, and expect no error for it.
            _ => Ok((Reason::NoMatchingSubscribers, "")),
        };
        let is_ended =
            matches!(answer, Ok((Reason::BadPayload, _))) && self.style.version == Version::V5;
        exactly_once.filter(|_| is_ended).map(|id| self.unreleased.remove(&id));
        let (session, kept) =
            (self.session, exactly_once.filter(|_| self.session_expiry > 0 && answer.is_ok()));
        let note = |broker: &mut Broker| {
            kept.into_iter().for_each(|id| {
                broker.set_receipt(session, id, (!is_ended).then_some(Receipt::Stored))
            })
        };
        if self.hub.is_broker {
            let (is_taken, save) = self.forwarder.pop(self.hub, Some(session), verdict, note);
            self.wait.add(save);
            answer = answer.map(|own| if is_taken { (Reason::Success, "") } else { own });
        } else if kept.is_some() {
            self.change(|broker, _| note(broker));
        }
        answer
    }

    /// Stock firmware may hang up on a refusal, so a client that is to get nothing is granted all.
    fn subscribe(&mut self, mut wanted: Subscription) -> Result<u8, Reason> {
        if self.is_bridge {
            (wanted.options.no_local, wanted.options.retain_as_published) = (true, true);
        }
        if !self.hub.is_broker {
            Ok(wanted.options.qos)
        } else if self.admitted.grant.reads_nothing() {
            tracing::info!(sender = %self.sender, "a subscriber gets nothing until its credential, or broker.anonymous, has `subscribe`");
            Ok(wanted.options.qos)
        } else {
            let now = self.hub.clock.now();
            self.change(|broker, session| broker.subscribe(session, &wanted, now)).inspect_err(|reason| {
                let cause = if *reason == Reason::NotAuthorized { "its credentials do not allow it" } else { "there is no room (limits.sessions_size)" };
                tracing::warn!(sender = %self.sender, filter = excerpt(&wanted.filter), cause, "refused a subscription");
            })
        }
    }

    fn unsubscribe(&mut self, filter: &str) -> Reason {
        let is_done = !self.hub.is_broker
            || self.change(|broker, session| broker.unsubscribe(session, filter));
        if is_done { Reason::Success } else { Reason::NoSubscription }
    }

    #[inline]
    fn acknowledge(&mut self, out: &mut Vec<u8>, qos: Qos, (reason, text): (Reason, &str)) {
        let (first, id) = match qos {
            Qos::AtLeastOnce(id) if !self.broken => (PUBACK, id),
            Qos::ExactlyOnce(id) if !self.broken => (PUBREC, id),
            _ => return,
        };
        self.style.acknowledge(self.outbox.answers(out), first, id, reason, text);
    }
}

impl Peer for Conversation<'_> {
    type Reply = Reply;
    type Stop = Stop;

    fn receive(
        &mut self,
        bytes: &mut &[u8],
        _: bool,
        window: &mut Window<Reply>,
    ) -> Result<(), Stop> {
        let most_bytes = self.client.intake.shared.config.limits.message_size.bytes();
        self.check_login()?;
        if self.rerouted != self.client.intake.rerouted() {
            self.rerouted = self.client.intake.rerouted();
            self.topic.clear();
        }
        while let Some(frame) = wire::frame(bytes, most_bytes)? {
            match Request::parse(frame, self.style.version)? {
                Request::Publish(publish) => self.publish(&publish, window)?,
                Request::Release(id) => {
                    let known = self.unreleased.remove(&id);
                    window.say(Reply::Released(
                        id,
                        if known { Reason::Success } else { Reason::UnknownPacketId },
                    ));
                }
                Request::Progress(..) if !self.hub.is_broker => {
                    return Err(forbidden("it acknowledged what was never sent").into());
                }
                Request::Progress(id, Progress::Received) => window.say(Reply::Received(id)),
                Request::Progress(id, progress) => {
                    _ = self.hub.with(|broker| broker.acknowledge(self.session, id, progress))
                }
                Request::Subscribe(id, wanted) => {
                    self.subscribing += 1;
                    window.hold(
                        frame.body.len() + size_of_val(&*wanted),
                        Reply::Subscribe(id, wanted.into()),
                    );
                }
                Request::Unsubscribe(id, filters) => window.hold(
                    frame.body.len() + size_of_val(&*filters),
                    Reply::Unsubscribe(id, filters.into()),
                ),
                Request::Ping => window.say(Reply::Pong),
                Request::Disconnect { session_expiry: Some(1..), .. }
                    if self.session_expiry == 0 =>
                {
                    return Err(forbidden(
                        "DISCONNECT asks to keep a session that was not to last",
                    )
                    .into());
                }
                Request::Disconnect { with_will, session_expiry } => {
                    self.session_expiry = session_expiry.unwrap_or(self.session_expiry);
                    return Err(Stop::Disconnect { with_will });
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn answer(
        &mut self,
        reply: Reply,
        verdict: Option<Verdict<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        match (&reply, verdict) {
            // This is nearly all that a daemon with no broker does.
            (Reply::Published(qos @ Qos::AtLeastOnce(_)), Some(Verdict::Stored))
                if !self.hub.is_broker =>
            {
                self.acknowledge(out, *qos, (Reason::Success, ""));
                Ok(())
            }
            _ => self.act(reply, verdict, out),
        }
    }

    #[inline]
    fn attend(&mut self, context: &mut Context<'_>, out: &mut Vec<u8>) -> Result<(), Stop> {
        self.outbox.has_more |= self.seat.bell().has_rung(context) && self.hub.is_broker;
        if self.seat.is_wanted() {
            return Err(
                Violation(Reason::TakenOver, "another connection took its client id").into()
            );
        }
        self.check_login()?;
        if self.outbox.has_more {
            let (has_written, save) = self.outbox.fill(self.hub, self.session, out);
            self.wait.add(save);
            if self.outbox.is_clogged() {
                return Err(
                    Violation(Reason::QuotaExceeded, "it sends on and does not read").into()
                );
            } else if has_written && self.outbox.has_more {
                context.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    #[inline]
    fn poll_saved(&mut self, context: &Context<'_>) -> Poll<Result<(), Stop>> {
        if !ready!(self.wait.poll(self.hub, context)) {
            (self.broken, self.is_mute) = (true, true);
            return Poll::Ready(Err(Stop::Refused(Refusal::Failed)));
        }
        Poll::Ready(Ok(()))
    }
}
