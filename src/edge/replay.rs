//! Sends the dead letters that `tandemd dead-letters replay` has marked through the pipeline.

use std::rc::Rc;
use std::time::Duration;

use super::intake::{Intake, Patience, Verdict};
use crate::pipeline::Message;
use crate::reading::Via;
use crate::store::dead_letters::{DeadLetters, Selection};

/// It has a thread to itself, since it waits for SQLite.
pub(super) async fn run(intake: &Rc<Intake>, letters: &DeadLetters) {
    while !intake.shared.is_closing() {
        match replay_some(intake, letters).await {
            Ok(0) => {}
            Ok(count) => {
                tracing::info!(count, "replayed dead letters");
                continue;
            }
            Err(error) => {
                tracing::warn!(cause = format!("{error:#}"), "cannot replay the dead letters")
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn replay_some(intake: &Rc<Intake>, letters: &DeadLetters) -> anyhow::Result<usize> {
    let types = &intake.shared.config.types;
    let (mut tickets, mut unmatched) = (Vec::new(), Vec::new());
    for letter in letters.next_replays()? {
        let type_index = match letter.envelope.via {
            Via::Topic => types.for_topic(&letter.address),
            Via::Database => types.for_database(&letter.address),
            Via::Type | Via::Readings(_) => types.position(&letter.address),
        };
        if type_index.is_none() {
            unmatched.push(letter.id);
            continue;
        }
        let sender = letter.sender.clone().into();
        let message = Message {
            envelope: letter.envelope,
            address: &letter.address,
            payload: &letter.payload,
            sender: Some(&sender),
        };
        tickets.push((letter.id, intake.submit(type_index, Patience::Stream, message)));
    }
    // A letter goes only once it is on disk again, in the journal or as a new letter.
    let mut ids = Vec::new();
    for (id, ticket) in &mut tickets {
        if !matches!(ticket.settled().await, Verdict::Refused(_)) {
            ids.push(*id);
        }
    }
    if !unmatched.is_empty() {
        letters.cancel_replay(&Selection { type_name: None, ids: unmatched })?;
    }
    if ids.is_empty() { Ok(0) } else { letters.purge(&Selection { type_name: None, ids }) }
}
