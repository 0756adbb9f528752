//! Opens a journal as a crash may have left it, and finds what is still to deliver.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::format::{
    self, CHECKPOINT_BYTES, Checkpoint, HEADER_BYTES, PREAMBLE_BYTES, SegmentName, Tally,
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
    let files = storage.list()?;
    let mut tallies = BTreeMap::<_, Option<Tally>>::new();
    for (name, tally) in files.iter().filter_map(|file| Tally::parse(file)) {
        let best = tallies.entry(name).or_default();
        *best = Some(tally).max(*best);
    }
    let present: BTreeSet<_> = files.iter().filter_map(|file| SegmentName::parse(file)).collect();
    present.iter().for_each(|name| _ = tallies.entry(*name).or_default());
    let mut journal = Journal {
        type_name: type_name.into(),
        storage,
        segments: Mutex::default(),
        checkpoint: Mutex::default(),
        damaged_bytes: 0.into(),
        missing_segments: 0.into(),
    };
    for name in &present {
        read_start(&journal, &name.file(), format::SEGMENT_MAGIC)?;
    }
    let checkpoint = match read_start(&journal, CHECKPOINT, format::CHECKPOINT_MAGIC) {
        Err(OpenError::Io(error)) if error.kind() == io::ErrorKind::NotFound => None,
        bytes => Some(Checkpoint::decode(&bytes?)),
    };
    let resumed =
        checkpoint.map(|found| resume_point(&journal, &present, found)).transpose()?.flatten();

    let mut segments = BTreeMap::new();
    let (mut start, mut end, mut readings) = (None, Position::default(), 0);
    for (&name, &tally) in &tallies {
        // A crash while a segment is created can leave two with one number.
        let key = name.number.max(end.segment + 1);
        let bytes = if present.contains(&name) { journal.storage.size(&name.file())? } else { 0 };
        let segment = if resumed.is_some_and(|(first, _)| name < first) {
            Segment::empty(name, bytes)
        } else {
            let resumed = resumed.filter(|(first, _)| *first == name).map(|(_, offset)| offset);
            let from = resumed.unwrap_or(PREAMBLE_BYTES as u64);
            start.get_or_insert(Position { segment: key, offset: from });
            // What a tally covers is checked when it is read for delivery.
            let whole = tally.filter(|tally| resumed.is_none() && tally.end <= bytes);
            let (segment, found) = scan(&journal, Segment::empty(name, bytes), from, whole)?;
            readings += found;
            let delivered = checkpoint.flatten().filter(|checkpoint| checkpoint.salt == name.salt);
            let kept = delivered.map_or(bytes, |delivered| delivered.offset.max(bytes));
            if let Some(tally) = tally.filter(|tally| tally.end > kept) {
                // Of a segment that was partly delivered, only the bytes are known.
                let is_whole = delivered.is_none_or(|one| one.offset == PREAMBLE_BYTES as u64);
                let lost = is_whole.then(|| tally.readings.saturating_sub(found));
                journal.report_missing(name, tally.end - kept, lost);
            }
            segment
        };
        end = Position { segment: key, offset: segment.end };
        segments.insert(key, segment);
    }
    *journal.segments.get_mut() = segments;
    Ok(Recovered { journal: Arc::new(journal), start: start.unwrap_or_default(), end, readings })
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

/// The segment that the checkpoint names and the offset in it, if it can be believed.
fn resume_point(
    journal: &Journal,
    names: &BTreeSet<SegmentName>,
    checkpoint: Option<Checkpoint>,
) -> io::Result<Option<(SegmentName, u64)>> {
    let named = checkpoint.and_then(|checkpoint| {
        Some((*names.iter().find(|name| name.salt == checkpoint.salt)?, checkpoint.offset))
    });
    if let Some((name, offset)) = named {
        let file = journal.storage.open(&name.file())?;
        let size = file.size()?.min(offset);
        let mut scanner = Scanner::new(file, name);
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

/// Finds a segment's end, and counts its readings after `from`. It does not read what is `known`.
fn scan(
    journal: &Journal,
    empty: Segment,
    from: u64,
    known: Option<Tally>,
) -> io::Result<(Segment, u64)> {
    let Segment { name, bytes, .. } = empty;
    let Tally { end: mut at, mut readings } =
        known.unwrap_or(Tally { end: PREAMBLE_BYTES as u64, readings: 0 });
    let (mut segment, first) = (Segment { end: from.max(at), ..empty }, at);
    if bytes <= at {
        return Ok((segment, readings));
    }
    let mut file = journal.storage.open(&name.file())?;
    // A killed process leaves unsynced records in the cache. Whether this works or not, they
    // were never acknowledged; it only keeps the checkpoint from running ahead of the disk.
    let _ = file.sync();
    let mut scanner = Scanner::new(file, name);
    // Where the gaps start and their size. Only a later group proves that they were once synced.
    let mut gaps: Option<(u64, u64)> = None;
    while let Some((found, header)) = scanner.next(at, bytes)? {
        if found > at {
            segment.reported_from = first;
            gaps.get_or_insert((at, 0)).1 += found - at;
        }
        if let Some((offset, lost)) = gaps.take_if(|_| header.starts_group) {
            segment.damaged = true;
            journal.report_damage(name, offset, lost);
        }
        at = found + HEADER_BYTES as u64 + u64::from(header.length);
        if header.count > 0 && at > from {
            segment.end = at;
            readings += u64::from(header.count);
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
    Ok((segment, readings))
}
