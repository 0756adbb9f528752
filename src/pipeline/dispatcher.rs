//! Hands batches to a sink's completion pool: from memory while it keeps up, and from the journal when not.
//!
//! Three positions divide the journal, in this order:
//!
//! ```text
//! … delivered │ in the pool │ handed │ only on disk │ closed │ open batch, committed │ end
//! ```
//!
//! A batch is handed over only if it starts at `handed`, so batches enter the pool in order.
//! They wait here, where a later one can still join them, and a job of the pool is a turn to take
//! the oldest.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::watch;

use super::Batcher;
use super::SinkState;
use super::batch::{Batch, MOST_BYTES};
use super::postponed::Postponed;
use crate::config::{self, SinkConfig};
use crate::pool::Pool;
use crate::store::journal::{Journal, Place, Position, Progress, Reader, Record, Recovered};
use crate::tune::Sample;

/// Batches that wait in the pool's queue take at most this, and one batch more.
const MOST_WAITING_BYTES: usize = 8 << 20;
const READ_AGAIN: Duration = Duration::from_secs(1);

pub(super) struct Dispatcher {
    of: Arc<SinkState>,
    pub journal: Arc<Journal>,
    /// The sink's place among the journal's.
    seat: usize,
    /// Set once at start. Its workers hold the dispatcher until it closes.
    pool: OnceLock<Pool<()>>,
    state: Mutex<State>,
    /// Wakes the dispatcher's own thread.
    wake: Condvar,
    pub delivered: watch::Sender<Position>,
    checkpoint_every: Duration,
}

struct State {
    progress: Progress,
    handed: Position,
    closed: Position,
    end: Position,
    batcher: Batcher,
    /// What the times of `batcher` count from.
    epoch: Instant,
    open: Option<Batch>,
    waiting: VecDeque<Batch>,
    postponed: Postponed,
    /// Durable records that the demultiplexer has yet to gather, and since when.
    committed: VecDeque<(Record, Instant)>,
    /// When the readings that are only on disk were acknowledged, ever more coarsely.
    ages: VecDeque<(Position, Instant)>,
    /// When the batches that are being written were acknowledged.
    writing: Vec<(Position, Instant)>,
    /// What lies before the second is given up, and before the first has been.
    skipped: (Position, Position),
    undelivered: u64,
    only_on_disk: u64,
    waiting_bytes: usize,
    /// Waiting batches for which the pool had no room for a job.
    owed_turns: usize,
    checkpoint_at: Option<Instant>,
    stopped: bool,
}

impl Dispatcher {
    pub fn new(
        of: Arc<SinkState>,
        recovered: &Recovered,
        seat: usize,
        checkpoint_every: Duration,
    ) -> Self {
        let interval = of.config().batch.usual_interval();
        let (journal, end) = (Arc::clone(&recovered.journal), recovered.end);
        let Place { start, readings } = recovered.places[seat];
        // The count may include readings lost to damage, and no batch would come to correct it.
        let readings = if start < end { readings } else { 0 };
        let now = Instant::now();
        let state = State {
            progress: Progress::new(start),
            handed: start,
            closed: end,
            end,
            batcher: Batcher::new(of.config().batch.max_readings, interval.as_secs_f64()),
            epoch: now,
            open: None,
            waiting: VecDeque::new(),
            postponed: Postponed::default(),
            committed: VecDeque::new(),
            ages: [(start, now)].into(),
            writing: Vec::new(),
            skipped: (start, start),
            undelivered: readings,
            only_on_disk: readings,
            waiting_bytes: 0,
            owed_turns: 0,
            checkpoint_at: Some(now),
            stopped: false,
        };
        let (state, delivered) = (Mutex::new(state), watch::Sender::new(start));
        Self {
            of,
            journal,
            seat,
            pool: OnceLock::new(),
            state,
            wake: Condvar::new(),
            delivered,
            checkpoint_every,
        }
    }

    /// The rules for a batch, whose size the sink's window may bound. A batch of one would mean
    /// that batching is off.
    fn rules(&self) -> config::Batch {
        let mut rules = self.of.config().batch;
        let largest = self.of.attempts.largest_batch().map_or(u32::MAX, |largest| largest.max(2));
        rules.max_readings = rules.max_readings.min(largest);
        rules
    }

    pub fn attach(&self, pool: Pool<()>) {
        self.pool.get_or_init(|| pool);
    }

    pub fn pool(&self) -> &Pool<()> {
        self.pool.wait()
    }

    /// Readings acknowledged and not yet delivered.
    pub fn backlog(&self) -> u64 {
        self.state.lock().undelivered
    }

    /// When the oldest of them was acknowledged, or else found at the start.
    pub fn oldest(&self) -> Option<Instant> {
        let state = &mut *self.state.lock();
        let on_disk = (state.handed < state.closed).then(|| state.age_at_handed(Instant::now()));
        let batches =
            state.waiting.front().into_iter().chain(&state.open).map(|batch| batch.acknowledged);
        state
            .writing
            .iter()
            .map(|(_, at)| *at)
            .chain(batches)
            .chain(on_disk)
            .chain(state.postponed.oldest())
            .min()
    }

    /// Adds what only the dispatcher knows to a sample of the pool.
    pub fn complete(&self, sample: &mut Sample) {
        let max_readings = self.rules().max_readings;
        let state = &mut *self.state.lock();
        state.batcher.set_max_readings(max_readings);
        state.batcher.complete(sample, state.only_on_disk as f64);
    }

    pub fn set_interval(&self, interval: Duration) {
        let mut state = self.state.lock();
        state.batcher.interval = interval.as_secs_f64();
        if state.open.is_some() {
            self.wake.notify_one();
        }
    }

    /// Takes a group's records in journal order, and returns the journal's end.
    pub fn committed(&self, records: Vec<Record>) -> Position {
        let (now, mut state) = (Instant::now(), self.state.lock());
        for record in records {
            state.undelivered += u64::from(record.block.count);
            state.end = record.end;
            state.committed.push_back((record, now));
        }
        state.end
    }

    /// Batches the oldest committed records. They need not be the caller's own, so demux threads
    /// may overtake each other and the journal's order still holds.
    pub fn gather(&self, records: usize) {
        let rules = self.rules();
        let mut state = self.state.lock();
        state.batcher.set_max_readings(rules.max_readings);
        let was_open = state.open.as_ref().map(|open| open.start);
        for _ in 0..records {
            let Some((record, at)) = state.committed.pop_front() else { break };
            let came = state.seconds(at);
            state.batcher.arrive(came, record.block.count);
            if state.open.as_ref().is_some_and(|open| !open.has_room_for(&record, rules)) {
                self.close(&mut state, true);
            }
            let start = state.closed;
            let open = state.open.get_or_insert_with(|| Batch::new(start, at));
            open.push(record);
            if open.is_full(rules) {
                self.close(&mut state, true);
            }
        }
        if state.closes_at().is_some_and(|at| at <= Instant::now()) {
            self.close(&mut state, false);
        }
        if state.open.as_ref().is_some_and(|open| Some(open.start) != was_open) {
            self.wake.notify_one();
        }
    }

    fn close(&self, state: &mut State, full: bool) {
        let Some(batch) = state.open.take() else { return };
        state.closed = batch.end;
        let now = state.seconds(Instant::now());
        state.batcher.closed(now);
        let by_bytes = (MOST_BYTES * batch.readings as usize / batch.bytes) as u32;
        state.batcher.set_full_readings(if full { batch.readings } else { by_bytes });
        let batch = if batch.start == state.handed && state.waiting_bytes < MOST_WAITING_BYTES {
            let Err(batch) = state.hand_over(batch, || self.pool().try_submit(())) else {
                return;
            };
            batch
        } else {
            self.pool().record_overflow();
            batch
        };
        state.only_on_disk += u64::from(batch.readings);
        if batch.start == state.handed {
            state.ages.clear();
            self.wake.notify_one();
        }
        let span = |(_, at): &(Position, Instant)| batch.acknowledged - *at;
        if state
            .ages
            .front()
            .zip(state.ages.back())
            .is_none_or(|(first, last)| span(last) > span(first) / 64)
        {
            state.ages.push_back((batch.start, batch.acknowledged));
        }
    }

    /// Gives a completion thread the oldest batch.
    pub fn take(&self) -> Option<Batch> {
        let mut state = self.state.lock();
        let batch = state.waiting.pop_front()?;
        state.waiting_bytes -= batch.bytes;
        state.writing.push((batch.start, batch.acknowledged));
        if state.handed < state.closed {
            self.wake.notify_one();
        }
        Some(batch)
    }

    /// Every reading of the batch is in the sink or the dead letters.
    pub fn finished(&self, batch: &Batch) {
        self.finish(&mut self.state.lock(), batch);
    }

    /// Sets aside a batch that the sink took only in part. Returns false if too many are.
    pub fn postpone(&self, batch: &Batch) -> bool {
        let mut state = self.state.lock();
        let is_added = state.postponed.add(batch, self.of.config().batch.max_readings);
        if is_added {
            state.writing.retain(|(start, _)| *start != batch.start);
            self.wake.notify_one();
        }
        is_added
    }

    /// Gives the sink a postponed batch again, if one is due. Returns whether one was.
    fn retry_postponed(&self, state: &mut MutexGuard<'_, State>, reader: &mut Reader) -> bool {
        let Some(stretch) = state.postponed.take_due(Instant::now()) else { return false };
        // It was being written when the sink skipped past it, and the journal may not have it now.
        if stretch.start < state.skipped.0 {
            self.finish(state, &stretch.as_empty_batch());
            self.count_missed(stretch.readings.into());
            return true;
        }
        match MutexGuard::unlocked(state, || stretch.read(reader)) {
            Ok(batch) if batch.readings == 0 => self.finish(state, &batch),
            Ok(batch) => {
                state.waiting_bytes += batch.bytes;
                state.waiting.push_front(batch);
                state.owed_turns += 1;
            }
            Err(error) => {
                self.report_unreadable(&error);
                state.postponed.add(&stretch.as_empty_batch(), self.of.config().batch.max_readings);
            }
        }
        true
    }

    fn report_unreadable(&self, error: &std::io::Error) {
        let cause = error.to_string();
        tracing::error!(
            r#type = self.of.config().type_name,
            cause,
            "cannot read the journal; will retry"
        );
    }

    fn finish(&self, state: &mut State, batch: &Batch) {
        state.postponed.finished(batch.start);
        if state.postponed.due_at(Instant::now()).is_some() {
            self.wake.notify_one();
        }
        state.writing.retain(|(start, _)| *start != batch.start);
        state.progress.finish(batch.start, batch.end);
        let delivered = state.progress.delivered();
        // Readings lost to damage are never subtracted, so an empty journal resets the count.
        state.undelivered = if delivered == state.end {
            0
        } else {
            state.undelivered.saturating_sub(batch.readings.into())
        };
        self.delivered.send_replace(delivered);
        if state.checkpoint_at.is_none() {
            state.checkpoint_at = Some(Instant::now() + self.checkpoint_every);
            self.wake.notify_one();
        }
    }

    pub fn release_soon(&self) {
        self.state.lock().checkpoint_at = Some(Instant::now());
        self.wake.notify_one();
    }

    /// Has the sink give up what it has not taken before `point`.
    pub fn skip_to(&self, point: Position) {
        let mut state = self.state.lock();
        state.skipped.1 = point.max(state.skipped.1);
        state.checkpoint_at.get_or_insert_with(Instant::now);
        self.wake.notify_one();
    }

    /// Counts and finishes those readings. Only the batches that are being written may still arrive.
    fn skip(&self, state: &mut MutexGuard<'_, State>, reader: &mut Reader) {
        let point = state.skipped.1.min(state.closed);
        let mut missed = 0;
        while let Some(batch) = state.waiting.pop_front_if(|batch| batch.start < point) {
            state.waiting_bytes -= batch.bytes;
            missed += u64::from(batch.readings);
            self.finish(state, &batch);
        }
        while let Some(stretch) = state.postponed.take_before(point) {
            missed += u64::from(stretch.readings);
            self.finish(state, &stretch.as_empty_batch());
        }
        if state.handed < point {
            let mut stretch = Batch::new(state.handed, Instant::now());
            MutexGuard::unlocked(state, || {
                while let Ok(Some(record)) = reader.read(stretch.end, point) {
                    (stretch.end, stretch.readings) =
                        (record.end, stretch.readings.saturating_add(record.block.count));
                }
            });
            (stretch.end, state.handed) = (point, point);
            missed += u64::from(stretch.readings);
            state.only_on_disk = state.only_on_disk.saturating_sub(stretch.readings.into());
            self.finish(state, &stretch);
        }
        state.skipped = (point, point);
        state.checkpoint_at = Some(Instant::now());
        self.count_missed(missed);
    }

    fn count_missed(&self, missed: u64) {
        if missed > 0 {
            let SinkConfig { type_name, name, .. } = self.of.config();
            self.of.metrics.skipped.inc_by(missed);
            tracing::warn!(
                r#type = type_name,
                sink = name,
                readings = missed,
                "the journal is filling, so the sink misses its oldest readings"
            );
        }
    }

    pub fn notify(&self) {
        let _state = self.state.lock();
        self.wake.notify_one();
    }

    /// Closes the open batch early, since no more readings will come.
    pub fn flush(&self) {
        self.close(&mut self.state.lock(), false);
    }

    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.stopped = true;
        // The journal has these, and a removed type's memory should not outlast it.
        state.waiting = VecDeque::new();
        self.wake.notify_one();
    }

    /// The dispatcher's thread: closes batches by age, reads the backlog, and writes the checkpoint.
    pub fn run(&self) {
        let mut reader = Reader::new(Arc::clone(&self.journal));
        let (mut ready, mut read_at) = (None::<Batch>, None);
        // How far `ready` was allowed to read. If it ends there, it may take what has closed since.
        let mut limit = Position::default();
        let mut state = self.state.lock();
        while !state.stopped {
            let now = Instant::now();
            let close_at = state.closes_at();
            if close_at.is_some_and(|at| at <= now) {
                self.close(&mut state, false);
                continue;
            }
            if state.skipped.0 < state.skipped.1 {
                ready = None;
                self.skip(&mut state, &mut reader);
            }
            if state.checkpoint_at.take_if(|at| *at <= now).is_some() {
                MutexGuard::unlocked(&mut state, || self.checkpoint());
                continue;
            }
            while state.owed_turns > 0 && self.pool().try_resubmit(()).is_ok() {
                state.owed_turns -= 1;
            }
            if self.retry_postponed(&mut state, &mut reader) {
                continue;
            }
            read_at.take_if(|at| *at <= now);
            let unread = ready
                .as_ref()
                .map_or(Some(state.handed), |batch| (batch.end == limit).then_some(limit));
            if read_at.is_none() && unread.is_some_and(|from| from < state.closed) {
                let batch = ready
                    .take()
                    .unwrap_or_else(|| Batch::new(state.handed, state.age_at_handed(now)));
                limit = state.closed;
                match MutexGuard::unlocked(&mut state, || {
                    batch.fill(&mut reader, limit, self.rules())
                }) {
                    Ok(batch) => ready = Some(batch),
                    Err(error) => {
                        self.report_unreadable(&error);
                        read_at = Some(now + READ_AGAIN);
                    }
                }
                continue;
            }
            if let Some(batch) = ready.take_if(|_| state.waiting_bytes < MOST_WAITING_BYTES) {
                let readings = u64::from(batch.readings);
                if readings == 0 {
                    state.handed = batch.end;
                    self.finish(&mut state, &batch);
                } else {
                    ready = state.hand_over(batch, || self.pool().try_resubmit(())).err();
                }
                if ready.is_none() {
                    let behind = state.handed < state.closed;
                    state.only_on_disk =
                        if behind { state.only_on_disk.saturating_sub(readings) } else { 0 };
                    continue;
                }
            }
            let retry_at = state.postponed.due_at(now);
            match [close_at, state.checkpoint_at, read_at, retry_at].into_iter().flatten().min() {
                Some(at) => drop(self.wake.wait_until(&mut state, at)),
                None => self.wake.wait(&mut state),
            }
        }
    }

    pub fn checkpoint(&self) {
        let state = self.state.lock();
        let delivered = state.progress.delivered().max(state.skipped.0);
        drop(state);
        if let Err(error) = self.journal.release(self.seat, delivered) {
            tracing::warn!(
                r#type = self.of.config().type_name,
                cause = error.to_string(),
                "cannot write the checkpoint; will retry"
            );
            self.state.lock().checkpoint_at = Some(Instant::now() + READ_AGAIN);
        }
    }
}

impl State {
    fn seconds(&self, at: Instant) -> f64 {
        at.saturating_duration_since(self.epoch).as_secs_f64()
    }

    fn closes_at(&self) -> Option<Instant> {
        Some(
            self.epoch
                + Duration::from_secs_f64(self.batcher.due(self.open.as_ref()?.readings).max(0.0)),
        )
    }

    fn hand_over(
        &mut self,
        batch: Batch,
        submit: impl FnOnce() -> Result<(), ()>,
    ) -> Result<(), Batch> {
        let (end, bytes) = (batch.end, batch.bytes);
        let has_room = |last: &&mut Batch| {
            last.end == batch.start
                && !self.postponed.is_on_trial(last.start)
                && self.batcher.can_join(last.readings, batch.readings)
                && last.bytes + bytes <= MOST_BYTES
        };
        match self.waiting.back_mut().filter(has_room) {
            Some(last) => last.join(batch),
            None if submit().is_ok() => self.waiting.push_back(batch),
            None => return Err(batch),
        }
        self.handed = end;
        self.waiting_bytes += bytes;
        Ok(())
    }

    fn age_at_handed(&mut self, now: Instant) -> Instant {
        while self.ages.get(1).is_some_and(|(start, _)| *start <= self.handed) {
            self.ages.pop_front();
        }
        self.ages.front().map_or(now, |(_, at)| *at)
    }
}
