//! What a type's stages are built from. Preparing them reads files and changes none.

use std::sync::Arc;
use std::time::Duration;

use super::handler::Decode;
use super::{Decoding, TypeSetup};
use crate::config::Config;
use crate::config::file::ConfigError;
use crate::decode::{Decoder, Options};
use crate::sink::{self, Obstacle, Sink};
use crate::store::journal::storage::{Folder, Storage};

const CHECKPOINT_EVERY: Duration = Duration::from_millis(500);

/// Tests replace these to inject faults.
pub struct Parts {
    pub storage: Box<dyn Storage>,
    /// One for each of the type's sinks. None has been started.
    pub sinks: Vec<Arc<dyn Sink>>,
    pub options: Options,
    pub decode: Decode,
    /// After a crash, a sink that cannot drop replays sees about this much again.
    pub checkpoint_every: Duration,
}

impl Parts {
    /// Reads the type's script and its sinks' secrets.
    pub fn build(config: &Config, setup: &TypeSetup) -> Result<Self, ConfigError> {
        Ok(Self {
            storage: Box::new(Folder::at(config.journals_dir().join(&setup.config.name))),
            sinks: setup.sinks.iter().map(|sink| sink.build(config)).collect::<Result<_, _>>()?,
            options: Decoding::options(config, setup)?,
            decode: Decoder::decode,
            checkpoint_every: CHECKPOINT_EVERY,
        })
    }

    /// Builds them, and makes sure that the type's files on this host can be used. A damaged file
    /// is no error, since only its sink has to wait.
    pub fn prepare(config: &Config, setup: &TypeSetup) -> anyhow::Result<Self> {
        let parts = Self::build(config, setup)?;
        sink::probe_folder(&config.journals_dir().join(&setup.config.name))?;
        for (sink, description) in parts.sinks.iter().zip(&setup.sinks) {
            match sink.probe() {
                Ok(()) | Err(Obstacle::Damaged(_)) => {}
                Err(obstacle) => {
                    anyhow::bail!("the sink of {}: {obstacle}", description.config().label());
                }
            }
        }
        Ok(parts)
    }
}
