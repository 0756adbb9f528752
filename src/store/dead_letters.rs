//! What could not be decoded, routed or stored, each with its reason.
//!
//! It is a SQLite file, so the command line can list and purge it while the daemon writes.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;
use base64::Engine;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};

use crate::config::Config;
use crate::reading::{
    Block, Envelope, Framing, Identity, Nanos, Readings, Sender, Via, render, text,
};
use crate::store::database::{Kept, Schema};

const SCHEMA: Schema = Schema {
    for_new_files: None,
    application_id: i32::from_be_bytes(*b"tndL"),
    sql: "
CREATE TABLE letters (
  id        INTEGER PRIMARY KEY AUTOINCREMENT,
  time      INTEGER NOT NULL, -- of arrival, in nanoseconds since 1970
  type      TEXT NOT NULL,    -- empty if none matched
  via       TEXT NOT NULL,    -- topic, database, type or readings
  address   TEXT NOT NULL,    -- the topic, database or type that the sender named
  gzip      INTEGER NOT NULL,
  precision TEXT,
  origin    INTEGER,          -- with sequence, the identity of readings
  sequence  INTEGER,
  reason    TEXT NOT NULL,
  size      INTEGER NOT NULL,
  payload   BLOB NOT NULL
);
CREATE INDEX eviction_order ON letters (via = 'readings', id);
CREATE TABLE replays (id INTEGER PRIMARY KEY); -- letters that wait for the daemon to replay them
CREATE TABLE totals (letters INTEGER NOT NULL, bytes INTEGER NOT NULL);
INSERT INTO totals VALUES (0, 0);
CREATE TRIGGER added AFTER INSERT ON letters
  BEGIN UPDATE totals SET letters = letters + 1, bytes = bytes + new.size; END;
CREATE TRIGGER removed AFTER DELETE ON letters BEGIN
  UPDATE totals SET letters = letters - 1, bytes = bytes - old.size;
  DELETE FROM replays WHERE id = old.id;
END;",
    upgrades: &["
ALTER TABLE letters ADD sender TEXT NOT NULL DEFAULT '';     -- its IP address and port
ALTER TABLE letters ADD client_id TEXT NOT NULL DEFAULT '';
ALTER TABLE letters ADD credential TEXT NOT NULL DEFAULT ''; -- its name"],
};

const COLUMNS: &str = "id, time, type, via, address, gzip, precision, origin, sequence, reason, payload, sender, client_id, credential";
const SELECTED: &str =
    "(?1 IS NULL OR type = ?1) AND (?2 = '[]' OR id IN (SELECT value FROM json_each(?2)))";
const PREVIEW_CHARS: usize = 300;
/// What a row takes beside its text.
const ROW_BYTES: usize = 64;

#[derive(Debug, Clone)]
pub struct Letter {
    /// Zero until it is stored.
    pub id: i64,
    pub type_name: String,
    pub envelope: Envelope,
    pub address: String,
    pub sender: Sender,
    pub reason: String,
    pub payload: Vec<u8>,
}

impl Letter {
    /// The payload as text. Readings are shown as JSON, and what is not text as base64.
    pub fn text(&self) -> Result<String, String> {
        let mut text = Vec::new();
        if matches!(self.envelope.via, Via::Readings(_)) && Block::validate(&self.payload).is_some()
        {
            Readings(&self.payload)
                .for_each(|reading| render::json(&mut text, &self.type_name, reading));
        } else {
            text.clone_from(&self.payload);
        }
        String::from_utf8(text)
            .map_err(|_| base64::engine::general_purpose::STANDARD.encode(&self.payload))
    }

    /// The payload's start, for a person: inflated, in hex if it is binary, and with no password.
    pub fn preview(&self) -> String {
        let mut inflated = Vec::new();
        if self.envelope.framing.gzip {
            let _ = flate2::read::MultiGzDecoder::new(&self.payload[..])
                .take(4096)
                .read_to_end(&mut inflated);
        }
        let whole = if inflated.is_empty() { &self.payload } else { &inflated };
        let start = &whole[..whole.len().min(4096)];
        let text = match self.envelope.via {
            Via::Readings(_) => self.text().unwrap_or_default().into(),
            _ => text::decode(start, None).unwrap_or_else(|_| String::from_utf8_lossy(start)),
        };
        let is_odd = |c: char| c == '\u{fffd}' || c.is_control() && !c.is_whitespace();
        let mut shown = if text.chars().filter(|c| is_odd(*c)).count() * 8 > text.chars().count() {
            start
                .iter()
                .take(PREVIEW_CHARS / 2)
                .fold("hex ".into(), |hex: String, byte| format!("{hex}{byte:02x}"))
        } else {
            let hide = |pair: &str| match pair.split_once('=') {
                Some((key, _)) if ["passkey", "password"].contains(&&*key.to_ascii_lowercase()) => {
                    format!("{key}=<secret>")
                }
                _ => pair.into(),
            };
            text.split('&').map(hide).collect::<Vec<_>>().join("&")
        };
        if let Some((end, _)) = shown.char_indices().nth(PREVIEW_CHARS) {
            shown.replace_range(end.., "…");
        }
        shown
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let via = match row.get_ref(3)?.as_str()? {
            "topic" => Via::Topic,
            "database" => Via::Database,
            "readings" => Via::Readings(Identity {
                origin: row.get::<_, i64>(7)? as u64,
                first: row.get::<_, i64>(8)? as u64,
            }),
            _ => Via::Type,
        };
        let unit = row.get_ref(6)?.as_str_or_null()?;
        let (precision, unit_by_size) =
            (unit.and_then(|unit| unit.parse().ok()), unit == Some("auto"));
        let (gzip, influx) = (row.get(5)?, via == Via::Database);
        let framing =
            Framing { gzip, influx, precision, unit_by_size, replayed: true, ..Framing::default() };
        Ok(Self {
            id: row.get(0)?,
            type_name: row.get(2)?,
            envelope: Envelope { via, arrival: row.get::<_, Nanos>(1)?, framing },
            address: row.get(4)?,
            sender: Sender {
                address: row.get_ref(11)?.as_str()?.parse().ok(),
                client_id: row.get(12)?,
                credential: row.get(13)?,
            },
            reason: row.get(9)?,
            payload: row.get(10)?,
        })
    }
}

/// Which letters a command means. The default is all.
#[derive(Debug, Default, clap::Args)]
pub struct Selection {
    /// Only this type's letters; "" for those that matched no type
    #[arg(long = "type", value_name = "TYPE")]
    pub type_name: Option<String>,
    /// Only the letters with these ids
    #[arg(value_name = "ID")]
    pub ids: Vec<i64>,
}

impl Selection {
    fn parameters(&self) -> (Option<&str>, String) {
        (self.type_name.as_deref(), format!("{:?}", self.ids))
    }
}

pub struct DeadLetters {
    path: PathBuf,
    max_bytes: i64,
    connection: Mutex<Kept<Connection>>,
}

impl DeadLetters {
    pub fn new(config: &Config) -> Self {
        // No type's name starts with `_`, so no SQLite sink takes this file.
        let path = config.data_dir.join("_dead-letters.db");
        Self {
            connection: Kept::new(&SCHEMA, path.clone()).into(),
            path,
            max_bytes: config.dead_letters.max_size.0 as i64,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the file for a daemon that starts. A damaged file is set aside. One of a newer format is
    /// an error now, and not at the first bad payload.
    pub fn recover(&self) -> anyhow::Result<()> {
        SCHEMA.set_aside_if_damaged(&self.path)?;
        self.totals().map(drop)
    }

    /// Stores the letters durably, and returns how many older ones the cap pushed out.
    pub fn add<'a>(&self, letters: impl Iterator<Item = &'a Letter>) -> anyhow::Result<u64> {
        self.with(|connection| {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let mut insert = transaction.prepare_cached(
                "INSERT INTO letters (time, type, via, address, gzip, precision, origin, sequence, reason, size, payload, sender, client_id, credential)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            )?;
            for Letter { type_name, envelope, address, sender, reason, payload, .. } in letters {
                let identity = if let Via::Readings(identity) = envelope.via { Some(identity) } else { None };
                insert.execute(params![
                    envelope.arrival,
                    type_name,
                    envelope.via.name(),
                    address,
                    envelope.framing.gzip,
                    envelope.framing.precision.map(|unit| unit.as_str()).or(envelope.framing.unit_by_size.then_some("auto")),
                    identity.map(|identity| identity.origin as i64),
                    identity.map(|identity| identity.first as i64),
                    reason,
                    (ROW_BYTES + address.len() + sender.client_id.len() + reason.len() + payload.len()) as i64,
                    payload,
                    sender.address.map(|address| address.to_string()).unwrap_or_default(),
                    sender.client_id,
                    sender.credential,
                ])?;
            }
            // Payloads go before readings, so that a flood of garbage cannot push out good data.
            let mut evict = transaction.prepare_cached(
                "DELETE FROM letters WHERE id = (SELECT id FROM letters ORDER BY via = 'readings', id LIMIT 1)
                 AND (SELECT bytes FROM totals) > ?",
            )?;
            let mut evicted = 0;
            while evict.execute([self.max_bytes])? > 0 {
                evicted += 1;
            }
            drop((insert, evict));
            transaction.commit().map(|()| evicted)
        })
    }

    /// See [`Kept::tend`]. A fault shows at the next write.
    pub fn tend(&self) {
        let _ = self.connection.try_lock().map(|mut connection| connection.tend());
    }

    /// Leaves the file whole without its WAL, unless a write is under way.
    pub fn close(&self) {
        let _ = self.connection.try_lock().map(|mut kept| kept.checkpoint().and(kept.close()));
    }

    /// The count and the size of all letters.
    pub fn totals(&self) -> anyhow::Result<(i64, i64)> {
        self.if_any(|connection| {
            connection.query_row("SELECT letters, bytes FROM totals", [], |row| row.try_into())
        })
    }

    /// Visits the newest `limit` of the selected letters, oldest first, until `visit` says stop.
    ///
    /// No read is open during a visit, since a slow one would keep the WAL from being emptied.
    pub fn list(
        &self,
        selection: &Selection,
        limit: i64,
        mut visit: impl FnMut(Letter) -> bool,
    ) -> anyhow::Result<()> {
        let newest =
            format!("SELECT id FROM letters WHERE {SELECTED} ORDER BY id DESC LIMIT {limit}");
        let ids: Vec<i64> = self.if_any(|connection| {
            connection
                .prepare(&newest)?
                .query_map(selection.parameters(), |row| row.get(0))?
                .collect()
        })?;
        let one = format!("SELECT {COLUMNS} FROM letters WHERE id = ?");
        for id in ids.into_iter().rev() {
            let letter = self.if_any(|connection| {
                connection.prepare_cached(&one)?.query_row([id], Letter::from_row).optional()
            })?;
            if letter.is_some_and(|letter| !visit(letter)) {
                break;
            }
        }
        Ok(())
    }

    /// How many letters are selected.
    pub fn count(&self, selection: &Selection) -> anyhow::Result<i64> {
        let sql = format!("SELECT count(*) FROM letters WHERE {SELECTED}");
        self.if_any(|connection| {
            connection.query_row(&sql, selection.parameters(), |row| row.get(0))
        })
    }

    pub fn last_id(&self) -> anyhow::Result<i64> {
        self.if_any(|connection| {
            connection.query_row("SELECT coalesce(max(id), 0) FROM letters", [], |row| row.get(0))
        })
    }

    /// The letters that a replay left, or made anew. Those keep a time from before it `began`.
    pub fn count_failed(
        &self,
        selection: &Selection,
        last_id: i64,
        began: Nanos,
    ) -> anyhow::Result<i64> {
        let sql = format!(
            "SELECT count(*) FROM letters WHERE iif(id > {last_id}, time < {began}, {SELECTED})"
        );
        self.if_any(|connection| {
            connection.query_row(&sql, selection.parameters(), |row| row.get(0))
        })
    }

    pub fn purge(&self, selection: &Selection) -> anyhow::Result<usize> {
        self.if_any(|connection| {
            connection
                .execute(&format!("DELETE FROM letters WHERE {SELECTED}"), selection.parameters())
        })
    }

    /// Marks letters for the daemon to replay.
    pub fn request_replay(&self, selection: &Selection) -> anyhow::Result<usize> {
        let sql = format!("REPLACE INTO replays SELECT id FROM letters WHERE {SELECTED}");
        self.if_any(|connection| connection.execute(&sql, selection.parameters()))
    }

    pub fn replays_waiting(&self) -> anyhow::Result<i64> {
        self.if_any(|connection| {
            connection.query_row("SELECT count(*) FROM replays", [], |row| row.get(0))
        })
    }

    /// A few megabytes of the marked letters.
    pub fn next_replays(&self) -> anyhow::Result<Vec<Letter>> {
        self.if_any(|connection| {
            let sql = format!("SELECT {COLUMNS} FROM letters WHERE id IN (SELECT id FROM replays LIMIT 1000) ORDER BY id");
            let mut query = connection.prepare_cached(&sql)?;
            let (mut rows, mut letters, mut bytes) = (query.query([])?, Vec::new(), 0);
            while let Some(row) = rows.next()?.filter(|_| bytes < 4 << 20) {
                let letter = Letter::from_row(row)?;
                bytes += letter.payload.len();
                letters.push(letter);
            }
            Ok(letters)
        })
    }

    /// Clears the mark of letters that stay where they are.
    pub fn cancel_replay(&self, selection: &Selection) -> anyhow::Result<usize> {
        let sql =
            format!("DELETE FROM replays WHERE id IN (SELECT id FROM letters WHERE {SELECTED})");
        self.if_any(|connection| connection.execute(&sql, selection.parameters()))
    }

    /// Leaves the file uncreated until there is a letter.
    fn if_any<T: Default>(
        &self,
        action: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> anyhow::Result<T> {
        if self.path.try_exists().is_ok_and(|exists| !exists) {
            Ok(T::default())
        } else {
            self.with(action)
        }
    }

    fn with<T>(
        &self,
        action: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> anyhow::Result<T> {
        let context = || format!("the dead letters in {}", self.path.display());
        self.connection.lock().with(action).with_context(context)
    }
}
