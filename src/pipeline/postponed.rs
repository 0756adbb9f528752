//! The batches that a sink could take only in part, as when one of its tables is locked.
//!
//! Later batches go on. A postponed one is forgotten but for its place in the journal, which keeps
//! the checkpoint from passing it. One at a time is read back and given to the sink again.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use super::batch::{Batch, MOST_BYTES};
use crate::store::journal::{Position, Reader};

/// About 6 MiB of memory. Past this, the sink waits as it does when it is down.
const MOST_STRETCHES: usize = 65_536;
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// The place of one or more neighbouring batches, which together fit one batch.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stretch {
    pub start: Position,
    pub end: Position,
    pub readings: u32,
    bytes: usize,
    pub acknowledged: Instant,
}

#[derive(Default)]
pub(super) struct Postponed {
    by_start: BTreeMap<Position, Stretch>,
    /// The start of the stretch that the sink has been given again.
    on_trial: Option<Position>,
    /// The stretches take turns from here, so that one long lock does not hold back all of them.
    next: Position,
    /// Unset while the sink takes what it is given again.
    resting_until: Option<Instant>,
}

impl Postponed {
    /// Returns false if there is no room for it.
    pub fn add(&mut self, batch: &Batch, max_readings: u32) -> bool {
        let was_on_trial = self.on_trial.take_if(|start| *start == batch.start).is_some();
        if was_on_trial || self.by_start.is_empty() {
            self.resting_until = Some(Instant::now() + TRY_AGAIN_AFTER);
        }
        let Batch { start, end, readings, bytes, acknowledged, .. } = *batch;
        if let Some((_, before)) = self.by_start.range_mut(..start).next_back()
            && before.end == start
            && before.readings.saturating_add(readings) <= max_readings
            && before.bytes + bytes <= MOST_BYTES
        {
            before.end = end;
            before.readings += readings;
            before.bytes += bytes;
        } else if self.by_start.len() < MOST_STRETCHES || was_on_trial {
            self.by_start.insert(start, Stretch { start, end, readings, bytes, acknowledged });
        } else {
            return false;
        }
        true
    }

    /// Whether the batch from `start` is one that is being tried again. No other may join it.
    pub fn is_on_trial(&self, start: Position) -> bool {
        self.on_trial == Some(start)
    }

    /// Notes that the batch from `start` is done with.
    pub fn finished(&mut self, start: Position) {
        if self.on_trial.take_if(|tried| *tried == start).is_some() {
            self.resting_until = None;
        }
    }

    /// When the next stretch is to be tried, if there is one and none is being tried.
    pub fn due_at(&self, now: Instant) -> Option<Instant> {
        let is_waiting = self.on_trial.is_none() && !self.by_start.is_empty();
        is_waiting.then(|| self.resting_until.unwrap_or(now))
    }

    /// Takes out the stretch whose turn it is. It must then be added again or finished.
    pub fn take_due(&mut self, now: Instant) -> Option<Stretch> {
        self.due_at(now).filter(|due| *due <= now)?;
        let (&start, _) =
            self.by_start.range(self.next..).next().or(self.by_start.first_key_value())?;
        let stretch = self.by_start.remove(&start)?;
        self.on_trial = Some(start);
        self.next = stretch.end;
        Some(stretch)
    }

    /// Takes out the oldest stretch, if it starts before `point`.
    pub fn take_before(&mut self, point: Position) -> Option<Stretch> {
        Some(self.by_start.first_entry().filter(|first| *first.key() < point)?.remove())
    }

    /// When the oldest postponed reading was acknowledged.
    pub fn oldest(&self) -> Option<Instant> {
        self.by_start.first_key_value().map(|(_, stretch)| stretch.acknowledged)
    }
}

impl Stretch {
    /// A batch that has its place and its count, but no records.
    pub fn as_empty_batch(&self) -> Batch {
        let Self { end, readings, bytes, .. } = *self;
        Batch { end, readings, bytes, ..Batch::new(self.start, self.acknowledged) }
    }

    pub fn read(&self, reader: &mut Reader) -> io::Result<Batch> {
        let mut batch = Batch::new(self.start, self.acknowledged);
        while let Some(record) = reader.read(batch.end, self.end)? {
            batch.push(record);
        }
        Ok(Batch { end: self.end, ..batch })
    }
}
