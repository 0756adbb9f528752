//! A type's journal: checksummed records in numbered segments, and a checkpoint.
//!
//! Invariants:
//! - `Writer::commit` returns `Ok` only when its records, and their segment's name, are synced.
//! - A segment is never written again after a restart or a failure. So recovery only reads,
//!   and a crash during recovery changes nothing.
//! - A segment is removed only when it is wholly delivered and will not be written again.
//! - A tally is written after the sync that it tells of, and removed before its segment. So a
//!   tally without those bytes proves that someone took them.
//! - A checkpoint is believed only if it names a record boundary of a segment that is there.
//!   Otherwise everything is delivered again: bad metadata costs duplicates, never data.

pub mod format;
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

pub use progress::Progress;
pub use reader::Reader;
pub use recover::{OpenError, Recovered, recover};
pub use writer::{Quota, Writer};

use crate::reading::{Block, Identity};
use format::{Checkpoint, PREAMBLE_BYTES, SegmentName, Tally};
use storage::Storage;

const CHECKPOINT: &str = "checkpoint";
const NEW_CHECKPOINT: &str = "checkpoint.new";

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

/// What the writer, the reader and the checkpoint share.
pub struct Journal {
    type_name: String,
    storage: Box<dyn Storage>,
    segments: Mutex<BTreeMap<u64, Segment>>,
    checkpoint: Mutex<Option<Checkpoint>>,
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

    /// Records that everything before `delivered` is delivered, and removes what that frees.
    pub fn release(&self, delivered: Position) -> io::Result<()> {
        let mut stored = self.checkpoint.lock();
        let (freed, checkpoint) = {
            let segments = self.segments.lock();
            let Some((&last, _)) = segments.last_key_value() else { return Ok(()) };
            let is_done = |key, segment: &Segment| {
                Position { segment: key, offset: segment.end } <= delivered
                    || segment.end == PREAMBLE_BYTES as u64
            };
            let mut freed = Vec::new();
            let mut checkpoint = None;
            for (&key, segment) in &*segments {
                if key == last && !segment.abandoned || !is_done(key, segment) {
                    let offset = delivered.max(Position::start_of(key)).offset.min(segment.end);
                    checkpoint = Some(Checkpoint { salt: segment.name.salt, offset });
                    break;
                }
                freed.push((key, *segment));
            }
            (freed, checkpoint)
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
        let written = match checkpoint {
            Some(checkpoint) if *stored != Some(checkpoint) => {
                self.write_checkpoint(checkpoint).map(|()| *stored = Some(checkpoint))
            }
            _ => Ok(()),
        };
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

    fn write_checkpoint(&self, checkpoint: Checkpoint) -> io::Result<()> {
        let mut file = self.storage.create(NEW_CHECKPOINT)?;
        file.append(&mut [IoSlice::new(&checkpoint.encode())])?;
        file.sync()?;
        self.storage.rename(NEW_CHECKPOINT, CHECKPOINT)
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
