//! Opens a journal as a crash may have left it, and finds what is still to deliver.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::format::{
    self, CHECKPOINT_BYTES, Checkpoint, HEADER_BYTES, PREAMBLE_BYTES, SegmentName,
};
use super::reader::Scanner;
use super::storage::Storage;
use super::{CHECKPOINT, Journal, Position, Segment};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "{file} has format version {found}, and this tandemd reads up to {}; run the newer tandemd, nothing was changed",
        format::VERSION
    )]
    Newer { file: String, found: u32 },
}

pub struct Recovered {
    pub journal: Arc<Journal>,
    /// The undelivered records lie from `start` to `end`.
    pub start: Position,
    pub end: Position,
    pub readings: u64,
}

pub fn recover(type_name: &str, storage: Box<dyn Storage>) -> Result<Recovered, OpenError> {
    let mut names: Vec<_> =
        storage.list()?.iter().filter_map(|file| SegmentName::parse(file)).collect();
    names.sort();
    let mut journal = Journal {
        type_name: type_name.into(),
        storage,
        segments: Mutex::default(),
        checkpoint: Mutex::default(),
        damaged_bytes: 0.into(),
    };
    for name in &names {
        read_start(&journal, &name.file(), format::SEGMENT_MAGIC)?;
    }
    let (first, offset) = resume_point(&journal, &names)?.unwrap_or((0, PREAMBLE_BYTES as u64));

    let mut segments = BTreeMap::new();
    let (mut start, mut end, mut readings) = (Position::default(), Position::default(), 0);
    for (index, &name) in names.iter().enumerate() {
        // A crash while a segment is created can leave two with one number.
        let key = name.number.max(end.segment + 1);
        let segment = if index < first {
            Segment::empty(name, journal.storage.open(&name.file())?.size()?)
        } else {
            let from = if index == first { offset } else { PREAMBLE_BYTES as u64 };
            if index == first {
                start = Position { segment: key, offset: from };
            }
            scan(&journal, name, from, &mut readings)?
        };
        end = Position { segment: key, offset: segment.end };
        segments.insert(key, segment);
    }
    *journal.segments.get_mut() = segments;
    Ok(Recovered { journal: Arc::new(journal), start, end, readings })
}

/// A file's first bytes, unless a newer program wrote it.
fn read_start(journal: &Journal, name: &str, magic: [u8; 8]) -> Result<Vec<u8>, OpenError> {
    let file = journal.storage.open(name)?;
    let mut bytes = vec![0; file.size()?.min(CHECKPOINT_BYTES as u64 + 1) as usize];
    file.read_exact_at(&mut bytes, 0)?;
    match format::version(magic, &bytes) {
        Some(found) if found > format::VERSION => {
            Err(OpenError::Newer { file: name.into(), found })
        }
        _ => Ok(bytes),
    }
}

/// The index of the segment that the checkpoint names and the offset in it, if it can be believed.
fn resume_point(
    journal: &Journal,
    names: &[SegmentName],
) -> Result<Option<(usize, u64)>, OpenError> {
    let bytes = match read_start(journal, CHECKPOINT, format::CHECKPOINT_MAGIC) {
        Err(OpenError::Io(error)) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let named = Checkpoint::decode(&bytes).and_then(|checkpoint| {
        Some((names.iter().position(|name| name.salt == checkpoint.salt)?, checkpoint.offset))
    });
    if let Some((index, offset)) = named {
        let file = journal.storage.open(&names[index].file())?;
        let size = file.size()?.min(offset);
        let mut scanner = Scanner::new(file, names[index]);
        let mut at = PREAMBLE_BYTES as u64;
        while let Some((found, header)) = scanner.next(at, size)? {
            at = found + HEADER_BYTES as u64 + u64::from(header.length);
        }
        if at == offset {
            return Ok(named);
        }
    }
    tracing::warn!(
        r#type = journal.type_name,
        "the checkpoint is damaged or does not match the journal; delivering the whole journal again"
    );
    Ok(None)
}

fn scan(
    journal: &Journal,
    name: SegmentName,
    from: u64,
    readings: &mut u64,
) -> io::Result<Segment> {
    let mut file = journal.storage.open(&name.file())?;
    // A killed process leaves unsynced records in the cache. Whether this works or not, they
    // were never acknowledged; it only keeps the checkpoint from running ahead of the disk.
    let _ = file.sync();
    let bytes = file.size()?;
    let mut scanner = Scanner::new(file, name);
    let mut segment = Segment { end: from, ..Segment::empty(name, bytes) };
    let mut at = PREAMBLE_BYTES as u64;
    // Where the gaps start and their size. Only a later group proves that they were once synced.
    let mut gaps: Option<(u64, u64)> = None;
    while let Some((found, header)) = scanner.next(at, bytes)? {
        if found > at {
            segment.has_gaps = true;
            gaps.get_or_insert((at, 0)).1 += found - at;
        }
        if let Some((offset, lost)) = gaps.take_if(|_| header.starts_group) {
            segment.damaged = true;
            journal.report_damage(name, offset, lost);
        }
        at = found + HEADER_BYTES as u64 + u64::from(header.length);
        if header.count > 0 && at > from {
            segment.end = at;
            *readings += u64::from(header.count);
        }
    }
    let torn = bytes.saturating_sub(at) + gaps.map_or(0, |(_, lost)| lost);
    if torn > 0 {
        tracing::warn!(
            r#type = journal.type_name,
            segment = name.file(),
            bytes = torn,
            "skipping an unfinished write at the end of a journal segment, as a crash leaves one"
        );
    }
    Ok(segment)
}
