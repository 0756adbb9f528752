//! What a type's decoders need from the disk: its script, and Sparkplug's births.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;

use super::TypeSetup;
use crate::config::file::ConfigError;
use crate::config::{Config, Format, Type};
use crate::decode::{Births, Decoder, Options, Script};
use crate::reading::time;
use crate::store::births::BirthFile;
use crate::store::database::OpenError;

pub struct Decoding {
    pub options: Arc<Options>,
    births: Arc<Mutex<Births>>,
    file: Option<Mutex<BirthFile>>,
}

impl Decoding {
    /// A type's options, with its script read and tried.
    pub fn options(config: &Config, setup: &TypeSetup) -> Result<Options, ConfigError> {
        let of = &setup.config;
        let (most_bytes, longest) =
            (config.limits.script_memory.bytes(), config.limits.script_time);
        let load = || {
            let script = of.read_script()?.map(|source| Script {
                source,
                most_bytes,
                longest,
                stopwatch: time::thread_cpu,
            });
            script.as_ref().map_or(Ok(()), Script::check).map(|()| script)
        };
        let script = load().map_err(|cause| config.error(&["types", &of.name, "script"], cause))?;
        Ok(Options { script, retention: setup.retention(), ..Options::of(of, &config.limits) })
    }

    /// Sets the type's file of births aside if it is damaged. Only the daemon may do that.
    pub(super) fn recover(config: &Config, sensor_type: &Type) -> std::io::Result<()> {
        BirthFile::new(births_path(config, sensor_type)).recover()
    }

    pub fn load(config: &Config, of: &Type, options: Options) -> anyhow::Result<Self> {
        let path = births_path(config, of);
        let file = (options.format == Format::Sparkplug).then(|| BirthFile::new(path.clone()));
        let mut births = Births::default();
        if let Some(file) = &file {
            file.load(|key, arrival, payload| drop(births.restore(key, arrival, payload)))
                .with_context(|| format!("cannot read {}", path.display()))?;
        }
        Ok(Self {
            options: options.into(),
            births: Arc::new(births.into()),
            file: file.map(Mutex::new),
        })
    }

    pub fn decoder(&self) -> Decoder {
        Decoder::with_births(Arc::clone(&self.options), Arc::clone(&self.births))
    }

    /// A birth must be on disk before it is acknowledged, or a restart would bring old aliases back.
    pub(super) fn save_births(&self) -> Result<(), OpenError> {
        let Some(file) = &self.file else { return Ok(()) };
        let unsaved = &mut self.births.lock().unsaved;
        if !unsaved.is_empty() {
            file.lock().save(unsaved)?;
            unsaved.clear();
        }
        Ok(())
    }
}

fn births_path(config: &Config, sensor_type: &Type) -> PathBuf {
    config.data_dir.join("sparkplug").join(format!("{}.db", sensor_type.name))
}
