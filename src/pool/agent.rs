//! The thread that samples pools, runs the controller and applies what it decides.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, io};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::{PoolHandle, system};
use crate::tune::{Controller, Pace, PoolSpec, Report, Sample, Settings};

/// How often the affinity mask and the quota are read again.
const CORES_EVERY: Duration = Duration::from_secs(10);

/// Sizes pools from a thread named `tuner`, and logs each decision through `tracing`.
///
/// It steps every interval, and at once when a queue is filling. If the controller panics, the
/// pools keep their sizes and a new controller takes over. Dropping the agent stops it.
///
/// ```
/// use tandemd::pool::{Agent, JobContext, Pool};
/// use tandemd::tune::{Bounds, PoolSpec, Settings};
///
/// let pool = Pool::builder("web").spawn(|| |_request: u32, _: &mut JobContext| {})?;
/// let agent = Agent::builder(Settings::default())
///     .pool(PoolSpec::handler("web", Bounds::new(1, 64)), pool.handle())
///     .spawn()?;
/// println!("{}", agent.report());
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Agent {
    commands: Sender<Command>,
    thread: Option<JoinHandle<()>>,
    pub(crate) latest: Arc<Mutex<Arc<Report>>>,
    /// In the order of the report. Another program's pool has none.
    pub(crate) handles: Vec<Option<PoolHandle>>,
}

enum Command {
    Alarm,
    Reconfigure(Settings, Vec<PoolSpec>),
    Stop,
}

impl Agent {
    /// Starts building an agent with no pools.
    pub fn builder(settings: Settings) -> AgentBuilder {
        AgentBuilder { settings, specs: Vec::new(), pools: Vec::new(), fixed: Vec::new() }
    }

    /// The report of the latest step. It never waits for one.
    pub fn report(&self) -> Arc<Report> {
        Arc::clone(&self.latest.lock())
    }

    /// See [`Controller::reconfigure`]. A step follows within a tenth of an interval.
    pub fn reconfigure(&self, settings: Settings, pools: Vec<PoolSpec>) {
        self.commands.send(Command::Reconfigure(settings, pools)).ok();
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.commands.send(Command::Stop).ok();
        if let Some(thread) = self.thread.take() {
            thread.join().ok();
        }
        self.handles.iter().flatten().for_each(|pool| pool.shared.set_alarm(None));
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Agent").field("pools", &self.handles).finish_non_exhaustive()
    }
}

/// Sets up an [`Agent`]. Its report lists the pools in the order that they are added.
#[must_use]
pub struct AgentBuilder {
    settings: Settings,
    specs: Vec<PoolSpec>,
    pools: Vec<Managed>,
    fixed: Vec<(String, Sampler)>,
}

type Sampler = Box<dyn FnMut() -> Sample + Send>;

struct Managed {
    sample: Sampler,
    retime: Box<dyn FnMut(Duration) + Send>,
    resize: Box<dyn FnMut(usize) + Send>,
    handle: Option<PoolHandle>,
}

impl AgentBuilder {
    /// Adds a [`Pool`](super::Pool). Only one agent may size it.
    pub fn pool(self, spec: PoolSpec, pool: PoolHandle) -> Self {
        self.pool_with_backlog(spec, pool, || 0.0)
    }

    /// Adds a pool whose overflow is kept and submitted again. `backlog` counts those jobs.
    pub fn pool_with_backlog(
        self,
        spec: PoolSpec,
        pool: PoolHandle,
        mut backlog: impl FnMut() -> f64 + Send + 'static,
    ) -> Self {
        self.batching_pool(spec, pool, move |sample| sample.backlog = backlog(), |_| {})
    }

    /// Adds a pool with a [batch interval](PoolSpec::with_batch_interval). Whoever makes its batches
    /// adds what it knows to each sample in `complete`, and takes the interval in `retime`.
    pub fn batching_pool(
        self,
        spec: PoolSpec,
        pool: PoolHandle,
        mut complete: impl FnMut(&mut Sample) + Send + 'static,
        retime: impl FnMut(Duration) + Send + 'static,
    ) -> Self {
        let (sampled, resized) = (pool.clone(), pool.clone());
        let sample = Box::new(move || {
            let mut sample = sampled.sample();
            complete(&mut sample);
            sample
        });
        let resize = Box::new(move |threads| resized.resize(threads));
        self.add(spec, Managed { sample, resize, retime: Box::new(retime), handle: Some(pool) })
    }

    /// Adds a thread that is never resized, but bounds the capacity.
    pub(crate) fn fixed(
        mut self,
        name: String,
        sample: impl FnMut() -> Sample + Send + 'static,
    ) -> Self {
        self.fixed.push((name, Box::new(sample)));
        self
    }

    /// Adds a pool of any other kind. `sample` reports what it did since the last call.
    pub fn foreign_pool(
        self,
        spec: PoolSpec,
        sample: impl FnMut() -> Sample + Send + 'static,
        resize: impl FnMut(usize) + Send + 'static,
    ) -> Self {
        self.add(
            spec,
            Managed {
                sample: Box::new(sample),
                resize: Box::new(resize),
                retime: Box::new(drop),
                handle: None,
            },
        )
    }

    /// Starts the thread.
    pub fn spawn(self) -> io::Result<Agent> {
        let Self { settings, specs, pools, fixed } = self;
        // Each pool rings once for each time that it is armed, which bounds the channel.
        let (commands, inbox) = crossbeam_channel::unbounded();
        let handles: Vec<_> = pools.iter().map(|pool| pool.handle.clone()).collect();
        for pool in handles.iter().flatten() {
            let commands = commands.clone();
            pool.shared.set_alarm(Some(Arc::new(move || _ = commands.send(Command::Alarm))));
        }
        let controller = Controller::new(settings, specs.clone(), system::cores());
        let mut report = controller.report();
        for (pool, handle) in report.pools.iter_mut().zip(&handles) {
            if let Some(handle) = handle {
                (pool.threads, pool.queue_capacity) = (handle.threads(), handle.shared.places);
            }
        }
        let latest = Arc::new(Mutex::new(Arc::new(report)));
        let (shown, started) = (Arc::clone(&latest), Instant::now());
        let tuner = Tuner {
            settings,
            specs,
            pools,
            fixed,
            controller,
            latest: shown,
            started,
            failed: false,
        };
        let thread =
            thread::Builder::new().name("tuner".into()).spawn(move || tuner.run(&inbox))?;
        Ok(Agent { commands, thread: Some(thread), latest, handles })
    }

    fn add(mut self, spec: PoolSpec, pool: Managed) -> Self {
        self.specs.push(spec);
        self.pools.push(pool);
        self
    }
}

impl fmt::Debug for AgentBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AgentBuilder").field("pools", &self.specs).finish_non_exhaustive()
    }
}

struct Tuner {
    settings: Settings,
    specs: Vec<PoolSpec>,
    pools: Vec<Managed>,
    fixed: Vec<(String, Sampler)>,
    controller: Controller,
    latest: Arc<Mutex<Arc<Report>>>,
    started: Instant,
    /// Whether the last step panicked.
    failed: bool,
}

impl Tuner {
    fn run(mut self, inbox: &Receiver<Command>) {
        let (mut pace, mut cores_read) = (Pace::new(self.settings.period()), self.started);
        self.arm();
        loop {
            match inbox.recv_deadline(self.started + pace.due()) {
                Ok(Command::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Ok(Command::Alarm) => pace.hurry(),
                Ok(Command::Reconfigure(settings, specs)) => {
                    self.controller.reconfigure(settings, &specs);
                    (self.settings, self.specs) = (settings, self.controller.specs());
                    pace.set_interval(settings.period());
                    pace.hurry();
                }
                Err(RecvTimeoutError::Timeout) => {
                    let now = Instant::now();
                    if now > cores_read + CORES_EVERY {
                        self.controller.set_cores(system::cores());
                        cores_read = now;
                    }
                    self.step_or_restart(now);
                    pace.stepped(now - self.started);
                }
            }
        }
    }

    fn step_or_restart(&mut self, now: Instant) {
        let failed = catch_unwind(AssertUnwindSafe(|| self.step(now))).is_err();
        if failed {
            if !self.failed {
                tracing::error!("the tuner failed and starts afresh; the pools keep their sizes");
            }
            let (at, last_id) =
                (now - self.started, self.latest.lock().decisions.last().map(|last| last.id));
            self.controller = Controller::new(self.settings, self.specs.clone(), system::cores());
            self.controller.resume(at, last_id.unwrap_or(0));
        }
        self.failed = failed;
    }

    fn step(&mut self, now: Instant) {
        let samples: Vec<Sample> = self.pools.iter_mut().map(|pool| (pool.sample)()).collect();
        let fixed = self.fixed.iter_mut().map(|(name, sample)| (name.clone(), sample())).collect();
        self.controller.observe_fixed(now - self.started, fixed);
        let decisions = self.controller.step(now - self.started, &samples);
        let sizes = self.controller.sizes();
        // Shrinking first keeps the total within the budget.
        for growing in [false, true] {
            for ((pool, sample), &size) in self.pools.iter_mut().zip(&samples).zip(&sizes) {
                if size != sample.threads && (size > sample.threads) == growing {
                    (pool.resize)(size);
                }
            }
        }
        for (pool, interval) in self.pools.iter_mut().zip(self.controller.batch_intervals()) {
            interval.into_iter().for_each(&mut pool.retime);
        }
        self.arm();
        for decision in decisions {
            tracing::info!("{}", decision.sentence);
        }
        let report = Arc::new(self.controller.report());
        *self.latest.lock() = report;
    }

    fn arm(&self) {
        for (index, pool) in self.pools.iter().enumerate() {
            if let Some(pool) = &pool.handle {
                pool.shared.arm(self.controller.alarm(index));
            }
        }
    }
}
