//! Opens our SQLite files, each of which carries its kind and its format version.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use crate::store::journal::storage::file_id;

pub struct Schema {
    pub application_id: i32,
    pub version: i32,
    pub sql: &'static str,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error("it has format version {0}, which only a newer tandemd reads")]
    Newer(i32),
    #[error("it is another program's database; choose another path")]
    Foreign,
}

impl OpenError {
    /// Whether waiting may help.
    pub fn is_passing(&self) -> bool {
        use ErrorCode::{DatabaseBusy, DatabaseLocked, DiskFull, SystemIoFailure};
        matches!(self, Self::Sqlite(error)
            if matches!(error.sqlite_error_code(), Some(DatabaseBusy | DatabaseLocked | DiskFull | SystemIoFailure)))
    }
}

/// A connection that is kept for as long as it works, and its path names the same file.
pub struct Kept<C>(Option<(C, Option<(u64, u64)>)>);

impl<C> Default for Kept<C> {
    fn default() -> Self {
        Self(None)
    }
}

impl<C> Kept<C> {
    /// After an error it is opened afresh, since its caches may be ahead of the file.
    pub fn with<T>(
        &mut self,
        path: &Path,
        open: impl FnOnce() -> Result<C, OpenError>,
        action: impl FnOnce(&mut C) -> rusqlite::Result<T>,
    ) -> Result<T, OpenError> {
        let kept = self.0.take().filter(|(_, id)| id.is_some() && *id == file_id(path));
        let (mut connection, id) = match kept {
            Some(kept) => kept,
            None => (open()?, file_id(path)),
        };
        let result = action(&mut connection)?;
        self.0 = Some((connection, id));
        Ok(result)
    }
}

impl Schema {
    /// Opens or creates the file for writing. Every commit is synced.
    pub fn create(&self, path: &Path) -> Result<Connection, OpenError> {
        let mut connection =
            connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
        if !self.is_in(&connection)? {
            // Large pages keep wide readings out of overflow pages, and take fewer writes.
            connection.execute_batch("PRAGMA page_size = 16384; PRAGMA journal_mode = WAL")?;
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if !self.is_in(&transaction)? {
                transaction.execute_batch(self.sql)?;
                transaction.pragma_update(None, "application_id", self.application_id)?;
                transaction.pragma_update(None, "user_version", self.version)?;
            }
            transaction.commit()?;
        }
        connection
            .execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 33554432")?;
        Ok(connection)
    }

    /// Opens the file for reading, if it has been created.
    pub fn read(&self, path: &Path) -> Result<Option<Connection>, OpenError> {
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Ok(None);
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        Ok(self.is_in(&connection)?.then_some(connection))
    }

    /// False for an empty database.
    fn is_in(&self, connection: &Connection) -> Result<bool, OpenError> {
        let sql = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                   FROM pragma_application_id, pragma_user_version";
        match connection.query_row(sql, [], |row| <(i32, i32, i64)>::try_from(row))? {
            (0, 0, 0) => Ok(false),
            (id, ..) if id != self.application_id => Err(OpenError::Foreign),
            (_, version, _) if version > self.version => Err(OpenError::Newer(version)),
            _ => Ok(true),
        }
    }
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    // The prefix keeps a path such as ":memory:" or "file:x" a plain file name.
    let connection = Connection::open_with_flags(
        Path::new(".").join(path),
        flags | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(Duration::from_secs(5))?;
    Ok(connection)
}
