//! The bytes on disk, as docs/durability.md describes them. Numbers are little-endian.

use crc32c::{crc32c, crc32c_append};

use super::Record;
use crate::reading::Identity;

pub const VERSION: u32 = 1;
pub const SEGMENT_MAGIC: [u8; 8] = *b"TANDEMDJ";
pub const CHECKPOINT_MAGIC: [u8; 8] = *b"TANDEMDC";
/// No UTF-8 text holds 0xF7, so a search for the next record seldom stops in vain.
pub const RECORD_MARKER: [u8; 3] = [0xF7, b'R', 0xC1];

pub const PREAMBLE_BYTES: usize = 16;
pub const HEADER_BYTES: usize = 36;
pub const CHECKPOINT_BYTES: usize = PREAMBLE_BYTES + 20;

/// The start of each file. Every version keeps this layout, so that an older program can tell
/// a newer file from a damaged one.
pub fn preamble(magic: [u8; 8], version: u32) -> [u8; PREAMBLE_BYTES] {
    sealed(&[&magic, &version.to_le_bytes()], 0)
}

/// The version, unless the preamble is damaged.
pub fn version(magic: [u8; 8], bytes: &[u8]) -> Option<u32> {
    let version = u32::from_le_bytes(*bytes.get(8..)?.first_chunk()?);
    bytes.starts_with(&preamble(magic, version)).then_some(version)
}

/// `NUMBER-SALT.seg`. The salt is random, and is in the name so that it outlives any damage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub number: u64,
    pub salt: u64,
}

impl SegmentName {
    pub fn parse(file: &str) -> Option<Self> {
        let (number, salt) = file.strip_suffix(".seg")?.split_once('-')?;
        let name = Self { number: number.parse().ok()?, salt: u64::from_str_radix(salt, 16).ok()? };
        (name.file() == file && name.number < u64::MAX / 2).then_some(name)
    }

    pub fn file(self) -> String {
        format!("{:012}-{:016x}.seg", self.number, self.salt)
    }
}

/// An empty file named `SEGMENT.v1.END.READINGS`. It says that the segment's first `end` bytes
/// were synced, and how many readings they hold. It outlasts a segment that someone deletes, and
/// spares recovery the reading of one. Being only a name, it changes whole or not at all.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tally {
    pub end: u64,
    pub readings: u64,
}

impl Tally {
    pub fn parse(file: &str) -> Option<(SegmentName, Self)> {
        let (segment, counts) = file.split_once(".v1.")?;
        let (end, readings) = counts.split_once('.')?;
        let tally = Self { end: end.parse().ok()?, readings: readings.parse().ok()? };
        let name = SegmentName::parse(&format!("{segment}.seg"))?;
        let is_sound = tally.end > PREAMBLE_BYTES as u64 && tally.readings < tally.end;
        (is_sound && tally.file(name) == file).then_some((name, tally))
    }

    pub fn file(self, of: SegmentName) -> String {
        format!("{:012}-{:016x}.v1.{}.{}", of.number, of.salt, self.end, self.readings)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Header {
    /// Everything before this record had been synced when it was written.
    pub starts_group: bool,
    pub length: u32,
    pub count: u32,
    pub identity: Identity,
    pub payload_crc: u32,
}

impl Header {
    pub fn of(record: &Record, starts_group: bool) -> Self {
        Self {
            starts_group,
            length: record.block.bytes.len() as u32,
            count: record.block.count,
            identity: record.identity,
            payload_crc: crc32c(&record.block.bytes),
        }
    }

    /// The checksum covers the salt and the offset, so neither a sender's text nor a stale
    /// block of another file can pass for a record.
    pub fn encode(&self, salt: u64, offset: u64) -> [u8; HEADER_BYTES] {
        let parts: [&[u8]; 7] = [
            &RECORD_MARKER,
            &[self.starts_group.into()],
            &self.length.to_le_bytes(),
            &self.count.to_le_bytes(),
            &self.identity.origin.to_le_bytes(),
            &self.identity.first.to_le_bytes(),
            &self.payload_crc.to_le_bytes(),
        ];
        sealed(&parts, crc32c_append(crc32c(&salt.to_le_bytes()), &offset.to_le_bytes()))
    }

    pub fn decode(bytes: &[u8], salt: u64, offset: u64) -> Option<Self> {
        let header = Self {
            starts_group: *bytes.get(3)? == 1,
            length: u32::from_le_bytes(array(bytes, 4)?),
            count: u32::from_le_bytes(array(bytes, 8)?),
            identity: Identity {
                origin: u64::from_le_bytes(array(bytes, 12)?),
                first: u64::from_le_bytes(array(bytes, 20)?),
            },
            payload_crc: u32::from_le_bytes(array(bytes, 28)?),
        };
        bytes.starts_with(&header.encode(salt, offset)).then_some(header)
    }
}

/// Everything before `offset` in the segment with this salt, and in earlier ones, is delivered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Checkpoint {
    pub salt: u64,
    pub offset: u64,
}

impl Checkpoint {
    pub fn encode(self) -> [u8; CHECKPOINT_BYTES] {
        sealed(
            &[
                &preamble(CHECKPOINT_MAGIC, VERSION),
                &self.salt.to_le_bytes(),
                &self.offset.to_le_bytes(),
            ],
            0,
        )
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let checkpoint = Self {
            salt: u64::from_le_bytes(array(bytes, 16)?),
            offset: u64::from_le_bytes(array(bytes, 24)?),
        };
        (bytes == checkpoint.encode()).then_some(checkpoint)
    }
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// The parts end to end, then their CRC-32C, continued from `seed`.
fn sealed<const N: usize>(parts: &[&[u8]], seed: u32) -> [u8; N] {
    let mut bytes = [0; N];
    let mut at = 0;
    for part in parts {
        bytes[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
    let crc = crc32c_append(seed, &bytes[..at]);
    bytes[at..].copy_from_slice(&crc.to_le_bytes());
    bytes
}
