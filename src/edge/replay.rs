//! Sends the dead letters that `tandemd dead-letters replay` has marked through the pipeline.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use super::intake::{Intake, Patience, Verdict};
use super::routes::Routes;
use crate::pipeline::Message;
use crate::reading::{Block, Via};
use crate::sink::{Run, SinkError, Writer};
use crate::store::dead_letters::{DeadLetters, Letter, Selection};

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

/// Gives refused readings straight to their own sink, since the journal would give them to all.
/// `None` if the journal is to take them after all.
fn write_back(
    letter: &Letter,
    routes: &Routes,
    writers: &mut HashMap<String, Result<Box<dyn Writer>, SinkError>>,
) -> Option<bool> {
    let (Via::Readings(identity), block) = (letter.envelope.via, Block::validate(&letter.payload)?)
    else {
        return None;
    };
    let stages = routes.lane(routes.named(&letter.type_name))?.path.stages();
    let is_only = letter.address == letter.type_name;
    let own =
        stages.branches.iter().find(|branch| is_only || branch.config().label() == letter.address);
    let Some(branch) = own else { return Some(false) };
    let writer = writers.entry(letter.address.clone()).or_insert_with(|| branch.sink().connect());
    match writer
        .as_mut()
        .map(|writer| writer.write(&[Run { identity, count: block.count, bytes: &block.bytes }]))
    {
        Ok(Ok(())) => {
            branch.metrics().delivered.inc_by(block.count.into());
            return Some(true);
        }
        Ok(Err(SinkError::Refused { .. } | SinkError::Never { .. })) => return Some(false),
        Ok(Err(fault)) => *writer = Err(fault),
        Err(_) => {}
    }
    (stages.branches.len() > 1).then_some(false)
}

async fn replay_some(intake: &Rc<Intake>, letters: &DeadLetters) -> anyhow::Result<usize> {
    let (routes, due) = (intake.routes(), letters.next_replays()?);
    if due.is_empty() {
        return Ok(0);
    }
    // A sink's client has an event loop of its own, which cannot run inside this one.
    let (copy, both) = (Routes::clone(&routes), due.clone());
    let written = tokio::task::spawn_blocking(move || {
        let mut writers = HashMap::new();
        both.iter().map(|letter| write_back(letter, &copy, &mut writers)).collect::<Vec<_>>()
    });
    let (mut tickets, mut unmatched, mut ids) = (Vec::new(), Vec::new(), Vec::new());
    for (letter, written) in due.into_iter().zip(written.await?) {
        if let Some(is_taken) = written {
            if is_taken { &mut ids } else { &mut unmatched }.push(letter.id);
            continue;
        }
        let type_index = match letter.envelope.via {
            Via::Topic => routes.for_topic(&letter.address),
            Via::Database => routes.for_database(&letter.address),
            Via::Type => routes.named(&letter.address),
            Via::Readings(_) => routes.named(&letter.type_name),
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
