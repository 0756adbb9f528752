//! The edge frames bytes and finds their type. It never decodes a payload and never blocks.
//!
//! Each edge thread has its own event loop and its own connections, so they share no lock.

pub mod access;
mod budget;
mod connection;
mod deadline;
pub mod http;
mod intake;
mod lines;
mod listener;
pub mod mqtt;
mod nats;
mod replay;
mod routes;
mod udp;

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::RwLock;
use socket2::Socket;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore, mpsc, watch};
use tokio::task::spawn_local;

pub use listener::Listener;
pub use mqtt::Bridge;
pub use nats::NatsSource;

use crate::config::{Config, Protocol};
use crate::metrics::Metrics;
use crate::net::tls::Identity;
use crate::pipeline::Pipeline;
use crate::pool::{AgentBuilder, Stopwatch};
use crate::reading::Sender;
use crate::store::dead_letters::DeadLetters;
use access::Keyring;
use budget::Budget;
use intake::Intake;
use listener::Place;
use routes::Routes;

/// The credentials in force. A reload replaces them.
pub struct Keys {
    keyring: RwLock<Arc<Keyring>>,
    /// Rises with each reload, so that a connection need not take the lock to see one.
    generation: AtomicU64,
}

impl Keys {
    pub fn new(keyring: Keyring) -> Arc<Self> {
        Arc::new(Self { keyring: RwLock::new(Arc::new(keyring)), generation: AtomicU64::new(0) })
    }

    pub fn current(&self) -> Arc<Keyring> {
        Arc::clone(&self.keyring.read())
    }

    fn replace(&self, mut keyring: Keyring) {
        keyring.inherit(&self.current());
        *self.keyring.write() = Arc::new(keyring);
        self.generation.fetch_add(1, SeqCst);
    }
}

/// What all edge threads share.
struct Shared {
    /// As it was at the start. The types are in `routes`.
    config: Arc<Config>,
    routes: RwLock<Routes>,
    /// Rises when they change, so that a thread need not take the lock to see that.
    rerouted: AtomicU64,
    pipeline: Arc<Pipeline>,
    keys: Arc<Keys>,
    budget: Arc<Budget>,
    hub: Arc<mqtt::Hub>,
    /// What a shutdown waits for, such as jobs whose senders have not all been answered.
    lingering: AtomicUsize,
    closing: AtomicBool,
    closed: Notify,
}

/// Holds a shutdown back until it is dropped.
struct Linger(Arc<Shared>);

impl Drop for Linger {
    fn drop(&mut self) {
        self.0.lingering.fetch_sub(1, SeqCst);
    }
}

impl Shared {
    fn linger(self: &Arc<Self>) -> Linger {
        self.lingering.fetch_add(1, SeqCst);
        Linger(Arc::clone(self))
    }

    fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }
}

/// What the edge is built from.
pub struct Inputs {
    pub config: Arc<Config>,
    pub pipeline: Arc<Pipeline>,
    pub keys: Arc<Keys>,
    pub listeners: Vec<(Arc<Listener>, Socket)>,
    pub most_connections: usize,
}

/// Its threads end when it is dropped.
pub struct Edge {
    shared: Arc<Shared>,
    closing: watch::Sender<bool>,
    /// Each thread, by its name.
    threads: Vec<(String, Arc<Stopwatch>)>,
}

struct Accepted(Arc<Listener>, std::net::TcpStream, SocketAddr, Place);

impl Edge {
    pub fn start(inputs: Inputs, metrics: &Metrics) -> anyhow::Result<Self> {
        let Inputs { config, pipeline, keys, listeners, most_connections } = inputs;
        let clock = Arc::clone(pipeline.clock());
        let hub = mqtt::Hub::start(&config, &keys.current(), metrics.for_broker(), clock)?;
        let shared = Arc::new(Shared {
            routes: Routes::new(Arc::clone(&config), &pipeline, None).into(),
            rerouted: AtomicU64::new(0),
            pipeline,
            hub,
            keys,
            budget: Budget::new(config.limits.bytes_in_flight.bytes(), config.types.len()),

            lingering: AtomicUsize::new(0),
            closed: Notify::new(),
            closing: AtomicBool::new(false),
            config: Arc::clone(&config),
        });
        let mut edge = Self { shared, closing: watch::Sender::new(false), threads: Vec::new() };

        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = config.edge_threads.unwrap_or((cores / 2).max(1));
        let (senders, receivers): (Vec<_>, Vec<_>) =
            (0..threads).map(|_| mpsc::channel(1024)).unzip();
        let (places, mut listeners) = (Arc::new(Semaphore::new(most_connections)), listeners);
        for (number, mut accepted) in receivers.into_iter().enumerate() {
            // The first thread also accepts for all.
            let (listeners, places, senders) =
                (std::mem::take(&mut listeners), Arc::clone(&places), senders.clone());
            let closing = edge.closing.subscribe();
            edge.spawn(format!("edge-{}", number + 1), async move |intake| {
                if number == 0 {
                    spawn_local(mqtt::tend(Rc::clone(&intake)));
                }
                for (listener, socket) in listeners {
                    let listening = listen(
                        listener,
                        socket,
                        Rc::clone(&intake),
                        Arc::clone(&places),
                        senders.clone(),
                    );
                    spawn_local(until_closing(closing.clone(), listening));
                }
                while let Some(connection) = accepted.recv().await {
                    spawn_local(serve(connection, Rc::clone(&intake)));
                }
            })?;
        }
        edge.start_sources(metrics)?;
        let dead_letters = DeadLetters::new(&config);
        edge.spawn("replay".into(), async move |intake| replay::run(&intake, &dead_letters).await)?;
        Ok(edge)
    }

    fn start_sources(&mut self, metrics: &Metrics) -> anyhow::Result<()> {
        let config = Arc::clone(&self.shared.config);
        for (name, bridge) in &config.bridges {
            let bridge = Bridge::new(name, bridge)
                .map_err(|cause| config.error(&["bridges", name], cause))?;
            let (state, up) = (bridge.load(&config)?, metrics.source_up("bridge", name));
            self.spawn(format!("bridge-{name}"), async move |intake| {
                bridge.run(&intake, state, &up).await
            })?;
        }
        for (index, of) in config.types.iter().enumerate() {
            let source = NatsSource::new(of)
                .map_err(|cause| config.error(&["types", &of.name, "source"], cause))?;
            if let Some(source) = source {
                let up = metrics.source_up("nats", &of.name);
                self.spawn(format!("nats-{}", of.name), async move |intake| {
                    source.run(&intake, index, &up).await
                })?;
            }
        }
        Ok(())
    }

    fn spawn(
        &mut self,
        name: String,
        work: impl AsyncFnOnce(Rc<Intake>) + Send + 'static,
    ) -> io::Result<()> {
        let (shared, mut closing) = (Arc::clone(&self.shared), self.closing.subscribe());
        let reads = Arc::new(Stopwatch::new(connection::USUAL_WINDOW));
        self.threads.push((name.clone(), Arc::clone(&reads)));
        spawn_loop(name, async move || {
            spawn_local(work(Intake::new(shared, reads)));
            while closing.changed().await.is_ok() {}
        })
    }

    /// Lets an agent count these threads in the capacity.
    pub fn enrol(&self, agent: AgentBuilder) -> AgentBuilder {
        self.threads.iter().cloned().fold(agent, |agent, (name, reads)| {
            agent.fixed(format!("the thread {name}"), move || reads.sample())
        })
    }

    /// Follows the pipeline's types, and gives the messages for those that have gone a moment to finish.
    pub fn reroute(&self, config: Arc<Config>) {
        let Shared { routes, rerouted, pipeline, budget, .. } = &*self.shared;
        let old = routes.read().clone();
        let new = Routes::new(config, pipeline, Some(&old));
        let gone = old.config.types.iter().filter(|of| new.named(&of.name).is_none());
        let gone: Vec<_> = gone.map(|of| old.named(&of.name)).collect();
        if new.config.types.len() > 1 || !gone.is_empty() {
            budget.set_types(new.config.types.len());
        }
        *routes.write() = new;
        rerouted.fetch_add(1, SeqCst);
        for _ in (0..100).take_while(|_| !gone.is_empty()) {
            thread::sleep(Duration::from_millis(20));
            if gone.iter().all(|account| budget.is_idle(*account)) {
                break;
            }
        }
    }

    /// Puts new credentials in force, for the connections and sessions that there are too.
    pub fn authorize(&self, keyring: Keyring) {
        self.shared.keys.replace(keyring);
        self.shared.hub.authorize(&self.shared.keys.current());
    }

    /// Brings the broker's metrics up to date, and returns its totals.
    pub fn report_broker(&self) -> crate::broker::Totals {
        self.shared.hub.report()
    }

    pub fn bytes_in_flight(&self) -> usize {
        self.shared.budget.used()
    }

    /// Stops taking data, and waits until what was taken has been answered.
    pub fn quiesce(&self, deadline: Instant) {
        self.shared.closing.store(true, SeqCst);
        self.shared.closed.notify_waiters();
        self.closing.send_replace(true);
        loop {
            // The last answers are written just after the count falls.
            let answered = self.shared.lingering.load(SeqCst) == 0 && self.shared.hub.is_settled();
            thread::sleep(Duration::from_millis(5));
            if answered || Instant::now() >= deadline {
                return;
            }
        }
    }
}

/// Starts a named thread with an event loop of its own.
pub(crate) fn spawn_loop(
    name: String,
    work: impl AsyncFnOnce() + Send + 'static,
) -> io::Result<()> {
    let (report, started) = std::sync::mpsc::channel();
    thread::Builder::new().name(name.replace('\0', "")).spawn(move || {
        match tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build_local(Default::default())
        {
            Ok(runtime) => {
                let _ = report.send(Ok(()));
                runtime.block_on(work());
            }
            Err(error) => drop(report.send(Err(error))),
        }
    })?;
    started.recv().map_err(io::Error::other)?
}

async fn until_closing(
    mut closing: watch::Receiver<bool>,
    work: impl Future<Output = io::Result<()>>,
) {
    tokio::select! {
        Err(error) = work => tracing::error!(cause = error.to_string(), "a listener failed"),
        _ = closing.wait_for(|closing| *closing) => {}
    }
}

async fn listen(
    listener: Arc<Listener>,
    socket: Socket,
    intake: Rc<Intake>,
    places: Arc<Semaphore>,
    threads: Vec<mpsc::Sender<Accepted>>,
) -> io::Result<()> {
    if listener.protocol == Protocol::Udp {
        return udp::serve(socket, &listener, &intake).await;
    }
    let socket = TcpListener::from_std(socket.into())?;
    for thread in threads.iter().cycle() {
        let (stream, from, place) = listener.accept(&socket, &places).await;
        if let Ok(stream) = stream.into_std() {
            let _ = thread.send(Accepted(Arc::clone(&listener), stream, from, place)).await;
        }
    }
    Ok(())
}

async fn serve(Accepted(listener, stream, from, _place): Accepted, intake: Rc<Intake>) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let Some((stream, certificate)) =
        listener.secure(stream, from, intake.shared.config.limits.slow_timeout).await
    else {
        return;
    };
    let client = Client { intake, listener, from, certificate };
    if client.is_revoked() {
        return client.closed(crate::metrics::Closure::Unauthorized, REVOKED);
    }
    // Boxed, so that each connection pays only for its own protocol's state.
    match client.listener.protocol {
        Protocol::Mqtt => Box::pin(mqtt::serve(stream, &client)).await,
        Protocol::Websocket => Box::pin(mqtt::serve_websocket(stream, &client)).await,
        Protocol::Http => Box::pin(http::serve(stream, &client)).await,
        _ => Box::pin(lines::serve(stream, &client)).await,
    }
}

/// One accepted connection's surroundings.
struct Client {
    intake: Rc<Intake>,
    listener: Arc<Listener>,
    from: SocketAddr,
    certificate: Option<Arc<Identity>>,
}

const REVOKED: &str = "its certificate has been revoked";

impl Client {
    fn is_revoked(&self) -> bool {
        self.certificate
            .as_ref()
            .is_some_and(|own| self.intake.shared.keys.current().is_revoked(&own.serials))
    }

    fn sender(&self, client_id: &str, credential: &str) -> Arc<Sender> {
        Arc::new(Sender::new(Some(self.from), client_id, credential.into()))
    }

    fn closed(&self, closure: crate::metrics::Closure, cause: &str) {
        self.listener.closed(closure, self.from, cause);
    }
}
