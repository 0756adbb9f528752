//! When each series was last heard. Memory holds 24 bytes of each, and the file its last reading.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::file::{self, Entry, MOST_READING_BYTES, PREAMBLE};
use crate::reading::{Block, Nanos, Reading, Readings};

/// A map doubles as it grows. Nine keep that step small, and are nearly full at a million series.
const SHARDS: usize = 9;
/// The file is rewritten when it has grown to twice what it was, and this much more.
const SLACK_BYTES: u64 = 16 << 20;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(90 * 86_400);
/// A full table forgets no series that was heard more lately than this.
const SAFE_FOR: Duration = Duration::from_secs(3600);

/// A time further ahead than this was given by a clock that has since been set back.
const MOST_AHEAD: Nanos = 1_000_000_000;

/// Bounds the memory that an update takes.
const SERIES_AT_ONCE: usize = 14_000;

/// Each series' count of readings, and its last.
type Latest<'a> = HashMap<u64, (u32, Reading<'a>)>;

#[derive(Debug, Clone, Copy)]
struct Known {
    heard: Nanos,
    gap: f32,
    /// Where its entry is, in units of 8 bytes.
    place: u32,
}

pub struct Table {
    path: PathBuf,
    most: usize,
    shards: [HashMap<u64, Known>; SHARDS],
    end: u64,
    rewrite_at: u64,
    next_sweep: Nanos,
    /// No series was heard after this.
    latest: Nanos,
}

/// Which sensors to list.
#[derive(Debug, Clone, Copy, Default)]
pub struct Query<'a> {
    /// Words that its name must all hold, in any letter case.
    pub search: &'a str,
    pub heard_before: Option<Nanos>,
    pub limit: usize,
}

#[derive(Debug, Clone)]
pub struct Sensor {
    pub id: u64,
    pub name: String,
    pub heard: Nanos,
    /// Readings a second, once there have been two.
    pub rate: Option<f64>,
    pub last: Block,
}

impl Table {
    pub fn load(path: PathBuf, most: usize) -> io::Result<Self> {
        let mut table = Self {
            path: path.clone(),
            most,
            shards: Default::default(),
            end: 0,
            rewrite_at: 0,
            next_sweep: 0,
            latest: 0,
        };
        let mut live = 0;
        table.end = file::scan(&path, |at, Entry { heard, gap, reading }| {
            let id = xxh3_64(reading.series.0);
            let is_new = table.shards[id as usize % SHARDS]
                .insert(id, Known { heard, gap, place: (at / 8) as u32 })
                .is_none();
            table.latest = table.latest.max(heard);
            live += if is_new { reading.encoded().len() as u64 + 24 } else { 0 };
            Ok(())
        })?;
        table.rewrite_at = 2 * live + SLACK_BYTES;
        Ok(table)
    }

    fn len(&self) -> usize {
        self.shards.iter().map(HashMap::len).sum()
    }

    /// How many series there are, and how many of them were last heard before `time`.
    pub fn count(&self, time: Option<Nanos>) -> (usize, usize) {
        let before = |time| {
            self.shards.iter().flat_map(HashMap::values).filter(|known| known.heard < time).count()
        };
        (self.len(), time.map_or(0, before))
    }

    /// Takes the readings that were heard by `now`. Returns how many it had no room for.
    pub fn update(&mut self, readings: &[u8], now: Nanos) -> io::Result<u64> {
        let (mut readings, mut latest, mut untracked) =
            (Readings(readings).peekable(), Latest::default(), 0);
        self.latest = self.latest.max(now);
        while readings.peek().is_some() {
            while let Some(reading) = readings.next_if(|_| latest.len() < SERIES_AT_ONCE) {
                let (count, last) = latest.entry(xxh3_64(reading.series.0)).or_insert((0, reading));
                *count += 1;
                *last = if reading.time >= last.time { reading } else { *last };
            }
            untracked += self.record(&mut latest, now)?;
        }
        Ok(untracked)
    }

    /// Empties `latest`.
    fn record(&mut self, latest: &mut Latest<'_>, now: Nanos) -> io::Result<u64> {
        let mut out = if self.end == 0 { PREAMBLE.to_vec() } else { Vec::new() };
        let (mut room, mut untracked, mut cut) =
            (self.most.saturating_sub(self.len()), 0, Block::default());
        for (id, (count, reading)) in latest.drain() {
            let shard = &mut self.shards[id as usize % SHARDS];
            let known = shard.get(&id).copied();
            let Some(reading) =
                shortened(reading, &mut cut).filter(|_| known.is_some() || room > 0)
            else {
                untracked += u64::from(count);
                continue;
            };
            room -= usize::from(known.is_none());
            let gap =
                known.map_or(0.0, |known| match (now - known.heard) as f32 / 1e9 / count as f32 {
                    ..=0.0 => known.gap,
                    seen if known.gap == 0.0 => seen,
                    seen => known.gap + (seen - known.gap) / 4.0,
                });
            // A series' entries are told apart by this time.
            let heard = match known {
                Some(known) if (now..now + MOST_AHEAD).contains(&known.heard) => known.heard + 1,
                _ => now,
            };
            shard.insert(
                id,
                Known { heard, gap, place: ((self.end + out.len() as u64) / 8) as u32 },
            );
            Entry { heard, gap, reading }.append(&mut out);
        }
        self.append(&out)?;
        if self.end > self.rewrite_at {
            self.rewrite()?;
        }
        Ok(untracked)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.path.parent().map(fs::create_dir_all).transpose()?;
        let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
        if file.metadata()?.len() < self.end {
            return Err(io::Error::other("the file was deleted or cut short"));
        }
        file.set_len(self.end).and_then(|()| file.write_all_at(bytes, self.end))?;
        self.end += bytes.len() as u64;
        Ok(())
    }

    /// Counts the series that were heard after `now` as heard just now. The clock has then been set
    /// back, and they could not fall silent until it caught up.
    pub fn bring_back_to(&mut self, now: Nanos) -> io::Result<()> {
        if self.latest <= now + MOST_AHEAD {
            return Ok(());
        }
        for known in self.shards.iter_mut().flat_map(HashMap::values_mut) {
            known.heard = known.heard.min(now);
        }
        self.latest = now;
        self.next_sweep = self.next_sweep.min(now);
        self.rewrite()
    }

    pub fn forget_silent(&mut self, now: Nanos) {
        if now < self.next_sweep {
            return;
        }
        let age = if self.len() >= self.most { SAFE_FOR } else { FORGOTTEN_AFTER };
        let (before, since) = (self.len(), now - age.as_nanos() as Nanos);
        self.shards.iter_mut().for_each(|shard| shard.retain(|_, known| known.heard >= since));
        // What is forgotten must leave the file too, or the next start would bring it back.
        self.rewrite_at = if self.len() < before { 0 } else { self.rewrite_at };
        self.next_sweep = now + 60_000_000_000;
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let new = self.path.with_extension("new");
        let (mut out, mut bytes, mut end) = (
            BufWriter::with_capacity(256 << 10, File::create(&new)?),
            Vec::new(),
            PREAMBLE.len() as u64,
        );
        out.write_all(&PREAMBLE)?;
        file::scan(&self.path, |at, entry| {
            let id = xxh3_64(entry.reading.series.0);
            let current = self.shards[id as usize % SHARDS]
                .get_mut(&id)
                .filter(|known| u64::from(known.place) == at / 8);
            let Some(known) = current else { return Ok(()) };
            bytes.clear();
            Entry { heard: known.heard, ..entry }.append(&mut bytes);
            (known.place, end) = ((end / 8) as u32, end + bytes.len() as u64);
            out.write_all(&bytes)
        })?;
        out.flush().and_then(|()| fs::rename(&new, &self.path))?;
        (self.end, self.rewrite_at) = (end, 2 * end + SLACK_BYTES);
        Ok(())
    }

    /// How many match, and the first of those by name.
    pub fn list(&self, query: Query<'_>) -> io::Result<(usize, Vec<Sensor>)> {
        let words: Vec<_> = query.search.split_whitespace().map(str::to_lowercase).collect();
        let (mut first, mut matches, mut name) =
            (BTreeMap::<(String, u64), Sensor>::new(), 0, String::new());
        self.each(|id, Entry { heard, gap, reading }| {
            if query.heard_before.is_some_and(|time| heard >= time) {
                return;
            }
            name.clear();
            name += &String::from_utf8_lossy(reading.series.measurement());
            for (key, value) in reading.series.tags() {
                name.extend([
                    " ",
                    &String::from_utf8_lossy(key),
                    "=",
                    &String::from_utf8_lossy(value),
                ]);
            }
            let folded = if words.is_empty() { String::new() } else { name.to_lowercase() };
            if !words.iter().all(|word| folded.contains(word)) {
                return;
            }
            matches += 1;
            if first.len() < query.limit
                || first.last_key_value().is_some_and(|((last, _), _)| name < *last)
            {
                let (rate, last) = (
                    (gap > 0.0).then(|| 1.0 / f64::from(gap)),
                    Block { bytes: reading.encoded().into(), count: 1 },
                );
                first.insert(
                    (name.clone(), id),
                    Sensor { id, name: name.clone(), heard, rate, last },
                );
                (first.len() > query.limit).then(|| first.pop_last());
            }
        })?;
        Ok((matches, first.into_values().collect()))
    }

    /// A series' last reading.
    pub fn last(&self, id: u64) -> io::Result<Option<Block>> {
        let mut found = None;
        self.each(|other, entry| {
            if other == id {
                found = Some(Block { bytes: entry.reading.encoded().into(), count: 1 });
            }
        })?;
        Ok(found)
    }

    fn each(&self, mut visit: impl FnMut(u64, Entry<'_>)) -> io::Result<()> {
        let scanned = file::scan(&self.path, |_, entry| {
            let id = xxh3_64(entry.reading.series.0);
            // By its time and not its place, since the daemon may have rewritten the file under a reader.
            if self.shards[id as usize % SHARDS]
                .get(&id)
                .is_some_and(|known| known.heard == entry.heard)
            {
                visit(id, entry);
            }
            Ok(())
        });
        scanned.map(drop)
    }
}

/// A wide reading keeps the fields that fit.
fn shortened<'a>(reading: Reading<'a>, cut: &'a mut Block) -> Option<Reading<'a>> {
    if reading.encoded().len() <= MOST_READING_BYTES {
        return Some(reading);
    }
    let mut room = MOST_READING_BYTES.checked_sub(reading.series.0.len() + 16)?;
    reading.with_fields(cut, |key, value| {
        let size = key.len()
            + 12
            + if let crate::reading::Value::String(text) = value { text.len() } else { 0 };
        room.checked_sub(size).inspect(|left| room = *left).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reading::{Draft, Value};

    const SECOND: Nanos = 1_000_000_000;

    fn readings(nodes: std::ops::Range<u32>, text: &str) -> Vec<u8> {
        let (mut draft, mut block) = (Draft::default(), Block::default());
        for node in nodes {
            draft.clear();
            draft.set_measurement("m");
            draft.add_tag("n", &format!("{node:05}"));
            draft.add_field("s", Value::String(text.as_bytes()));
            draft.add_field("v", Value::Boolean(true));
            draft.finish(0, &mut block);
        }
        block.bytes
    }

    #[test]
    fn it_stays_within_its_bounds_and_reads_back_after_rewrites_and_a_torn_end() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t.sensors");
        let mut table = Table::load(path.clone(), 1000).unwrap();
        assert_eq!(table.update(&readings(0..1000, &"x".repeat(5000)), SECOND).unwrap(), 0);
        for round in 1..=30 {
            assert_eq!(
                table
                    .update(&readings(1..1003, &"x".repeat(1000)), (1 + 2 * round) * SECOND)
                    .unwrap(),
                3
            );
        }
        assert!(fs::metadata(&path).unwrap().len() < SLACK_BYTES + (3 << 20));
        File::options().append(true).open(&path).unwrap().write_all(b"torn").unwrap();

        let mut table = Table::load(path.clone(), 1000).unwrap();
        let (matches, first) =
            table.list(Query { search: "M n=0000", limit: 2, ..Query::default() }).unwrap();
        let shown: Vec<_> = first
            .iter()
            .map(|one| (&*one.name, one.rate, one.last.readings().next().unwrap().fields().count()))
            .collect();
        assert_eq!(
            (matches, shown),
            (10, vec![("m n=00000", None, 1), ("m n=00001", Some(0.5), 2)])
        );
        assert_eq!(table.count(Some(2 * SECOND)), (1000, 1));
        table.forget_silent(3630 * SECOND);
        assert_eq!(table.update(&readings(2000..2001, ""), 3630 * SECOND).unwrap(), 0);
        assert_eq!(Table::load(path, 1000).unwrap().count(Some(2 * SECOND)), (1000, 0));
    }
}
