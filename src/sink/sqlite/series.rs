//! The ids of the series, and which of them still have rows.

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::insert::as_text;
use crate::reading::{Series, render};

/// A map doubles as it grows. Nine keep that step small, and are nearly full at a million series.
const SHARDS: usize = 9;
/// What a map of 2 MiB holds.
const MOST_IN_SHARD: usize = 114_688;
/// Bounds a sweep's memory. Series with higher ids stay.
const MOST_SWEPT: i64 = 32 << 20;

pub(super) const FIND: &str = "SELECT id FROM series WHERE measurement = ? AND tags = ?";

#[derive(Default)]
pub(super) struct SeriesIds {
    /// By 96 bits of a hash with a secret seed, so no two series meet by chance or by design.
    known: [HashMap<[u32; 3], u32>; SHARDS],
    seed: Seed,
    /// New series come in runs.
    was_new: bool,
    data_version: i64,
    /// During a sweep, whether each id is known to have a row.
    in_use: Option<Vec<bool>>,
}

struct Seed(u64);

impl Default for Seed {
    fn default() -> Self {
        Self(rand::random())
    }
}

impl SeriesIds {
    /// Forgets the ids if another program has written, since it may have deleted series. Says if so.
    pub fn check_version(&mut self, connection: &Connection) -> rusqlite::Result<bool> {
        let data_version =
            connection.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?;
        let has_changed = data_version != self.data_version;
        if has_changed {
            *self = Self { data_version, ..Self::default() };
        }
        Ok(has_changed)
    }

    #[inline]
    pub fn id(&mut self, connection: &Connection, series: Series<'_>) -> rusqlite::Result<i64> {
        let hash = xxh3_128_with_seed(series.0, self.seed.0);
        let (shard, key) =
            (hash as u32 as usize % SHARDS, [32, 64, 96].map(|shift| (hash >> shift) as u32));
        if let Some(id) = self.known[shard].get(&key) {
            return Ok((*id).into());
        }
        let id = self.look_up(connection, series)?;
        self.mark(id);
        // A full cache keeps what it has. Sensors report in turn, so evicting would only miss more.
        if self.known[shard].len() < MOST_IN_SHARD {
            self.known[shard].extend(u32::try_from(id).map(|id| (key, id)));
        }
        Ok(id)
    }

    fn look_up(&mut self, connection: &Connection, series: Series<'_>) -> rusqlite::Result<i64> {
        let mut tags = Vec::with_capacity(2 * series.0.len());
        render::json_tags(&mut tags, series);
        let key = (as_text(series.measurement()), as_text(&tags));
        let select = || connection.prepare_cached(FIND)?.query_row(key, |row| row.get(0));
        if !self.was_new
            && let Some(id) = select().optional()?
        {
            return Ok(id);
        }
        self.was_new = connection
            .prepare_cached("INSERT OR IGNORE INTO series (measurement, tags) VALUES (?, ?)")?
            .execute(key)?
            > 0;
        if self.was_new { Ok(connection.last_insert_rowid()) } else { select() }
    }

    /// Starts to note the ids in use. The cache is emptied, so that each is looked up and noted.
    pub fn begin_sweep(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        let last: i64 =
            connection
                .query_row("SELECT coalesce(max(id), 0) FROM series", [], |row| row.get(0))?;
        let in_use = Some(vec![false; last.clamp(0, MOST_SWEPT) as usize + 1]);
        *self = Self { data_version: self.data_version, in_use, ..Self::default() };
        Ok(())
    }

    pub fn mark(&mut self, id: i64) {
        if let Some(mark) = self.in_use.as_mut().and_then(|marks| marks.get_mut(id as usize)) {
            *mark = true;
        }
    }

    /// `None` if another program's write or a new connection has spoilt the sweep.
    pub fn in_use(&self) -> Option<&[bool]> {
        self.in_use.as_deref()
    }

    pub fn end_sweep(&mut self) {
        self.in_use = None;
    }
}
