//! What a bridge knows of its session on the broker: its filters, and what it last stored of each topic.
//!
//! A payload is noted only after the journal has synced it. So losing this file, or its latest
//! changes, costs duplicates and never data.

use std::collections::BTreeMap;
use std::path::PathBuf;

use foldhash::{HashMap, HashSet};
use rusqlite::Connection;
use xxhash_rust::xxh3::xxh3_64;

use super::database::{Kept, OpenError, Schema};
use super::journal::storage::create_durably;

const SCHEMA: Schema = Schema {
    for_new_files: None,
    application_id: i32::from_be_bytes(*b"tndB"),
    upgrades: &[],
    sql: "
CREATE TABLE filters (
  session    TEXT NOT NULL,    -- the client id and the broker's address
  filter     TEXT NOT NULL,
  downloaded INTEGER NOT NULL  -- its retained messages have all come
);
CREATE TABLE topics (
  topic    INTEGER PRIMARY KEY, -- these are XXH3 hashes
  live     INTEGER NOT NULL,    -- of the last payload stored without RETAIN
  retained INTEGER NOT NULL     -- and of the last with it
);",
};

/// The retained messages of further topics are stored again at each reconnect.
pub const MOST_TOPICS: usize = 200_000;

/// Stands for a message's topic and payload.
#[derive(Debug, Clone, Copy)]
pub struct Digest {
    pub topic: i64,
    payload: i64,
    pub retain: bool,
}

impl Digest {
    pub fn of(topic: &[u8], payload: &[u8], retain: bool) -> Self {
        Self { topic: xxh3_64(topic) as i64, payload: xxh3_64(payload) as i64, retain }
    }
}

pub struct BridgeState {
    session: String,
    connection: Kept<Connection>,
    /// Each filter that the session may have, and whether its retained messages have all come.
    pub filters: BTreeMap<String, bool>,
    topics: HashMap<i64, [i64; 2]>,
    unsaved: HashSet<i64>,
}

impl BridgeState {
    pub fn new(path: PathBuf, session: String) -> Self {
        let (connection, (filters, topics, unsaved)) =
            (Kept::new(&SCHEMA, path), Default::default());
        Self { session, connection, filters, topics, unsaved }
    }

    pub fn load(&mut self) -> Result<(), OpenError> {
        SCHEMA.set_aside_if_damaged(self.connection.path())?;
        let Some(connection) = SCHEMA.read(self.connection.path())? else { return Ok(()) };
        self.filters = connection
            .prepare("SELECT filter, downloaded FROM filters WHERE session = ?")?
            .query_map([&self.session], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        self.topics = connection
            .prepare("SELECT topic, live, retained FROM topics")?
            .query_map([], |row| Ok((row.get(0)?, [row.get(1)?, row.get(2)?])))?
            .take(MOST_TOPICS)
            .collect::<Result<_, _>>()?;
        Ok(())
    }

    pub fn has_stored(&self, digest: Digest) -> bool {
        self.topics.get(&digest.topic).is_some_and(|last| last.contains(&digest.payload))
    }

    pub fn stored(&mut self, Digest { topic, payload, retain }: Digest) {
        if self.topics.len() < MOST_TOPICS || self.topics.contains_key(&topic) {
            self.topics.entry(topic).or_default()[usize::from(retain)] = payload;
            self.unsaved.insert(topic);
        }
    }

    pub fn has_unsaved_topics(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn save(&mut self) -> Result<(), OpenError> {
        let Self { session, connection, filters, topics, unsaved } = self;
        connection.path().parent().map(create_durably).transpose()?;
        connection.with(|connection| {
            let transaction = connection.transaction()?;
            transaction.execute("DELETE FROM filters WHERE session = ?", [&*session])?;
            for (filter, downloaded) in &*filters {
                let row = (&*session, filter, downloaded);
                transaction.execute("INSERT INTO filters VALUES (?, ?, ?)", row)?;
            }
            let mut replace = transaction.prepare_cached("REPLACE INTO topics VALUES (?, ?, ?)")?;
            for topic in &*unsaved {
                replace.execute((topic, topics[topic][0], topics[topic][1]))?;
            }
            drop(replace);
            transaction.commit()
        })?;
        unsaved.clear();
        Ok(())
    }
}
