//! The readings that a sink is given.

use crate::reading::{Block, Identity, Reading, Readings};
use crate::store::journal::Record;

/// Readings with consecutive identities: a journal record, or a part of one.
#[derive(Debug, Clone, Copy)]
pub struct Run<'a> {
    pub identity: Identity,
    pub count: u32,
    pub bytes: &'a [u8],
}

impl<'a> Run<'a> {
    pub fn of(record: &'a Record) -> Self {
        Self { identity: record.identity, count: record.block.count, bytes: &record.block.bytes }
    }

    pub fn readings(&self) -> Readings<'a> {
        Readings(self.bytes)
    }

    /// Each reading with its sequence number.
    pub fn numbered(&self) -> impl Iterator<Item = (i64, Reading<'a>)> + use<'a> {
        let first = self.identity.first as i64;
        self.readings()
            .enumerate()
            .map(move |(index, reading)| (first.wrapping_add(index as i64), reading))
    }

    /// The first `count` readings, and the rest.
    pub fn split_at(&self, count: u32) -> [Self; 2] {
        let length =
            self.readings().take(count as usize).map(|reading| reading.encoded().len()).sum();
        let (front, back) = self.bytes.split_at(length);
        let later =
            Identity { first: self.identity.first.wrapping_add(count.into()), ..self.identity };
        [
            Self { count, bytes: front, ..*self },
            Self { identity: later, count: self.count - count, bytes: back },
        ]
    }

    /// One of its readings, alone.
    pub fn single(&self, index: u32) -> Self {
        self.split_at(index)[1].split_at(1)[0]
    }

    pub fn to_record(self) -> Record {
        let block = Block { bytes: self.bytes.into(), count: self.count };
        Record { identity: self.identity, block, ..Record::default() }
    }
}
