//! Opens our SQLite files, each of which carries its kind and its format version.

mod kept;
mod pragmas;
mod wal;

use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

pub use kept::{Kept, TEND_EVERY};
#[cfg(test)]
pub use pragmas::assert_uses_keys;
pub use pragmas::{ColumnInfo, columns_of, pragma};

const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// No release will reach this version, so a higher one is a sign of damage.
const MOST_VERSION: i64 = 255;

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
    #[error("its header does not match its tables")]
    BadHeader,
}

impl OpenError {
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Sqlite(error) => error.sqlite_error_code(),
            _ => None,
        }
    }

    /// Whether the file's content is broken, so that waiting cannot help.
    pub fn is_damage(&self) -> bool {
        // SQLite has no code of its own for a header whose schema format it does not know.
        let is_unknown_format = self.to_string().contains("unsupported file format");
        matches!(self, Self::BadHeader)
            || matches!(self.code(), Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt))
            || is_unknown_format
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
        wal::remove_stray(path)?;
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
        wal::remove_stray(path)?;
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        Ok((self.content(&connection)? != Content::Nothing).then_some(connection))
    }

    /// Says whether the file, if there is one, could be opened. It changes nothing, and creates no
    /// file beside it.
    pub fn inspect(&self, path: &Path) -> Result<(), OpenError> {
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Ok(());
        }
        let whole = std::path::absolute(path)?;
        let escaped = percent_encode(whole.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
        let content_with = |options: &str| {
            self.content(&Connection::open_with_flags(format!("file:{escaped}?{options}"), flags)?)
        };
        // A newer release may have been killed while its migration was still in the WAL.
        if wal::exists(path)
            && let Err(newer @ OpenError::Newer(_)) = content_with("readonly_shm=1")
        {
            return Err(newer);
        }
        match content_with("immutable=1") {
            // This reads the file without its WAL, so a checkpoint that is under way looks like damage.
            Err(error) if error.code() == Some(ErrorCode::DatabaseCorrupt) && wal::exists(path) => {
                Ok(())
            }
            content => content.map(drop),
        }
    }

    /// Moves a damaged file out of the way, for a store that can begin anew.
    pub fn set_aside_if_damaged(&self, path: &Path) -> std::io::Result<()> {
        let Some(error) = self.read(path).err().filter(OpenError::is_damage) else { return Ok(()) };
        let aside = wal::set_aside(path)?;
        tracing::error!(
            file = %aside.display(),
            cause = error.to_string(),
            "set a damaged file aside, and began a new one"
        );
        Ok(())
    }

    fn content(&self, connection: &Connection) -> Result<Content, OpenError> {
        // The three must be read from one state of the file, which another process may be creating.
        let _snapshot =
            connection.is_autocommit().then(|| connection.unchecked_transaction()).transpose()?;
        let objects: i64 =
            connection.query_row("SELECT count(*) FROM sqlite_schema", [], |row| row.get(0))?;
        let id = pragma(connection, "application_id")?;
        let version = pragma(connection, "user_version")?;
        if id == i64::from(self.application_id) {
            return match usize::try_from(version) {
                Ok(version) if version <= self.version() => {
                    Ok(Content::Ours { version: version.max(1) })
                }
                Ok(_) if version <= MOST_VERSION => Err(OpenError::Newer(version as i32)),
                _ => Err(OpenError::BadHeader),
            };
        }
        let is_unmarked = id == 0 && version == 0;
        if is_unmarked && objects == 0 {
            return Ok(Content::Nothing);
        }
        match self.version_by_tables(connection)? {
            0 => Err(OpenError::Foreign),
            version if is_unmarked => Ok(Content::Unmarked { version }),
            _ => Err(OpenError::BadHeader),
        }
    }

    fn steps(&self) -> impl Iterator<Item = String> {
        let always = [self.sql].into_iter().chain(self.upgrades.iter().copied());
        always.map(String::from).chain(self.for_new_files.map(|make| make()))
    }

    /// The newest version whose columns it has, or 0.
    fn version_by_tables(&self, connection: &Connection) -> rusqlite::Result<usize> {
        let columns = |connection: &Connection| -> rusqlite::Result<Vec<(String, String, i64)>> {
            let sql = "SELECT name FROM sqlite_schema WHERE sql LIKE 'CREATE TABLE%'";
            let mut all = Vec::new();
            for table in connection.prepare(sql)?.query_map([], |row| row.get::<_, String>(0))? {
                let table = table?;
                let own = columns_of(connection, &table)?.into_iter();
                all.extend(own.map(|column| (table.clone(), column.name, column.key_position)));
            }
            Ok(all)
        };
        let (model, found) = (Connection::open_in_memory()?, columns(connection)?);
        self.steps().zip(1..).try_fold(0, |newest, (sql, version)| {
            model.execute_batch(&sql)?;
            let fits = columns(&model)?.iter().all(|column| found.contains(column));
            Ok(if fits { version } else { newest })
        })
    }
}

/// The file, and those that SQLite and we keep beside it.
pub fn database_files(path: &Path) -> impl Iterator<Item = PathBuf> {
    ["", "-wal", "-shm", "-journal", "-owner"].into_iter().map(|ending| {
        let mut name = path.as_os_str().to_owned();
        name.push(ending);
        name.into()
    })
}

fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, OpenError> {
    // The prefix keeps a path such as ":memory:" or "file:x" a plain file name.
    let connection = Connection::open_with_flags(
        Path::new(".").join(path),
        flags | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}
