//! A type's journal: checksummed records in numbered segments, and a checkpoint for each sink.
//!
//! Invariants:
//! - `Writer::commit` returns `Ok` only when its records, and their segment's name, are synced.
//! - A segment is never written again after a restart or a failure. So recovery only reads,
//!   and a crash during recovery changes nothing.
//! - A segment is removed only when it is wholly delivered to every sink, and will not be written again.
//! - A tally is written after the sync that it tells of, and removed before its segment. So a
//!   tally without those bytes proves that someone took them.
//! - A checkpoint is believed only if it names a record boundary of a segment that is there.
//!   Otherwise everything is delivered again: bad metadata costs duplicates, never data.

pub mod format;
mod places;
mod progress;
mod reader;
mod recover;
pub mod storage;
mod writer;

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

pub use places::{Place, Seat};
pub use progress::Progress;
pub use reader::Reader;
pub use recover::{OpenError, Recovered, recover, recover_for};
pub use writer::{Quota, Writer};

use crate::reading::{Block, Identity};
use format::{Checkpoint, PREAMBLE_BYTES, SegmentName, Tally};
use storage::Storage;

const CHECKPOINT: &str = "checkpoint";
/// A file that is to replace another.
const NEW_FILE: &str = "checkpoint.new";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    segment: u64,
    offset: u64,
}

impl Position {
    fn start_of(segment: u64) -> Self {
        Self { segment, offset: PREAMBLE_BYTES as u64 }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Record {
    pub identity: Identity,
    pub block: Block,
    /// Set once it is committed.
    pub end: Position,
}

#[derive(Debug, Clone, Copy)]
struct Segment {
    name: SegmentName,
    /// The end of its last committed readings.
    end: u64,
    /// Its size on disk.
    bytes: u64,
    damaged: bool,
    /// Any gaps from this offset on have been reported.
    reported_from: u64,
    /// The writer has left it and could not start the next, perhaps for want of its space.
    abandoned: bool,
}

impl Segment {
    fn empty(name: SegmentName, bytes: u64) -> Self {
        Self {
            name,
            end: PREAMBLE_BYTES as u64,
            bytes,
            damaged: false,
            reported_from: u64::MAX,
            abandoned: false,
        }
    }
}

/// The first segment that must stay for a sink that has come to `delivered`, and its checkpoint there.
fn first_needed(
    segments: &BTreeMap<u64, Segment>,
    delivered: Position,
) -> Option<(u64, Checkpoint)> {
    let (&last, _) = segments.last_key_value()?;
    let (&key, segment) = segments.iter().find(|&(&key, segment)| {
        let is_done = Position { segment: key, offset: segment.end } <= delivered
            || segment.end == PREAMBLE_BYTES as u64;
        key == last && !segment.abandoned || !is_done
    })?;
    let offset = delivered.max(Position::start_of(key)).offset.min(segment.end);
    Some((key, Checkpoint { salt: segment.name.salt, offset }))
}

/// What the writer, the reader and the checkpoint share.
pub struct Journal {
    type_name: String,
    storage: Box<dyn Storage>,
    segments: Mutex<BTreeMap<u64, Segment>>,
    /// How far each sink has come. The first are the configured ones, in their order.
    cursors: Mutex<Vec<places::Cursor>>,
    /// The checkpoints as they are on disk. It is held while they are written.
    written: Mutex<BTreeMap<String, Checkpoint>>,
    damaged_bytes: AtomicU64,
    missing_segments: AtomicU64,
}

impl Journal {
    pub fn bytes(&self) -> u64 {
        self.segments.lock().values().map(|segment| segment.bytes).sum()
    }

    /// Bytes found unreadable since it opened, torn tails aside.
    pub fn damaged_bytes(&self) -> u64 {
        self.damaged_bytes.load(Relaxed)
    }

    /// Segments found deleted or cut short since it opened, with readings still to deliver.
    pub fn missing_segments(&self) -> u64 {
        self.missing_segments.load(Relaxed)
    }

    pub fn free_bytes(&self) -> u64 {
        self.storage.free_bytes().unwrap_or(u64::MAX)
    }

    /// Records that a sink has everything before `delivered`, and removes what that frees.
    pub fn release(&self, sink: usize, delivered: Position) -> io::Result<()> {
        let mut stored = self.written.lock();
        let cursors = {
            let mut cursors = self.cursors.lock();
            cursors[sink].position = delivered.max(cursors[sink].position);
            cursors.clone()
        };
        let (freed, checkpoints) = {
            let segments = self.segments.lock();
            let needed = |cursor: &places::Cursor| first_needed(&segments, cursor.position);
            let kept = cursors.iter().filter_map(needed).map(|(key, _)| key).min();
            let freed: Vec<_> = segments
                .range(..kept.unwrap_or(u64::MAX))
                .map(|(key, segment)| (*key, *segment))
                .collect();
            // Another sink's checkpoint may name a segment that is about to go.
            let due =
                cursors.iter().enumerate().filter(|(index, _)| *index == sink || !freed.is_empty());
            let checkpoints: Vec<_> =
                due.filter_map(|(_, cursor)| Some((&cursor.file, needed(cursor)?.1))).collect();
            (freed, checkpoints)
        };
        self.remove_tallies(&freed)?;
        // Damage is set aside before the checkpoint passes it, or recovery would remove it unread.
        for (key, segment) in freed.iter().filter(|(_, segment)| segment.damaged) {
            let file = segment.name.file();
            self.forget(*key, self.storage.rename(&file, &format!("{file}.damaged")))?;
            self.storage.sync()?;
            tracing::warn!(
                r#type = self.type_name,
                "set aside the damaged journal segment as {file}.damaged"
            );
        }
        let written = checkpoints.into_iter().try_for_each(|(file, checkpoint)| {
            if stored.get(file) != Some(&checkpoint) {
                self.replace(file, &checkpoint.encode())?;
                stored.insert(file.clone(), checkpoint);
            }
            Ok(())
        });
        // On a full disk the checkpoint fails, and it is removing segments that frees space.
        for (key, segment) in freed.iter().filter(|(_, segment)| !segment.damaged) {
            self.forget(*key, self.storage.remove(&segment.name.file()))?;
        }
        written
    }

    fn remove_tallies(&self, freed: &[(u64, Segment)]) -> io::Result<()> {
        if freed.is_empty() {
            return Ok(());
        }
        // A crash can leave a segment more than one.
        for file in self.storage.list()? {
            let is_freed = |(name, _)| freed.iter().any(|(_, segment)| segment.name == name);
            if Tally::parse(&file).is_some_and(is_freed) {
                self.storage.remove(&file)?;
            }
        }
        self.storage.sync()
    }

    fn forget(&self, key: u64, removed: io::Result<()>) -> io::Result<()> {
        match removed {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => self.segments.lock().remove(&key),
        };
        Ok(())
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.storage.create(NEW_FILE)?;
        file.append(&mut [IoSlice::new(bytes)])?;
        file.sync()?;
        self.storage.rename(NEW_FILE, name)
    }

    fn report_missing(&self, name: SegmentName, bytes: u64, readings: Option<u64>) {
        self.missing_segments.fetch_add(1, Relaxed);
        self.damaged_bytes.fetch_add(bytes, Relaxed);
        tracing::error!(
            r#type = self.type_name,
            segment = name.file(),
            bytes,
            readings,
            "a journal segment is missing or was cut short, and its undelivered readings are lost"
        );
    }

    fn report_damage(&self, name: SegmentName, offset: u64, bytes: u64) {
        self.damaged_bytes.fetch_add(bytes, Relaxed);
        tracing::error!(
            r#type = self.type_name,
            segment = name.file(),
            offset,
            bytes,
            "the journal is damaged, and any undelivered readings there are lost; delivering all that is still readable"
        );
    }
}
