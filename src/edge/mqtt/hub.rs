//! The broker as the edge's threads share it, and the thread that saves its changes.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::Context as _;
use parking_lot::{Condvar, Mutex};

use super::forward::Rebirths;
use super::seats::Seats;
use crate::broker::{Bounds, Broker, Loss, Stamp, Totals};
use crate::config::Config;
use crate::edge::access::Keyring;
use crate::metrics::BrokerMetrics;
use crate::reading::Nanos;
use crate::reading::text::excerpt;
use crate::store::clock::Clock;
use crate::store::sessions::SessionFile;

const RETRY_AFTER: Duration = Duration::from_millis(500);

/// One write of the sessions' file, by its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::edge) struct Save(u64);

pub(in crate::edge) struct Hub {
    /// Without `[broker]` there are sessions, and no messages for them.
    pub(super) is_broker: bool,
    /// Sessions and messages expire by this, so that a jump of the wall clock does not end them all.
    pub(super) clock: Arc<Clock>,
    pub(super) seats: Seats,
    pub(super) rebirths: Mutex<Rebirths>,
    /// With the save that its unsaved changes will be in.
    broker: Mutex<(Broker, Save)>,
    changed: Condvar,
    /// The last save that has ended, and the last that succeeded, which covers all before it.
    ended: AtomicU64,
    saved: AtomicU64,
    waiters: Mutex<Vec<Waker>>,
    origin: u64,
    stamps: AtomicU64,
    metrics: BrokerMetrics,
}

/// What a connection's output waits for.
#[derive(Default)]
pub(super) struct Wait {
    save: Option<Save>,
    /// How many saves had ended when its task was last put among the waiters.
    watched: Option<u64>,
}

impl Wait {
    #[inline]
    pub fn add(&mut self, save: Option<Save>) {
        self.save = self.save.max(save);
    }

    /// Ready with whether it is on disk.
    #[inline]
    pub fn poll(&mut self, hub: &Hub, context: &Context<'_>) -> Poll<bool> {
        let Some(Save(number)) = self.save else { return Poll::Ready(true) };
        let mut waiters = hub.waiters.lock();
        let ended = hub.ended.load(SeqCst);
        if ended >= number {
            self.save = None;
            return Poll::Ready(hub.saved.load(SeqCst) >= number);
        } else if self.watched.replace(ended) != Some(ended) {
            waiters.push(context.waker().clone());
        }
        Poll::Pending
    }
}

impl Hub {
    pub fn start(
        config: &Config,
        keyring: &Keyring,
        metrics: BrokerMetrics,
        clock: Arc<Clock>,
    ) -> anyhow::Result<Arc<Self>> {
        let own = config.broker.clone().unwrap_or_default();
        let mut broker = Broker::new(Bounds {
            sessions: config.limits.sessions_size.bytes(),
            one_queue: own.queue_size.bytes(),
            all_queues: own.all_queues_size.bytes(),
            retained: own.retained_size.bytes(),
        });
        let file = SessionFile::new(config.data_dir.join("mqtt.sessions"));
        file.load(|change| broker.apply(change))
            .with_context(|| format!("cannot read {}", file.path().display()))?;
        broker.recovered(clock.now());
        let hub = Arc::new(Self {
            is_broker: config.broker.is_some(),
            clock,
            seats: Seats::default(),
            rebirths: Mutex::default(),
            broker: Mutex::new((broker, Save(1))),
            changed: Condvar::new(),
            ended: 0.into(),
            saved: 0.into(),
            waiters: Mutex::default(),
            // 63 bits, as a journal's.
            origin: rand::random::<u64>() >> 1,
            stamps: 0.into(),
            metrics,
        });
        hub.authorize(keyring);
        let saver = Arc::clone(&hub);
        std::thread::Builder::new()
            .name("sessions".into())
            .spawn(move || saver.keep_saving(file))?;
        Ok(hub)
    }

    /// Also returns the save that will hold what it changed, if that must last.
    #[inline]
    pub(super) fn change<T>(&self, action: impl FnOnce(&mut Broker) -> T) -> (T, Option<Save>) {
        let (broker, save) = &mut *self.broker.lock();
        let before = broker.unsaved.changes.len();
        let result = action(broker);
        let has_changed = broker.unsaved.changes.len() > before;
        if has_changed && before == 0 {
            self.changed.notify_one();
        }
        (result, has_changed.then_some(*save))
    }

    /// For what nothing need wait for.
    #[inline]
    pub(super) fn with<T>(&self, action: impl FnOnce(&mut Broker) -> T) -> T {
        self.change(action).0
    }

    pub async fn saved(&self, save: Save) -> bool {
        let mut wait = Wait { save: Some(save), watched: None };
        std::future::poll_fn(|context| wait.poll(self, context)).await
    }

    /// Whether no change waits to be written.
    pub fn is_settled(&self) -> bool {
        let (broker, Save(next)) = &*self.broker.lock();
        broker.unsaved.changes.is_empty() && self.ended.load(SeqCst) + 1 == *next
    }

    /// Leaves room for more readings than a message can hold.
    pub(super) fn stamp(&self, arrival: Nanos) -> Stamp {
        let number = self.stamps.fetch_add(1, Relaxed);
        Stamp {
            arrival,
            origin: self.origin ^ (number >> 32),
            first: u64::from(number as u32) << 30,
        }
    }

    pub fn authorize(&self, keyring: &Keyring) {
        self.with(|broker| {
            broker.authorize(|key| {
                keyring
                    .grant_of(&key.principal)
                    .map(|grant| grant.readable(key))
                    .unwrap_or_default()
            })
        });
    }

    /// Moves the broker's counts to the metrics, and logs what a bound has cost.
    pub fn report(&self) -> Totals {
        let (counts, totals, overrun) = self.with(|broker| {
            let counts = std::mem::take(&mut broker.counts);
            let overrun = counts.overrun.and_then(|id| Some(excerpt(&broker.client(id)?.id)));
            (counts, broker.totals(), overrun)
        });
        let (metrics, lost) = (&self.metrics, |loss| counts.lost[loss as usize]);
        metrics.delivered.inc_by(counts.delivered);
        Loss::NAMES
            .iter()
            .zip(counts.lost)
            .for_each(|(cause, count)| metrics.dropped(cause).inc_by(count));
        for (table, entries, bytes) in [
            ("sessions", totals.sessions, Some(totals.session_bytes)),
            ("subscriptions", totals.subscriptions, None),
            ("retained", totals.retained, Some(totals.retained_bytes)),
            ("queued", totals.queued, Some(totals.queued_bytes)),
        ] {
            metrics.entries.with_label_values(&[table]).set(entries as i64);
            bytes.inspect(|bytes| metrics.bytes.with_label_values(&[table]).set(*bytes as i64));
        }
        if let messages @ 1.. = lost(Loss::QueueFull) {
            tracing::warn!(
                messages,
                client = overrun,
                "subscribers that are slow or absent missed messages (broker.queue_size)"
            );
        }
        if let messages @ 1.. = lost(Loss::RetainedFull) {
            tracing::warn!(messages, "there was no room to retain messages (broker.retained_size)");
        }
        if let sessions @ 1.. = lost(Loss::SessionEvicted) {
            tracing::warn!(
                sessions,
                "forgot the sessions of absent clients (limits.sessions_size)"
            );
        }
        totals
    }

    fn keep_saving(&self, mut file: SessionFile) {
        let mut has_failed = false;
        loop {
            let mut guard = self.broker.lock();
            self.changed.wait_while(&mut guard, |(broker, _)| {
                broker.unsaved.changes.is_empty() && !has_failed
            });
            let is_snapshot =
                parking_lot::MutexGuard::unlocked(&mut guard, || file.needs_snapshot());
            let (broker, next) = &mut *guard;
            let (unsaved, Save(number)) = (std::mem::take(&mut broker.unsaved), *next);
            let snapshot = is_snapshot.then(|| broker.snapshot());
            *next = Save(number + 1);
            drop(guard);
            let outcome = match snapshot {
                Some(snapshot) => file.replace(&snapshot),
                None => file.append(&unsaved.changes),
            };
            has_failed = outcome.is_err();
            let mut waiters = self.waiters.lock();
            if !has_failed {
                self.saved.store(number, SeqCst);
            }
            self.ended.store(number, SeqCst);
            let woken = std::mem::take(&mut *waiters);
            drop(waiters);
            woken.into_iter().for_each(Waker::wake);
            if let Err(error) = outcome {
                self.metrics.save_errors.inc();
                tracing::error!(file = %file.path().display(), cause = error.to_string(), "cannot save the MQTT sessions; will retry");
                std::thread::sleep(RETRY_AFTER);
            }
        }
    }
}
