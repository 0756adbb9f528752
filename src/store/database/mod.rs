//! Opens our SQLite files, each of which carries its kind and its format version.

mod kept;
mod wal;

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

pub use kept::{Kept, TEND_EVERY};

const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Schema {
    pub application_id: i32,
    /// Makes version 1.
    pub sql: &'static str,
    /// Each makes the next version of the last.
    pub upgrades: &'static [&'static str],
    /// Makes one more version of a file that is still empty. Older files stay as they are.
    pub for_new_files: Option<fn() -> String>,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it was moved, and a reader keeps its latest rows from following it")]
    Moved,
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

#[derive(PartialEq, Eq)]
enum Content {
    Nothing,
    /// Our tables without their marks, as `.dump` restores them.
    Unmarked {
        version: usize,
    },
    Ours {
        version: usize,
    },
}

impl Schema {
    /// The version that an older file is brought to.
    fn least_version(&self) -> usize {
        1 + self.upgrades.len()
    }

    fn version(&self) -> usize {
        self.least_version() + usize::from(self.for_new_files.is_some())
    }

    /// Opens or creates the file for writing. Every commit is synced.
    pub fn create(&self, path: &Path) -> Result<Connection, OpenError> {
        let mut connection =
            connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
        let content = self.content(&connection)?;
        if content == Content::Nothing {
            // Large pages keep wide readings out of overflow pages, and take fewer writes.
            connection.execute_batch("PRAGMA page_size = 16384")?;
        }
        // A restored copy is not in WAL mode, and there a reader would block us.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 33554432",
        )?;
        // The journal's syncs wait for the disk while a checkpoint is written, so those are kept short.
        connection.pragma_update(None, "wal_autocheckpoint", 256)?;
        if !matches!(content, Content::Ours { version } if version >= self.least_version()) {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let done = match self.content(&transaction)? {
                Content::Nothing => 0,
                Content::Unmarked { version } | Content::Ours { version } => version,
            };
            let version = if done == 0 { self.version() } else { done.max(self.least_version()) };
            self.steps()
                .take(version)
                .skip(done)
                .try_for_each(|sql| transaction.execute_batch(&sql))?;
            transaction.pragma_update(None, "application_id", self.application_id)?;
            transaction.pragma_update(None, "user_version", version as i64)?;
            transaction.commit()?;
        }
        // The first read in WAL mode creates the WAL.
        self.content(&connection)?;
        wal::claim(path);
        Ok(connection)
    }

    /// Opens the file for reading, if it has been created.
    pub fn read(&self, path: &Path) -> Result<Option<Connection>, OpenError> {
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Ok(None);
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        Ok((self.content(&connection)? != Content::Nothing).then_some(connection))
    }

    fn content(&self, connection: &Connection) -> Result<Content, OpenError> {
        let sql = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                   FROM pragma_application_id, pragma_user_version";
        match connection.query_row(sql, [], |row| <(i32, i32, i64)>::try_from(row))? {
            (0, 0, 0) => Ok(Content::Nothing),
            (0, 0, _) => match self.version_by_tables(connection)? {
                0 => Err(OpenError::Foreign),
                version => Ok(Content::Unmarked { version }),
            },
            (id, ..) if id != self.application_id => Err(OpenError::Foreign),
            (_, version, _) if version > self.version() as i32 => Err(OpenError::Newer(version)),
            (_, version, _) => Ok(Content::Ours { version: version.max(1) as usize }),
        }
    }

    fn steps(&self) -> impl Iterator<Item = String> {
        let always = [self.sql].into_iter().chain(self.upgrades.iter().copied());
        always.map(String::from).chain(self.for_new_files.map(|make| make()))
    }

    /// The newest version whose columns it has, or 0.
    fn version_by_tables(&self, connection: &Connection) -> rusqlite::Result<usize> {
        let columns = |connection: &Connection| -> rusqlite::Result<Vec<(String, String, i64)>> {
            let sql = "SELECT owner.name, own.name, own.pk FROM sqlite_schema owner,
                       pragma_table_info(owner.name) own WHERE owner.sql LIKE 'CREATE TABLE%'";
            connection.prepare(sql)?.query_map([], |row| row.try_into())?.collect()
        };
        let (model, found) = (Connection::open_in_memory()?, columns(connection)?);
        self.steps().zip(1..).try_fold(0, |newest, (sql, version)| {
            model.execute_batch(&sql)?;
            let fits = columns(&model)?.iter().all(|column| found.contains(column));
            Ok(if fits { version } else { newest })
        })
    }
}

fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, OpenError> {
    wal::remove_stray(path)?;
    // The prefix keeps a path such as ":memory:" or "file:x" a plain file name.
    let connection = Connection::open_with_flags(
        Path::new(".").join(path),
        flags | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}
