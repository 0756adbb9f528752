//! How the pipeline starts its pools and threads.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::admission::Room;
use super::{Admission, Job};
use crate::config::PoolConfig;
use crate::model::Stage;
use crate::pool::{Builder, JobContext, Pool};

pub(super) fn builder<J: Send + 'static>(
    name: &str,
    pool: &PoolConfig,
    stage: Stage,
) -> Builder<J> {
    if pool.inject_delay.is_some() {
        tracing::warn!(
            pool = name,
            "inject_delay slows every job of this pool; it is for rehearsals only"
        );
    }
    Pool::builder(name).threads(pool.least()).queue(pool.queue(stage))
}

pub(super) fn admission<W: FnMut(Job, &mut JobContext)>(
    pool: Builder<Job>,
    room: Arc<Room>,
    factory: impl Fn() -> W + Send + Sync + 'static,
) -> std::io::Result<Admission> {
    let rung = Arc::clone(&room);
    Ok(Admission::new(pool.on_room(move || rung.freed.notify_waiters()).spawn(factory)?, room))
}

pub(super) fn vital(
    name: String,
    work: impl FnOnce() + Send + 'static,
) -> std::io::Result<thread::JoinHandle<()>> {
    thread::Builder::new().name(name).spawn(move || or_abort(work))
}

/// For work that holds storage's invariants. If one breaks, the process ends, and the next start
/// recovers from what is on disk.
pub(super) fn or_abort(work: impl FnOnce()) {
    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
        std::process::abort();
    }
}

pub(super) fn wait_until(deadline: Instant, done: impl Fn() -> bool) {
    while !done() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
}
