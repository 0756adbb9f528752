//! Finds out whether a file on this host could be written, and changes nothing.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::SinkError;

/// Why a sink's files cannot be used as they are.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    /// The configuration names a place that cannot work.
    #[error("{0}")]
    Misplaced(String),
    /// This user may not write there. The daemon's user may differ from that of `tandemd check`.
    #[error("{0}")]
    Forbidden(String),
    /// The configuration is right and the file is not, so only this sink waits.
    #[error("{0}")]
    Damaged(String),
}

impl Obstacle {
    fn from_io(path: &Path, error: &io::Error) -> Self {
        let cause = format!("cannot write to {}: {error}", path.display());
        match error.kind() {
            ErrorKind::PermissionDenied => {
                Self::Forbidden(format!("{cause}; give it to the daemon's user with chown"))
            }
            _ => Self::Misplaced(cause),
        }
    }
}

/// Whether the file can be written, or else created with its folders.
pub(super) fn probe_file(path: &Path) -> Result<(), Obstacle> {
    if path.file_name().is_none() || path.is_dir() {
        return Err(Obstacle::Misplaced(format!("{path:?} is a folder; name a file")));
    }
    if let Ok(target) = fs::read_link(path)
        && matches!(path.try_exists(), Ok(false))
    {
        // The link's target will be created, but not its folder.
        let target = path.with_file_name(target);
        if !Path::new(".").join(&target).parent().is_some_and(Path::is_dir) {
            let cause = format!("{path:?} is a link to {target:?}, whose folder is not there");
            return Err(Obstacle::Misplaced(cause));
        }
        return probe_file(&target);
    }
    // The file is not opened, since closing it would drop the locks that SQLite holds on it.
    match rustix::fs::access(path, rustix::fs::Access::WRITE_OK).map_err(io::Error::from) {
        Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Err(Obstacle::from_io(path, &error))
        }
        _ => probe_folder(path.parent().unwrap_or(path)),
    }
}

/// Whether files can be created in the folder, once it has been created itself.
pub fn probe_folder(path: &Path) -> Result<(), Obstacle> {
    let whole = Path::new(".").join(path);
    let exists = |path: &&Path| path.symlink_metadata().is_ok();
    let nearest = whole.ancestors().find(exists).unwrap_or(&whole);
    if !nearest.is_dir() {
        return Err(Obstacle::Misplaced(format!("{} is not a folder", nearest.display())));
    }
    match create_and_forget(nearest) {
        Ok(()) => Ok(()),
        // Delivering is what frees space, so a full disk must not stop a start.
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            Ok(())
        }
        Err(error) => Err(Obstacle::from_io(nearest, &error)),
    }
}

/// Permissions do not tell all: root passes them even where nothing can be created.
fn create_and_forget(folder: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{Mode, OFlags};
        if rustix::fs::open(folder, OFlags::TMPFILE | OFlags::WRONLY, Mode::RUSR).is_ok() {
            return Ok(());
        }
    }
    // Not every file system has files without names.
    let trial = folder.join(format!(".tandemd-{:016x}", rand::random::<u64>()));
    fs::File::create_new(&trial)?;
    fs::remove_file(trial)
}

/// What `check --connect` says of a file, after its sink's probe.
pub(super) fn finding(path: &Path, probed: Result<(), Obstacle>) -> Result<String, SinkError> {
    probed.map_err(SinkError::retry)?;
    let state = if path.exists() { "can be written" } else { "will be created" };
    Ok(format!("{} {state}", path.display()))
}
