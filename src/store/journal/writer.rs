//! Appends groups of records, with one write and one sync for each group.

use std::io::{self, IoSlice};
use std::sync::Arc;

use rand::Rng;
use rand::rngs::StdRng;

use super::format::{self, HEADER_BYTES, Header, PREAMBLE_BYTES, SegmentName, Tally};
use super::storage::File;
use super::{Journal, Position, Record, Segment};
use crate::reading::Identity;

/// Bytes written between two looks at the disk's free space.
const LOOK_EVERY: u64 = 1 << 20;
/// On a shared disk, a journal leaves this part of its own size free. So the largest stops first.
const LEFT_FOR_OTHERS: u64 = 8;
/// A segment's tally is renewed each time that it has grown by this part.
const TALLY_EVERY: u64 = 8;

#[derive(Debug, Clone, Copy)]
pub struct Quota {
    pub max_bytes: u64,
    pub min_free_bytes: u64,
    /// Whether other journals use the disk too.
    pub is_shared: bool,
}

pub struct Writer {
    journal: Arc<Journal>,
    quota: Quota,
    random: StdRng,
    next: Identity,
    next_number: u64,
    active: Option<Active>,
    since_look: u64,
}

struct Active {
    file: Box<dyn File>,
    name: SegmentName,
    end: u64,
    readings: u64,
    tally: Option<Tally>,
}

impl Writer {
    pub fn new(journal: Arc<Journal>, quota: Quota, mut random: StdRng) -> Self {
        let next_number = journal.segments.lock().last_key_value().map_or(1, |(key, _)| key + 1);
        // 63 bits, so that it is a positive BIGINT.
        let next = Identity { origin: random.random::<u64>() >> 1, first: 0 };
        Self { journal, quota, random, next, next_number, active: None, since_look: LOOK_EVERY }
    }

    /// Names `count` new readings.
    pub fn identify(&mut self, count: u32) -> Identity {
        let identity = self.next;
        self.next.first += u64::from(count);
        identity
    }

    /// Makes the records durable and sets their ends. After an error, none may be acknowledged.
    pub fn commit(&mut self, records: &mut [Record]) -> io::Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        // Small segments let a small quota be freed piece by piece. Deleting a large one can also
        // hold up the disk, and so every acknowledgement, so they grow only with a backlog.
        let is_full = |end: u64| {
            end >= (self.quota.max_bytes / 8).min(32 << 20)
                || end >= 4 << 20 && end >= self.journal.bytes() / 64
        };
        if self.active.as_ref().is_some_and(|active| is_full(active.end)) {
            self.seal();
        }
        self.leave_if_tampered();
        let mut active = self.take_active()?;
        let mut end = active.end;
        let mut headers = Vec::with_capacity(records.len());
        for record in &mut *records {
            headers.push(Header::of(record, end == active.end).encode(active.name.salt, end));
            end += (HEADER_BYTES + record.block.bytes.len()) as u64;
            record.end = Position { segment: active.name.number, offset: end };
        }
        let parts = headers
            .iter()
            .zip(&*records)
            .flat_map(|(header, record)| [&header[..], &record.block.bytes]);
        let mut parts: Vec<_> = parts.map(IoSlice::new).collect();
        if let Err(error) = active.file.append(&mut parts).and_then(|()| active.file.sync()) {
            // After a failed sync the kernel may call the lost pages clean, so a retry would
            // succeed and lie. The segment is given up. Cutting it only spares duplicates.
            let _ = active.file.truncate(active.end);
            self.since_look = LOOK_EVERY;
            return Err(error);
        }
        self.since_look += end - active.end;
        active.end = end;
        if let Some(segment) = self.journal.segments.lock().get_mut(&active.name.number) {
            (segment.end, segment.bytes) = (end, end);
        }
        active.readings += records.iter().map(|record| u64::from(record.block.count)).sum::<u64>();
        if active.tally.is_none_or(|tally| end - tally.end >= tally.end / TALLY_EVERY) {
            self.write_tally(&mut active);
        }
        self.active = Some(active);
        Ok(())
    }

    /// No one would read what is appended to a file that was deleted, moved or emptied.
    fn leave_if_tampered(&mut self) {
        let is_tampered = |active: &mut Active| match self.journal.storage.size(&active.name.file())
        {
            Ok(size) => size != active.end,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        };
        if let Some(active) = self.active.take_if(is_tampered) {
            tracing::warn!(
                r#type = self.journal.type_name,
                segment = active.name.file(),
                "the open journal segment is missing or was changed; starting another"
            );
        }
    }

    /// If this fails, recovery only has more to read.
    fn write_tally(&self, active: &mut Active) {
        let (storage, name) = (&self.journal.storage, active.name);
        let tally = Tally { end: active.end, readings: active.readings };
        let written = match active.tally {
            Some(old) if old == tally => Ok(()),
            Some(old) => storage.rename(&old.file(name), &tally.file(name)),
            None => storage.create(&tally.file(name)).map(drop),
        };
        active.tally = written.ok().map(|()| tally);
    }

    /// Whether it is time for the sinks that may skip to do so.
    pub fn is_filling(&self) -> bool {
        self.journal.bytes() >= self.quota.max_bytes / 4 * 3
    }

    /// Says why new data must wait, if it must.
    pub fn check_room(&mut self) -> Result<(), String> {
        if self.journal.bytes() >= self.quota.max_bytes {
            self.retire();
            return Err("the journal has reached journal.max_size".into());
        }
        if self.since_look >= LOOK_EVERY {
            let Quota { min_free_bytes, is_shared, .. } = self.quota;
            let left = if is_shared { self.journal.bytes() / LEFT_FOR_OTHERS } else { 0 };
            let free = self.journal.storage.free_bytes().unwrap_or(u64::MAX);
            if free < min_free_bytes.saturating_add(left) {
                self.retire();
                return Err(if free < min_free_bytes {
                    "the disk has less than journal.min_free left".into()
                } else {
                    "the disk is nearly down to journal.min_free, and the rest is kept for other types".into()
                });
            }
            self.since_look = 0;
        }
        self.prepare().map_err(|error| format!("cannot start a journal segment: {error}"))
    }

    /// Has a segment ready for the next commit.
    pub fn prepare(&mut self) -> io::Result<()> {
        self.active = Some(self.take_active()?);
        Ok(())
    }

    /// Moves on from a segment that holds readings, so that it can be removed.
    fn retire(&mut self) {
        if self.active.as_ref().is_some_and(|active| active.end > PREAMBLE_BYTES as u64) {
            self.seal();
        }
        // If this fails too, the next check tries again.
        let _ = self.prepare();
    }

    /// Ends the segment with an empty record. It tells recovery that the last group was synced,
    /// so a fault there is damage and no torn tail. Losing it loses only that.
    pub fn seal(&mut self) {
        if let Some(mut active) = self.active.take() {
            let header = Header::of(&Record::default(), true).encode(active.name.salt, active.end);
            let _ = active.file.append(&mut [IoSlice::new(&header)]);
            if active.readings > 0 {
                self.write_tally(&mut active);
            }
        }
    }

    fn take_active(&mut self) -> io::Result<Active> {
        if let Some(active) = self.active.take() {
            return Ok(active);
        }
        self.start_segment().inspect_err(|_| {
            if let Some(mut last) = self.journal.segments.lock().last_entry() {
                last.get_mut().abandoned = true;
            }
        })
    }

    fn start_segment(&mut self) -> io::Result<Active> {
        let name = SegmentName { number: self.next_number, salt: self.random.random() };
        self.next_number += 1;
        let storage = &self.journal.storage;
        let mut file = storage.create(&name.file())?;
        let preamble = format::preamble(format::SEGMENT_MAGIC, format::VERSION);
        let started = file
            .append(&mut [IoSlice::new(&preamble)])
            .and_then(|()| file.sync())
            .and_then(|()| storage.sync());
        if let Err(error) = started {
            let _ = storage.remove(&name.file());
            return Err(error);
        }
        let end = PREAMBLE_BYTES as u64;
        self.journal.segments.lock().insert(name.number, Segment::empty(name, end));
        Ok(Active { file, name, end, readings: 0, tally: None })
    }
}
