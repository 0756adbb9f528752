//! The file of the broker's changes: groups that are appended, until a snapshot replaces them all.
//!
//! After the journal's kind of preamble, each group has its length and its CRC-32C in four
//! little-endian bytes each, and then its changes.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::bail;
use crc32c::{crc32c, crc32c_append};

use super::journal::format::{PREAMBLE_BYTES, preamble, version};
use super::journal::storage::file_id;
use crate::broker::Change;

const MAGIC: [u8; 8] = *b"TANDEMDS";
const VERSION: u32 = 1;
/// It is rewritten when it has grown to twice its snapshot, and this much more.
const SLACK_BYTES: u64 = 32 << 20;
/// A snapshot is written in groups of about this size.
const GROUP_BYTES: usize = 256 << 10;

pub struct SessionFile {
    path: PathBuf,
    open: Option<Open>,
    group: Vec<u8>,
}

struct Open {
    file: File,
    id: Option<(u64, u64)>,
    end: u64,
    rewrite_at: u64,
}

fn checksum(body: &[u8]) -> u32 {
    crc32c_append(crc32c(&(body.len() as u32).to_le_bytes()), body)
}

impl SessionFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, open: None, group: Vec::new() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives every change up to the first fault. A torn last group was never acknowledged.
    pub fn load(&self, mut apply: impl FnMut(Change)) -> anyhow::Result<()> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            file => file?,
        };
        let (mut file, mut bytes) = (BufReader::new(file), Vec::new());
        let mut read = |length: usize, bytes: &mut Vec<u8>| {
            bytes.clear();
            file.by_ref().take(length as u64).read_to_end(bytes).map(|read| read == length)
        };
        read(PREAMBLE_BYTES, &mut bytes)?;
        match version(MAGIC, &bytes) {
            Some(VERSION) => {}
            Some(newer) => bail!("it has format version {newer}, which only a newer tandemd reads"),
            None => return self.set_aside(),
        }
        while read(8, &mut bytes)? {
            let [length, sum] =
                [0, 4].map(|at| u32::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte])));
            if !read(length as usize, &mut bytes)? || checksum(&bytes) != sum {
                // A crash may leave zeros after a torn group, but nothing else.
                let is_torn = length < 1 << 29 && file.bytes().all(|byte| matches!(byte, Ok(0)));
                return if is_torn { Ok(()) } else { self.set_aside() };
            }
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let change;
                (change, rest) = postcard::take_from_bytes(rest)?;
                apply(change);
            }
        }
        Ok(())
    }

    fn set_aside(&self) -> anyhow::Result<()> {
        let copy = self.path.with_extension("damaged");
        fs::copy(&self.path, &copy)?;
        tracing::error!(copy = %copy.display(), "the file of MQTT sessions is damaged; what follows the fault is lost");
        Ok(())
    }

    /// Whether the next write must be a snapshot: at first, after an error, when the file is mostly
    /// history, and when someone has removed it.
    pub fn needs_snapshot(&self) -> bool {
        self.open
            .as_ref()
            .is_none_or(|open| open.end > open.rewrite_at || open.id != file_id(&self.path))
    }

    /// Saves all of the changes or none.
    pub fn append(&mut self, changes: &[Change]) -> io::Result<()> {
        let mut open = self.open.take().ok_or(ErrorKind::NotFound)?;
        open.end += self.write(&mut open.file, changes, usize::MAX)?;
        open.file.sync_data()?;
        self.open = Some(open);
        Ok(())
    }

    pub fn replace(&mut self, snapshot: &[Change]) -> io::Result<()> {
        self.open = None;
        let new = self.path.with_extension("new");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
        let end = file
            .write_all(&preamble(MAGIC, VERSION))
            .and_then(|()| self.write(&mut file, snapshot, GROUP_BYTES));
        let end = end.inspect_err(|_| _ = fs::remove_file(&new))?;
        file.sync_data()?;
        fs::rename(&new, &self.path)?;
        File::open(Path::new(".").join(&self.path).parent().unwrap_or(Path::new(".")))?
            .sync_all()?;
        self.open =
            Some(Open { file, id: file_id(&self.path), end, rewrite_at: 2 * end + SLACK_BYTES });
        Ok(())
    }

    fn write(
        &mut self,
        file: &mut File,
        changes: &[Change],
        group_bytes: usize,
    ) -> io::Result<u64> {
        let (group, mut changes, mut written) = (&mut self.group, changes.iter().peekable(), 0);
        while changes.peek().is_some() {
            group.clear();
            group.resize(8, 0);
            while let Some(change) = changes.next_if(|_| group.len() < group_bytes) {
                postcard::to_io(change, &mut *group).map_err(io::Error::other)?;
            }
            let head = [group.len() as u32 - 8, checksum(&group[8..])].map(u32::to_le_bytes);
            group[..8].copy_from_slice(head.as_flattened());
            file.write_all(group)?;
            written += group.len() as u64;
        }
        group.clear();
        group.shrink_to(2 * GROUP_BYTES);
        Ok(written)
    }
}
