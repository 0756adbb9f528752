//! A type's journal thread: commits whatever has gathered with one sync, then posts the events.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::admission::Room;
use super::demux::Event;
use super::dispatcher::Dispatcher;
use super::duplicates::{Fingerprint, Window};
use super::letters::Parcel;
use super::{JobResult, Refusal, Rejected, Stored, TypeState};
use crate::pool::Pool;
use crate::reading::{Block, Identity};
use crate::store::dead_letters::Letter;
use crate::store::journal::{Position, Record, Writer};
use crate::store::sensors::Sensors;

const MOST_APPENDS: usize = 1024;
/// Decoded readings can be many times their payloads' size, so they have a bound of their own.
const MOST_QUEUED_BYTES: usize = 16 << 20;
/// The readings that share a sync when the disk is what senders wait for.
const LARGE_GROUP: u32 = 50_000;
/// How often a journal without room looks again.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// One decoded job.
pub(super) struct Append {
    pub pieces: Vec<Piece>,
    pub letters: Vec<Letter>,
    pub rejected: Vec<Rejected>,
    reply: oneshot::Sender<JobResult>,
}

/// A record to be.
pub(super) struct Piece {
    pub identity: Option<Identity>,
    pub block: Block,
    /// Empty unless duplicates are to be dropped.
    pub fingerprints: Vec<Fingerprint>,
}

impl Append {
    pub fn new(reply: oneshot::Sender<JobResult>) -> Self {
        Self { pieces: Vec::new(), letters: Vec::new(), rejected: Vec::new(), reply }
    }

    fn bytes(&self) -> usize {
        let letters = self.letters.iter().map(|letter| letter.payload.len());
        self.pieces.iter().map(|piece| piece.block.bytes.len()).chain(letters).sum()
    }
}

#[derive(Default)]
struct Queued {
    bytes: Mutex<usize>,
    taken: Condvar,
}

/// The handlers' end of the journal's queue. The thread ends when the last is dropped.
#[derive(Clone)]
pub(super) struct Appends(Sender<Append>, Arc<Queued>);

pub(super) struct Inbox(Receiver<Append>, Arc<Queued>);

pub(super) fn queue() -> (Appends, Inbox) {
    let ((sender, receiver), queued) = (bounded(MOST_APPENDS), Arc::<Queued>::default());
    (Appends(sender, Arc::clone(&queued)), Inbox(receiver, queued))
}

impl Appends {
    /// Blocks only while the disk is a whole queue behind.
    pub fn send(&self, append: Append) {
        let mut bytes = self.1.bytes.lock();
        self.1.taken.wait_while(&mut bytes, |bytes| *bytes > MOST_QUEUED_BYTES);
        *bytes += append.bytes();
        drop(bytes);
        // If the thread is gone, dropping the reply tells the sender.
        let _ = self.0.send(append);
    }
}

pub(super) struct Committer {
    pub state: Arc<TypeState>,
    pub writer: Writer,
    pub window: Option<Window>,
    pub room: Arc<Room>,
    pub dispatchers: Arc<[Arc<Dispatcher>]>,
    pub sensors: Option<Arc<Sensors>>,
    pub demux: Arc<Pool<Event>>,
}

impl Committer {
    pub fn run(mut self, Inbox(appends, queued): Inbox) {
        let mut group = Vec::new();
        loop {
            let first = match self.room.lack() {
                None => appends.recv().map_err(Into::into),
                Some(_) => appends.recv_timeout(LOOK_AGAIN),
            };
            if first.as_ref().is_err_and(|error| error.is_disconnected()) {
                return self.writer.seal();
            }
            group.extend(first.into_iter().chain(appends.try_iter().take(MOST_APPENDS)));
            *queued.bytes.lock() -= group.iter().map(Append::bytes).sum::<usize>();
            queued.taken.notify_all();
            if group.is_empty() || self.commit(&mut group) {
                self.check_room();
            }
        }
    }

    pub fn check_room(&mut self) {
        let lack = self.writer.check_room().err();
        if lack.is_some() {
            // The writer has moved on from its last segment, which may now be removed.
            self.dispatchers.iter().for_each(|dispatcher| dispatcher.release_soon());
        }
        if (lack.is_some() || self.writer.is_filling())
            && let Some(point) = self.dispatchers[0].journal.skip_point()
        {
            self.dispatchers.iter().for_each(|dispatcher| dispatcher.skip_to(point));
        }
        self.set_room(lack.as_deref());
    }

    fn set_room(&self, lack: Option<&str>) {
        let name = &self.state.config.name;
        match (self.room.set(lack), lack) {
            (false, _) => {}
            (true, Some(cause)) => {
                tracing::error!(r#type = name, cause, "refusing new data until there is room")
            }
            (true, None) => tracing::info!(r#type = name, "the journal has room again"),
        }
    }

    /// Empties the group, and returns whether it was stored.
    fn commit(&mut self, group: &mut Vec<Append>) -> bool {
        let began = Instant::now();
        let (mut records, mut counts, mut copies) =
            (Vec::with_capacity(group.len()), Vec::new(), 0);
        for append in &mut *group {
            let before = records.len();
            for Piece { identity, mut block, fingerprints } in append.pieces.drain(..) {
                copies += self
                    .window
                    .as_mut()
                    .map_or(0, |window| window.filter(&mut block, &fingerprints, began));
                if block.count > 0 {
                    let identity = identity.unwrap_or_else(|| self.writer.identify(block.count));
                    records.push(Record { identity, block, end: Position::default() });
                }
            }
            counts.push((
                records.len() - before,
                records[before..].iter().map(|record| record.block.count).sum::<u32>(),
            ));
        }
        let committed = self.writer.commit(&mut records);
        self.window.iter_mut().for_each(|window| window.settle(committed.is_ok()));
        let metrics = &self.state.metrics;
        if let Err(error) = committed {
            metrics.journal_errors.inc();
            self.set_room(Some(&format!("the journal cannot be written: {error}")));
            group.drain(..).for_each(|append| drop(append.reply.send(Err(Refusal::Failed))));
            return false;
        }
        let readings: u32 = counts.iter().map(|(_, readings)| readings).sum();
        if readings > 0 {
            let time = began.elapsed();
            metrics.sync_seconds.observe(time.as_secs_f64());
            self.state.commits.record(readings, LARGE_GROUP, time);
        }
        metrics.duplicates.inc_by(copies.into());
        metrics.acknowledged.inc_by(readings.into());

        self.sensors
            .iter()
            .for_each(|sensors| sensors.hear(records.iter().map(|record| &record.block)));
        self.dispatchers[1..].iter().for_each(|other| _ = other.committed(records.clone()));
        let end = self.dispatchers[0].committed(records);

        let mut event = Event::new(&self.dispatchers);
        for (append, (records, readings)) in group.drain(..).zip(counts) {
            let kept = (!append.letters.is_empty()).then(|| {
                let (parts, (kept, news)) =
                    (append.rejected.iter().map(|one| one.parts).sum(), oneshot::channel());
                let of = Arc::clone(&self.state);
                self.state.letters.post(Parcel { of, letters: append.letters, parts, kept });
                news
            });
            event.records += records;
            event.readings += readings;
            event.replies.push((append.reply, Stored { end, rejected: append.rejected, kept }));
            if self.state.config.batch.is_off() {
                self.post(std::mem::replace(&mut event, Event::new(&self.dispatchers)));
            }
        }
        if !event.replies.is_empty() {
            self.post(event);
        }
        true
    }

    fn post(&self, event: Event) {
        // The demultiplexer closes only after this thread has ended or the deadline has passed.
        let _ = self.demux.submit(event);
    }
}
