//! One job of stage 3: the records of one unbroken stretch of the journal.

use std::io;
use std::time::Instant;

use crate::config;
use crate::store::journal::{Position, Reader, Record};

/// Wide readings close a batch before its count does.
pub(super) const MOST_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Batch {
    pub start: Position,
    pub end: Position,
    pub records: Vec<Record>,
    pub readings: u32,
    pub bytes: usize,
    /// When its oldest reading became durable.
    pub acknowledged: Instant,
}

impl Batch {
    pub fn new(start: Position, acknowledged: Instant) -> Self {
        Self { start, end: start, records: Vec::new(), readings: 0, bytes: 0, acknowledged }
    }

    pub fn has_room_for(&self, record: &Record, rules: config::Batch) -> bool {
        self.records.is_empty()
            || self.readings.saturating_add(record.block.count) <= rules.max_readings
    }

    pub fn is_full(&self, rules: config::Batch) -> bool {
        self.readings >= rules.max_readings || self.bytes >= MOST_BYTES
    }

    pub fn push(&mut self, record: Record) {
        self.end = record.end;
        self.readings += record.block.count;
        self.bytes += record.block.bytes.len() + size_of::<Record>();
        self.records.push(record);
    }

    /// `next` must start where this ends.
    pub fn join(&mut self, next: Self) {
        next.records.into_iter().for_each(|record| self.push(record));
        self.end = next.end;
    }

    /// Reads it back from the journal, no further than `limit`.
    pub fn fill(
        mut self,
        reader: &mut Reader,
        limit: Position,
        rules: config::Batch,
    ) -> io::Result<Self> {
        while !self.is_full(rules) {
            match reader.read(self.end, limit)? {
                Some(record) if self.has_room_for(&record, rules) => self.push(record),
                Some(_) => break,
                None => return Ok(Self { end: limit, ..self }),
            }
        }
        Ok(self)
    }
}
