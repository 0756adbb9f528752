//! Stage 3: writes a batch to the sink, until every reading is there or in the dead letters.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::dispatcher::Dispatcher;
use super::{Message, TypeState};
use crate::net::backoff::Backoff;
use crate::pool::JobContext;
use crate::reading::time;
use crate::reading::{Envelope, Via};
use crate::sink::{Run, Sink, SinkError, Writer};
use crate::store::dead_letters::Letter;

/// Short, so that delivery is back at full rate soon after the sink is.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Completion {
    pub state: Arc<TypeState>,
    pub dispatcher: Arc<Dispatcher>,
    pub sink: Arc<dyn Sink>,
    pub writer: Option<Box<dyn Writer>>,
}

/// The daemon is stopping, and the batch stays in the journal.
struct Stopping;

impl Completion {
    pub fn deliver(&mut self, batch: &Batch, context: &mut JobContext) {
        if self.try_deliver(batch, context).is_ok() {
            self.dispatcher.finished(batch);
        }
    }

    fn try_deliver(&mut self, batch: &Batch, context: &mut JobContext) -> Result<(), Stopping> {
        let runs: Vec<_> = batch.records.iter().map(Run::of).collect();
        let mut letters = Vec::new();
        self.isolate(&runs, &mut letters, context)?;
        let mut backoff = Backoff::up_to(LONGEST_WAIT);
        while self.state.keep(letters.iter().collect()).is_err() {
            self.pause(backoff.next_wait(), context)?;
        }
        let metrics = &self.state.metrics;
        metrics.dead_lettered.inc_by(letters.len() as u64);
        metrics.delivered.inc_by(u64::from(batch.readings).saturating_sub(letters.len() as u64));
        metrics.delivery_seconds.observe(batch.acknowledged.elapsed().as_secs_f64());
        Ok(())
    }

    /// Halves a refused batch until the readings to blame stand alone.
    fn isolate(
        &mut self,
        runs: &[Run<'_>],
        letters: &mut Vec<Letter>,
        context: &mut JobContext,
    ) -> Result<(), Stopping> {
        let Some(cause) = self.write(runs, context)? else { return Ok(()) };
        match runs {
            [run] if run.count <= 1 => {
                let name = &self.state.config.name;
                tracing::warn!(
                    r#type = name,
                    cause,
                    "the sink refused a reading, which is now a dead letter"
                );
                let envelope = Envelope {
                    via: Via::Readings(run.identity),
                    arrival: time::now(),
                    framing: Default::default(),
                };
                let message = Message { envelope, address: name, payload: run.bytes };
                letters.push(message.letter(name, cause, run.bytes.into()));
                Ok(())
            }
            [run] => {
                run.halves().iter().try_for_each(|half| self.isolate(&[*half], letters, context))
            }
            _ => runs
                .chunks(runs.len().div_ceil(2))
                .try_for_each(|half| self.isolate(half, letters, context)),
        }
    }

    /// Tries until the sink takes the runs, or gives a reason why it never will.
    fn write(
        &mut self,
        runs: &[Run<'_>],
        context: &mut JobContext,
    ) -> Result<Option<String>, Stopping> {
        let mut backoff = Backoff::up_to(LONGEST_WAIT);
        loop {
            if self.state.is_stopping() {
                return Err(Stopping);
            }
            let never = match self.attempt(runs, context) {
                Ok(()) => None,
                Err(SinkError::Never { cause }) => {
                    self.state.metrics.sink_refusals.inc();
                    Some(cause)
                }
                Err(SinkError::Retry { cause, after }) => {
                    self.state.sink_failed(cause);
                    self.pause(backoff.next_wait() + after.unwrap_or_default(), context)?;
                    continue;
                }
            };
            self.state.sink_answered();
            return Ok(never);
        }
    }

    fn attempt(&mut self, runs: &[Run<'_>], context: &mut JobContext) -> Result<(), SinkError> {
        let mut writer = match self.writer.take() {
            Some(writer) => writer,
            None => {
                let connected = catch_unwind(AssertUnwindSafe(|| self.sink.connect()));
                let writer = connected.unwrap_or_else(|_| {
                    Err(SinkError::retry("the sink panicked while connecting"))
                })?;
                // A thread connects once, so that says nothing of its service time.
                context.restart_clock();
                writer
            }
        };
        self.state.config.completion.inject_delay.inspect(|delay| delay.sleep());
        let written = catch_unwind(AssertUnwindSafe(|| writer.write(runs)));
        let written =
            written.map_err(|_| SinkError::never("the sink panicked; this is a bug in tandemd"))?;
        if !matches!(written, Err(SinkError::Retry { .. })) {
            self.writer = Some(writer);
        }
        written
    }

    fn pause(&self, wait: Duration, context: &mut JobContext) -> Result<(), Stopping> {
        context.failed_attempt();
        if self.state.stops_before(Instant::now() + wait) {
            return Err(Stopping);
        }
        context.restart_clock();
        Ok(())
    }
}
