//! A type's journal and sinks. A reload that changes the type replaces them.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::admission::Room;
use super::commit::{self, Committer};
use super::dispatcher::Dispatcher;
use super::duplicates::Window;
use super::handler::{Decode, Handler};
use super::threads::vital;
use super::{Branch, Common, Decoding, SinkState, TypeState};
use crate::config::{Config, Type, WhenFull};
use crate::decode::{Decoder, Options};
use crate::metrics::TypeMetrics;
use crate::sink::{self, Sink};
use crate::store::journal::storage::{Folder, Storage};
use crate::store::journal::{self, Journal, Quota, Seat, Writer};
use crate::store::sensors::Sensors;

/// What a type's stages are built from. Tests replace these to inject faults.
pub struct Parts {
    pub storage: Box<dyn Storage>,
    /// One for each of its branches, already started.
    pub sinks: Vec<Arc<dyn Sink>>,
    pub options: Options,
    pub decode: Decode,
    /// After a crash, a sink that cannot drop replays sees about this much again.
    pub checkpoint_every: Duration,
}

impl Parts {
    pub fn open(config: &Config, of: &Type) -> anyhow::Result<Self> {
        let folder = config.journals_dir().join(&of.name);
        let storage =
            Folder::new(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        let started = |branch| {
            let sink = sink::configure(config, &branch)?;
            sink.start().map(|()| sink)
        };
        Ok(Self {
            storage: Box::new(storage),
            options: Decoding::options(config, of)?,
            sinks: of.branches().into_iter().map(started).collect::<anyhow::Result<_>>()?,
            decode: Decoder::decode,
            checkpoint_every: Duration::from_millis(500),
        })
    }
}

pub struct Stages {
    pub(super) state: Arc<TypeState>,
    pub branches: Vec<Branch>,
    committer: Mutex<Option<JoinHandle<()>>>,
}

impl Stages {
    /// The journal's thread runs until every copy of the handler is gone.
    pub(super) fn start(
        common: &Common,
        config: &Config,
        of: &Type,
        parts: Parts,
        room: Arc<Room>,
        sensors: Option<Arc<Sensors>>,
    ) -> anyhow::Result<(Self, Handler)> {
        let Parts { storage, sinks, options, decode, checkpoint_every } = parts;
        let (name, folder, sink_tables) =
            (&of.name, config.journals_dir().join(&of.name), of.branches());
        let decoding = Arc::new(Decoding::load(config, of, options)?);
        let seats: Vec<_> = (sink_tables.iter())
            .map(|of| Seat {
                name: of.sink_name.as_deref(),
                skips: of.sink.when_full == WhenFull::Skip,
            })
            .collect();
        let recovered = journal::recover_for(name, storage, &seats)
            .with_context(|| format!("cannot open the journal in {}", folder.display()))?;
        if let Some(readings @ 1..) = recovered.places.iter().map(|place| place.readings).max() {
            tracing::info!(r#type = name, readings, "delivering what the journal still holds");
        }
        for (sink, readings) in recovered.journal.stranded() {
            let text = "a sink that is no longer configured has a backlog, which is kept until the journal needs the room; add the sink again to deliver it";
            tracing::warn!(r#type = name, sink, readings, "{text}");
        }
        let quota = Quota {
            max_bytes: config.journal.max_size.0,
            min_free_bytes: config.journal.min_free.0,
            is_shared: config.types.len() > 1,
        };
        let mut writer = Writer::new(Arc::clone(&recovered.journal), quota, StdRng::from_os_rng());
        // On a full disk the daemon must still start, since delivering is what frees space.
        if let Err(error) = writer.prepare()
            && !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        {
            return Err(error).with_context(|| format!("cannot write to {}", folder.display()));
        }

        let mut branches = Vec::new();
        for (seat, (table, sink)) in sink_tables.into_iter().zip(sinks).enumerate() {
            let state = Arc::new(SinkState::new(table, &common.metrics, common.letters.clone()));
            let dispatcher =
                Dispatcher::new(Arc::clone(&state), &recovered, seat, checkpoint_every);
            branches.push(Branch::start(state, dispatcher.into(), sink)?);
        }
        let (state, (appends, inbox)) = (
            Arc::new(TypeState::new(of.clone(), &common.metrics, common.letters.clone())),
            commit::queue(),
        );
        let mut committer = Committer {
            state: Arc::clone(&state),
            writer,
            window: of.duplicates.map(Window::new),
            room,
            dispatchers: branches.iter().map(|branch| Arc::clone(&branch.dispatcher)).collect(),
            sensors,
            demux: Arc::clone(&common.demux),
        };
        committer.check_room();
        let committer =
            Some(vital(format!("journal-{name}"), move || committer.run(inbox))?).into();
        Ok((
            Self { state: Arc::clone(&state), branches, committer },
            Handler { state, decoding, decode, appends },
        ))
    }

    pub(super) fn has_committed(&self) -> bool {
        self.committer.lock().as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub(super) fn wait_for_commits(&self) {
        self.committer.lock().take().map(JoinHandle::join);
    }

    pub fn config(&self) -> &Type {
        &self.state.config
    }

    pub fn metrics(&self) -> &TypeMetrics {
        &self.state.metrics
    }

    pub fn journal(&self) -> &Journal {
        &self.branches[0].dispatcher.journal
    }

    /// Readings that some sink has yet to be given.
    pub fn backlog(&self) -> u64 {
        self.branches.iter().map(Branch::backlog).max().unwrap_or(0)
    }
}
