//! A type's journal and sinks. A reload that changes the type replaces them.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::Context;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::admission::Room;
use super::commit::{self, Committer};
use super::dispatcher::Dispatcher;
use super::duplicates::Window;
use super::handler::Handler;
use super::threads::vital;
use super::{Branch, Common, Decoding, Parts, SinkState, TypeSetup, TypeState, stopping};
use crate::config::{Config, Type, WhenFull};
use crate::metrics::TypeMetrics;
use crate::store::journal::{self, Journal, Quota, Seat, Writer};
use crate::store::sensors::Sensors;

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
        setup: &TypeSetup,
        parts: Parts,
        room: Arc<Room>,
        sensors: Option<Arc<Sensors>>,
    ) -> anyhow::Result<(Self, Handler)> {
        let Parts { storage, sinks, options, decode, checkpoint_every } = parts;
        let name = &setup.config.name;
        let folder = config.journals_dir().join(name);
        Decoding::recover(config, &setup.config)?;
        let decoding = Arc::new(Decoding::load(config, &setup.config, options)?);
        let seats: Vec<_> = (setup.sinks.iter().map(|sink| sink.config()))
            .map(|sink| Seat {
                name: sink.name.as_deref(),
                skips: sink.when_full == WhenFull::Skip,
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

        let state = Arc::new(TypeState::new(setup, common));
        let mut stages = Self { state, branches: Vec::new(), committer: Mutex::default() };
        let (appends, inbox) = commit::queue();
        let start_threads = || {
            for (seat, (description, sink)) in setup.sinks.iter().zip(sinks).enumerate() {
                let letters = common.letters.clone();
                let state = Arc::new(SinkState::new(description.clone(), &common.metrics, letters));
                let dispatcher =
                    Dispatcher::new(Arc::clone(&state), &recovered, seat, checkpoint_every);
                stages.branches.push(Branch::start(state, dispatcher.into(), sink, &common.clock)?);
            }
            let dispatchers = stages.branches.iter().map(|branch| Arc::clone(&branch.dispatcher));
            let mut committer = Committer {
                state: Arc::clone(&stages.state),
                writer,
                window: setup.config.duplicates.map(Window::new),
                room,
                dispatchers: dispatchers.collect(),
                sensors,
                demux: Arc::clone(&common.demux),
            };
            committer.check_room();
            vital(format!("journal-{name}"), move || committer.run(inbox))
        };
        match start_threads() {
            Ok(committer) => *stages.committer.get_mut() = Some(committer),
            Err(error) => {
                stages.stop(Instant::now(), Instant::now());
                return Err(error).context("cannot start a thread");
            }
        }
        let handler = Handler { state: Arc::clone(&stages.state), decoding, decode, appends };
        Ok((stages, handler))
    }

    /// Returns once no sink of the type deletes anything more.
    pub(super) fn end_upkeep(&self) {
        self.branches.iter().for_each(Branch::end_upkeep);
    }

    /// See [`stopping::stop`].
    pub(super) fn stop(&self, drained_by: Instant, finished_by: Instant) {
        stopping::stop(&self.branches.iter().collect::<Vec<_>>(), drained_by, finished_by);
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
