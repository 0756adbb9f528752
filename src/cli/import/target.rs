//! Writes imported readings straight to a type's sinks, each under an identity that its content gives it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::config::{Config, SinkConfig};
use crate::pipeline::TypeSetup;
use crate::reading::{Block, Identity, Nanos};
use crate::sink::{Description, Run, Sink, SinkError, Writer};
use crate::store::privacy;

const ATTEMPTS: u32 = 5;
/// After so many refusals in a row it is the sink that is at fault.
const MOST_REFUSED: usize = 1000;
const MOST_OF_ONE_TIME: usize = 1 << 20;
const LEDGER: &[u8; 8] = b"TANDEMI1";

pub(super) struct Target {
    origin: u64,
    /// The time of the last reading, and how often each reading of that time has come.
    seen: (Nanos, HashMap<u64, u64>),
    sinks: Vec<Outlet>,
}

struct Outlet {
    config: SinkConfig,
    sink: Arc<dyn Sink>,
    writer: Option<Box<dyn Writer>>,
    /// For a sink that cannot drop a repeat: the hashes of the batches that it has had.
    ledger: Option<(HashSet<u64>, File)>,
    refused: usize,
}

impl Target {
    pub fn open(config: &Config, setup: &TypeSetup) -> anyhow::Result<Self> {
        privacy::guard_data_folder(&config.data_dir);
        let outlet = |description: &Arc<Description>| {
            let sink = description.build(config)?;
            sink.probe()?;
            sink.start()?;
            let path = config.data_dir.join("imports").join(description.config().label());
            let ledger = || {
                fs::create_dir_all(config.data_dir.join("imports"))?;
                let mut file = File::options().append(true).create(true).open(&path)?;
                let bytes = fs::read(&path)?;
                anyhow::ensure!(
                    bytes.is_empty() || bytes.starts_with(LEDGER),
                    "a newer tandemd wrote it"
                );
                file.write_all(if bytes.is_empty() { LEDGER } else { &[] })?;
                Ok((bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect(), file))
            };
            let ledger = (!description.properties.is_repeat_harmless)
                .then(ledger)
                .transpose()
                .with_context(|| format!("cannot use {}", path.display()))?;
            anyhow::Ok(Outlet {
                config: description.config().clone(),
                sink,
                writer: None,
                ledger,
                refused: 0,
            })
        };
        let sinks = setup.sinks.iter().map(outlet).collect::<anyhow::Result<_>>()?;
        Ok(Self {
            origin: xxh3_64(format!("import {}", setup.config.name).as_bytes()),
            seen: Default::default(),
            sinks,
        })
    }

    /// Returns whether a sink had been given some of them before.
    pub fn write(
        &mut self,
        block: &Block,
        refused: &mut dyn FnMut(String),
    ) -> anyhow::Result<bool> {
        let (time, counts) = &mut self.seen;
        let runs: Vec<_> = (block.readings())
            .map(|reading| {
                if std::mem::replace(time, reading.time) != reading.time
                    || counts.len() > MOST_OF_ONE_TIME
                {
                    counts.clear();
                    counts.shrink_to(16);
                }
                // Equal readings that stand together are each their own.
                let count = counts.entry(xxh3_64(reading.encoded())).or_default();
                *count += 1;
                let first = xxh3_64_with_seed(reading.encoded(), *count) >> 2;
                Run {
                    identity: Identity { origin: self.origin, first },
                    count: 1,
                    bytes: reading.encoded(),
                }
            })
            .collect();
        let mut repeats = false;
        for outlet in &mut self.sinks {
            for batch in runs.chunks(outlet.config.batch.max_readings as usize) {
                let hash = batch.iter().fold(0, |hash, run| {
                    xxh3_64_with_seed(&run.identity.first.to_le_bytes(), hash)
                });
                if outlet.ledger.as_ref().is_some_and(|(done, _)| done.contains(&hash)) {
                    repeats = true;
                } else if outlet.write(batch, refused)?
                    && let Some((_, file)) = &mut outlet.ledger
                {
                    file.write_all(&hash.to_le_bytes())?;
                }
            }
        }
        Ok(repeats)
    }
}

impl Outlet {
    /// Returns whether any were taken.
    fn write(&mut self, runs: &[Run<'_>], refused: &mut dyn FnMut(String)) -> anyhow::Result<bool> {
        let label = self.config.label();
        for attempt in 1.. {
            let writer = self
                .writer
                .take()
                .map_or_else(|| self.sink.connect(), Ok)
                .map_err(SinkError::retry);
            match writer.and_then(|writer| self.writer.insert(writer).write(runs)) {
                Ok(()) => break,
                Err(SinkError::Retry { cause, .. } | SinkError::Postponed { cause })
                    if attempt == ATTEMPTS =>
                {
                    bail!("the sink of {label} fails: {cause}")
                }
                Err(SinkError::Postponed { .. }) => std::thread::sleep(Duration::from_secs(2)),
                Err(SinkError::Retry { after, .. }) => {
                    self.writer = None;
                    std::thread::sleep(after.unwrap_or(Duration::from_millis(200) * attempt));
                }
                Err(_) if runs.len() > 1 => {
                    let (front, back) = runs.split_at(runs.len() / 2);
                    return Ok(self.write(front, refused)? | self.write(back, refused)?);
                }
                Err(cause) if self.refused == MOST_REFUSED => {
                    bail!("the sink of {label} refuses every reading: {cause}")
                }
                Err(cause) => {
                    self.refused += 1;
                    refused(format!("the sink of {label} refused a reading: {cause}"));
                    return Ok(false);
                }
            }
        }
        self.refused = 0;
        Ok(true)
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.sink.stop();
    }
}
