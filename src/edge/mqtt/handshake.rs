//! A client's connection from CONNECT to its will.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::aliases::TOPIC_ALIASES;
use super::server::{Admitted, Conversation, RECEIVE_MAXIMUM, Stop};
use super::wills;
use crate::broker::{ClientKey, Will};
use crate::edge::Client;
use crate::edge::access::{Denial, Login, Pass, Purpose};
use crate::edge::connection::{Connection, End, Peer, Stream, Window};
use crate::edge::intake::Verdict;
use crate::metrics::Closure;
use crate::net::mqtt::encode::{Style, Welcome};
use crate::net::mqtt::packet::{self, Connect};
use crate::net::mqtt::wire::{self, Reason, Version, Violation};
use crate::net::websocket;
use crate::pipeline::Refusal;

/// A stranger gets this much memory, and a will is kept for as long as its connection.
const MOST_CONNECT_BYTES: usize = 16 << 10;
const TLS_HELLO: &[u8] = &[0x16, 3];

pub(in crate::edge) async fn serve_websocket(stream: Stream, client: &Client) {
    let opening = websocket::accept(stream, &client.listener.config);
    match Box::pin(tokio::time::timeout(client.intake.shared.config.limits.slow_timeout, opening))
        .await
    {
        Ok(Ok(stream)) => serve(Box::new(stream), client).await,
        Ok(Err(error)) => client.closed(Closure::Protocol, &error.to_string()),
        Err(_) => client
            .closed(Closure::Slow, "the WebSocket handshake took too long (limits.slow_timeout)"),
    }
}

pub(in crate::edge) async fn serve(stream: Stream, client: &Client) {
    let mut connection = Connection::new(&client.intake, stream);
    match connection.run(&mut Greeting).await {
        End::Stopped(Ok(connect)) => return converse(connection, connect, client).await,
        End::Stopped(Err((version, Violation(reason, cause)))) => {
            version.inspect(|version| Style::plain(*version).refuse(&mut connection.out, reason));
            client.closed(Closure::Protocol, cause);
        }
        End::Idle | End::Slow => {
            client.closed(Closure::Slow, "it sent no CONNECT within limits.slow_timeout")
        }
        End::Gone | End::Closing => return,
    }
    connection.close().await;
}

/// Reads the first packet.
struct Greeting;

impl Peer for Greeting {
    type Reply = ();
    type Stop = Result<Box<Connect>, (Option<Version>, Violation)>;

    fn receive(
        &mut self,
        bytes: &mut &[u8],
        _: bool,
        _: &mut Window<()>,
    ) -> Result<(), Self::Stop> {
        let frame = match bytes.first() {
            Some(0x10..=0x1F) if !bytes.starts_with(TLS_HELLO) => {
                wire::frame(bytes, MOST_CONNECT_BYTES)
            }
            Some(b'G') => {
                Err(wire::malformed("it speaks HTTP; MQTT over WebSocket needs listen.websocket"))
            }
            Some(0x16) => Err(wire::malformed("it speaks TLS, and this listener has no `tls`")),
            _ => Err(wire::malformed("it did not start with MQTT's CONNECT")),
        };
        match frame {
            Ok(None) => Ok(()),
            Ok(Some(frame)) => Err(Connect::parse(frame).map(Box::new)),
            Err(Violation(Reason::TooLarge, _)) => {
                Err(Err((None, wire::malformed("its CONNECT is over 16 KiB"))))
            }
            Err(violation) => Err(Err((None, violation))),
        }
    }

    fn answer(
        &mut self,
        (): (),
        _: Option<Verdict<'_>>,
        _: &mut Vec<u8>,
    ) -> Result<(), Self::Stop> {
        Ok(())
    }
}

async fn converse(mut connection: Connection, connect: Box<Connect>, client: &Client) {
    let Some((mut conversation, will)) = Box::pin(welcome(&mut connection, connect, client)).await
    else {
        return connection.close().await;
    };
    let end = connection.run(&mut conversation).await;
    // Our own shutdown says nothing about the device.
    let is_orderly =
        matches!(end, End::Stopped(Stop::Disconnect { with_will: false }) | End::Closing);
    let will = will.filter(|_| !is_orderly && conversation.check_login().is_ok());
    if let Some(reason) = farewell(end, client) {
        conversation.say_farewell(&mut connection.out, reason);
    }
    let Conversation { seat, sender, session, session_expiry, .. } = conversation;
    let leaving = async move {
        let (delayed, due) = match will {
            Some(will) if will.delay.min(session_expiry) > 0 => (Some(*will), None),
            will => (None, will),
        };
        let hub = &client.intake.shared.hub;
        hub.with(|broker| broker.disconnect(session, session_expiry, delayed, hub.clock.now()));
        if let Some(will) = due {
            wills::publish(&client.intake, &seat, &will, &sender).await;
        }
        drop(seat);
    };
    Box::pin(futures_util::future::join(connection.close(), leaving)).await;
}

/// Answers CONNECT.
async fn welcome<'a>(
    connection: &mut Connection,
    mut connect: Box<Connect>,
    client: &'a Client,
) -> Option<(Conversation<'a>, Option<Box<Will>>)> {
    let (shared, version) = (&client.intake.shared, connect.version);
    let most_bytes = connect.properties.maximum_packet_size.unwrap_or(u32::MAX) as usize;
    let style = Style {
        version,
        room_for_reasons: if connect.properties.declines_reasons { 0 } else { most_bytes },
    };
    let login = Login {
        user: connect.user.take(),
        secret: connect.password.take(),
        certificate: client.certificate.clone(),
    };
    let generation = shared.keys.generation.load(SeqCst);
    let Pass { grant, principal } =
        match shared.keys.current().admit(&login, &client.listener.config, Purpose::Write).await {
            Ok(pass) => pass,
            Err(Denial::Wrong) => {
                let has_login = version == Version::V5 && login.user.is_some();
                style.refuse(
                    &mut connection.out,
                    if has_login { Reason::BadLogin } else { Reason::NotAuthorized },
                );
                client.closed(Closure::Unauthorized, "its credentials are missing or wrong");
                return None;
            }
            Err(Denial::Busy) => {
                style.refuse(&mut connection.out, Reason::ServerBusy);
                client.closed(Closure::Refused, "too many passwords are waiting to be checked");
                return None;
            }
        };
    let assigned =
        connect.client_id.is_empty().then(|| format!("tandemd-{:016x}", rand::random::<u64>()));
    let id = assigned.clone().unwrap_or_else(|| connect.client_id.clone());
    let mut answer = Welcome {
        session_present: false,
        receive_maximum: RECEIVE_MAXIMUM,
        topic_aliases: TOPIC_ALIASES,
        packet_bytes: shared.config.limits.message_size.0 as u32,
        assigned_id: assigned.as_deref(),
    };
    let mut trial = Vec::new();
    style.welcome(&mut trial, answer);
    if trial.len() > most_bytes {
        client.closed(Closure::Protocol, "its maximum packet size is too small for CONNACK");
        return None;
    }

    let seat = shared.hub.seats.take(ClientKey { principal, id }.into()).await;
    wills::settle(&client.intake, &seat, connect.clean_start).await;
    let conversation;
    (conversation, answer.session_present) =
        Conversation::begin(client, style, &connect, Admitted { login, grant, generation }, seat);
    style.welcome(&mut connection.out, answer);
    connection.deadline.set_idle(match connect.keep_alive {
        0 => shared.config.limits.idle_timeout,
        seconds => Duration::from_millis(u64::from(seconds) * 1500),
    });
    let will = connect.will.map(
        |packet::Will { topic, payload, qos, retain, properties, delay, expiry }| {
            let serials =
                client.certificate.as_ref().map(|own| own.serials.clone()).unwrap_or_default();
            Box::new(Will { topic, properties, payload, qos, retain, expiry, delay, serials })
        },
    );
    Some((conversation, will))
}

/// Logs why the connection ends, and returns what to tell the client.
fn farewell(end: End<Stop>, client: &Client) -> Option<Reason> {
    let (closure, reason, cause) = match end {
        End::Gone | End::Stopped(Stop::Disconnect { .. }) => return None,
        End::Closing => return Some(Reason::ShuttingDown),
        End::Idle => {
            (Closure::Idle, Reason::KeepAliveTimeout, "it was silent past its keep-alive".into())
        }
        End::Slow => (
            Closure::Slow,
            Reason::KeepAliveTimeout,
            "a packet had no end within limits.slow_timeout".into(),
        ),
        End::Stopped(Stop::Refused(refusal)) => {
            let reason = if matches!(refusal, Refusal::NoRoom(_)) {
                Reason::QuotaExceeded
            } else {
                Reason::ServerBusy
            };
            (Closure::Refused, reason, refusal.to_string())
        }
        End::Stopped(Stop::Violation(Violation(reason, cause))) => {
            let closure = match reason {
                Reason::TakenOver => Closure::TakenOver,
                Reason::NotAuthorized => Closure::Unauthorized,
                Reason::TooLarge => Closure::TooLarge,
                _ => Closure::Protocol,
            };
            (closure, reason, cause.into())
        }
    };
    client.closed(closure, &cause);
    Some(reason)
}
