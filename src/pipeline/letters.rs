//! Writes the dead letters. Those of a job go by a thread of their own, so that a lock on their
//! file never delays the acknowledgement of a good message.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tokio::sync::oneshot;

use super::TypeState;
use crate::store::database::TEND_EVERY;
use crate::store::dead_letters::{DeadLetters, Letter};

/// What may wait for the thread, and one job's letters more.
const MOST_QUEUED_BYTES: usize = 8 << 20;
/// A full queue is waited for this long. After that it refuses until the thread moves again.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(super) struct Letters {
    writer: Writer,
    parcels: Sender<Parcel>,
}

#[derive(Clone)]
struct Writer {
    store: Arc<DeadLetters>,
    evicted: IntCounter,
    queue: Arc<(Mutex<Queue>, Condvar)>,
}

#[derive(Default)]
struct Queue {
    bytes: usize,
    is_stuck: bool,
}

/// The letters of one job.
pub(super) struct Parcel {
    pub of: Arc<TypeState>,
    pub letters: Vec<Letter>,
    /// The lines and objects in them.
    pub parts: u64,
    /// Dropped if they cannot be kept.
    pub kept: oneshot::Sender<()>,
}

impl Parcel {
    fn bytes(&self) -> usize {
        let text = |one: &Letter| {
            one.payload.len() + one.address.len() + one.sender.client_id.len() + one.reason.len()
        };
        self.letters.iter().map(|one| size_of::<Letter>() + text(one)).sum()
    }
}

/// The dead letters could not be written. The log has the cause.
pub(super) struct Unkept;

impl Letters {
    pub fn start(store: Arc<DeadLetters>, evicted: IntCounter) -> std::io::Result<Self> {
        let (writer, (parcels, inbox)) =
            (Writer { store, evicted, queue: Arc::default() }, unbounded());
        let own = writer.clone();
        super::threads::vital("dead-letters".into(), move || own.run(&inbox))?;
        Ok(Self { writer, parcels })
    }

    /// Returns once they are on disk.
    pub fn keep(&self, letters: Vec<&Letter>) -> Result<(), Unkept> {
        self.writer.write(letters)
    }

    pub fn post(&self, parcel: Parcel) {
        let (queue, taken) = &*self.writer.queue;
        let mut queue = queue.lock();
        let must_wait = |queue: &mut Queue| queue.bytes > MOST_QUEUED_BYTES && !queue.is_stuck;
        taken.wait_while_for(&mut queue, must_wait, LONGEST_WAIT);
        if queue.bytes > MOST_QUEUED_BYTES {
            queue.is_stuck = true;
            tracing::warn!("the dead letters are behind; refusing what would become one");
        } else {
            queue.bytes += parcel.bytes();
            let _ = self.parcels.send(parcel);
        }
    }

    pub fn close(&self) {
        self.writer.store.close();
    }
}

impl Writer {
    fn run(&self, inbox: &Receiver<Parcel>) {
        loop {
            match inbox.recv_timeout(TEND_EVERY) {
                Ok(first) => self.deliver([first].into_iter().chain(inbox.try_iter()).collect()),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.store.tend();
        }
    }

    fn deliver(&self, parcels: Vec<Parcel>) {
        let bytes: usize = parcels.iter().map(Parcel::bytes).sum();
        if self.write(parcels.iter().flat_map(|parcel| &parcel.letters).collect()).is_ok() {
            for Parcel { of, letters, parts, kept } in parcels {
                of.metrics.rejected.inc_by(letters.len() as u64);
                of.metrics.dead_lettered.inc_by(parts);
                let _ = kept.send(());
            }
        }
        let mut queue = self.queue.0.lock();
        *queue = Queue { bytes: queue.bytes - bytes, is_stuck: false };
        self.queue.1.notify_all();
    }

    fn write(&self, letters: Vec<&Letter>) -> Result<(), Unkept> {
        if letters.is_empty() {
            return Ok(());
        }
        let evicted = self.store.add(letters.into_iter()).map_err(|error| {
            tracing::error!(cause = format!("{error:#}"), "cannot write the dead letters");
            Unkept
        })?;
        if evicted > 0 {
            self.evicted.inc_by(evicted);
            tracing::warn!(
                evicted,
                "the dead letters have reached dead_letters.max_size; dropped the oldest"
            );
        }
        Ok(())
    }
}
