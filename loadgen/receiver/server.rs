//! The receiver's one thread. Service is a timer, so any number of slots costs no CPU.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Token};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::request::{self, Parsed, Request};
use super::{Behaviour, Fault, Received};
use crate::clock::{Nanos, Reactor, nanos};
use crate::engine::stream::ready;

const LISTENER: Token = Token(0);
/// Of bytes that one client may have unread or unsent.
const MOST_BUFFERED: usize = request::LARGEST_BODY + (1 << 20);

struct Client {
    socket: TcpStream,
    input: Vec<u8>,
    output: Vec<u8>,
    /// The body and readings of its request that is queued or in service.
    pending: Option<(Vec<u8>, u64)>,
    /// Whether to close once the present request is answered.
    closes: bool,
}

impl Client {
    fn answer(&mut self, status: &str, body: &str) {
        let length = format!("content-length: {}\r\n", body.len());
        let length = if status.starts_with("204") { "" } else { &length };
        let close = if self.closes { "connection: close\r\n" } else { "" };
        self.output.extend(format!("HTTP/1.1 {status}\r\n{length}{close}\r\n{body}").bytes());
    }

    /// Reads what has come. Returns whether the connection is still of use.
    fn fill(&mut self) -> bool {
        let room = MOST_BUFFERED.saturating_sub(self.input.len() + self.output.len());
        let read = (&mut self.socket).take(room as u64).read_to_end(&mut self.input);
        read.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Writes what it can. Returns whether the connection is still of use.
    fn flush(&mut self) -> bool {
        while !self.output.is_empty() {
            match ready(self.socket.write(&self.output)) {
                Ok(Some(written)) => drop(self.output.drain(..written)),
                other => return other.is_ok(),
            }
        }
        !self.closes || self.pending.is_some()
    }
}

pub struct Server {
    behaviour: Behaviour,
    address: SocketAddr,
    reactor: Reactor,
    listener: Option<TcpListener>,
    output: Option<File>,
    random: SmallRng,
    /// A token is never used twice, so a stale one in the queues finds nobody.
    clients: HashMap<Token, Client>,
    last_token: usize,
    queue: VecDeque<Token>,
    /// When each request in service is done, and its service time.
    in_service: BinaryHeap<Reverse<(Nanos, Token, Nanos)>>,
    fault: Option<Fault>,
    received: Received,
}

impl Server {
    pub fn bind(
        address: SocketAddr,
        behaviour: Behaviour,
        output: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let append = |path: &Path| {
            let file = File::options().create(true).append(true).open(path);
            file.with_context(|| format!("cannot write {}", path.display()))
        };
        let mut server = Self {
            random: SmallRng::seed_from_u64(behaviour.seed),
            behaviour,
            address,
            reactor: Reactor::new()?,
            listener: None,
            output: output.map(append).transpose()?,
            clients: HashMap::new(),
            last_token: LISTENER.0,
            queue: VecDeque::new(),
            in_service: BinaryHeap::new(),
            fault: None,
            received: Received::default(),
        };
        server.listen()?;
        Ok(server)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    fn listen(&mut self) -> anyhow::Result<()> {
        let mut listener = TcpListener::bind(self.address)
            .with_context(|| format!("cannot listen on {}", self.address))?;
        self.reactor.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        self.address = listener.local_addr()?;
        self.listener = Some(listener);
        Ok(())
    }

    pub fn serve(
        mut self,
        duration: Option<Duration>,
        stop: &AtomicBool,
    ) -> anyhow::Result<Received> {
        let end = duration.map_or(Nanos::MAX, nanos);
        let mut events = Events::with_capacity(1024);
        self.reactor.restart();
        loop {
            let now = self.reactor.now();
            self.received.seconds = now as f64 / 1e9;
            if now >= end || stop.load(Ordering::Relaxed) {
                return Ok(self.received);
            }
            self.set_fault(self.behaviour.fault_at(now))?;
            for event in &events {
                match event.token() {
                    LISTENER => self.accept(),
                    token => self.on_event(token, now),
                }
            }
            let mut wake = self.behaviour.next_change(now).min(end);
            if self.fault != Some(Fault::Hang) {
                self.work(now)?;
                wake = self.in_service.peek().map_or(wake, |Reverse((done, ..))| wake.min(*done));
            }
            self.reactor.wait(&mut events, wake)?;
        }
    }

    fn set_fault(&mut self, fault: Option<Fault>) -> anyhow::Result<()> {
        self.fault = fault;
        if fault != Some(Fault::Refuse) {
            return if self.listener.is_none() { self.listen() } else { Ok(()) };
        }
        self.listener = None;
        let cut_off = self.clients.drain().filter(|(_, client)| client.pending.is_some());
        self.received.abandoned += cut_off.count() as u64;
        self.queue.clear();
        self.in_service.clear();
        Ok(())
    }

    fn accept(&mut self) {
        while let Some(Ok((mut socket, _))) = self.listener.as_ref().map(TcpListener::accept) {
            self.last_token += 1;
            let (token, interest) =
                (Token(self.last_token), Interest::READABLE | Interest::WRITABLE);
            let registered = self.reactor.registry().register(&mut socket, token, interest);
            if registered.and_then(|()| socket.set_nodelay(true)).is_ok() {
                let (input, output) = (Vec::new(), Vec::new());
                self.clients
                    .insert(token, Client { socket, input, output, pending: None, closes: false });
            }
        }
    }

    fn on_event(&mut self, token: Token, now: Nanos) {
        match self.clients.get_mut(&token).map(Client::fill) {
            Some(true) => self.take_requests(token, now),
            Some(false) => self.drop_client(token),
            None => {}
        }
    }

    /// A request in service keeps its slot, as it would on a real server.
    fn drop_client(&mut self, token: Token) {
        if self.clients.remove(&token).is_some_and(|client| client.pending.is_some()) {
            self.received.abandoned += 1;
            self.queue.retain(|queued| *queued != token);
        }
    }

    fn slots(&self) -> usize {
        self.behaviour.slots.map_or(usize::MAX, |slots| slots as usize)
    }

    /// Takes a client's requests in order, up to the first that needs service.
    fn take_requests(&mut self, token: Token, now: Nanos) {
        let places = self.slots().saturating_add(self.behaviour.queue.unwrap_or(usize::MAX));
        let full = self.in_service.len() + self.queue.len() >= places;
        let Some(client) = self.clients.get_mut(&token) else { return };
        while client.pending.is_none() && !client.closes {
            match request::parse(&client.input) {
                Ok(Parsed::Incomplete { expects_continue }) => {
                    if expects_continue {
                        client.output.extend(b"HTTP/1.1 100 Continue\r\n\r\n");
                    }
                    break;
                }
                Ok(Parsed::Whole { request, length, closes }) => {
                    client.input.drain(..length);
                    client.closes = closes;
                    match request {
                        Request::Stats => {
                            let counts = serde_json::to_string(&self.received).unwrap_or_default();
                            client.answer("200 OK", &(counts + "\n"));
                        }
                        Request::Write { .. } if full || self.fault == Some(Fault::Error) => {
                            self.received.refused += 1;
                            let cause =
                                if full { "the queue is full\n" } else { "scheduled outage\n" };
                            client.answer("503 Service Unavailable", cause);
                        }
                        Request::Write { body, readings } => {
                            client.pending = Some((body, readings));
                            self.queue.push_back(token);
                        }
                    }
                }
                Err(cause) => {
                    self.received.malformed += 1;
                    client.closes = true;
                    client.answer("400 Bad Request", &(cause + "\n"));
                }
            }
        }
        if !client.flush() {
            self.drop_client(token);
        }
        self.start_service(now);
    }

    fn start_service(&mut self, now: Nanos) {
        while self.fault != Some(Fault::Hang)
            && self.in_service.len() < self.slots()
            && let Some(token) = self.queue.pop_front()
        {
            let pending = self.clients.get(&token).and_then(|client| client.pending.as_ref());
            let readings = pending.map_or(0, |(_, readings)| *readings);
            let service = self.behaviour.service_time(readings, &mut self.random);
            self.in_service.push(Reverse((now.saturating_add(service), token, service)));
        }
        let received = &mut self.received;
        received.most_in_service = received.most_in_service.max(self.in_service.len());
        received.most_queued = received.most_queued.max(self.queue.len());
    }

    /// Answers the requests whose service is done.
    fn work(&mut self, now: Nanos) -> anyhow::Result<()> {
        self.start_service(now);
        while let Some(&Reverse((done, token, service))) = self.in_service.peek()
            && done <= now
        {
            self.in_service.pop();
            self.received.busy_seconds += service as f64 / 1e9;
            // The next request starts when this one was due to end, so that waking late costs the
            // slot no capacity.
            self.start_service(done.max(now.saturating_sub(1_000_000)));
            let Some(client) = self.clients.get_mut(&token) else { continue };
            let Some((mut body, readings)) = client.pending.take() else { continue };
            self.received.requests += 1;
            self.received.readings += readings;
            self.received.bytes += body.len() as u64;
            if let Some(file) = &mut self.output {
                body.extend(body.last().is_some_and(|last| *last != b'\n').then_some(b'\n'));
                file.write_all(&body).context("cannot write to --output")?;
            }
            client.answer("204 No Content", "");
            self.take_requests(token, now);
        }
        Ok(())
    }
}
