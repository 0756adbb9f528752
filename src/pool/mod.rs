//! A thread pool that measures itself and resizes while it runs.
//!
//! A job is admitted while fewer than `threads + queue` are in the pool. A resize never
//! interrupts, drops or repeats one: a surplus thread leaves between jobs. An [`Agent`] chooses the
//! sizes.

mod agent;
mod context;
mod meter;
mod shared;
mod stopwatch;
mod system;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;

pub use agent::{Agent, AgentBuilder};
pub use context::JobContext;
pub(crate) use meter::Times;
use shared::{Refusal, Shared};
pub(crate) use stopwatch::Stopwatch;
use worker::Queued;

use crate::tune::Sample;

/// Named threads that take jobs of type `J` from one bounded queue.
///
/// Dropping the pool refuses new jobs and lets the queued ones finish in the background.
///
/// ```
/// use std::time::{Duration, Instant};
/// use tandemd::pool::{JobContext, Pool};
///
/// let pool = Pool::builder("print").threads(2).queue(16).spawn(|| {
///     |line: String, _: &mut JobContext| println!("{line}")
/// })?;
/// pool.submit("hello".into()).expect("the pool is open");
/// assert!(pool.shutdown(Instant::now() + Duration::from_secs(60)));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Pool<J> {
    jobs: Sender<Queued<J>>,
    shared: Arc<Shared>,
}

impl<J: Send + 'static> Pool<J> {
    /// Starts building a pool whose threads are named `{name}-{n}`. By default it has one thread
    /// and 256 waiting places.
    pub fn builder(name: &str) -> Builder<J> {
        Builder {
            name: name.into(),
            threads: 1,
            queue: 256,
            on_room: None,
            job: Default::default(),
        }
    }
}

impl<J> Pool<J> {
    /// Counts an arrival and queues the job. A full pool counts an overflow and hands it back. A
    /// closed one hands it back too.
    pub fn try_submit(&self, job: J) -> Result<(), J> {
        let now = self.shared.meter.arrival();
        let admission = self.shared.admit();
        if admission == Err(Refusal::Full) {
            self.shared.overflowed();
        }
        self.enqueue(admission, job, now)
    }

    /// Counts an arrival and queues the job. A full pool counts one overflow and blocks until
    /// there is room. Only a closed pool hands the job back.
    pub fn submit(&self, job: J) -> Result<(), J> {
        self.try_submit(job).or_else(|job| {
            let admission = self.shared.wait_for_room();
            self.enqueue(admission, job, self.shared.meter.now())
        })
    }

    /// Queues a job that overflowed earlier, without counting it again.
    pub fn try_resubmit(&self, job: J) -> Result<(), J> {
        self.enqueue(self.shared.admit(), job, self.shared.meter.now())
    }

    /// Counts an arrival that was held back without trying, because earlier ones still wait.
    pub fn record_overflow(&self) {
        self.shared.meter.arrival();
        self.shared.overflowed();
    }

    /// Sets the number of threads, to at least 1. If the system refuses a thread, the pool logs
    /// it and keeps those it has.
    pub fn resize(&self, threads: usize) {
        self.shared.resize_or_warn(threads);
    }

    /// The present size. Just after a shrink, more threads than this may be finishing jobs.
    pub fn threads(&self) -> usize {
        self.shared.threads()
    }

    /// The jobs that wait for a thread.
    pub fn queue_len(&self) -> usize {
        self.shared.queue_len()
    }

    /// Refuses new jobs and finishes the queued ones. True if every thread ended by `deadline`.
    pub fn shutdown(&self, deadline: Instant) -> bool {
        self.shared.close();
        self.shared.wait_for_exit(deadline)
    }

    /// A way to watch and resize the pool without knowing its job type.
    pub fn handle(&self) -> PoolHandle {
        PoolHandle { shared: Arc::clone(&self.shared) }
    }

    fn enqueue(&self, admission: Result<(), Refusal>, job: J, at: u64) -> Result<(), J> {
        if admission.is_err() {
            return Err(job);
        }
        // The receiver lives until the last admitted job is done, so this cannot fail.
        self.jobs.send(Queued { job, at }).map_err(|unsent| unsent.0.job)?;
        self.shared.wake_one();
        Ok(())
    }
}

impl<J> Drop for Pool<J> {
    fn drop(&mut self) {
        self.shared.close();
    }
}

impl<J> std::fmt::Debug for Pool<J> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.handle().fmt(f)
    }
}

/// Sets up a [`Pool`].
#[must_use]
pub struct Builder<J> {
    name: String,
    threads: usize,
    queue: usize,
    on_room: Option<shared::Callback>,
    job: std::marker::PhantomData<fn(J)>,
}

impl<J: Send + 'static> Builder<J> {
    /// The threads to start with.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    /// The waiting places. With 0, a job is admitted only if a thread is free.
    pub fn queue(self, queue: usize) -> Self {
        Self { queue, ..self }
    }

    /// Calls `callback` when a place comes free or the pool grows, if a job was refused since the
    /// last call. It runs on the thread that made the room, and may submit jobs.
    pub fn on_room(self, callback: impl Fn() + Send + Sync + 'static) -> Self {
        Self { on_room: Some(Arc::new(callback)), ..self }
    }

    /// Starts the threads. Each calls `factory` for its own worker, and again after a job panics.
    pub fn spawn<F, W>(self, factory: F) -> io::Result<Pool<J>>
    where
        F: Fn() -> W + Send + Sync + 'static,
        W: FnMut(J, &mut JobContext),
    {
        // Admission bounds the channel. A bounded one could not follow a resize, and would take
        // its full size in memory from the start.
        let (jobs, receiver) = crossbeam_channel::unbounded();
        let body = Arc::new(move |shared: &Arc<Shared>, seat: &Arc<meter::Seat>| {
            worker::run(shared, seat, &receiver, &factory);
        });
        let shared = Arc::new(Shared::new(self.name, self.queue, body, self.on_room));
        let pool = Pool { jobs, shared };
        pool.shared.resize(self.threads)?;
        Ok(pool)
    }
}

/// A [`Pool`] of any job type, for whoever sizes or watches it.
#[derive(Clone)]
pub struct PoolHandle {
    shared: Arc<Shared>,
}

impl PoolHandle {
    /// The name given to [`Pool::builder`].
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// See [`Pool::threads`].
    pub fn threads(&self) -> usize {
        self.shared.threads()
    }

    /// See [`Pool::queue_len`].
    pub fn queue_len(&self) -> usize {
        self.shared.queue_len()
    }

    /// See [`Pool::resize`].
    pub fn resize(&self, threads: usize) {
        self.shared.resize_or_warn(threads);
    }

    /// What the pool has counted since it started.
    pub fn totals(&self) -> Totals {
        self.shared.meter.totals()
    }

    /// Every wait and every service time since the pool started.
    pub(crate) fn times(&self) -> (Times, Times) {
        self.shared.meter.times()
    }

    /// Ends an interval.
    fn sample(&self) -> Sample {
        let mut sample = self.shared.meter.sample();
        (sample.threads, sample.queue_length) = (self.threads(), self.queue_len());
        sample.queue_capacity = self.shared.places;
        sample
    }
}

impl std::fmt::Debug for PoolHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut pool = f.debug_struct("Pool");
        pool.field("name", &self.name()).field("threads", &self.threads()).finish_non_exhaustive()
    }
}

/// A pool's counters.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Jobs offered, whether or not they found room.
    pub arrivals: u64,
    /// Jobs that found no room.
    pub overflows: u64,
    /// Jobs finished.
    pub jobs: u64,
    /// Jobs that ended in a panic.
    pub panics: u64,
    /// Calls of [`JobContext::failed_attempt`].
    pub failed_attempts: u64,
    /// Changes of size.
    pub resizes: u64,
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct Embedding;
