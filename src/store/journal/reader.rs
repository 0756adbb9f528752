//! Reads records back, stepping over whatever is damaged.

use std::io;
use std::sync::Arc;

use super::format::{HEADER_BYTES, Header, RECORD_MARKER, SegmentName};
use super::storage::File;
use super::{Journal, Position, Record};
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
            let (skipped_to, record) = match self.read_in(segment.name, start, end) {
                Ok(Some((at, header, bytes))) => {
                    let end =
                        Position { segment: key, offset: at + (HEADER_BYTES + bytes.len()) as u64 };
                    (
                        at,
                        Some(Record {
                            identity: header.identity,
                            block: Block { bytes, count: header.count },
                            end,
                        }),
                    )
                }
                Ok(None) => (end, None),
                Err(error) if error.kind() == io::ErrorKind::NotFound => (end, None),
                Err(error) => return Err(error),
            };
            if skipped_to > start && !segment.has_gaps {
                self.journal
                    .segments
                    .lock()
                    .entry(key)
                    .and_modify(|segment| segment.damaged = true);
                self.journal.report_damage(segment.name, start, skipped_to - start);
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
        name: SegmentName,
        start: u64,
        end: u64,
    ) -> io::Result<Option<(u64, Header, Vec<u8>)>> {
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
        let bytes = scanner.bytes(at + HEADER_BYTES as u64, header.length.into(), end)?.to_vec();
        self.scanner = Some(scanner);
        Ok(Some((at, header, bytes)))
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
