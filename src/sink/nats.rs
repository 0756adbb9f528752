//! Publishes to a NATS JetStream stream, one message for each journal record.
//!
//! A record is the same after any restart, so its identity serves as the message id by which
//! the stream drops a replay. The body is the record's block.

use std::time::Duration;

use async_nats::jetstream;

use super::blocking::Blocking;
use super::{Run, Sink, SinkError, Writer};
use crate::config::Type;
use crate::net::nats::{Stream, headers};

/// Room for the headers, which count toward the server's limit.
const HEADER_BYTES: usize = 128;

pub struct Nats {
    stream: Stream,
    timeout: Duration,
}

impl Nats {
    pub fn new(of: &Type) -> Result<Self, String> {
        let timeout = of.sink.timeout.unwrap_or(Duration::from_secs(5));
        Ok(Self { stream: Stream::of_sink(&of.name, &of.sink)?, timeout })
    }
}

impl Sink for Nats {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let runtime = Blocking::new(self.timeout)?;
        let (client, context) = runtime.run(async {
            let client = self.stream.connect(self.timeout).await.map_err(failed)?;
            let mut context = jetstream::new(client.clone());
            context.set_timeout(self.timeout);
            self.stream.ensure(&client, &context).await.map_err(failed)?;
            Ok((client, context))
        })?;
        Ok(Box::new(Connection { client, context, runtime, subject: self.stream.subject.clone() }))
    }
}

fn failed(error: impl std::fmt::Display) -> SinkError {
    SinkError::retry(format!("NATS: {error}"))
}

struct Connection {
    client: async_nats::Client,
    context: jetstream::Context,
    runtime: Blocking,
    subject: String,
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let most = self.client.server_info().max_payload;
        if runs.iter().any(|run| run.bytes.len() + HEADER_BYTES + self.subject.len() > most) {
            return Err(SinkError::never(format!(
                "larger than the NATS server's max_payload of {most} bytes"
            )));
        }
        self.runtime.run(async {
            // The client allows only so many unanswered messages.
            for some in runs.chunks(1000) {
                let mut answers = Vec::with_capacity(some.len());
                for run in some {
                    let sent = self.context.publish_with_headers(
                        self.subject.clone(),
                        headers(run.identity, run.count, &self.subject),
                        run.bytes.to_vec().into(),
                    );
                    answers.push(sent.await.map_err(failed)?);
                }
                for answer in answers {
                    answer.await.map_err(failed)?;
                }
            }
            Ok(())
        })
    }
}
