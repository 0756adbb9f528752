//! A bridge's side of one connection.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use prometheus::IntGauge;
use tokio::sync::futures::Notified;
use tokio::time::{Instant, Sleep, sleep};

use super::retained::{Phase, Retained};
use super::{Bridge, FILTERS_AT_ONCE, KEEP_ALIVE, refusal};
use crate::edge::connection::{Peer, Window};
use crate::edge::intake::{Intake, Patience, Verdict};
use crate::edge::mqtt::forward::{Forwarder, is_for_broker};
use crate::edge::mqtt::hub::Wait;
use crate::net::mqtt::encode::{PINGREQ, PUBACK, PUBCOMP, PUBREC};
use crate::net::mqtt::packet::{Publish, Qos, Response};
use crate::net::mqtt::wire::{self, Reason, Violation};
use crate::reading::{Sender, Via};
use crate::store::bridges::{BridgeState, Digest};

const ROUND: Duration = Duration::from_millis(100);
/// How often the state is saved, and a refused filter is asked for again.
const TEND_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Subscriber<'a> {
    bridge: &'a Bridge,
    intake: &'a Rc<Intake>,
    state: &'a mut BridgeState,
    up: &'a IntGauge,
    sender: Arc<Sender>,
    /// Whether the broker had our session, once it has said.
    pub resumed: Option<bool>,
    retained: Retained,
    /// The filters that the broker has not granted on this connection.
    wanted: Vec<&'a str>,
    awaits_grant: bool,
    /// The codes of each SUBSCRIBE that has been answered, by its identifier.
    codes: BTreeMap<u16, Vec<u8>>,
    /// UNSUBSCRIBEs that have not.
    unsubscribing: usize,
    forwarder: Forwarder,
    wait: Wait,
    ping_every: Duration,
    next_ping: Pin<Box<Sleep>>,
    next_tending: Pin<Box<Sleep>>,
    closing: Pin<Box<Notified<'a>>>,
    /// Messages that have come and are not yet on disk.
    owed: usize,
    /// What is left of a message that is too large.
    discarding: usize,
}

pub(super) enum Reply {
    Subscribe,
    Skipped(Qos),
    Received { qos: Qos, digest: Digest, is_forwarded: bool },
    Complete(u16),
}

impl<'a> Subscriber<'a> {
    pub fn new(
        bridge: &'a Bridge,
        intake: &'a Rc<Intake>,
        state: &'a mut BridgeState,
        up: &'a IntGauge,
    ) -> Self {
        let ping_every = Duration::from_secs(KEEP_ALIVE.into()) / 3;
        Self {
            bridge,
            intake,
            state,
            up,
            sender: Sender {
                client_id: format!("the bridge {}", bridge.name),
                ..Sender::default()
            }
            .into(),
            resumed: None,
            retained: Retained::default(),
            wanted: bridge.topics.iter().map(String::as_str).collect(),
            awaits_grant: false,
            codes: BTreeMap::new(),
            unsubscribing: 0,
            forwarder: Forwarder::default(),
            wait: Wait::default(),
            ping_every,
            next_ping: Box::pin(sleep(ping_every)),
            next_tending: Box::pin(sleep(TEND_EVERY)),
            closing: Box::pin(intake.shared.closed.notified()),
            owed: 0,
            discarding: 0,
        }
    }

    fn hear(&mut self, response: Response<'_>, window: &mut Window<Reply>) -> Result<(), String> {
        match response {
            Response::Connected { code: 0, session_present, keep_alive } => {
                let asked = keep_alive.filter(|seconds| (1..KEEP_ALIVE).contains(seconds));
                self.ping_every = Duration::from_secs(asked.unwrap_or(KEEP_ALIVE).into()) / 3;
                self.resumed = Some(session_present);
                self.ping_in(Duration::ZERO);
                if !session_present {
                    self.state.filters.clear();
                    self.begin_download(window);
                }
            }
            Response::Connected { code, .. } => return Err(refusal(code)),
            Response::Subscribed(id, codes) => {
                self.codes.insert(id, codes.into());
                if self.codes.len() >= self.wanted.len().div_ceil(FILTERS_AT_ONCE) {
                    self.granted();
                }
            }
            Response::Unsubscribed if self.unsubscribing > 1 => self.unsubscribing -= 1,
            Response::Unsubscribed => {
                self.state.filters.retain(|filter, _| self.bridge.topics.contains(filter));
                self.bridge.save(self.state);
            }
            Response::Publish(publish) => self.take(publish, false, window),
            Response::Release(id) => window.say(Reply::Complete(id)),
            Response::Pong if self.retained.phase == Phase::Live || self.awaits_grant => {}
            Response::Pong => self.end_round(window),
            Response::Acknowledged(_) => {
                return Err("the broker acknowledged what was never sent".into());
            }
            Response::Disconnect(code) => {
                return Err(format!("the broker disconnected with code {code:#04x}"));
            }
        }
        Ok(())
    }

    fn take(&mut self, publish: Publish<'_>, oversize: bool, window: &mut Window<Reply>) {
        let digest = Digest::of(publish.topic, publish.payload, publish.retain);
        if self.retained.is_copy(digest, self.state) {
            return window.say(Reply::Skipped(publish.qos));
        }
        let (intake, topic) = (self.intake, String::from_utf8_lossy(publish.topic));
        let mut message = intake.message(Via::Topic, &topic, publish.payload, &self.sender);
        message.envelope.framing.oversize = oversize;
        let (hub, type_index) = (&intake.shared.hub, intake.routes().for_topic(&topic));
        let is_forwarded = hub.is_broker && !oversize && wire::topic(publish.topic).is_ok();
        let (reply, bytes) = (
            Reply::Received { qos: publish.qos, digest, is_forwarded },
            publish.payload.len() + topic.len(),
        );
        if is_forwarded {
            self.forwarder.push(&topic, &publish, message.envelope.arrival);
        }
        if is_forwarded && type_index.is_none() && is_for_broker(hub, &topic, publish.retain) {
            window.hold(bytes, reply);
        } else {
            window.push(intake.submit(type_index, Patience::Stream, message), bytes, reply);
        }
        self.owed += 1;
    }

    fn end_round(&mut self, window: &mut Window<Reply>) {
        match (self.retained.end_round(self.owed > 0), self.retained.phase) {
            (false, _) => self.ping_in(ROUND),
            (true, Phase::Draining) => self.begin_download(window),
            (true, _) => {
                self.retained.enter(Phase::Live);
                for (filter, downloaded) in &mut self.state.filters {
                    *downloaded |= !self.wanted.contains(&filter.as_str());
                }
                self.bridge.save(self.state);
            }
        }
    }

    /// It waits its turn, so that what came before it is known to be stored.
    fn begin_download(&mut self, window: &mut Window<Reply>) {
        self.awaits_grant = true;
        window.say(Reply::Subscribe);
    }

    fn subscribe(&mut self, out: &mut Vec<u8>) {
        let (bridge, filters) = (self.bridge, &mut self.state.filters);
        // On disk first, or a filter could be left on the broker that no later start knows of.
        let asked: Vec<_> = (self.wanted.iter())
            .map(|filter| (*filter, !*filters.entry((*filter).into()).or_default()))
            .collect();
        let removed: Vec<_> =
            filters.keys().filter(|filter| !bridge.topics.contains(filter)).cloned().collect();
        bridge.save(self.state);
        let mut ids = 1..=u16::MAX;
        asked
            .chunks(FILTERS_AT_ONCE)
            .zip(&mut ids)
            .for_each(|(some, id)| bridge.style.subscribe(out, id, some));
        removed
            .chunks(FILTERS_AT_ONCE)
            .zip(ids)
            .for_each(|(some, id)| bridge.style.unsubscribe(out, id, some));
        self.unsubscribing = removed.len().div_ceil(FILTERS_AT_ONCE);
        self.awaits_grant = true;
        self.retained.enter(Phase::Downloading);
    }

    fn granted(&mut self) {
        let (bridge, mut codes) =
            (&self.bridge.name, std::mem::take(&mut self.codes).into_values().flatten());
        self.wanted.retain(|topic| {
            let code = codes.next().unwrap_or(0x80);
            if code >= 0x80 {
                tracing::error!(
                    bridge,
                    topic,
                    code,
                    "the broker refused a subscription; will retry"
                );
            } else if code == 0 {
                tracing::error!(
                    bridge,
                    topic,
                    "the broker granted only QoS 0, which can lose messages"
                );
            }
            code >= 0x80
        });
        if self.wanted.is_empty() {
            tracing::info!(bridge, resumed = self.resumed, "the bridge is up");
            self.up.set(1);
        }
        self.awaits_grant = false;
        self.ping_in(ROUND);
    }

    pub fn save_topics(&mut self) {
        if self.state.has_unsaved_topics() {
            self.bridge.save(self.state);
        }
    }

    fn ping_in(&mut self, wait: Duration) {
        self.next_ping.as_mut().reset(Instant::now() + wait);
    }
}

impl Peer for Subscriber<'_> {
    type Reply = Reply;
    type Stop = String;

    fn receive(
        &mut self,
        bytes: &mut &[u8],
        _: bool,
        window: &mut Window<Reply>,
    ) -> Result<(), String> {
        let most_bytes = self.intake.shared.config.limits.message_size.bytes();
        loop {
            let discarded = self.discarding.min(bytes.len());
            (*bytes, self.discarding) = (&bytes[discarded..], self.discarding - discarded);
            match wire::frame(bytes, most_bytes) {
                Ok(None) => return Ok(()),
                Ok(Some(frame)) => {
                    let response = Response::parse(frame, self.bridge.style.version);
                    self.hear(response.map_err(|fault| fault.1)?, window)?;
                }
                // Unless it is acknowledged, the broker sends it again for ever.
                Err(Violation(Reason::TooLarge, _)) => {
                    let Some((publish, length)) = Publish::head(bytes).map_err(|fault| fault.1)?
                    else {
                        return Ok(());
                    };
                    self.take(publish, true, window);
                    self.discarding = length;
                }
                Err(Violation(_, cause)) => return Err(cause.into()),
            }
        }
    }

    /// After a refusal, what was stored is still acknowledged, or it would be stored again.
    fn answer(
        &mut self,
        reply: Reply,
        verdict: Option<Verdict<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        if let Reply::Received { is_forwarded: true, .. } = reply {
            self.wait.add(self.forwarder.pop(&self.intake.shared.hub, None, verdict, |_| {}).1);
        }
        if let Some(Verdict::Refused(refusal)) = verdict {
            return Err(refusal.to_string());
        }
        let acknowledgement = |qos| match qos {
            Qos::AtMostOnce => None,
            Qos::AtLeastOnce(id) => Some((PUBACK, id)),
            Qos::ExactlyOnce(id) => Some((PUBREC, id)),
        };
        let acknowledgement = match reply {
            Reply::Subscribe => {
                self.subscribe(out);
                None
            }
            Reply::Skipped(qos) => acknowledgement(qos),
            Reply::Received { qos, digest, .. } => {
                self.owed -= 1;
                self.state.stored(digest);
                acknowledgement(qos)
            }
            Reply::Complete(id) => Some((PUBCOMP, id)),
        };
        if let Some((first, id)) = acknowledgement {
            self.bridge.style.acknowledge(out, first, id, Reason::Success, "");
        }
        Ok(())
    }

    fn poll_saved(&mut self, context: &Context<'_>) -> Poll<Result<(), String>> {
        let saved = self.wait.poll(&self.intake.shared.hub, context);
        saved.map(|is_saved| {
            is_saved.then_some(()).ok_or_else(|| "the MQTT sessions cannot be saved".into())
        })
    }

    fn attend(&mut self, context: &mut Context<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        // An idle bridge must wake to save its state at shutdown.
        let _ = self.closing.as_mut().poll(context);
        while self.next_ping.as_mut().poll(context).is_ready() {
            out.extend_from_slice(&PINGREQ);
            self.ping_in(self.ping_every);
        }
        while self.next_tending.as_mut().poll(context).is_ready() {
            if self.retained.phase == Phase::Live && !self.wanted.is_empty() {
                self.subscribe(out);
            }
            self.save_topics();
            self.next_tending.as_mut().reset(Instant::now() + TEND_EVERY);
        }
        Ok(())
    }
}
