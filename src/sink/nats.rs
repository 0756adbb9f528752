//! Publishes to a NATS JetStream stream, one message for each journal record.
//!
//! A record is the same after any restart, so its identity serves as the message id by which
//! the stream drops a replay. The body is the record's block.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::context::PublishError;
use async_nats::jetstream::{self, ErrorCode};
use parking_lot::Mutex;

use super::blocking::Blocking;
use super::{Run, Sink, SinkError, Warnings, Writer};
use crate::config::Type;
use crate::net::nats::{Stream, headers};

/// Room for the headers, which count toward the server's limit.
const HEADER_BYTES: usize = 128;
/// How long what is known of the stream is believed.
const INSPECT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Nats {
    type_name: String,
    stream: Stream,
    timeout: Duration,
    warnings: Warnings,
    /// All its connections share one thread, which answers the server's pings while they are idle.
    runtime: Arc<Mutex<Option<Arc<Blocking>>>>,
}

impl Nats {
    pub fn new(of: &Type) -> Result<Self, String> {
        Ok(Self {
            type_name: of.name.clone(),
            stream: Stream::of_sink(&of.name, &of.sink)?,
            timeout: of.sink.timeout.unwrap_or(Duration::from_secs(5)),
            warnings: Warnings::of(of),
            runtime: Arc::default(),
        })
    }

    fn open(&self) -> Result<Connection, SinkError> {
        let runtime = match &mut *self.runtime.lock() {
            Some(runtime) => Arc::clone(runtime),
            none => {
                let name = format!("publish-{}", self.type_name);
                Arc::clone(none.insert(Blocking::with_thread(name, self.timeout)?.into()))
            }
        };
        let context = runtime.run(async {
            let mut context =
                jetstream::new(self.stream.connect(self.timeout).await.map_err(failed)?);
            context.set_timeout(self.timeout);
            Ok(context)
        })?;
        Ok(Connection { context, inspected: None, runtime, sink: self.clone() })
    }
}

impl Sink for Nats {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let mut connection = self.open()?;
        connection.inspect()?;
        Ok(Box::new(connection))
    }

    fn check(&self) -> Result<String, SinkError> {
        let Connection { context, runtime, .. } = self.open()?;
        let (finding, warnings) =
            runtime.run(async { self.stream.check(&context).await.map_err(failed) })?;
        Ok(Warnings::after(&finding, &warnings))
    }
}

fn failed(error: impl std::fmt::Display) -> SinkError {
    SinkError::retry(format!("NATS: {error:#}"))
}

fn sort(error: PublishError) -> SinkError {
    let cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref());
    match cause.map(jetstream::Error::error_code) {
        Some(ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM) => {
            SinkError::refused("larger than the NATS stream's max_msg_size")
        }
        _ => failed(error),
    }
}

struct Connection {
    context: jetstream::Context,
    inspected: Option<Instant>,
    runtime: Arc<Blocking>,
    sink: Nats,
}

impl Connection {
    fn inspect(&mut self) -> Result<(), SinkError> {
        if self.inspected.is_none_or(|at| at.elapsed() > INSPECT_EVERY) {
            let ensure = async { self.sink.stream.ensure(&self.context).await.map_err(failed) };
            self.sink.warnings.log(&self.runtime.run(ensure)?);
            self.inspected = Some(Instant::now());
        }
        Ok(())
    }
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        self.inspect()?;
        let (subject, most) =
            (&self.sink.stream.subject, self.context.client().server_info().max_payload);
        if runs.iter().any(|run| run.bytes.len() + HEADER_BYTES + subject.len() > most) {
            return Err(SinkError::refused(format!(
                "larger than the NATS server's max_payload of {most} bytes"
            )));
        }
        self.runtime.run(async {
            // The client allows only so many unanswered messages.
            for some in runs.chunks(1000) {
                let mut answers = Vec::with_capacity(some.len());
                for run in some {
                    let sent = self.context.publish_with_headers(
                        subject.clone(),
                        headers(run.identity, run.count, subject),
                        run.bytes.to_vec().into(),
                    );
                    answers.push(sent.await.map_err(failed)?);
                }
                for answer in answers {
                    answer.await.map_err(sort)?;
                }
            }
            Ok(())
        })
    }
}
