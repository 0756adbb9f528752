//! The last birth of each Sparkplug node and device, as it was sent.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rusqlite::Connection;

use super::database::{Kept, OpenError, Schema};
use super::journal::storage::create_durably;
use crate::reading::Nanos;

const SCHEMA: Schema = Schema {
    for_new_files: None,
    application_id: i32::from_be_bytes(*b"tndS"),
    sql: "
CREATE TABLE births (
  key     TEXT PRIMARY KEY, -- GROUP/NODE/DEVICE, where a node's own has no device
  time    INTEGER NOT NULL, -- of arrival, in nanoseconds since 1970
  payload BLOB NOT NULL
);",
    upgrades: &[],
};

pub struct BirthFile(Kept<Connection>);

impl BirthFile {
    pub fn new(path: PathBuf) -> Self {
        Self(Kept::new(&SCHEMA, path))
    }

    /// Sets a damaged file aside. Each node is then asked for its birth again.
    pub fn recover(&self) -> std::io::Result<()> {
        SCHEMA.set_aside_if_damaged(self.0.path())
    }

    /// Visits each node before its devices.
    pub fn load(&self, mut visit: impl FnMut(&str, Nanos, &[u8])) -> Result<(), OpenError> {
        let Some(connection) = SCHEMA.read(self.0.path())? else { return Ok(()) };
        let mut query = connection.prepare("SELECT key, time, payload FROM births ORDER BY key")?;
        for row in query.query_map([], |row| <(String, Nanos, Vec<u8>)>::try_from(row))? {
            let (key, time, payload) = row?;
            visit(&key, time, &payload);
        }
        Ok(())
    }

    /// An empty payload only ends the births before it.
    pub fn save(&mut self, births: &BTreeMap<String, (Nanos, Vec<u8>)>) -> Result<(), OpenError> {
        self.0.path().parent().map(create_durably).transpose()?;
        self.0.with(|connection| {
            let transaction = connection.transaction()?;
            for (key, (time, payload)) in births {
                // `0` follows `/`, so a node's range takes in its devices.
                let end = key.strip_suffix('/').map(|node| format!("{node}0"));
                transaction.execute(
                    "DELETE FROM births WHERE key = ?1 OR key > ?1 AND key < ?2",
                    (key, end),
                )?;
                if !payload.is_empty() {
                    transaction
                        .execute("INSERT INTO births VALUES (?, ?, ?)", (key, time, payload))?;
                }
            }
            transaction.commit()
        })
    }
}
