//! A publisher's connection from CONNECT to its will.

use std::sync::Arc;
use std::time::Duration;

use super::server::{Publisher, RECEIVE_MAXIMUM, Stop, TOPIC_ALIASES};
use super::sessions::Seat;
use crate::edge::Client;
use crate::edge::access::Login;
use crate::edge::connection::{Connection, End, Peer, Stream, Window};
use crate::edge::intake::{Patience, Verdict};
use crate::metrics::Closure;
use crate::net::mqtt::encode::{Style, Welcome};
use crate::net::mqtt::packet::{Connect, Will};
use crate::net::mqtt::wire::{self, Reason, Version, Violation};
use crate::pipeline::Refusal;
use crate::reading::{Sender, Via};

/// A stranger gets this much memory, and a will is kept for as long as its connection.
const MOST_CONNECT_BYTES: usize = 16 << 10;
const TLS_HELLO: &[u8] = &[0x16, 3];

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
    let Connect { version, clean_start, keep_alive, properties, client_id, will, user, password } =
        *connect;
    let (shared, limits) = (&client.intake.shared, &client.intake.shared.config.limits);
    let most_bytes = properties.maximum_packet_size.unwrap_or(u32::MAX) as usize;
    let style = Style {
        version,
        room_for_reasons: if properties.declines_reasons { 0 } else { most_bytes },
    };
    let reason = if version == Version::V5 && user.is_some() {
        Reason::BadLogin
    } else {
        Reason::NotAuthorized
    };
    let Some(mut publisher) =
        Publisher::admit(client, style, Login { user, secret: password }, &client_id)
    else {
        style.refuse(&mut connection.out, reason);
        client.closed(Closure::Unauthorized, "its credentials are missing or wrong");
        return connection.close().await;
    };

    let assigned = (client_id.is_empty() && version == Version::V5)
        .then(|| format!("tandemd-{:016x}", rand::random::<u64>()));
    let client_id = assigned.clone().unwrap_or(client_id);
    let mut session_present = false;
    if !client_id.is_empty() {
        let (seat, session) =
            shared.sessions.take((publisher.grant.name.clone(), client_id), !clean_start).await;
        session_present = session.is_some();
        (publisher.seat, publisher.unreleased) = (Some(seat), session.unwrap_or_default());
    }
    publisher.session_expiry = properties
        .session_expiry
        .unwrap_or(if clean_start || version == Version::V5 { 0 } else { u32::MAX });
    let welcome = Welcome {
        session_present,
        receive_maximum: RECEIVE_MAXIMUM,
        topic_aliases: TOPIC_ALIASES,
        packet_bytes: limits.message_size.0 as u32,
        assigned_id: assigned.as_deref(),
    };
    style.welcome(&mut connection.out, welcome);
    if connection.out.len() > most_bytes {
        return client
            .closed(Closure::Protocol, "its maximum packet size is too small for CONNACK");
    }
    connection.deadline.set_idle(if keep_alive == 0 {
        limits.idle_timeout
    } else {
        Duration::from_millis(u64::from(keep_alive) * 1500)
    });

    let end = connection.run(&mut publisher).await;
    // Our own shutdown says nothing about the device.
    let is_orderly =
        matches!(end, End::Stopped(Stop::Disconnect { with_will: false }) | End::Closing);
    farewell(end, client).inspect(|reason| style.disconnect(&mut connection.out, *reason));
    let will = will.filter(|will| !is_orderly && publisher.may_send(&will.topic));
    let Publisher { seat, sender, unreleased, session_expiry, .. } = publisher;
    let leaving = async {
        let is_due = match (&will, &seat) {
            (Some(will), Some(seat)) => {
                outlives_delay(seat, will.delay.min(session_expiry), limits.idle_timeout).await
            }
            _ => true,
        };
        if let Some(seat) = seat {
            seat.leave(unreleased, Duration::from_secs(session_expiry.into()));
        }
        if let Some(will) = will.filter(|_| is_due) {
            execute(&will, &sender, client).await;
        }
    };
    Box::pin(futures_util::future::join(connection.close(), leaving)).await;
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

/// False if the client resumes its session within the will's delay.
async fn outlives_delay(seat: &Seat<'_>, seconds: u32, longest: Duration) -> bool {
    let taken = std::future::poll_fn(|context| seat.poll_taken(context));
    seconds == 0
        || tokio::time::timeout(Duration::from_secs(seconds.into()).min(longest), taken).await
            != Ok(true)
}

async fn execute(will: &Will, sender: &Arc<Sender>, client: &Client) {
    let intake = &client.intake;
    intake.tick();
    let type_index = intake.routes().for_topic(&will.topic);
    intake
        .submit(
            type_index,
            Patience::Stream,
            intake.message(Via::Topic, &will.topic, &will.payload, sender),
        )
        .settled()
        .await;
}
