//! Appends JSON Lines or line protocol to `TYPE.EXT`, and rotates it to `TYPE.TIME.EXT`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;

use super::{Run, Sink, SinkError, Writer};
use crate::config::units::Size;
use crate::config::{TextFormat, Type};
use crate::reading::render;
use crate::store::journal::storage::{create_durably, file_id};

#[derive(Clone)]
pub struct Files {
    folder: PathBuf,
    type_name: String,
    format: TextFormat,
    max_bytes: u64,
    max_files: Option<usize>,
    /// A replay of dead letters writes beside the completion thread.
    turn: Arc<Mutex<()>>,
}

impl Files {
    pub fn new(folder: PathBuf, of: &Type) -> Self {
        Self {
            folder,
            type_name: of.name.clone(),
            format: of.sink.format.unwrap_or(TextFormat::Json),
            max_bytes: of.sink.max_size.unwrap_or(Size::mib(128)).0,
            max_files: of.sink.max_files,
            turn: Arc::default(),
        }
    }

    fn extension(&self) -> &'static str {
        if self.format == TextFormat::Json { "jsonl" } else { "lp" }
    }

    fn current(&self) -> PathBuf {
        self.folder.join(format!("{}.{}", self.type_name, self.extension()))
    }

    /// Opens the current file, less any line that a crash tore: `t=21.5` cut to `t=2` would read
    /// as a true reading. The journal still has that batch.
    fn open(&self) -> io::Result<File> {
        create_durably(&self.folder)?;
        let file = File::options().read(true).append(true).create(true).open(self.current())?;
        let size = file.metadata()?.len();
        let mut whole = size;
        while whole > 0 {
            let mut tail = vec![0; whole.min(4096) as usize];
            whole -= tail.len() as u64;
            file.read_exact_at(&mut tail, whole)?;
            if let Some(newline) = memchr::memrchr(b'\n', &tail) {
                whole += newline as u64 + 1;
                break;
            }
        }
        if whole < size {
            file.set_len(whole)?;
        }
        File::open(&self.folder)?.sync_all()?;
        Ok(file)
    }

    fn rotate(&self) -> io::Result<()> {
        let stamp = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.9fZ").to_string();
        let (prefix, suffix) = (format!("{}.", self.type_name), format!(".{}", self.extension()));
        fs::rename(self.current(), self.folder.join(format!("{prefix}{stamp}{suffix}")))?;
        let Some(most) = self.max_files else { return Ok(()) };
        let is_rotated = |name: &String| {
            let middle = name.strip_prefix(&prefix).and_then(|rest| rest.strip_suffix(&suffix));
            middle.is_some_and(|middle| middle.len() == stamp.len() && middle.ends_with('Z'))
        };
        let names = fs::read_dir(&self.folder)?
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut rotated: Vec<_> = names.filter(is_rotated).collect();
        rotated.sort();
        rotated.iter().rev().skip(most).try_for_each(|name| fs::remove_file(self.folder.join(name)))
    }

    fn failed(&self, error: &io::Error) -> SinkError {
        SinkError::retry(format!("{}: {error}", self.current().display()))
    }
}

impl Sink for Files {
    fn start(&self) -> anyhow::Result<()> {
        // It is only tried, since on a reload another may still be writing a line.
        match create_durably(&self.folder)
            .and_then(|()| File::options().append(true).create(true).open(self.current()))
        {
            Err(error) if error.kind() != io::ErrorKind::StorageFull => {
                Err(error).with_context(|| format!("cannot open {}", self.current().display()))
            }
            _ => Ok(()),
        }
    }

    fn check(&self) -> Result<String, SinkError> {
        super::check_path(&self.current())
    }

    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let _turn = self.turn.lock();
        Ok(Box::new(Appender {
            file: self.open().map_err(|error| self.failed(&error))?,
            sink: self.clone(),
        }))
    }
}

struct Appender {
    file: File,
    sink: Files,
}

impl Appender {
    fn append(&mut self, text: &[u8]) -> io::Result<()> {
        let _turn = self.sink.turn.lock();
        let open = self.file.metadata()?;
        let size = open.len();
        if file_id(&self.sink.current()) != Some((open.dev(), open.ino())) {
            self.file = self.sink.open()?;
        } else if size > 0 && size + text.len() as u64 > self.sink.max_bytes {
            self.sink.rotate()?;
            self.file = self.sink.open()?;
        }
        let before = self.file.metadata()?.len();
        self.file.write_all(text).and_then(|()| self.file.sync_data()).inspect_err(|_| {
            // The batch will be written again whole.
            let _ = self.file.set_len(before);
        })
    }
}

impl Writer for Appender {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let mut text = Vec::new();
        for reading in runs.iter().flat_map(Run::readings) {
            match self.sink.format {
                TextFormat::Json => render::json(&mut text, &self.sink.type_name, reading),
                TextFormat::Line => {
                    render::line(&mut text, reading, false).map_err(|cause| match cause {
                        render::NotALine::LineBreak => SinkError::never(
                            "a string field has a line break; use format = \"json\"",
                        ),
                        cause => SinkError::never(cause),
                    })?
                }
            }
            text.push(b'\n');
        }
        self.append(&text).map_err(|error| self.sink.failed(&error))
    }
}
