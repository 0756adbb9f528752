//! The receiver's one thread. Service is a timer, so any number of slots costs no CPU.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tandemd::net::raise_file_limit;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_local};

use super::behaviour::Wander;
use super::{Behaviour, Fault, Received, request};
use crate::clock::{LONGEST_WAIT, Nanos, nanos, sleep};

pub struct Server {
    behaviour: Behaviour,
    pub address: SocketAddr,
    listener: std::net::TcpListener,
    output: Option<File>,
}

struct Serving {
    behaviour: Behaviour,
    output: Option<File>,
    began: Instant,
    slots: Semaphore,
    /// When the last request to leave its slot was due to.
    freed: Cell<Nanos>,
    queued: Cell<usize>,
    in_service: Cell<usize>,
    random: RefCell<SmallRng>,
    wander: RefCell<Wander>,
    received: RefCell<Received>,
    failure: Cell<Option<io::Error>>,
}

fn listen(address: SocketAddr) -> anyhow::Result<std::net::TcpListener> {
    let listener = mio::net::TcpListener::bind(address);
    Ok(listener.with_context(|| format!("cannot listen on {address}"))?.into())
}

impl Server {
    pub fn bind(
        address: SocketAddr,
        behaviour: Behaviour,
        output: Option<&Path>,
    ) -> anyhow::Result<Self> {
        raise_file_limit();
        let append = |path: &Path| {
            let file = File::options().create(true).append(true).open(path);
            file.with_context(|| format!("cannot write {}", path.display()))
        };
        let (output, listener) = (output.map(append).transpose()?, listen(address)?);
        Ok(Self { behaviour, address: listener.local_addr()?, listener, output })
    }

    pub fn serve(self, duration: Option<Duration>, stop: &AtomicBool) -> anyhow::Result<Received> {
        let Self { behaviour, address, listener, output } = self;
        let serving = Rc::new(Serving {
            slots: Semaphore::new(behaviour.slots.unwrap_or(u32::MAX) as usize),
            random: SmallRng::seed_from_u64(behaviour.seed).into(),
            behaviour,
            output,
            began: Instant::now(),
            freed: Cell::new(0),
            queued: Cell::new(0),
            in_service: Cell::new(0),
            wander: RefCell::default(),
            received: RefCell::default(),
            failure: Cell::new(None),
        });
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_all().build_local(Default::default())?.block_on(async {
            let (mut first, mut open) = (Some(listener), None);
            let end = duration.map_or(Nanos::MAX, nanos);
            while serving.now() < end && !stop.load(Ordering::Relaxed) {
                let now = serving.now();
                serving.failure.take().map_or(Ok(()), Err).context("cannot write to --output")?;
                if serving.behaviour.fault_at(now) == Some(Fault::Refuse) {
                    (first, open) = (None, None);
                } else if open.is_none() {
                    let listener = first.take().map_or_else(|| listen(address), Ok)?;
                    // Dropping the set ends the listener and every connection.
                    open.insert(JoinSet::new()).spawn_local(Rc::clone(&serving).accept(listener));
                }
                let wake = serving.behaviour.next_change(now).min(end);
                sleep(Duration::from_nanos(wake.saturating_sub(now)).min(LONGEST_WAIT)).await;
            }
            Ok(serving.counts())
        })
    }
}

impl Serving {
    fn now(&self) -> Nanos {
        nanos(self.began.elapsed())
    }

    fn counts(&self) -> Received {
        Received { seconds: self.now() as f64 / 1e9, ..self.received.borrow().clone() }
    }

    async fn accept(self: Rc<Self>, listener: std::net::TcpListener) -> io::Result<()> {
        let (listener, mut clients) =
            (tokio::net::TcpListener::from_std(listener)?, JoinSet::new());
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(clients.spawn_local(Rc::clone(&self).converse(stream))),
                Err(_) => sleep(LONGEST_WAIT).await,
            }
            while clients.try_join_next().is_some() {}
        }
    }

    async fn converse(self: Rc<Self>, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let service = hyper::service::service_fn(|request| async {
            let (status, body) = self.answer(request).await;
            self.received.borrow_mut().malformed += u64::from(status == StatusCode::BAD_REQUEST);
            Response::builder().status(status).body(body)
        });
        let stream = hyper_util::rt::TokioIo::new(stream);
        let served = hyper::server::conn::http1::Builder::new().serve_connection(stream, service);
        let unreadable = served.await.is_err_and(|error| error.is_parse());
        self.received.borrow_mut().malformed += u64::from(unreadable);
    }

    async fn answer(self: &Rc<Self>, request: Request<Incoming>) -> (StatusCode, String) {
        let read = match *request.method() {
            Method::GET => {
                return (StatusCode::OK, format!("{}\n", serde_json::json!(self.counts())));
            }
            Method::POST | Method::PUT => request::read(request).await,
            _ => Err("POST readings, or GET /stats".into()),
        };
        let (mut body, readings) = match read {
            Ok(read) => read,
            Err(cause) => return (StatusCode::BAD_REQUEST, cause + "\n"),
        };
        let Behaviour { slots, queue, .. } = self.behaviour;
        let present = self.in_service.get() + self.queued.get();
        let full = slots
            .zip(queue)
            .is_some_and(|(slots, queue)| present.saturating_sub(queue) >= slots as usize);
        if full || self.behaviour.fault_at(self.now()) == Some(Fault::Error) {
            self.received.borrow_mut().refused += 1;
            let cause = if full { "the queue is full\n" } else { "scheduled outage\n" };
            return (StatusCode::SERVICE_UNAVAILABLE, cause.into());
        }

        // hyper drops this future if the client leaves.
        let unanswered = OnDrop(|| self.received.borrow_mut().abandoned += 1);
        self.serve(readings).await;
        std::mem::forget(unanswered);
        let mut received = self.received.borrow_mut();
        received.requests += 1;
        received.readings += readings;
        received.bytes += body.len() as u64;
        body.extend(body.last().is_some_and(|last| *last != b'\n').then_some(b'\n'));
        if let Some(Err(error)) = self.output.as_ref().map(|mut file| file.write_all(&body)) {
            self.failure.set(Some(error));
            return (StatusCode::INTERNAL_SERVER_ERROR, String::new());
        }
        (StatusCode::NO_CONTENT, String::new())
    }

    async fn serve(self: &Rc<Self>, readings: u64) {
        let arrived = self.now();
        let raise = |most: &mut usize, now: &Cell<usize>| *most = now.get().max(*most);
        self.queued.update(|count| count + 1);
        let queued = OnDrop(|| self.queued.update(|count| count - 1));
        if self.slots.available_permits() == 0 || self.is_hung() {
            raise(&mut self.received.borrow_mut().most_queued, &self.queued);
        }
        self.outlast_hang().await;
        self.slots.acquire().await.expect("it is never closed").forget();
        drop(queued);
        self.in_service.update(|count| count + 1);
        raise(&mut self.received.borrow_mut().most_in_service, &self.in_service);

        // It starts when the slot was due to be free, so that waking late costs no capacity.
        let start = arrived.max(self.freed.get()).max(self.now().saturating_sub(1_000_000));
        let service = self.service_time(start, readings);
        let (done, this) = (start.saturating_add(service), Rc::clone(self));
        // A request in service keeps its slot when its client leaves, as on a real server.
        let _ = spawn_local(async move {
            sleep(Duration::from_nanos(done.saturating_sub(this.now()))).await;
            this.outlast_hang().await;
            this.received.borrow_mut().busy_seconds += service as f64 / 1e9;
            this.in_service.update(|count| count - 1);
            this.freed.set(done);
            this.slots.add_permits(1);
        })
        .await;
    }

    fn service_time(&self, start: Nanos, readings: u64) -> Nanos {
        let random = &mut *self.random.borrow_mut();
        let wander = &mut *self.wander.borrow_mut();
        let slowdown = self.behaviour.slowdown(start, self.in_service.get(), wander, random);
        (self.behaviour.service_time(readings, random) as f64 * slowdown) as Nanos
    }

    fn is_hung(&self) -> bool {
        self.behaviour.fault_at(self.now()) == Some(Fault::Hang)
    }

    async fn outlast_hang(&self) {
        while let (now, true) = (self.now(), self.is_hung()) {
            sleep(Duration::from_nanos(self.behaviour.next_change(now) - now)).await;
        }
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
