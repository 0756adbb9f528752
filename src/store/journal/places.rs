//! Each sink's place in the journal, as sinks are added and removed or fall behind.

use std::io;

use super::{CHECKPOINT, Journal, Position, first_needed};
use crate::config::roster::{self, Roster};

/// A sink that the journal is to serve.
#[derive(Debug, Clone, Copy, Default)]
pub struct Seat<'a> {
    pub name: Option<&'a str>,
    /// Whether it gives up its oldest readings when the journal fills.
    pub skips: bool,
}

/// What a sink has still to be given.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub start: Position,
    pub readings: u64,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Cursor {
    pub name: String,
    /// Its checkpoint.
    pub file: String,
    pub position: Position,
    pub skips: bool,
    /// It has never been here, and starts from now.
    pub is_new: bool,
    /// The backlog of a sink that has left the configuration.
    pub stranded: Option<u64>,
}

/// The configured sinks, and then those that have left a checkpoint behind. With them comes the heir's name.
pub(super) fn cursors(
    seats: &[Seat<'_>],
    roster: Option<&Roster>,
    files: &[String],
) -> (Vec<Cursor>, String) {
    let heir = roster.map(|roster| roster.heir.as_str()).or(seats[0].name).unwrap_or_default();
    let file =
        |name: &str| if name == heir { CHECKPOINT.into() } else { format!("{name}.{CHECKPOINT}") };
    let seated = |seat: &Seat<'_>| {
        let name = seat.name.unwrap_or(heir);
        let is_known = name == heir
            || roster.is_some_and(|roster| roster.others.iter().any(|other| other == name));
        let (file, name) = (file(name), name.into());
        Cursor {
            is_new: !is_known && !files.contains(&file),
            name,
            file,
            skips: seat.skips,
            ..Cursor::default()
        }
    };
    let mut cursors: Vec<_> = seats.iter().map(seated).collect();
    let named = files.iter().filter_map(|file| file.strip_suffix(CHECKPOINT)?.strip_suffix('.'));
    let listed = roster.into_iter().flat_map(|roster| &roster.others).map(String::as_str);
    for name in
        named.chain(listed).chain(files.iter().any(|file| file == CHECKPOINT).then_some(heir))
    {
        if cursors.iter().all(|cursor| cursor.name != name) {
            cursors.push(Cursor {
                name: name.into(),
                file: file(name),
                skips: true,
                stranded: Some(0),
                ..Cursor::default()
            });
        }
    }
    (cursors, heir.into())
}

impl Journal {
    /// Puts on disk where new sinks start, and forgets removed ones that have nothing left.
    pub(super) fn settle_places(&self, heir: String, known: Option<Roster>) -> io::Result<()> {
        let mut cursors = self.cursors.lock();
        let gone: Vec<_> = cursors.extract_if(.., |cursor| cursor.stranded == Some(0)).collect();
        for cursor in cursors.iter().filter(|cursor| cursor.is_new) {
            if let Some((_, checkpoint)) = first_needed(&self.segments.lock(), cursor.position) {
                self.replace(&cursor.file, &checkpoint.encode())?;
            }
        }
        let others =
            cursors.iter().map(|cursor| cursor.name.clone()).filter(|name| *name != heir).collect();
        let roster = Roster { heir, others };
        if !roster.heir.is_empty() && known.as_ref() != Some(&roster) {
            self.replace(roster::FILE, roster.text().as_bytes())?;
            self.storage.sync()?;
        }
        gone.iter().for_each(|cursor| drop(self.storage.remove(&cursor.file)));
        Ok(())
    }

    /// The sinks that were removed with a backlog, and its readings.
    pub fn stranded(&self) -> Vec<(String, u64)> {
        self.cursors
            .lock()
            .iter()
            .filter_map(|cursor| Some((cursor.name.clone(), cursor.stranded?)))
            .collect()
    }

    /// Where the sinks that skip must get to, if they alone hold the oldest segment. A removed sink
    /// that holds it is given up here.
    pub fn skip_point(&self) -> Option<Position> {
        let mut cursors = self.cursors.lock();
        let segments = self.segments.lock();
        let (&key, oldest) = segments.first_key_value().filter(|_| segments.len() > 1)?;
        let point = Position { segment: key, offset: oldest.end };
        drop(segments);
        let behind = || cursors.iter().filter(|cursor| cursor.position < point);
        if behind().next().is_none() || behind().any(|cursor| !cursor.skips) {
            return None;
        }
        for Cursor { name, file, stranded, .. } in
            cursors.extract_if(.., |cursor| cursor.stranded.is_some() && cursor.position < point)
        {
            let _ = self.storage.remove(&file);
            let text =
                "the journal needs room, so the backlog of a sink that was removed is dropped";
            tracing::error!(r#type = self.type_name, sink = name, readings = stranded, "{text}");
        }
        Some(point)
    }
}
