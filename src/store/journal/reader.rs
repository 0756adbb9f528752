//! Reads records back, stepping over whatever is damaged.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rand::Rng;

use super::format::{HEADER_BYTES, Header, RECORD_MARKER, SegmentName};
use super::storage::File;
use super::{Journal, Position, Record, Segment};
use crate::reading::Block;

const READ_BYTES: u64 = 256 << 10;

/// Reads a backlog in order.
pub struct Reader {
    journal: Arc<Journal>,
    scanner: Option<Scanner>,
}

impl Reader {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self { journal, scanner: None }
    }

    /// The first record that lies between `from` and `limit`.
    pub fn read(&mut self, mut from: Position, limit: Position) -> io::Result<Option<Record>> {
        while from < limit {
            let found = self
                .journal
                .segments
                .lock()
                .range(from.segment..=limit.segment)
                .next()
                .map(|(k, s)| (*k, *s));
            let Some((key, segment)) = found else { break };
            let start = from.max(Position::start_of(key)).offset;
            let end = limit.min(Position { segment: key, offset: segment.end }).offset;
            from = Position::start_of(key + 1);
            if start >= end {
                continue;
            }
            let (skipped_to, record) = match self.read_in(key, segment.name, start, end) {
                Ok(Some((at, record))) => (at, Some(record)),
                Ok(None) => (end, None),
                Err(error) if error.kind() == io::ErrorKind::NotFound => (end, None),
                Err(error) => return Err(error),
            };
            if skipped_to > start && start < segment.reported_from {
                self.journal.report_gap(key, segment, start..skipped_to);
            }
            if record.is_some() {
                return Ok(record);
            }
        }
        // Letting go of the file lets its space be freed.
        self.scanner = None;
        Ok(None)
    }

    fn read_in(
        &mut self,
        key: u64,
        name: SegmentName,
        start: u64,
        end: u64,
    ) -> io::Result<Option<(u64, Record)>> {
        let mut scanner = match self.scanner.take() {
            Some(scanner) if scanner.name == name => scanner,
            _ => Scanner::new(self.journal.storage.open(&name.file())?, name),
        };
        let found = match scanner.next(start, end) {
            // Someone cut the file short.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                let size = scanner.file.size()?;
                scanner.next(start, size.min(end))?
            }
            found => found?,
        };
        let Some((at, header)) = found else { return Ok(None) };
        let record = scanner.record(key, at, header, end)?;
        self.scanner = Some(scanner);
        Ok(Some((at, record)))
    }
}

impl Journal {
    fn report_gap(&self, key: u64, Segment { name, .. }: Segment, gap: Range<u64>) {
        let is_missing = self.storage.size(&name.file()).map_or(true, |size| size < gap.end);
        self.segments.lock().entry(key).and_modify(|segment| {
            if is_missing { segment.reported_from = gap.start } else { segment.damaged = true }
        });
        if is_missing {
            self.report_missing(name, gap.end - gap.start, None);
        } else {
            self.report_damage(name, gap.start, gap.end - gap.start);
        }
    }

    /// A record from after `from`, drawn at random. Each scale of distance from the end is as
    /// likely as another, so both the newest records and the bulk of a backlog come up often.
    pub fn draw(&self, from: Position, random: &mut impl Rng) -> Option<Record> {
        let span = |(&key, segment): (&u64, &Segment)| {
            let start = from.max(Position::start_of(key)).offset;
            (start < segment.end).then_some((key, segment.name, start..segment.end))
        };
        let spans: Vec<_> = self.segments.lock().range(from.segment..).filter_map(span).collect();
        let mut scaled = |most: u64| (most as f64 + 1.0).powf(random.random()) as u64;
        let (key, name, span) = spans.iter().nth_back(scaled(spans.len() as u64) as usize - 1)?;
        let mut scanner = Scanner::new(self.storage.open(&name.file()).ok()?, *name);
        let mut back = scaled(span.end - span.start);
        loop {
            let start = span.end.saturating_sub(back).max(span.start);
            if let Some((at, header)) = scanner.next(start, span.end).ok()? {
                return scanner.record(*key, at, header, span.end).ok();
            } else if start == span.start {
                return None;
            }
            back += back / 2 + 1;
        }
    }
}

/// Finds the whole records in one segment.
pub(super) struct Scanner {
    file: Box<dyn File>,
    name: SegmentName,
    window: Vec<u8>,
    window_start: u64,
}

impl Scanner {
    pub fn new(file: Box<dyn File>, name: SegmentName) -> Self {
        Self { file, name, window: Vec::new(), window_start: 0 }
    }

    /// The first whole record between `at` and `end`, and its offset.
    pub fn next(&mut self, mut at: u64, end: u64) -> io::Result<Option<(u64, Header)>> {
        const HEADER: u64 = HEADER_BYTES as u64;
        while at + HEADER <= end {
            let salt = self.name.salt;
            if let Some(header) = Header::decode(self.bytes(at, HEADER, end)?, salt, at)
                && at + HEADER + u64::from(header.length) <= end
                && crc32c::crc32c(self.bytes(at + HEADER, header.length.into(), end)?)
                    == header.payload_crc
            {
                return Ok(Some((at, header)));
            }
            at += 1;
            let ahead = self.bytes(at, (end - at).min(4096), end)?;
            at += memchr::memchr(RECORD_MARKER[0], ahead).unwrap_or(ahead.len()) as u64;
        }
        Ok(None)
    }

    fn record(&mut self, segment: u64, at: u64, header: Header, end: u64) -> io::Result<Record> {
        let (start, length) = (at + HEADER_BYTES as u64, header.length.into());
        let block = Block { bytes: self.bytes(start, length, end)?.to_vec(), count: header.count };
        let end = Position { segment, offset: start + length };
        Ok(Record { identity: header.identity, block, end })
    }

    /// Never reads past `end`, where the writer may be at work.
    pub fn bytes(&mut self, at: u64, length: u64, end: u64) -> io::Result<&[u8]> {
        if at < self.window_start || at + length > self.window_start + self.window.len() as u64 {
            self.window.resize(length.max(READ_BYTES.min(end - at)) as usize, 0);
            self.window_start = at;
            self.file.read_exact_at(&mut self.window, at).inspect_err(|_| self.window.clear())?;
        }
        Ok(&self.window[(at - self.window_start) as usize..][..length as usize])
    }
}
