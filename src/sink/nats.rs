//! Publishes to a NATS JetStream stream, one message for each journal record.
//!
//! A record is the same after any restart, so its identity serves as the message id by which
//! the stream drops a replay. The body is the record's block.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::context::PublishError;
use async_nats::jetstream::{self, ErrorCode};
use parking_lot::Mutex;
use serde::Deserialize;

use super::blocking::{Blocking, Interruption};
use super::kind::{self, Context, KeyFault, Kind, Properties};
use super::warnings::Warnings;
use super::{Run, Sink, SinkError, Writer};
use crate::config::{Secret, units};
use crate::net::nats::{Stream, headers};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// Room for the headers, which count toward the server's limit.
const HEADER_BYTES: usize = 128;
/// How long what is known of the stream is believed.
const INSPECT_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Keys {
    url: Option<Secret>,
    stream: Option<String>,
    subject: Option<String>,
    replicas: Option<usize>,
    allow_discard: bool,
    credentials_file: Option<PathBuf>,
    #[serde(deserialize_with = "units::optional_duration")]
    timeout: Option<Duration>,
    ca_file: Option<PathBuf>,
}

impl Kind for Keys {
    fn describe(&self, context: &Context) -> Result<Properties, KeyFault> {
        kind::check_server(context, self.url.as_ref(), self.timeout)?;
        kind::within("replicas", self.replicas, 1..=5)?;
        // A stream drops a repeat only within its window of minutes.
        Ok(Properties::default())
    }

    fn build(&self, context: &Context) -> Result<Arc<dyn Sink>, String> {
        let type_name = &context.sink.type_name;
        let url = kind::read_url(self.url.as_ref())?;
        let names = [self.stream.as_deref(), self.subject.as_deref()];
        let files = [self.credentials_file.as_deref(), self.ca_file.as_deref()];
        let mut stream = Stream::new(type_name, &url, names, files)?;
        stream.replicas = self.replicas;
        stream.allow_discard = self.allow_discard;
        Ok(Arc::new(Nats {
            type_name: type_name.clone(),
            stream,
            timeout: self.timeout.unwrap_or(DEFAULT_TIMEOUT),
            warnings: Warnings::new(&context.sink),
            interruption: Interruption::default(),
            runtime: Arc::default(),
        }))
    }
}

#[derive(Clone)]
struct Nats {
    type_name: String,
    stream: Stream,
    timeout: Duration,
    warnings: Warnings,
    interruption: Interruption,
    /// All its connections share one thread, which answers the server's pings while they are idle.
    runtime: Arc<Mutex<Option<Arc<Blocking>>>>,
}

impl Nats {
    fn open(&self) -> Result<Connection, SinkError> {
        let runtime = match &mut *self.runtime.lock() {
            Some(runtime) => Arc::clone(runtime),
            None if self.interruption.is_raised() => return Err(SinkError::interrupted()),
            none => {
                let name = format!("publish-{}", self.type_name);
                let runtime = Blocking::with_thread(name, self.timeout, self.interruption.clone())?;
                Arc::clone(none.insert(runtime.into()))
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

    fn interrupt(&self) {
        self.interruption.raise();
    }

    fn stop(&self) {
        *self.runtime.lock() = None;
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.list()
    }

    fn feeds(&self, stream: &Stream) -> bool {
        self.stream.is_same_subject(stream)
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
            self.sink.warnings.set_risks(&self.runtime.run(ensure)?);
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
