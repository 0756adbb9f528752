//! A reading a line over TCP. Nothing is acknowledged; a sender is held back or disconnected.

use std::rc::Rc;
use std::sync::Arc;

use super::connection::{Connection, End, Peer, Stream, Window};
use super::intake::{Intake, Patience, Ticket, Verdict};
use super::{Client, Listener};
use crate::metrics::Closure;
use crate::reading::{Sender, Via};

pub(super) async fn serve(stream: Stream, client: &Client) {
    let mut connection = Connection::new(&client.intake, stream);
    connection.deadline.rest();
    match connection
        .run(&mut Lines {
            route: Route::new(&client.intake, &client.listener),
            sender: client.sender("", ""),
            client,
            searched: 0,
        })
        .await
    {
        End::Stopped((closure, cause)) => client.closed(closure, &cause),
        End::Idle => client.closed(Closure::Idle, "it was silent for limits.idle_timeout"),
        End::Slow => client.closed(Closure::Slow, "a line had no end within limits.slow_timeout"),
        End::Gone | End::Closing => {}
    }
    connection.close().await;
}

/// Where a listener's lines go.
pub(super) struct Route<'a> {
    intake: &'a Rc<Intake>,
    type_name: Option<&'a str>,
}

impl<'a> Route<'a> {
    pub fn new(intake: &'a Rc<Intake>, listener: &'a Listener) -> Self {
        Self { intake, type_name: listener.config.type_name.as_deref() }
    }

    pub fn type_index(&self) -> Option<usize> {
        let routes = self.intake.routes();
        self.type_name.map_or_else(|| routes.catch_all(), |name| routes.named(name))
    }

    pub fn submit(&self, payload: &[u8], patience: Patience, sender: &Arc<Sender>) -> Ticket {
        let (routes, type_index) = (self.intake.routes(), self.type_index());
        let name = self.type_name.or(routes.name(type_index)).unwrap_or_default();
        self.intake.submit(
            type_index,
            patience,
            self.intake.message(Via::Type, name, payload, sender),
        )
    }
}

struct Lines<'a> {
    route: Route<'a>,
    client: &'a Client,
    sender: Arc<Sender>,
    /// How much of the unfinished line is known to have no end.
    searched: usize,
}

impl Peer for Lines<'_> {
    type Reply = ();
    type Stop = (Closure, String);

    fn receive(
        &mut self,
        bytes: &mut &[u8],
        last: bool,
        window: &mut Window<()>,
    ) -> Result<(), Self::Stop> {
        let most = self.route.intake.shared.config.limits.message_size;
        if self.client.is_revoked() {
            return Err((Closure::Unauthorized, super::REVOKED.into()));
        }
        while !bytes.is_empty() {
            let end = memchr::memchr(b'\n', &bytes[self.searched..]).map(|at| self.searched + at);
            let line = &bytes[..end.unwrap_or(bytes.len())];
            if line.len() > most.bytes() {
                return Err((
                    Closure::TooLarge,
                    format!("a line is over {most} (limits.message_size)"),
                ));
            }
            if end.is_none() && !last {
                self.searched = line.len();
                break;
            }
            if !line.trim_ascii().is_empty() {
                window.push(
                    self.route.submit(line, Patience::Stream, &self.sender),
                    line.len(),
                    (),
                );
            }
            (*bytes, self.searched) = (bytes.get(line.len() + 1..).unwrap_or_default(), 0);
        }
        Ok(())
    }

    fn answer(
        &mut self,
        (): (),
        verdict: Option<Verdict<'_>>,
        _: &mut Vec<u8>,
    ) -> Result<(), Self::Stop> {
        match verdict {
            Some(Verdict::Refused(refusal)) => Err((Closure::Refused, refusal.to_string())),
            _ => Ok(()),
        }
    }
}
