//! The data folder as a whole: its lock, and journals that no type claims.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};

use crate::admin::status::Orphan;
use crate::config::Config;
use crate::store::journal::storage::{Folder, create_durably};
use crate::store::privacy;

const LOCK: &str = "lock";

/// The system releases the lock when the process ends, however it ends.
pub(super) fn lock(folder: &Path) -> anyhow::Result<File> {
    let context = || format!("cannot write to the data folder {} (data_dir)", folder.display());
    if privacy::guard_data_folder(folder) {
        tracing::warn!(
            folder = %folder.display(),
            "every user of this host can read the data folder; to close it, run chmod -R o-rwx on it"
        );
    }
    create_durably(folder).with_context(context)?;
    let file = File::create(folder.join(LOCK)).with_context(context)?;
    // `is_in_use` holds the lock for an instant, and a killed daemon for a little longer.
    for _ in 0..25 {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
            Err(TryLockError::Error(error)) => return Err(error).with_context(context),
        }
    }
    bail!(
        "the data folder {} is in use by another tandemd, which holds its lock; stop that one, or change data_dir",
        folder.display()
    )
}

/// Whether a daemon is running on the folder.
pub fn is_in_use(folder: &Path) -> bool {
    File::open(folder.join(LOCK))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// The backlogs of types that have left the configuration. They are kept as they are.
pub(super) fn orphans(config: &Config) -> Vec<Orphan> {
    let mut orphans = Vec::new();
    for entry in std::fs::read_dir(config.journals_dir()).into_iter().flatten().flatten() {
        let (name, folder) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
        if config.types.position(&name).is_some() || !folder.is_dir() {
            continue;
        }
        match crate::store::journal::recover(&name, Box::new(Folder::at(folder)))
            .map(|recovered| recovered.readings)
        {
            Ok(0) => {}
            Ok(readings) => {
                tracing::warn!(
                    r#type = name,
                    readings,
                    "a type that is no longer configured has a backlog; add the type again to deliver it"
                );
                orphans.push(Orphan { name, sink: None, readings });
            }
            Err(error) => tracing::warn!(
                r#type = name,
                cause = error.to_string(),
                "cannot read the journal of a type that is no longer configured"
            ),
        }
    }
    orphans
}
