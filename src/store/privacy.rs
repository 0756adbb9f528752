//! Keeps stored readings from the host's other users, whatever the umask.
//!
//! The owner's group keeps what the umask gives it, so that a dashboard can be let in.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::Mode;

/// The permission bits of everyone who is neither the owner nor in the group.
const OTHERS: u32 = 0o007;
const ROOT: u32 = 0;

/// Closes a new or empty data folder to other users, and with it all that this process creates.
///
/// A folder that already holds data and is open to them stays as it is, since a reader may depend
/// on that. Returns whether this is such a folder.
pub fn guard_data_folder(folder: &Path) -> bool {
    let is_open = fs::metadata(folder).is_ok_and(|found| found.mode() & OTHERS != 0);
    if is_open && (!is_empty(folder) || close_folder(folder).is_err()) {
        return true;
    }
    close_new_files();
    false
}

/// Adds the bits of other users to the umask.
pub fn close_new_files() {
    let others = Mode::from_bits_truncate(OTHERS as _);
    let before = rustix::process::umask(others);
    rustix::process::umask(before | others);
}

pub fn close_folder(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, closed(&fs::metadata(folder)?.permissions()))
}

/// The same permissions, less those of other users.
pub fn closed(permissions: &Permissions) -> Permissions {
    Permissions::from_mode(permissions.mode() & !OTHERS)
}

/// Gives what root has created at `path` or below it to the owner of the data folder, who is the
/// daemon's user. It follows no link.
pub fn give_to_owner(path: &Path, data_dir: &Path) {
    let (Ok(owner), Ok(found)) = (fs::metadata(data_dir), fs::symlink_metadata(path)) else {
        return;
    };
    if owner.uid() == ROOT || !rustix::process::geteuid().is_root() {
        return;
    }
    // A file with a second name may be any of the host's.
    if found.uid() == ROOT && (found.is_dir() || found.is_file() && found.nlink() == 1) {
        let _ = std::os::unix::fs::lchown(path, Some(owner.uid()), Some(owner.gid()));
    }
    if found.is_dir() {
        for entry in fs::read_dir(path).into_iter().flatten().flatten() {
            give_to_owner(&entry.path(), data_dir);
        }
    }
}

/// A file system that was just made has only `lost+found`.
fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder)
        .is_ok_and(|entries| entries.flatten().all(|entry| entry.file_name() == "lost+found"))
}
