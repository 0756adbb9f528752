//! The file of a type's sensors. Entries are appended, and a series' last one counts.
//!
//! ```text
//! file  = "TANDEMDS" version:u64 { entry }
//! entry = length:u32 crc:u32 heard:i64 gap:f32 reading, then zeros up to a multiple of 8 bytes
//! ```
//!
//! It is never synced. A crash costs its last moments, which the next readings make good.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;

use crate::reading::{Nanos, Reading, Readings};

pub(super) const PREAMBLE: [u8; 16] = *b"TANDEMDS\x01\0\0\0\0\0\0\0";
pub(super) const MOST_READING_BYTES: usize = 2048;
const HEAD_BYTES: usize = 20;

#[derive(Debug, Clone, Copy)]
pub(super) struct Entry<'a> {
    pub heard: Nanos,
    /// The usual seconds between its readings, or 0 until there are two.
    pub gap: f32,
    pub reading: Reading<'a>,
}

impl Entry<'_> {
    pub fn append(&self, out: &mut Vec<u8>) {
        let (start, reading) = (out.len(), self.reading.encoded());
        let length = (reading.len() as u32).to_le_bytes();
        for part in
            [&length[..], &[0; 4], &self.heard.to_le_bytes(), &self.gap.to_le_bytes(), reading]
        {
            out.extend_from_slice(part);
        }
        let crc = crc32c::crc32c(&out[start + 8..]);
        out[start + 4..start + 8].copy_from_slice(&crc.to_le_bytes());
        out.resize(start + (out.len() - start).next_multiple_of(8), 0);
    }
}

/// Visits each entry with its offset, as far as they are whole. Returns where that is, or 0 if there is no file.
pub(super) fn scan(
    path: &Path,
    mut visit: impl FnMut(u64, Entry<'_>) -> io::Result<()>,
) -> io::Result<u64> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        file => BufReader::with_capacity(256 << 10, file?),
    };
    let (mut bytes, mut at) = ([0; HEAD_BYTES + MOST_READING_BYTES + 8], PREAMBLE.len());
    if file.read_exact(&mut bytes[..at]).is_err() || bytes[..8] != PREAMBLE[..8] {
        return Ok(0);
    } else if bytes[..at] != PREAMBLE {
        return Err(io::Error::new(ErrorKind::Unsupported, "a newer tandemd wrote it"));
    }
    while let Some((size, entry)) = next(&mut file, &mut bytes) {
        visit(at as u64, entry)?;
        at += size;
    }
    Ok(at as u64)
}

fn next<'a>(file: &mut impl Read, bytes: &'a mut [u8]) -> Option<(usize, Entry<'a>)> {
    file.read_exact(&mut bytes[..HEAD_BYTES]).ok()?;
    let end = HEAD_BYTES + u32::from_le_bytes(*bytes.first_chunk()?) as usize;
    file.read_exact(bytes.get_mut(HEAD_BYTES..end.next_multiple_of(8))?).ok()?;
    (crc32c::crc32c(&bytes[8..end]).to_le_bytes() == bytes[4..8]).then_some(())?;
    let (heard, gap) = (
        i64::from_le_bytes(*bytes[8..].first_chunk()?),
        f32::from_le_bytes(*bytes[16..].first_chunk()?),
    );
    Some((
        end.next_multiple_of(8),
        Entry { heard, gap, reading: Readings(&bytes[HEAD_BYTES..end]).next()? },
    ))
}
