//! Appends JSON Lines or line protocol to `TYPE.EXT`, and rotates it to `TYPE.TIME.EXT`.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Deserialize;

use super::kind::{self, Context, KeyFault, Kind, LocalFiles, Properties};
use super::warnings::Warnings;
use super::{Obstacle, Run, Services, Sink, SinkError, TextFormat, Upkeep, Writer, local};
use crate::config::units::Size;
use crate::reading::render;
use crate::store::journal::storage::{create_durably, file_id};

const DEFAULT_MAX_SIZE: Size = Size::mib(128);
/// The time in a rotated file's name, which sorts as the files' ages do.
const STAMP: &str = "%Y%m%dT%H%M%S%.9fZ";
const STAMP_BYTES: usize = "20260131T120000.000000000Z".len();
/// How soon after a rotation the oldest file is deleted.
const PRUNE_WITHIN: Duration = Duration::from_millis(200);

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Keys {
    path: Option<PathBuf>,
    format: Option<TextFormat>,
    max_size: Option<Size>,
    max_files: Option<usize>,
}

fn extension(format: TextFormat) -> &'static str {
    if format == TextFormat::Json { "jsonl" } else { "lp" }
}

impl Keys {
    fn format(&self) -> TextFormat {
        self.format.unwrap_or(TextFormat::Json)
    }

    fn folder(&self, context: &Context) -> PathBuf {
        match (&self.path, &context.sink.name) {
            (Some(path), _) => path.clone(),
            (None, Some(name)) if !context.is_heir => context.data_dir.join("files").join(name),
            (None, _) => context.data_dir.join("files"),
        }
    }
}

impl Kind for Keys {
    fn describe(&self, context: &Context) -> Result<Properties, KeyFault> {
        kind::within("max_files", self.max_files, 1..=1_000_000)?;
        let root = self.folder(context);
        // Types may share a folder, since each file's name starts with its type's.
        let claim = root.join(format!("{}.*", context.sink.type_name));
        let live = root.join(format!("{}.{}", context.sink.type_name, extension(self.format())));
        let is_pruned = self.max_files.is_some();
        Ok(Properties {
            has_one_writer: true,
            local_files: Some(LocalFiles { root, live, claims: vec![claim], is_pruned }),
            ..Properties::default()
        })
    }

    fn build(&self, context: &Context) -> Result<Arc<dyn Sink>, String> {
        Ok(Arc::new(Files {
            folder: self.folder(context),
            type_name: context.sink.type_name.clone(),
            format: self.format(),
            max_bytes: self.max_size.unwrap_or(DEFAULT_MAX_SIZE).0,
            max_files: self.max_files,
            turn: Arc::default(),
            has_rotated: Arc::default(),
            is_interrupted: Arc::default(),
            warnings: Warnings::new(&context.sink),
        }))
    }
}

#[derive(Clone)]
struct Files {
    folder: PathBuf,
    type_name: String,
    format: TextFormat,
    max_bytes: u64,
    max_files: Option<usize>,
    /// A replay of dead letters writes beside the completion thread.
    turn: Arc<Mutex<()>>,
    /// Tells the upkeep that there may be a file too many.
    has_rotated: Arc<AtomicBool>,
    is_interrupted: Arc<AtomicBool>,
    warnings: Warnings,
}

struct Rotated {
    stamp: Timestamp,
    path: PathBuf,
}

impl Files {
    fn current(&self) -> PathBuf {
        self.folder.join(format!("{}.{}", self.type_name, extension(self.format)))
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

    /// The order of the names decides which file is deleted first. So a name is always later than
    /// the last one, even if that was given by a clock that was ahead.
    fn rotate(&self) -> io::Result<()> {
        let after_last = self
            .rotated()?
            .first()
            .and_then(|last| last.stamp.checked_add(jiff::SignedDuration::from_nanos(1)).ok());
        let now = Timestamp::now();
        let stamp = after_last.map_or(now, |after_last| now.max(after_last)).strftime(STAMP);
        let name = format!("{}.{stamp}.{}", self.type_name, extension(self.format));
        fs::rename(self.current(), self.folder.join(name))?;
        self.has_rotated.store(true, SeqCst);
        Ok(())
    }

    /// The rotated files, the newest first.
    fn rotated(&self) -> io::Result<Vec<Rotated>> {
        let prefix = format!("{}.", self.type_name);
        let suffix = format!(".{}", extension(self.format));
        let parse = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let middle = name.strip_prefix(&prefix)?.strip_suffix(&suffix)?;
            let is_ours = middle.len() == STAMP_BYTES && middle.ends_with('Z');
            Some(Rotated { stamp: middle.parse().ok().filter(|_| is_ours)?, path: entry.path() })
        };
        let mut rotated: Vec<_> = fs::read_dir(&self.folder)?.flatten().filter_map(parse).collect();
        rotated.sort_by_key(|file| std::cmp::Reverse(file.stamp));
        Ok(rotated)
    }

    fn failed(&self, error: &io::Error) -> SinkError {
        SinkError::retry(format!("{}: {error}", self.current().display()))
    }
}

impl Sink for Files {
    fn probe(&self) -> Result<(), Obstacle> {
        local::probe_file(&self.current())
    }

    fn start(&self) -> Result<(), SinkError> {
        self.connect().map(drop)
    }

    fn upkeep(&self, services: Services) -> Option<Box<dyn Upkeep>> {
        Some(Box::new(Pruner { sink: self.clone(), kept: self.max_files?, services }))
    }

    fn check(&self) -> Result<String, SinkError> {
        local::finding(&self.current(), self.probe())
    }

    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let _turn = self.turn.lock();
        // Opening cuts off a torn line, which may be one that the sink's successor is writing.
        if self.is_interrupted.load(SeqCst) {
            return Err(SinkError::interrupted());
        }
        Ok(Box::new(Appender {
            file: self.open().map_err(|error| self.failed(&error))?,
            sink: self.clone(),
        }))
    }

    fn interrupt(&self) {
        self.is_interrupted.store(true, SeqCst);
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.list()
    }
}

/// Deletes the rotated files beyond `max_files`.
struct Pruner {
    sink: Files,
    kept: usize,
    services: Services,
}

impl Pruner {
    fn prune(&self) -> io::Result<()> {
        for Rotated { path: file, .. } in self.sink.rotated()?.iter().skip(self.kept) {
            let readings = count_lines(file)?;
            fs::remove_file(file)?;
            self.services.deleted.inc_by(readings);
            tracing::info!(file = %file.display(), readings, "deleted a file beyond max_files");
        }
        Ok(())
    }
}

impl Upkeep for Pruner {
    fn step(&mut self) -> Duration {
        if self.sink.has_rotated.swap(false, SeqCst) {
            match self.prune() {
                Ok(()) => self.sink.warnings.clear("max_files"),
                Err(error) => {
                    let folder = self.sink.folder.display();
                    let cause = format!("max_files cannot delete from {folder}: {error}");
                    self.sink.warnings.raise("max_files", cause);
                }
            }
        }
        PRUNE_WITHIN
    }
}

fn count_lines(path: &Path) -> io::Result<u64> {
    let mut file = BufReader::new(File::open(path)?);
    let mut lines = 0;
    while file.skip_until(b'\n')? > 0 {
        lines += 1;
    }
    Ok(lines)
}

struct Appender {
    file: File,
    sink: Files,
}

impl Appender {
    fn append(&mut self, text: &[u8]) -> io::Result<()> {
        let _turn = self.sink.turn.lock();
        if self.sink.is_interrupted.load(SeqCst) {
            return Err(io::Error::other(SinkError::interrupted()));
        }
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
