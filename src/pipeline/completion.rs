//! Stage 3: writes a batch to the sink, until every reading is there or in the dead letters.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attempts::{Attempt, Denial};
use super::batch::Batch;
use super::dispatcher::Dispatcher;
use super::isolation::{self, Answer, Blamed, Outcome, Stopping, Trials};
use super::{Message, SinkState};
use crate::net::backoff::Backoff;
use crate::pool::JobContext;
use crate::reading::time;
use crate::reading::{Envelope, Via};
use crate::sink::{Run, Sink, SinkError, Writer};
use crate::store::dead_letters::Letter;
use crate::store::journal::Record;

/// Short, so that delivery is back at full rate soon after the sink is.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// What one thread of the pool keeps between its jobs.
pub(super) struct Completion {
    pub state: Arc<SinkState>,
    pub dispatcher: Arc<Dispatcher>,
    pub sink: Arc<dyn Sink>,
    pub writer: Option<Box<dyn Writer>>,
}

impl Completion {
    pub fn deliver(&mut self, batch: &Batch, context: &mut JobContext) {
        let backoff = Backoff::up_to(LONGEST_WAIT);
        let mut delivery = Delivery { thread: self, batch, context, backoff, has_stored: false };
        // An unfinished batch would hold the checkpoint back for good, so a panic is retried.
        loop {
            let cause = match catch_unwind(AssertUnwindSafe(|| delivery.run())) {
                Ok(Ok(Progress::Delivered)) => return self.dispatcher.finished(batch),
                Ok(Ok(Progress::Postponed(_))) if delivery.thread.dispatcher.postpone(batch) => {
                    return;
                }
                Ok(Ok(Progress::Postponed(cause))) => cause,
                Ok(Err(Stopping)) => return,
                Err(_) => "delivery panicked; this is a bug in tandemd".into(),
            };
            if delivery.fail(cause, None).is_err() {
                return;
            }
        }
    }
}

enum Progress {
    /// Every reading is in the sink or the dead letters.
    Delivered,
    /// Some must wait, for this reason.
    Postponed(String),
}

struct Delivery<'a> {
    thread: &'a mut Completion,
    batch: &'a Batch,
    context: &'a mut JobContext,
    backoff: Backoff,
    /// Whether the last write was stored.
    has_stored: bool,
}

impl Delivery<'_> {
    fn run(&mut self) -> Result<Progress, Stopping> {
        let (state, batch) = (Arc::clone(&self.thread.state), self.batch);
        let runs = batch.records.iter().map(Run::of).collect();
        let blamed = match isolation::deliver(runs, batch.end, &state.controls, self)? {
            Outcome::Delivered(blamed) => blamed,
            Outcome::Postponed(cause) => return Ok(Progress::Postponed(cause)),
        };
        let letters: Vec<_> = blamed.into_iter().map(|one| self.letter(one)).collect();
        while state.letters.keep(letters.iter().collect()).is_err() {
            self.pause(None)?;
        }
        let metrics = &state.metrics;
        metrics.dead_lettered.inc_by(letters.len() as u64);
        metrics.delivered.inc_by(u64::from(batch.readings).saturating_sub(letters.len() as u64));
        metrics.delivery_seconds.observe(batch.acknowledged.elapsed().as_secs_f64());
        Ok(Progress::Delivered)
    }

    fn letter(&self, (run, cause): Blamed<'_>) -> Letter {
        let name = &self.thread.state.config().type_name;
        tracing::warn!(
            r#type = name,
            sink = self.thread.state.config().name,
            cause,
            "the sink refused a reading, which is now a dead letter"
        );
        let envelope = Envelope {
            via: Via::Readings(run.identity),
            arrival: time::now(),
            framing: Default::default(),
        };
        Message {
            envelope,
            address: &self.thread.state.config().label(),
            payload: run.bytes,
            sender: None,
        }
        .letter(name, cause, run.bytes.into())
    }

    fn attempt(&mut self, attempt: Attempt<'_>, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let written = self.write_once(runs);
        if let Err(SinkError::Retry { .. }) = written {
            let failure = self.thread.state.failure();
            attempt.failed(failure.map(|(_, since)| since.elapsed()).unwrap_or_default());
        } else {
            attempt.answered(written.is_ok());
        }
        written
    }

    fn write_once(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let Completion { state, sink, writer: kept, .. } = &mut *self.thread;
        let mut writer = match kept.take() {
            Some(writer) => writer,
            None => {
                // No reading has had a part in this yet.
                let writer = sink.connect().map_err(SinkError::retry)?;
                // A thread connects once, so that says nothing of its service time.
                self.context.restart_clock();
                writer
            }
        };
        state.config().completion.inject_delay.inspect(|delay| delay.sleep());
        let written = catch_unwind(AssertUnwindSafe(|| writer.write(runs)));
        let written = written
            .map_err(|_| SinkError::refused("the sink panicked; this is a bug in tandemd"))?;
        if !matches!(written, Err(SinkError::Retry { .. })) {
            *kept = Some(writer);
        }
        written
    }

    fn fail(&mut self, cause: String, after: Option<Duration>) -> Result<(), Stopping> {
        // A write that was interrupted says nothing of the sink.
        if self.thread.state.is_stopping() {
            return Err(Stopping);
        }
        self.thread.state.sink_failed(cause);
        self.pause(after)
    }

    fn pause(&mut self, after: Option<Duration>) -> Result<(), Stopping> {
        self.context.failed_attempt();
        let wait = self.backoff.next_wait() + after.unwrap_or_default();
        if self.thread.state.stops_before(Instant::now() + wait) {
            return Err(Stopping);
        }
        self.context.restart_clock();
        Ok(())
    }
}

impl Trials for Delivery<'_> {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<Answer, Stopping> {
        let state = Arc::clone(&self.thread.state);
        let readings = runs.iter().map(|run| run.count).sum();
        // The controller learns what a request costs, so each that is stored counts as a job.
        if std::mem::take(&mut self.has_stored) {
            self.context.begin_next_job();
        }
        self.context.set_readings(readings);
        loop {
            let attempt = match state.attempts.begin(readings) {
                Ok(attempt) => attempt,
                Err(Denial::TooLarge) => return Ok(Answer::TooLarge),
                Err(Denial::Closed) => return Err(Stopping),
            };
            if attempt.was_held {
                self.context.restart_clock();
            }
            let refusal = match self.attempt(attempt, runs) {
                Ok(()) => {
                    self.has_stored = true;
                    self.thread.state.sink_answered();
                    self.backoff = Backoff::up_to(LONGEST_WAIT);
                    return Ok(Answer::Accepted);
                }
                Err(SinkError::Postponed { cause }) => {
                    self.thread.state.sink_answered();
                    return Ok(Answer::Postponed(cause));
                }
                Err(SinkError::Refused { cause }) => Answer::Refused(cause),
                Err(SinkError::Never { cause }) => Answer::Never(cause),
                Err(SinkError::Retry { cause, after }) => {
                    self.fail(cause, after)?;
                    continue;
                }
            };
            self.thread.state.metrics.refusals.inc();
            return Ok(refusal);
        }
    }

    fn most_readings(&self) -> u32 {
        self.thread.state.attempts.most_readings()
    }

    fn later_record(&mut self) -> Option<Record> {
        self.thread.dispatcher.journal.draw(self.batch.end, &mut rand::rng())
    }

    fn wait(&mut self, cause: &str) -> Result<(), Stopping> {
        self.fail(format!("it refuses every reading that was tried: {cause}"), None)
    }
}
