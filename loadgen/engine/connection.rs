//! One connection: its handshake, its unsent bytes and its unanswered messages.

use std::collections::VecDeque;
use std::io;

use mio::{Registry, Token};

use super::stream::{Closing, Stream};
use super::tally::{Due, Tally};
use crate::clock::Nanos;
use crate::target::Protocol;
use crate::wire::{Reply, Wire};

/// A connection takes no more messages once it reaches either of these.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub unanswered: usize,
    pub unsent_bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Connecting,
    Greeting { welcomed: bool },
    Ready,
}

/// Why a connection ended.
#[derive(Debug)]
pub enum Ended {
    /// The server said that it would, as HTTP servers do after some requests.
    AsAnnounced,
    Broken(String),
}

impl From<io::Error> for Ended {
    fn from(error: io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

pub struct Connection {
    stream: Stream,
    type_index: usize,
    phase: Phase,
    output: Vec<u8>,
    /// How much of `output` the socket has taken.
    written: usize,
    /// The start of a reply that is not yet whole.
    input: Vec<u8>,
    /// With their packet identifiers, oldest first.
    in_flight: VecDeque<(u16, Due)>,
    last_packet: u16,
}

impl Connection {
    pub fn open(
        wire: &Wire,
        registry: &Registry,
        index: usize,
        type_index: usize,
    ) -> io::Result<Self> {
        Ok(Self {
            stream: Stream::open(wire.target(), registry, Token(index))?,
            type_index,
            phase: Phase::Connecting,
            output: wire.greeting(index).unwrap_or_default(),
            written: 0,
            input: Vec::new(),
            in_flight: VecDeque::new(),
            last_packet: 0,
        })
    }

    pub fn is_ready(&self) -> bool {
        self.phase == Phase::Ready
    }

    pub fn has_room(&self, window: Window) -> bool {
        self.is_ready()
            && self.in_flight.len() < window.unanswered
            && self.output.len() < window.unsent_bytes
    }

    pub fn in_flight(&self) -> impl Iterator<Item = Due> {
        self.in_flight.iter().map(|(_, message)| *message)
    }

    /// Queues a message for the next `flush`.
    pub fn push(&mut self, wire: &Wire, message: Due) {
        self.last_packet = self.last_packet.checked_add(1).unwrap_or(1);
        wire.write(self.type_index, message.number, self.last_packet, &mut self.output);
        self.in_flight.push_back((self.last_packet, message));
    }

    pub fn flush(&mut self, wire: &Wire, tally: &mut Tally, now: Nanos) -> Result<(), Ended> {
        // All messages have one length, and none leaves `in_flight` before the last is written.
        let most = match wire.target().protocol {
            Protocol::Udp => self.output.len() / self.in_flight.len().max(1),
            _ => usize::MAX,
        };
        while self.written < self.output.len() {
            let rest = &self.output[self.written..];
            let Some(taken) = self.stream.write(&rest[..rest.len().min(most)])? else {
                return Ok(());
            };
            self.written += taken;
        }
        self.output.clear();
        self.written = 0;
        if self.stream.flush()? && !wire.acknowledges() {
            for (_, message) in self.in_flight.drain(..) {
                tally.written(self.type_index, message, now);
            }
        }
        Ok(())
    }

    /// Does all that the socket now allows.
    pub fn on_event(
        &mut self,
        event: &mio::event::Event,
        buffer: &mut [u8],
        wire: &Wire,
        tally: &mut Tally,
        now: Nanos,
    ) -> Result<(), Ended> {
        if self.phase == Phase::Connecting {
            if !self.stream.is_connected()? {
                return Ok(());
            }
            self.phase = Phase::Greeting { welcomed: self.output.is_empty() };
        }
        let closing = event.is_read_closed() || event.is_error();
        while (event.is_readable() || closing)
            && let Some(length) = self.stream.read(buffer)?
        {
            if length == 0 {
                return Err(Ended::Broken("the server closed the connection".into()));
            }
            self.receive(&buffer[..length], wire, tally, now)?;
            if length < buffer.len() && self.stream.short_read_drains() && !closing {
                break;
            }
        }
        if self.phase == (Phase::Greeting { welcomed: true }) && !self.stream.is_handshaking() {
            self.phase = Phase::Ready;
        }
        self.flush(wire, tally, now)
    }

    fn receive(
        &mut self,
        bytes: &[u8],
        wire: &Wire,
        tally: &mut Tally,
        now: Nanos,
    ) -> Result<(), Ended> {
        let mut input = std::mem::take(&mut self.input);
        let mut rest = bytes;
        if !input.is_empty() {
            input.extend_from_slice(bytes);
            rest = &input;
        }
        while let Some((reply, length)) = wire.read(rest).map_err(Ended::Broken)? {
            rest = &rest[length..];
            let unasked =
                || Ended::Broken("the server answered a message that was not sent".into());
            match reply {
                Reply::Welcome if !self.is_ready() => {
                    self.phase = Phase::Greeting { welcomed: true }
                }
                Reply::Acknowledged(packet) => {
                    // It is the oldest, unless the broker breaks the rule of order.
                    let position = self.in_flight.iter().position(|(sent, _)| *sent == packet);
                    let found = match position {
                        Some(0) => self.in_flight.pop_front(),
                        other => other.and_then(|position| self.in_flight.remove(position)),
                    };
                    tally.acknowledged(self.type_index, found.ok_or_else(unasked)?.1, now);
                }
                Reply::Answered { status, body, closes } => {
                    let (_, message) = self.in_flight.pop_front().ok_or_else(unasked)?;
                    if status < 300 {
                        tally.acknowledged(self.type_index, message, now);
                    } else {
                        let words = || wire.target().redact(&String::from_utf8_lossy(&body));
                        tally.refused(self.type_index, status, words, now);
                    }
                    if closes {
                        return Err(Ended::AsAnnounced);
                    }
                }
                Reply::Welcome | Reply::Other => {}
            }
        }
        self.input = rest.to_vec();
        Ok(())
    }

    pub fn close(self, wire: &Wire) -> Option<Closing> {
        let between_messages = self.is_ready() && self.output.is_empty();
        self.stream.close(if between_messages { wire.farewell() } else { &[] })
    }
}
