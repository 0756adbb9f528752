//! The ids of the series, and which of them still have rows.

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension};

use super::insert::as_text;
use crate::reading::{Series, render};

const MOST_CACHED_BYTES: usize = 16 << 20;
/// Bounds a sweep's memory. Series with higher ids stay.
const MOST_SWEPT: i64 = 32 << 20;

#[derive(Default)]
pub(super) struct SeriesIds {
    known: HashMap<Box<[u8]>, i64>,
    bytes: usize,
    data_version: i64,
    /// During a sweep, whether each id is known to have a row.
    in_use: Option<Vec<bool>>,
}

impl SeriesIds {
    /// Forgets the ids if another program has written, since it may have deleted series.
    pub fn check_version(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        let data_version =
            connection.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?;
        if data_version != self.data_version {
            *self = Self { data_version, ..Self::default() };
        }
        Ok(())
    }

    #[inline]
    pub fn id(&mut self, connection: &Connection, series: Series<'_>) -> rusqlite::Result<i64> {
        if let Some(id) = self.known.get(series.0) {
            return Ok(*id);
        }
        let mut tags = Vec::new();
        render::json_tags(&mut tags, series);
        let key = (as_text(series.measurement()), as_text(&tags));
        let mut select = connection
            .prepare_cached("SELECT id FROM series WHERE measurement = ? AND tags = ?")?;
        let id = match select.query_row(key, |row| row.get(0)).optional()? {
            Some(id) => id,
            None => connection
                .prepare_cached("INSERT INTO series (measurement, tags) VALUES (?, ?)")?
                .insert(key)?,
        };
        self.mark(id);
        // A full cache keeps what it has. Sensors report in turn, so evicting would only miss more.
        if self.bytes < MOST_CACHED_BYTES {
            self.bytes += series.0.len() + 48;
            self.known.insert(series.0.into(), id);
        }
        Ok(id)
    }

    /// Starts to note the ids in use. The cache is emptied, so that each is looked up and noted.
    pub fn begin_sweep(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        self.check_version(connection)?;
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
