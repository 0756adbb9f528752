//! Recovers each type's journal and starts its threads.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;

use anyhow::Context;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::commit::{self, Committer};
use super::completion::Completion;
use super::demux::Event;
use super::duplicates::Window;
use super::feed::Feed;
use super::gate::Room;
use super::handler::{Decode, Handler};
use super::lane::{Lane, Letters};
use super::{Gate, Job, Pipeline, TypePath, unmatched};
use crate::config::{Config, PoolConfig, Type};
use crate::dead_letters::DeadLetters;
use crate::decode::Decoder;
use crate::journal::storage::{Folder, Storage};
use crate::journal::{self, Quota, Writer};
use crate::model::Stage;
use crate::observe::metrics::Metrics;
use crate::pool::{Builder, JobContext, Pool};
use crate::sink::{self, Sink};

/// What a type's path is built from. Tests replace these to inject faults.
pub struct Parts {
    pub storage: Box<dyn Storage>,
    pub sink: Arc<dyn Sink>,
    pub decode: Decode,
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
        let letters = Letters { store: dead_letters, evicted: metrics.evicted_letters.clone() };
        let delay = config.demux.inject_delay;
        let demux = builder("demux", &config.demux, Stage::Demux).spawn(move || {
            move |event: Event, _: &mut JobContext| {
                delay.inspect(|delay| delay.sleep());
                event.dispatch();
            }
        });
        let demux = Arc::new(demux?);
        let mut types = Vec::new();
        for of in config.types.iter() {
            let lane = Arc::new(Lane::new(of.clone(), metrics, letters.clone()));
            types.push(start_type(config, lane, parts(of)?, &demux)?);
        }
        let count = metrics.unmatched.clone();
        let unmatched = gate(Pool::builder("unmatched"), Arc::default(), move || {
            let (letters, count) = (letters.clone(), count.clone());
            move |job, _: &mut JobContext| unmatched::keep(job, &letters, &count)
        })?;
        Ok(Self { types, unmatched, demux })
    }
}

fn start_type(
    config: &Config,
    lane: Arc<Lane>,
    parts: Parts,
    demux: &Arc<Pool<Event>>,
) -> anyhow::Result<TypePath> {
    let Parts { storage, sink, decode } = parts;
    let of = &lane.config;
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
    let quota =
        Quota { max_bytes: config.journal.max_size.0, min_free_bytes: config.journal.min_free.0 };
    let mut writer = Writer::new(Arc::clone(&recovered.journal), quota, StdRng::from_os_rng());
    // On a full disk the daemon must still start, since delivering is what frees space.
    if let Err(error) = writer.prepare()
        && !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
    {
        return Err(error).with_context(|| format!("cannot write to {}", folder.display()));
    }

    let feed = Arc::new(Feed::new(Arc::clone(&lane), recovered));
    start_delivery(&lane, &feed, sink)?;

    let room = Arc::<Room>::default();
    let (appends, inbox) = commit::queue();
    let mut committer = Committer {
        lane: Arc::clone(&lane),
        writer,
        window: of.duplicates.map(Window::new),
        room: Arc::clone(&room),
        feed: Arc::clone(&feed),
        demux: Arc::clone(demux),
    };
    committer.check_room();
    let committer = vital(format!("journal-{name}"), move || committer.run(inbox))?;

    let (options, shared) = (Arc::new(of.decoding(&config.limits)), Arc::clone(&lane));
    let gate =
        gate(builder(&format!("h-{name}"), &of.handlers, Stage::Handler), room, move || {
            let (lane, options, appends) =
                (Arc::clone(&shared), Arc::clone(&options), appends.clone());
            let mut handler = Handler {
                lane,
                decoder: Decoder::new(Arc::clone(&options)),
                options,
                decode,
                appends,
            };
            move |job, _: &mut JobContext| {
                handler.lane.config.handlers.inject_delay.inspect(|delay| delay.sleep());
                handler.handle(job);
            }
        })?;
    Ok(TypePath { lane, gate, feed, committer: Mutex::new(Some(committer)) })
}

fn start_delivery(lane: &Arc<Lane>, feed: &Arc<Feed>, sink: Arc<dyn Sink>) -> std::io::Result<()> {
    let (name, [woken, fed, running]) = (&lane.config.name, [(); 3].map(|()| Arc::clone(feed)));
    let pool = builder(&format!("c-{name}"), &lane.config.completion, Stage::Completion)
        .on_room(move || woken.notify());
    let shared = Arc::clone(lane);
    feed.attach(pool.spawn(move || {
        let (lane, feed, sink) = (Arc::clone(&shared), Arc::clone(&fed), Arc::clone(&sink));
        let mut completion = Completion { lane, feed, sink, writer: None };
        move |batch, context: &mut JobContext| {
            completion.feed.started(&batch);
            completion.deliver(&batch, context);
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

fn gate<W: FnMut(Job, &mut JobContext)>(
    pool: Builder<Job>,
    room: Arc<Room>,
    factory: impl Fn() -> W + Send + Sync + 'static,
) -> std::io::Result<Gate> {
    let rung = Arc::clone(&room);
    Ok(Gate::new(pool.on_room(move || rung.freed.notify_waiters()).spawn(factory)?, room))
}

/// Starts a thread that holds storage's invariants. If one breaks, the process ends, and the
/// next start recovers from what is on disk.
fn vital(
    name: String,
    work: impl FnOnce() + Send + 'static,
) -> std::io::Result<thread::JoinHandle<()>> {
    thread::Builder::new().name(name).spawn(move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    })
}
