//! Subscribes to another broker on a lasting session. A message is acknowledged only once our
//! journal has synced it, so the broker keeps whatever we have not.

use std::rc::Rc;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use prometheus::IntGauge;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep, timeout};
use tokio_rustls::TlsConnector;

use crate::config::{self, MqttVersion};
use crate::edge::connection::{Connection, End, Peer, Stream, Window};
use crate::edge::intake::{Intake, Patience, Verdict};
use crate::net::backoff::Backoff;
use crate::net::mqtt::encode::{PINGREQ, PUBACK, PUBCOMP, PUBREC, Style};
use crate::net::mqtt::packet::{Qos, Response};
use crate::net::mqtt::wire::{self, Reason, Version};
use crate::reading::Via;

const KEEP_ALIVE: u16 = 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct Bridge {
    name: String,
    host: String,
    port: u16,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    style: Style,
    /// CONNECT, which holds the password.
    greeting: Vec<u8>,
    topics: Vec<String>,
}

impl Bridge {
    pub fn new(name: &str, bridge: &config::Bridge) -> Result<Self, String> {
        let (host, port, secure) = bridge.endpoint()?;
        let tls = secure.then(|| {
            let server =
                ServerName::try_from(host.clone()).map_err(|_| "the `url` has no valid host")?;
            Ok::<_, String>((
                Arc::new(crate::net::tls::client(bridge.ca_file.as_deref())?).into(),
                server,
            ))
        });
        let style = Style::plain(if bridge.version == MqttVersion::V5 {
            Version::V5
        } else {
            Version::V311
        });
        let password = bridge.password.as_ref().map(config::Secret::read).transpose()?;
        let client_id = bridge.client_id.clone().unwrap_or_else(|| format!("tandemd-{name}"));
        let login = [bridge.username.as_deref(), password.as_deref()];
        if login
            .iter()
            .flatten()
            .chain([&client_id.as_str()])
            .any(|text| text.len() > u16::MAX.into())
        {
            return Err("a client id, user name or password is over 65535 bytes".into());
        }
        let mut greeting = Vec::new();
        style.connect(&mut greeting, &client_id, login, KEEP_ALIVE, false);
        Ok(Self {
            name: name.into(),
            tls: tls.transpose()?,
            host,
            port,
            style,
            greeting,
            topics: bridge.topics.clone(),
        })
    }

    pub(in crate::edge) async fn run(&self, intake: &Rc<Intake>, up: &IntGauge) {
        let mut backoff = Backoff::up_to(LONGEST_WAIT);
        while !intake.shared.is_closing() {
            let began = Instant::now();
            let cause = match timeout(CONNECT_TIMEOUT, self.connect()).await {
                Ok(Ok(stream)) => match self.follow(stream, intake, up).await {
                    End::Stopped(cause) => cause,
                    End::Gone => "the broker closed the connection".into(),
                    End::Idle | End::Slow => "the broker stopped answering".into(),
                    End::Closing => return,
                },
                Ok(Err(error)) => format!("cannot reach {}:{}: {error}", self.host, self.port),
                Err(_) => {
                    format!("{}:{} did not answer within {CONNECT_TIMEOUT:?}", self.host, self.port)
                }
            };
            // Two bridges with one client id connect and drop at once, and must still back off.
            if up.get() == 1 && began.elapsed() > Duration::from_secs(1) {
                backoff = Backoff::up_to(LONGEST_WAIT);
            }
            up.set(0);
            tracing::warn!(bridge = self.name, cause, "the bridge is down; will retry");
            sleep(backoff.next_wait()).await;
        }
    }

    async fn connect(&self) -> std::io::Result<Stream> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        Ok(match &self.tls {
            Some((connector, server)) => Box::new(connector.connect(server.clone(), stream).await?),
            None => Box::new(stream),
        })
    }

    async fn follow(&self, stream: Stream, intake: &Rc<Intake>, up: &IntGauge) -> End<String> {
        let mut connection = Connection::new(intake, stream);
        connection.out.clone_from(&self.greeting);
        connection.deadline.set_idle(Duration::from_secs(KEEP_ALIVE.into()));
        let mut subscriber = Subscriber {
            bridge: self,
            intake,
            up,
            pings: pings(KEEP_ALIVE),
            resumed: false,
            broken: false,
        };
        let end = connection.run(&mut subscriber).await;
        connection.out.extend_from_slice(&[0xE0, 0]);
        connection.close().await;
        end
    }
}

fn pings(keep_alive: u16) -> Interval {
    let period = Duration::from_secs(keep_alive.clamp(1, KEEP_ALIVE).into()) / 3;
    let mut pings = interval_at(Instant::now() + period, period);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    pings
}

struct Subscriber<'a> {
    bridge: &'a Bridge,
    intake: &'a Rc<Intake>,
    up: &'a IntGauge,
    pings: Interval,
    resumed: bool,
    broken: bool,
}

enum Reply {
    Subscribe,
    Received(Qos),
    Complete(u16),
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
        let (bridge, intake) = (self.bridge, self.intake);
        // The broker's own limit on size governs. It would send a refused message for ever.
        while let Some(frame) = wire::frame(bytes, usize::MAX).map_err(|fault| fault.1)? {
            match Response::parse(frame, bridge.style.version).map_err(|fault| fault.1)? {
                Response::Connected { code: 0, session_present, keep_alive } => {
                    self.resumed = session_present;
                    self.pings =
                        pings(keep_alive.filter(|seconds| *seconds > 0).unwrap_or(KEEP_ALIVE));
                    window.say(Reply::Subscribe);
                }
                Response::Connected { code: 4 | 5 | 0x86 | 0x87, .. } => {
                    return Err("the broker refused the login".into());
                }
                Response::Connected { code, .. } => {
                    return Err(format!("the broker refused the connection with code {code:#04x}"));
                }
                Response::Subscribed(codes) => {
                    for (topic, code) in
                        bridge.topics.iter().zip(codes).filter(|(_, code)| **code != 1)
                    {
                        let fate = if *code == 0 {
                            "granted only QoS 0, which can lose messages"
                        } else {
                            "refused a subscription"
                        };
                        tracing::error!(bridge = bridge.name, topic, code, "the broker {fate}");
                    }
                    if codes.iter().all(|code| *code >= 0x80) {
                        return Err("the broker refused every subscription".into());
                    }
                    tracing::info!(
                        bridge = bridge.name,
                        resumed = self.resumed,
                        "the bridge is up"
                    );
                    self.up.set(1);
                }
                // Subscribing again brings the retained messages again, and we have had them.
                Response::Publish(publish)
                    if publish.retain
                        && !publish.resent
                        && self.resumed
                        && bridge.style.version != Version::V5 =>
                {
                    window.say(Reply::Received(publish.qos));
                }
                Response::Publish(publish) => {
                    let topic = String::from_utf8_lossy(publish.topic);
                    let type_index = intake.shared.config.types.for_topic(&topic);
                    let ticket = intake.submit(
                        type_index,
                        Patience::Stream,
                        intake.message(Via::Topic, &topic, publish.payload),
                    );
                    window.push(ticket, publish.payload.len(), Reply::Received(publish.qos));
                }
                Response::Release(id) => window.say(Reply::Complete(id)),
                Response::Pong => {}
                Response::Acknowledged(_) => {
                    return Err("the broker acknowledged what was never sent".into());
                }
                Response::Disconnect(code) => {
                    return Err(format!("the broker disconnected with code {code:#04x}"));
                }
            }
        }
        Ok(())
    }

    fn answer(
        &mut self,
        reply: Reply,
        verdict: Option<Verdict<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        if let Some(Verdict::Refused(refusal)) = verdict {
            self.broken = true;
            return Err(refusal.to_string());
        }
        let (first, id) = match reply {
            _ if self.broken => return Ok(()),
            Reply::Subscribe => {
                self.bridge.style.subscribe(out, &self.bridge.topics);
                return Ok(());
            }
            Reply::Received(Qos::AtMostOnce) => return Ok(()),
            Reply::Received(Qos::AtLeastOnce(id)) => (PUBACK, id),
            Reply::Received(Qos::ExactlyOnce(id)) => (PUBREC, id),
            Reply::Complete(id) => (PUBCOMP, id),
        };
        self.bridge.style.acknowledge(out, first, id, Reason::Success, "");
        Ok(())
    }

    fn attend(&mut self, context: &mut Context<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        while self.pings.poll_tick(context).is_ready() {
            out.extend_from_slice(&PINGREQ);
        }
        Ok(())
    }
}
