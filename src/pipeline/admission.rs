//! The way into stage 1, where senders wait their turn while there is no room.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Job, Refusal};
use crate::pool::Pool;

/// Whether a journal takes new data.
#[derive(Default)]
pub(super) struct Room {
    lacking: AtomicBool,
    cause: Mutex<Option<Arc<str>>>,
    /// Rung when the journal or the handler pool may have room again.
    pub freed: Notify,
}

impl Room {
    /// Returns whether this is news.
    pub fn set(&self, cause: Option<&str>) -> bool {
        let changed = self.lacking.swap(cause.is_some(), SeqCst) != cause.is_some();
        if changed || cause.is_some() {
            *self.cause.lock() = cause.map(Arc::from);
            self.freed.notify_waiters();
        }
        changed
    }

    pub fn lack(&self) -> Option<Arc<str>> {
        self.lacking.load(SeqCst).then(|| self.cause.lock().clone()).flatten()
    }
}

pub struct Admission {
    pub(super) pool: Pool<Job>,
    room: Arc<Room>,
    waiting: AtomicUsize,
    /// Fair, so jobs enter in the order they came.
    turn: tokio::sync::Mutex<()>,
}

/// A job that found no room. It keeps later jobs from overtaking it.
pub struct Held<'a> {
    admission: &'a Admission,
    job: Option<Job>,
    /// Whether the pool has counted its arrival.
    counted: bool,
}

impl Admission {
    pub(super) fn new(pool: Pool<Job>, room: Arc<Room>) -> Self {
        Self { pool, room, waiting: AtomicUsize::new(0), turn: tokio::sync::Mutex::new(()) }
    }

    /// Why the journal takes no new data, if it does not.
    pub fn lack_of_room(&self) -> Option<Arc<str>> {
        self.room.lack()
    }

    /// Admits the job at once, or returns it to wait.
    pub fn offer(&self, job: Job) -> Option<Held<'_>> {
        // More handlers would not help a full journal, so the pool does not hear of that.
        let counted = self.room.lack().is_none();
        let job = if !counted {
            job
        } else if self.waiting.load(SeqCst) == 0 {
            self.pool.try_submit(job).err()?
        } else {
            self.pool.record_overflow();
            job
        };
        self.waiting.fetch_add(1, SeqCst);
        Some(Held { admission: self, job: Some(job), counted })
    }
}

impl Held<'_> {
    pub async fn enter(mut self, patience: Duration) -> Result<(), Refusal> {
        let admission = self.admission;
        let entering = async {
            let _turn = admission.turn.lock().await;
            while let Some(job) = self.job.take() {
                let freed = pin!(admission.room.freed.notified());
                self.job = match admission.room.lack() {
                    Some(_) => Some(job),
                    None if std::mem::replace(&mut self.counted, true) => {
                        admission.pool.try_resubmit(job).err()
                    }
                    None => admission.pool.try_submit(job).err(),
                };
                if self.job.is_some() {
                    freed.await;
                }
            }
        };
        let entered = tokio::time::timeout(patience, entering).await;
        entered.map_err(|_| admission.room.lack().map_or(Refusal::Busy, Refusal::NoRoom))
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.admission.waiting.fetch_sub(1, SeqCst);
    }
}
