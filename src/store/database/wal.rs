//! Keeps a WAL with the database that wrote it.
//!
//! SQLite pairs the two by name alone. If another file takes the database's name, it would get the
//! WAL's pages and be corrupted. So `NAME-owner` notes which two files belong together. It counts
//! only while it names the very WAL that is there, so a folder that was copied whole is trusted.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rusqlite::Connection;

const FORMAT: &str = "tandemd wal owner 1";

/// SQLite keeps its files beside the target of a link.
fn beside(database: &Path, suffix: &str) -> PathBuf {
    let mut path = fs::canonicalize(database).unwrap_or_else(|_| database.into()).into_os_string();
    path.push(suffix);
    path.into()
}

/// A file's inode, and its birth where the file system keeps that, since inodes are reused.
fn identify(path: &Path) -> Option<String> {
    let file = fs::metadata(path).ok()?;
    let born = file.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok());
    Some(format!("{} {}", file.ino(), born.unwrap_or_default().as_nanos()))
}

/// Notes that the WAL beside the database is its own. Failing loses only this guard.
pub(super) fn claim(database: &Path) {
    if let (Some(owner), Some(wal)) = (identify(database), identify(&beside(database, "-wal"))) {
        let (path, note) = (beside(database, "-owner"), format!("{FORMAT}\n{owner}\n{wal}\n"));
        if fs::read_to_string(&path).ok().as_ref() != Some(&note) {
            let _ = fs::write(path, note);
        }
    }
}

pub(super) fn exists(database: &Path) -> bool {
    beside(database, "-wal").exists()
}

pub(super) fn bytes(database: &Path) -> u64 {
    fs::metadata(beside(database, "-wal")).map_or(0, |wal| wal.len())
}

/// Renames a database that no one has open, with its WAL. Returns its new path.
pub(super) fn set_aside(database: &Path) -> io::Result<PathBuf> {
    let aside = beside(database, &format!(".damaged-{}", jiff::Timestamp::now().as_millisecond()));
    if exists(database) {
        fs::rename(beside(database, "-wal"), beside(&aside, "-wal"))?;
    }
    for suffix in ["-shm", "-owner"] {
        let _ = fs::remove_file(beside(database, suffix));
    }
    fs::rename(beside(database, ""), &aside).map(|()| aside)
}

/// Removes the note once SQLite has removed the WAL.
pub(super) fn tidy(database: &Path) {
    if !exists(database) {
        let _ = fs::remove_file(beside(database, "-owner"));
    }
}

/// Takes away a WAL that another file wrote, without losing its rows.
pub(super) fn remove_stray(database: &Path) -> io::Result<()> {
    let (wal, note) = (beside(database, "-wal"), beside(database, "-owner"));
    let text = fs::read_to_string(&note).unwrap_or_default();
    let [FORMAT, owner, claimed] = text.lines().collect::<Vec<_>>()[..] else { return Ok(()) };
    if identify(&wal).as_deref() != Some(claimed) || identify(database).as_deref() == Some(owner) {
        return Ok(());
    }
    match fs::remove_file(beside(database, "-shm")) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    if fs::metadata(&wal)?.len() == 0 {
        fs::remove_file(&wal)?;
    } else if let Some(moved) = find(&wal, owner) {
        fs::rename(&wal, beside(&moved, "-wal"))?;
        // Whoever opens the file next does the same, if this fails.
        let _ =
            Connection::open(&moved).and_then(|moved| moved.execute_batch("PRAGMA wal_checkpoint"));
        tracing::warn!(file = %moved.display(), "gave a moved database the rows that were in its WAL");
    } else {
        let aside =
            beside(database, &format!("-wal.stray-{}", jiff::Timestamp::now().as_millisecond()));
        fs::rename(&wal, &aside)?;
        tracing::error!(
            file = %aside.display(),
            "set aside the WAL of a database that was moved or replaced; it holds that file's latest \
             rows, which come back if it is put beside the file as NAME-wal"
        );
    }
    fs::remove_file(note)
}

/// The owner under its new name, if it is in the same folder and has no other WAL.
fn find(wal: &Path, owner: &str) -> Option<PathBuf> {
    let whole = Path::new(".").join(wal);
    let mut files = fs::read_dir(whole.parent()?).ok()?.flatten().map(|entry| entry.path());
    let is_bare =
        |file: &PathBuf| fs::metadata(beside(file, "-wal")).map_or(true, |wal| wal.len() == 0);
    files.find(|file| identify(file).as_deref() == Some(owner)).filter(is_bare)
}
