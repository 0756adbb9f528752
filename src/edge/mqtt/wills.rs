//! Publishes wills, and ends the sessions that have expired.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::forward::is_for_broker;
use super::seats::Seat;
use crate::broker::{Loss, Will};
use crate::edge::intake::{Intake, Patience, Verdict};
use crate::reading::text::excerpt;
use crate::reading::{Sender, Via};

const TEND_EVERY: Duration = Duration::from_millis(500);

pub(in crate::edge) async fn tend(intake: Rc<Intake>) {
    let hub = &intake.shared.hub;
    while !intake.shared.is_closing() {
        let due: Vec<_> = hub.with(|broker| broker.due(hub.clock.now()).take(4096).collect());
        // Whoever has the seat sees to its will.
        for key in due {
            let intake = Rc::clone(&intake);
            tokio::task::spawn_local(async move {
                if let Some(seat) = intake.shared.hub.seats.take_if_free(&key) {
                    settle(&intake, &seat, false).await;
                }
            });
        }
        hub.report();
        tokio::time::sleep(TEND_EVERY).await;
    }
}

/// Publishes the will that an absent client left, if it is due.
pub(super) async fn settle(intake: &Rc<Intake>, seat: &Seat<'_>, clean_start: bool) {
    let hub = &intake.shared.hub;
    let key = &seat.key;
    let now = hub.clock.now();
    if let Some(will) = hub.with(|broker| broker.due_will(key, clean_start, now)) {
        let sender = Arc::new(Sender::new(None, &key.id, key.principal.label()));
        // One that the journal refused is tried again.
        if !publish(intake, seat, &will, &sender).await {
            return;
        }
    }
    hub.with(|broker| broker.expire(key, now));
}

/// Returns false if it could not be stored. It is judged by the credentials as they are now.
pub(super) async fn publish(
    intake: &Rc<Intake>,
    Seat { key, .. }: &Seat<'_>,
    will: &Will,
    sender: &Arc<Sender>,
) -> bool {
    let (hub, keyring, routes, topic) =
        (&intake.shared.hub, intake.shared.keys.current(), intake.routes(), &will.topic);
    let (type_index, _linger) = (routes.for_topic(topic), intake.shared.linger());
    let grant = keyring.grant_of(&key.principal).filter(|_| !keyring.is_revoked(&will.serials));
    if !grant.is_some_and(|grant| {
        grant.allows_topic(&grant.writable(key), topic, routes.name(type_index))
    }) {
        tracing::warn!(%sender, topic = excerpt(topic), "dropped a will that its credentials do not allow");
        hub.with(|broker| broker.counts.lose(Loss::Forbidden));
        return true;
    }
    if type_index.is_some() || !is_for_broker(hub, topic, will.retain) {
        intake.tick();
        let mut ticket = intake.submit(
            type_index,
            Patience::Stream,
            intake.message(Via::Topic, topic, &will.payload, sender),
        );
        if let Verdict::Refused(refusal) = ticket.settled().await {
            tracing::warn!(%sender, cause = refusal.to_string(), "a will could not be stored");
            return false;
        }
    }
    if hub.is_broker {
        hub.with(|broker| broker.publish(None, will.publication(), hub.clock.now()));
    }
    true
}
