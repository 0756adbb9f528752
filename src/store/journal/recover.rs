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
use super::{Journal, Place, Position, Seat, Segment, places};
use crate::config::roster::{self, Roster};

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
    /// The records that some sink still needs lie from `start` to `end`.
    pub start: Position,
    pub end: Position,
    pub readings: u64,
    /// One for each sink that was asked for.
    pub places: Vec<Place>,
}

/// Where a checkpoint that can be believed points, and the readings before that in its segment.
type Resumed = (SegmentName, u64, u64);

/// Opens it for one unnamed sink, and changes nothing.
pub fn recover(type_name: &str, storage: Box<dyn Storage>) -> Result<Recovered, OpenError> {
    open(type_name, storage, &[Seat::default()]).map(|(recovered, ..)| recovered)
}

pub fn recover_for(
    type_name: &str,
    storage: Box<dyn Storage>,
    seats: &[Seat<'_>],
) -> Result<Recovered, OpenError> {
    storage.create_folder()?;
    let (recovered, heir, roster) = open(type_name, storage, seats)?;
    recovered.journal.settle_places(heir, roster)?;
    Ok(recovered)
}

fn open(
    type_name: &str,
    storage: Box<dyn Storage>,
    seats: &[Seat<'_>],
) -> Result<(Recovered, String, Option<Roster>), OpenError> {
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
        cursors: Mutex::default(),
        written: Mutex::default(),
        damaged_bytes: 0.into(),
        missing_segments: 0.into(),
    };
    for name in &present {
        read_start(&journal, &name.file(), format::SEGMENT_MAGIC)?;
    }
    let roster = files
        .iter()
        .any(|file| file == roster::FILE)
        .then(|| read_roster(&journal))
        .transpose()?
        .flatten();
    let (mut cursors, heir) = places::cursors(seats, roster.as_ref(), &files);
    let mut marks = Vec::new();
    for cursor in &cursors {
        let checkpoint = match read_start(&journal, &cursor.file, format::CHECKPOINT_MAGIC) {
            Err(OpenError::Io(error)) if error.kind() == io::ErrorKind::NotFound => None,
            bytes => Some(Checkpoint::decode(&bytes?)),
        };
        let resumed = checkpoint.map(|found| resume_point(&journal, &present, found));
        marks.push((resumed.transpose()?.flatten(), checkpoint.flatten()));
    }
    // A sink with no checkpoint to believe is the furthest behind. A new one needs nothing.
    let old = cursors.iter().zip(&marks).filter(|(cursor, _)| !cursor.is_new);
    let (earliest, checkpoint) =
        old.map(|(_, mark)| *mark).min_by_key(|(resumed, _)| *resumed).unwrap_or_default();
    let resumed = earliest.map(|(name, offset, _)| (name, offset));
    // Each segment's key, and the readings still needed before it.
    let mut counted = BTreeMap::new();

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
            counted.insert(name, (key, readings));
            readings += found;
            let delivered = checkpoint.filter(|checkpoint| checkpoint.salt == name.salt);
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
    let (start, mut places) = (start.unwrap_or_default(), Vec::new());
    for (cursor, (own, _)) in cursors.iter_mut().zip(marks) {
        let place = match own {
            _ if cursor.is_new => Place { start: end, readings: 0 },
            None => Place { start, readings },
            Some((name, offset, within)) => {
                let (segment, before) = counted[&name];
                let uncounted =
                    earliest.filter(|(first, ..)| *first == name).map_or(0, |(.., within)| within);
                Place {
                    start: Position { segment, offset },
                    readings: readings.saturating_sub(before + within - uncounted),
                }
            }
        };
        (cursor.position, cursor.stranded) = (place.start, cursor.stranded.map(|_| place.readings));
        places.extend(cursor.stranded.is_none().then_some(place));
    }
    *journal.cursors.get_mut() = cursors;
    Ok((Recovered { journal: Arc::new(journal), start, end, readings, places }, heir, roster))
}

fn read_roster(journal: &Journal) -> io::Result<Option<Roster>> {
    let file = journal.storage.open(roster::FILE)?;
    let mut bytes = vec![0; file.size()?.min(1 << 20) as usize];
    file.read_exact_at(&mut bytes, 0).map(|()| Roster::parse(&bytes))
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

fn resume_point(
    journal: &Journal,
    names: &BTreeSet<SegmentName>,
    checkpoint: Option<Checkpoint>,
) -> io::Result<Option<Resumed>> {
    let named = checkpoint.and_then(|checkpoint| {
        Some((*names.iter().find(|name| name.salt == checkpoint.salt)?, checkpoint.offset))
    });
    if let Some((name, offset)) = named {
        let file = journal.storage.open(&name.file())?;
        let size = file.size()?.min(offset);
        let mut scanner = Scanner::new(file, name);
        let (mut at, mut readings) = (PREAMBLE_BYTES as u64, 0);
        while let Some((found, header)) = scanner.next(at, size)? {
            at = found + HEADER_BYTES as u64 + u64::from(header.length);
            readings += u64::from(header.count);
        }
        if at == offset {
            return Ok(Some((name, offset, readings)));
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
