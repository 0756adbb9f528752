//! A connected publisher. Every answer waits its turn, so they leave in the order of the packets.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Context;

use super::sessions::{Seat, Unreleased};
use crate::edge::Client;
use crate::edge::access::{Grant, Login, Purpose};
use crate::edge::connection::{Peer, Window};
use crate::edge::intake::{Patience, Verdict};
use crate::net::mqtt::encode::{PINGRESP, PUBACK, PUBCOMP, PUBREC, Style};
use crate::net::mqtt::packet::{Publish, Qos, Request};
use crate::net::mqtt::wire::{self, Reason, Version, Violation, forbidden};
use crate::pipeline::{Fault, Refusal};
use crate::reading::{Sender, Via};

pub(super) const RECEIVE_MAXIMUM: u16 = 1024;
pub(super) const TOPIC_ALIASES: u16 = 64;
/// The topics behind one connection's aliases take at most this.
const MOST_ALIAS_BYTES: usize = 16 << 10;

pub(super) struct Publisher<'a> {
    client: &'a Client,
    style: Style,
    login: Login,
    pub grant: Arc<Grant>,
    pub sender: Arc<Sender>,
    /// The reload that `grant` dates from.
    generation: u64,
    pub seat: Option<Seat<'a>>,
    pub unreleased: Unreleased,
    /// In seconds.
    pub session_expiry: u32,
    aliases: Vec<String>,
    /// The last topic, checked and routed.
    topic: String,
    rerouted: u64,
    type_index: Option<usize>,
    allowed: bool,
    /// A message was refused. No later one may be acknowledged, or the order would break.
    broken: bool,
}

pub(super) enum Reply {
    Published(Qos),
    /// A QoS 2 message that came again before its release.
    Repeated(u16),
    Denied(Qos),
    Released(u16, Reason),
    Subscribed(u16, Box<[u8]>),
    Unsubscribed(u16, usize),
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

impl<'a> Publisher<'a> {
    pub fn admit(client: &'a Client, style: Style, login: Login, client_id: &str) -> Option<Self> {
        let keys = &client.intake.shared.keys;
        let generation = keys.generation.load(SeqCst);
        let grant = keys.current().admit(&login, &client.listener.config, Purpose::Write)?;
        Some(Self {
            client,
            style,
            login,
            sender: client.sender(client_id, &grant.name),
            grant,
            generation,
            seat: None,
            unreleased: Unreleased::default(),
            session_expiry: 0,
            aliases: Vec::new(),
            topic: String::new(),
            rerouted: 0,
            type_index: None,
            allowed: false,
            broken: false,
        })
    }

    pub fn may_send(&self, topic: &str) -> bool {
        let routes = self.client.intake.routes();
        self.grant.allows(routes.name(routes.for_topic(topic)))
    }

    #[inline]
    fn publish(
        &mut self,
        publish: Publish<'_>,
        window: &mut Window<Reply>,
    ) -> Result<(), Violation> {
        if publish.alias.is_some()
            || publish.topic.is_empty()
            || publish.topic != self.topic.as_bytes()
        {
            self.route(publish)?;
        }
        if !self.allowed {
            if self.style.version != Version::V5 {
                return Err(Violation(
                    Reason::NotAuthorized,
                    "its credentials do not allow the topic's type",
                ));
            }
            tracing::warn!(
                user = self.grant.name,
                topic = self.topic,
                "refused a message that its credentials do not allow"
            );
            window.say(Reply::Denied(publish.qos));
            return Ok(());
        }
        if let Qos::ExactlyOnce(id) = publish.qos {
            if !self.unreleased.insert(id) {
                window.say(Reply::Repeated(id));
                return Ok(());
            }
            if self.style.version == Version::V5 && self.unreleased.len() > RECEIVE_MAXIMUM.into() {
                self.unreleased.remove(&id);
                return Err(Violation(
                    Reason::ReceiveMaximumExceeded,
                    "it has too many QoS 2 messages unreleased",
                ));
            }
        }
        let intake = &self.client.intake;
        let ticket = intake.submit(
            self.type_index,
            Patience::Stream,
            intake.message(Via::Topic, &self.topic, publish.payload, &self.sender),
        );
        window.push(ticket, publish.payload.len(), Reply::Published(publish.qos));
        Ok(())
    }

    fn route(&mut self, Publish { topic, alias, .. }: Publish<'_>) -> Result<(), Violation> {
        let topic = match alias.map(usize::from) {
            None if topic.is_empty() => return Err(forbidden("PUBLISH has no topic")),
            None => wire::topic(topic)?,
            Some(alias) if alias == 0 || alias > TOPIC_ALIASES.into() => {
                return Err(Violation(Reason::BadTopicAlias, "a topic alias is out of range"));
            }
            Some(alias) if topic.is_empty() => self
                .aliases
                .get(alias)
                .filter(|topic| !topic.is_empty())
                .ok_or(forbidden("a topic alias was never set"))?,
            Some(alias) => {
                self.aliases.resize(self.aliases.len().max(alias + 1), String::new());
                self.aliases[alias] = wire::topic(topic)?.into();
                if self.aliases.iter().map(String::len).sum::<usize>() > MOST_ALIAS_BYTES {
                    return Err(Violation(
                        Reason::QuotaExceeded,
                        "its aliased topics take over 16 KiB",
                    ));
                }
                &self.aliases[alias]
            }
        };
        if topic != self.topic {
            self.topic.clear();
            self.topic.shrink_to(256);
            self.topic.push_str(topic);
            let routes = self.client.intake.routes();
            self.type_index = routes.for_topic(&self.topic);
            self.allowed = self.grant.allows(routes.name(self.type_index));
        }
        Ok(())
    }

    #[inline]
    fn acknowledge(&mut self, out: &mut Vec<u8>, qos: Qos, reason: Reason, text: &str) {
        match qos {
            Qos::AtMostOnce => {}
            Qos::AtLeastOnce(id) => self.style.acknowledge(out, PUBACK, id, reason, text),
            Qos::ExactlyOnce(id) => {
                // In MQTT 5 a failure ends the exchange, and no PUBREL follows.
                if reason as u8 >= 0x80 && self.style.version == Version::V5 {
                    self.unreleased.remove(&id);
                }
                self.style.acknowledge(out, PUBREC, id, reason, text);
            }
        }
    }
}

impl Peer for Publisher<'_> {
    type Reply = Reply;
    type Stop = Stop;

    fn receive(
        &mut self,
        bytes: &mut &[u8],
        _: bool,
        window: &mut Window<Reply>,
    ) -> Result<(), Stop> {
        let most_bytes = self.client.intake.shared.config.limits.message_size.bytes();
        while let Some(frame) = wire::frame(bytes, most_bytes)? {
            match Request::parse(frame, self.style.version)? {
                Request::Publish(publish) => self.publish(publish, window)?,
                Request::Release(id) => {
                    let known = self.unreleased.remove(&id);
                    window.say(Reply::Released(
                        id,
                        if known { Reason::Success } else { Reason::UnknownPacketId },
                    ));
                }
                Request::Subscribe(id, granted) => {
                    window.say(Reply::Subscribed(id, granted.into()))
                }
                Request::Unsubscribe(id, filters) => window.say(Reply::Unsubscribed(id, filters)),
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

    #[inline]
    fn answer(
        &mut self,
        reply: Reply,
        verdict: Option<Verdict<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        match (reply, verdict) {
            (reply, Some(Verdict::Refused(refusal))) => {
                if let Reply::Published(Qos::ExactlyOnce(id)) = reply {
                    self.unreleased.remove(&id);
                }
                self.broken = true;
                return Err(Stop::Refused(refusal.clone()));
            }
            _ if self.broken => {}
            (Reply::Published(qos), Some(Verdict::Rejected(rejected))) => {
                let reason = if rejected.fault == Fault::Unmatched {
                    Reason::NoMatchingSubscribers
                } else {
                    Reason::BadPayload
                };
                self.acknowledge(out, qos, reason, &rejected.cause);
            }
            (Reply::Published(qos), _) => self.acknowledge(out, qos, Reason::Success, ""),
            (Reply::Repeated(id), _) => {
                self.acknowledge(out, Qos::ExactlyOnce(id), Reason::Success, "")
            }
            (Reply::Denied(qos), _) => self.acknowledge(out, qos, Reason::NotAuthorized, ""),
            (Reply::Released(id, reason), _) => {
                self.style.acknowledge(out, PUBCOMP, id, reason, "")
            }
            (Reply::Subscribed(id, granted), _) => self.style.subscribed(out, id, &granted),
            (Reply::Unsubscribed(id, filters), _) => self.style.unsubscribed(out, id, filters),
            (Reply::Pong, _) => out.extend_from_slice(&PINGRESP),
        }
        Ok(())
    }

    #[inline]
    fn attend(&mut self, context: &mut Context<'_>, _: &mut Vec<u8>) -> Result<(), Stop> {
        if self.seat.as_ref().is_some_and(|seat| seat.poll_taken(context).is_ready()) {
            return Err(
                Violation(Reason::TakenOver, "another connection took its client id").into()
            );
        }
        if self.rerouted != self.client.intake.rerouted() {
            self.rerouted = self.client.intake.rerouted();
            self.topic.clear();
        }
        let keys = &self.client.intake.shared.keys;
        let generation = keys.generation.load(SeqCst);
        if generation != self.generation {
            let grant =
                keys.current().admit(&self.login, &self.client.listener.config, Purpose::Write);
            self.grant = grant
                .ok_or(Violation(Reason::NotAuthorized, "a reload withdrew its credentials"))?;
            self.generation = generation;
            self.topic.clear();
        }
        Ok(())
    }
}
