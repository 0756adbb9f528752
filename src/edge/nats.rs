//! Takes readings from a JetStream consumer that any number of daemons share.
//!
//! A message is acknowledged to NATS only when the sink has it. Until then the stream keeps it,
//! so losing this host and its disk loses nothing: NATS gives the message to another daemon.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use async_nats::jetstream::consumer::{self, AckPolicy, PullConsumer, pull};
use async_nats::jetstream::context::ConsumerInfoErrorKind;
use async_nats::jetstream::{self, AckKind};
use futures_util::StreamExt;
use prometheus::IntGauge;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::intake::{Intake, Patience, Ticket, Verdict};
use crate::config::{Type, WhenFull};
use crate::net::backoff::Backoff;
use crate::net::nats::{self, Stream};
use crate::pipeline::Branch;
use crate::reading::Via;

const TIMEOUT: Duration = Duration::from_secs(5);
const MOST_MESSAGES: usize = 1024;

pub struct NatsSource {
    stream: Stream,
    consumer: String,
    ack_wait: Duration,
}

/// What has been pulled and not yet delivered.
#[derive(Default)]
struct InHand {
    readings: Cell<usize>,
    fell: Notify,
}

impl NatsSource {
    pub fn new(of: &Type) -> Result<Option<Self>, String> {
        let Some(source) = &of.source else { return Ok(None) };
        let names = [source.stream.as_deref(), source.subject.as_deref()];
        let files = [source.credentials_file.as_deref(), source.ca_file.as_deref()];
        let stream = Stream::new(&of.name, &source.url.read()?, names, files)?;
        let consumer = source.consumer.clone().unwrap_or_else(|| format!("tandemd-{}", of.name));
        nats::check_name("consumer", &consumer)?;
        let ack_wait = source.ack_wait.unwrap_or(Duration::from_secs(30));
        if ack_wait < Duration::from_secs(1) {
            return Err("`ack_wait` must be at least 1s".into());
        }
        Ok(Some(Self { stream, consumer, ack_wait }))
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    pub(super) async fn run(&self, intake: &Rc<Intake>, type_index: usize, up: &IntGauge) {
        let (in_hand, mut backoff) = (Rc::default(), Backoff::up_to(TIMEOUT));
        while let Err(error) = self.pull(intake, type_index, &in_hand, up).await {
            if up.get() == 1 {
                backoff = Backoff::up_to(TIMEOUT);
            }
            up.set(0);
            tracing::warn!(
                consumer = self.consumer,
                cause = format!("{error:#}"),
                "cannot pull from NATS; will retry"
            );
            sleep(backoff.next_wait()).await;
        }
    }

    async fn subscribe(&self) -> anyhow::Result<(PullConsumer, jetstream::Context)> {
        let context = jetstream::new(self.stream.connect(TIMEOUT).await?);
        let config = pull::Config {
            durable_name: Some(self.consumer.clone()),
            filter_subject: self.stream.subject.clone(),
            ack_policy: AckPolicy::Explicit,
            ack_wait: self.ack_wait,
            // Each daemon bounds what it holds, so the fleet needs no bound of its own.
            max_ack_pending: -1,
            ..pull::Config::default()
        };
        let stream = context.get_stream(&self.stream.name).await?;
        let consumer = stream.get_or_create_consumer(&self.consumer, config).await?;
        self.judge(&consumer.cached_info().config)?;
        Ok((consumer, context))
    }

    /// Tries the server, and creates nothing.
    pub async fn check(&self) -> anyhow::Result<String> {
        let context = jetstream::new(self.stream.connect(TIMEOUT).await?);
        if self.stream.config(&context).await?.is_none() {
            return Ok(format!("the stream {} is awaited from a sink", self.stream.name));
        }
        match context.get_stream(&self.stream.name).await?.consumer_info(&self.consumer).await {
            Ok(found) => self
                .judge(&found.config)
                .map(|()| format!("the consumer {} is fit for use", self.consumer)),
            Err(error) if error.kind() == ConsumerInfoErrorKind::NotFound => {
                Ok(format!("the consumer {} will be created", self.consumer))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// A consumer that exists keeps its own settings, whatever is asked for.
    fn judge(&self, found: &consumer::Config) -> anyhow::Result<()> {
        let filters = found.filter_subjects.iter().chain([&found.filter_subject]);
        let filters: Vec<_> =
            filters.filter(|filter| !filter.is_empty()).map(String::as_str).collect();
        let subject = &self.stream.subject;
        let fault =
            if !filters.is_empty() && !filters.iter().any(|filter| nats::covers(filter, subject)) {
                format!("takes {}, and not {subject}", filters.join(", "))
            } else if found.ack_policy != AckPolicy::Explicit {
                "does not wait for each message's acknowledgement".into()
            } else if found.max_deliver > 0 {
                format!("gives a message up after {} deliveries", found.max_deliver)
            } else {
                return Ok(());
            };
        bail!(
            "the consumer {0} exists and {fault}; set `consumer` to a new name, or run \
             `nats consumer edit {1} {0}`",
            self.consumer,
            self.stream.name
        )
    }

    /// Returns `Ok` only at shutdown.
    async fn pull(
        &self,
        intake: &Rc<Intake>,
        type_index: usize,
        in_hand: &Rc<InHand>,
        up: &IntGauge,
    ) -> anyhow::Result<()> {
        let (consumer, context) = timeout(2 * TIMEOUT, self.subscribe()).await??;
        let (client, address) = (context.client(), context.client().new_inbox());
        let mut inbox = client.subscribe(address.clone()).await?;
        let ack_wait = self.ack_wait.min(consumer.cached_info().config.ack_wait);
        // The mean readings a message, by which room is turned into a number of messages.
        let mut typical = intake
            .routes()
            .lane(Some(type_index))
            .map_or(1, |lane| lane.of.batch.max_readings as usize);
        while !intake.shared.is_closing() {
            let path = Arc::clone(
                &intake.routes().lane(Some(type_index)).context("the type is gone")?.path,
            );
            let stages = path.stages();
            // A sink that may skip holds nothing back, unless all may.
            let skips = |branch: &Branch| branch.config().when_full == WhenFull::Skip;
            let firm = || {
                stages
                    .branches
                    .iter()
                    .filter(|branch| !skips(branch) || stages.branches.iter().all(skips))
            };
            // Two batches a thread keep the pool busy, and leave the rest to other daemons.
            let most = firm()
                .map(|branch| {
                    2 * branch.completion().threads() * branch.config().batch.max_readings as usize
                })
                .min();
            let room = most.unwrap_or(0).saturating_sub(in_hand.readings.get());
            if room == 0
                || firm().any(|branch| branch.failure().is_some())
                || path.admission.lack_of_room().is_some()
            {
                let _ = timeout(Duration::from_millis(100), in_hand.fell.notified()).await;
                continue;
            }
            let mut owed = (room / typical).clamp(1, MOST_MESSAGES);
            let request = pull::BatchConfig {
                batch: owed,
                max_bytes: client.server_info().max_payload + 4096,
                expires: Some(Duration::from_secs(1)),
                ..Default::default()
            };
            timeout(TIMEOUT, consumer.request_batch(request, address.clone().into())).await??;
            // A cluster sends messages only once it has replicated their delivery, so the status
            // that ends a pull can overtake them. The client's own batches would stop there.
            while owed > 0 {
                let next = timeout(TIMEOUT, inbox.next()).await.ok().flatten();
                let message = next.context("a pull got no answer")?;
                if message.status.is_some() {
                    owed = owed.saturating_sub(unfilled(&message)?);
                    continue;
                }
                owed -= 1;
                let message = jetstream::Message { message, context: context.clone() };
                let found = nats::identity(message.headers.as_ref()).map_err(anyhow::Error::msg)?;
                // Another program's message is a payload in the type's format.
                let (via, readings) = found
                    .map_or((Via::Type, 1), |(identity, count)| (Via::Readings(identity), count));
                typical = (typical + readings).div_ceil(2).max(1);
                intake.tick();
                let ticket = intake.submit(
                    Some(type_index),
                    Patience::Stream,
                    intake.message(via, &stages.config().name, &message.payload, &Arc::default()),
                );
                in_hand.readings.set(in_hand.readings.get() + readings);
                let (in_hand, delivered, ack_wait) =
                    (Rc::clone(in_hand), firm().map(Branch::delivered).collect(), ack_wait);
                tokio::task::spawn_local(async move {
                    acknowledge(message.split().1, ticket, delivered, ack_wait).await;
                    in_hand.readings.set(in_hand.readings.get() - readings);
                    in_hand.fell.notify_one();
                });
            }
            up.set(1);
        }
        Ok(())
    }
}

/// How many messages of a pull will not come, by the status that ends it.
fn unfilled(status: &async_nats::Message) -> anyhow::Result<usize> {
    let header = status.headers.as_ref().and_then(|headers| headers.get("Nats-Pending-Messages"));
    let cause = status.description.as_deref().unwrap_or("no server answered it");
    header
        .and_then(|count| count.as_str().parse().ok())
        .with_context(|| format!("a pull ended: {cause}"))
}

async fn acknowledge(
    acker: jetstream::message::Acker,
    mut ticket: Ticket,
    sinks: Vec<tokio::sync::watch::Receiver<crate::store::journal::Position>>,
    ack_wait: Duration,
) {
    if let Verdict::Refused(_) = ticket.settled().await {
        return drop(acker.ack_with(AckKind::Nak(Some(TIMEOUT))).await);
    }
    let end = ticket.end();
    drop(ticket);
    for mut delivered in sinks {
        while timeout(ack_wait / 3, delivered.wait_for(|delivered| Some(*delivered) >= end))
            .await
            .is_err()
        {
            let _ = acker.ack_with(AckKind::Progress).await;
        }
        if Some(*delivered.borrow()) < end {
            return;
        }
    }
    // If this is lost, the message comes again and the sink drops it by its identity.
    let _ = acker.ack().await;
}
