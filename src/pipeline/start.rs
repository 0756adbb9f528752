//! Recovers each type's journal and starts its threads.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::admission::Room;
use super::bulk::Bulk;
use super::commit::{self, Committer};
use super::completion::Completion;
use super::demux::Event;
use super::dispatcher::Dispatcher;
use super::duplicates::Window;
use super::handler::{Decode, Handler};
use super::letters::Letters;
use super::type_state::TypeState;
use super::{Admission, Decoding, Job, Pipeline, TypePath, unmatched};
use crate::config::{Config, PoolConfig, Type};
use crate::decode::Decoder;
use crate::metrics::Metrics;
use crate::model::Stage;
use crate::pool::{Builder, JobContext, Pool};
use crate::sink::{self, Sink};
use crate::store::dead_letters::DeadLetters;
use crate::store::journal::storage::{Folder, Storage};
use crate::store::journal::{self, Quota, Writer};

/// What a type's path is built from. Tests replace these to inject faults.
pub struct Parts {
    pub storage: Box<dyn Storage>,
    pub sink: Arc<dyn Sink>,
    pub decode: Decode,
    /// After a crash, a sink that cannot drop replays sees about this much again.
    pub checkpoint_every: Duration,
}

impl Parts {
    pub fn open(config: &Config, of: &Type) -> anyhow::Result<Self> {
        let folder = config.journals_dir().join(&of.name);
        let storage =
            Folder::new(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Self {
            storage: Box::new(storage),
            sink: sink::configure(config, of)?,
            decode: Decoder::decode,
            checkpoint_every: Duration::from_millis(500),
        })
    }
}

impl Pipeline {
    pub fn start(
        config: &Config,
        metrics: &Metrics,
        dead_letters: Arc<DeadLetters>,
        mut parts: impl FnMut(&Type) -> anyhow::Result<Parts>,
    ) -> anyhow::Result<Self> {
        let letters = Letters::start(dead_letters, metrics.evicted_letters.clone())?;
        let bulk = Bulk::start()?;
        let delay = config.demux.inject_delay;
        let demux = builder("demux", &config.demux, Stage::Demux).spawn(move || {
            move |event: Event, context: &mut JobContext| {
                context.set_readings(event.readings);
                delay.inspect(|delay| delay.sleep());
                event.dispatch();
            }
        });
        let demux = Arc::new(demux?);
        let mut types = Vec::new();
        for of in config.types.iter() {
            let state = Arc::new(TypeState::new(of.clone(), metrics, letters.clone()));
            types.push(start_type(config, state, parts(of)?, &demux, bulk.clone())?);
        }
        let count = metrics.unmatched.clone();
        let unmatched = admission(Pool::builder("unmatched"), Arc::default(), move || {
            let (letters, count) = (letters.clone(), count.clone());
            move |job, _: &mut JobContext| unmatched::keep(job, &letters, &count)
        })?;
        Ok(Self { types, unmatched, demux })
    }
}

fn start_type(
    config: &Config,
    state: Arc<TypeState>,
    parts: Parts,
    demux: &Arc<Pool<Event>>,
    bulk: Bulk,
) -> anyhow::Result<TypePath> {
    let Parts { storage, sink, decode, checkpoint_every } = parts;
    let of = &state.config;
    let decoding = Arc::new(Decoding::load(config, of, Decoding::options(config, of)?)?);
    let (name, folder) = (&of.name, config.journals_dir().join(&of.name));
    let recovered = journal::recover(name, storage)
        .with_context(|| format!("cannot open the journal in {}", folder.display()))?;
    if recovered.readings > 0 {
        tracing::info!(
            r#type = name,
            readings = recovered.readings,
            "delivering what the journal still holds"
        );
    }
    sink.start()?;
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

    let dispatcher = Arc::new(Dispatcher::new(Arc::clone(&state), recovered, checkpoint_every));
    start_delivery(&state, &dispatcher, Arc::clone(&sink))?;

    let room = Arc::<Room>::default();
    let (appends, inbox) = commit::queue();
    let mut committer = Committer {
        state: Arc::clone(&state),
        writer,
        window: of.duplicates.map(Window::new),
        room: Arc::clone(&room),
        dispatcher: Arc::clone(&dispatcher),
        demux: Arc::clone(demux),
    };
    committer.check_room();
    let committer = vital(format!("journal-{name}"), move || committer.run(inbox))?;

    let handler = Handler { state: Arc::clone(&state), decoding, decode, appends };
    let admission =
        admission(builder(&format!("h-{name}"), &of.handlers, Stage::Handler), room, move || {
            let (handler, bulk, mut decoder) =
                (handler.clone(), bulk.clone(), handler.decoding.decoder());
            move |job, context: &mut JobContext| {
                handler.state.config.handlers.inject_delay.inspect(|delay| delay.sleep());
                context.set_readings(bulk.handle(&handler, &mut decoder, job));
            }
        })?;
    Ok(TypePath { state, admission, dispatcher, sink, committer: Mutex::new(Some(committer)) })
}

fn start_delivery(
    state: &Arc<TypeState>,
    dispatcher: &Arc<Dispatcher>,
    sink: Arc<dyn Sink>,
) -> std::io::Result<()> {
    let (name, [woken, fed, running]) =
        (&state.config.name, [(); 3].map(|()| Arc::clone(dispatcher)));
    let pool = builder(&format!("c-{name}"), &state.config.completion, Stage::Completion)
        .on_room(move || woken.notify());
    let shared = Arc::clone(state);
    dispatcher.attach(pool.spawn(move || {
        let (state, dispatcher, sink) = (Arc::clone(&shared), Arc::clone(&fed), Arc::clone(&sink));
        let mut completion = Completion { state, dispatcher, sink, writer: None };
        move |(), context: &mut JobContext| {
            or_abort(|| {
                if let Some(batch) = completion.dispatcher.take() {
                    context.set_readings(batch.readings);
                    completion.deliver(&batch, context);
                }
            });
        }
    })?);
    vital(format!("feed-{name}"), move || running.run()).map(drop)
}

fn builder<J: Send + 'static>(name: &str, pool: &PoolConfig, stage: Stage) -> Builder<J> {
    if pool.inject_delay.is_some() {
        tracing::warn!(
            pool = name,
            "inject_delay slows every job of this pool; it is for rehearsals only"
        );
    }
    Pool::builder(name).threads(pool.least()).queue(pool.queue(stage))
}

fn admission<W: FnMut(Job, &mut JobContext)>(
    pool: Builder<Job>,
    room: Arc<Room>,
    factory: impl Fn() -> W + Send + Sync + 'static,
) -> std::io::Result<Admission> {
    let rung = Arc::clone(&room);
    Ok(Admission::new(pool.on_room(move || rung.freed.notify_waiters()).spawn(factory)?, room))
}

pub(super) fn vital(
    name: String,
    work: impl FnOnce() + Send + 'static,
) -> std::io::Result<thread::JoinHandle<()>> {
    thread::Builder::new().name(name).spawn(move || or_abort(work))
}

/// For work that holds storage's invariants. If one breaks, the process ends, and the next start
/// recovers from what is on disk.
fn or_abort(work: impl FnOnce()) {
    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
        std::process::abort();
    }
}
