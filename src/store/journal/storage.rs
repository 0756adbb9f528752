//! The little that the journal asks of a disk. Tests put a simulated one behind it.

use std::fs;
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// One folder. A change to its entries may be lost in a crash until `sync` returns.
pub trait Storage: Send + Sync {
    /// Creates the folder itself, if need be.
    fn create_folder(&self) -> io::Result<()> {
        Ok(())
    }
    fn list(&self) -> io::Result<Vec<String>>;
    /// Creates or empties a file, for appending.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Opens a file for reading.
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn size(&self, name: &str) -> io::Result<u64>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn free_bytes(&self) -> io::Result<u64>;
}

/// Appended bytes may be lost, torn or reordered in a crash until `sync` returns.
pub trait File: Send {
    fn append(&mut self, parts: &mut [IoSlice<'_>]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    fn truncate(&mut self, length: u64) -> io::Result<()>;
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
}

#[derive(Debug)]
pub struct Folder(PathBuf);

impl Folder {
    /// It touches nothing, so the folder need not exist yet.
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }
}

/// Creates a folder and its parents, each synced into the one above.
pub fn create_durably(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if !parent.exists() {
        create_durably(parent)?;
    }
    fs::create_dir_all(path)?;
    fs::File::open(parent)?.sync_all()
}

/// Which file a path names now. A writer whose file was deleted, moved or replaced must open it
/// again, or it would write where no one reads.
pub fn file_id(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

impl Storage for Folder {
    fn create_folder(&self) -> io::Result<()> {
        create_durably(&self.0)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.0)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        // Someone may have deleted the folder.
        self.create_folder()?;
        Ok(Box::new(fs::File::create(self.0.join(name))?))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::open(self.0.join(name))?))
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.0.join(name))?.len())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::open(&self.0)?.sync_all()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(&self.0)?;
        // Some virtual file systems report no size at all.
        Ok(if stats.f_blocks == 0 {
            u64::MAX
        } else {
            stats.f_bavail.saturating_mul(stats.f_frsize)
        })
    }
}

impl File for fs::File {
    fn append(&mut self, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        while !parts.is_empty() {
            match self.write_vectored(parts) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut parts, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }
}
