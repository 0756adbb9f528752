//! Copies a data folder while its daemon runs.
//!
//! Readings move from the journal to the sinks and the dead letters, so the copies are taken in that
//! order: whatever leaves one before it is copied is in the next. What is in both, a sink drops as
//! the replay that it is.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::Context;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::database::database_files;
use super::journal::format::{SegmentName, Tally};
use super::journal::storage::create_durably;
use super::privacy;

/// The SQLite files that could not be read, and whose bytes were copied as they are.
pub type Damaged = BTreeSet<PathBuf>;

/// Copies everything in the folder `from` into `to`.
pub fn copy_data(from: &Path, to: &Path, damaged: &mut Damaged) -> anyhow::Result<()> {
    // A bridge skips what it believes to be stored, so its state must be older than the journal.
    copy(&from.join("bridges"), &to.join("bridges"), &[], damaged)?;
    for name in names(&from.join("journal"))? {
        let [from, to] = [from, to].map(|folder| folder.join("journal").join(&name));
        if from.is_dir() {
            copy_journal(&from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
        }
    }
    copy(from, to, &["bridges", "journal", "lock"], damaged)
}

fn names(folder: &Path) -> io::Result<BTreeSet<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeSet::new()),
        entries => entries?.map(|entry| Ok(entry?.file_name().into())).collect(),
    }
}

fn open(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        file => file.map(Some),
    }
}

fn write(mut from: &File, to: &Path) -> io::Result<()> {
    let mut file = File::create_new(to)?;
    file.set_permissions(privacy::closed(&from.metadata()?.permissions()))?;
    io::copy(&mut from, &mut file).and_then(|_| file.sync_all())
}

/// Every file is opened before any is read, so none can go meanwhile.
fn copy_journal(from: &Path, to: &Path) -> io::Result<()> {
    let is_segment = |name: &Path| SegmentName::parse(&name.to_string_lossy()).is_some();
    let mut files = Vec::new();
    // A checkpoint must be no newer than the segments, so they are listed after it is open.
    for segments in [false, true] {
        for name in names(from)?.into_iter().filter(|name| is_segment(name) == segments) {
            files.extend(open(&from.join(&name))?.map(|file| (name, file)));
        }
    }
    create_durably(to)?;
    let has =
        |segment: SegmentName| files.iter().any(|(name, _)| *name == Path::new(&segment.file()));
    for (name, file) in &files {
        if Tally::parse(&name.to_string_lossy()).is_none_or(|(segment, _)| has(segment)) {
            write(file, &to.join(name))?;
        }
    }
    File::open(to)?.sync_all()
}

/// Copies a file or a folder, if it is there.
pub fn copy(from: &Path, to: &Path, skipped: &[&str], damaged: &mut Damaged) -> anyhow::Result<()> {
    let context = || format!("cannot copy {}", from.display());
    if !from.is_dir() {
        let Some(file) = open(from).with_context(context)? else { return Ok(()) };
        let mut start = [0; 16];
        let is_sqlite = std::os::unix::fs::FileExt::read_exact_at(&file, &mut start, 0).is_ok()
            && start == *b"SQLite format 3\0";
        if !is_sqlite {
            return write(&file, to).with_context(context);
        }
        return match snapshot(from, file, to) {
            Err(error) if is_damage(&error) => {
                damaged.insert(from.into());
                copy_with_log(from, to).with_context(context)
            }
            outcome => outcome.with_context(context),
        };
    }
    create_durably(to)?;
    let is_sidecar = |name: &str| {
        ["-wal", "-shm", "-owner"]
            .iter()
            .any(|end| name.strip_suffix(end).is_some_and(|own| from.join(own).is_file()))
    };
    // The second listing finds what a file sink rotated during the first.
    let mut seen = BTreeSet::new();
    for _ in 0..2 {
        for name in
            names(from).with_context(context)?.into_iter().filter(|name| seen.insert(name.clone()))
        {
            if !name.to_str().is_some_and(|name| skipped.contains(&name) || is_sidecar(name)) {
                copy(&from.join(&name), &to.join(&name), &[], damaged)?;
            }
        }
    }
    Ok(File::open(to)?.sync_all()?)
}

fn snapshot(from: &Path, file: File, to: &Path) -> anyhow::Result<()> {
    // Closing another handle on the file would drop SQLite's locks.
    let permissions = privacy::closed(&{ file }.metadata()?.permissions());
    File::create_new(to)?.set_permissions(permissions)?;
    let connection =
        Connection::open_with_flags(Path::new(".").join(from), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.execute(
        "VACUUM INTO ?",
        [Path::new(".").join(to).to_str().context("the folder's name is not UTF-8")?],
    )?;
    Ok(File::open(to)?.sync_all()?)
}

fn is_damage(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

/// Replaces a failed snapshot with the bytes of the file and its write-ahead log, from which
/// SQLite's `.recover` can still get most rows.
fn copy_with_log(from: &Path, to: &Path) -> io::Result<()> {
    fs::remove_file(to)?;
    for (from, to) in database_files(from).zip(database_files(to)) {
        let name = from.to_string_lossy();
        if !name.ends_with("-shm") && !name.ends_with("-owner") {
            open(&from)?.map(|file| write(&file, &to)).transpose()?;
        }
    }
    Ok(())
}
