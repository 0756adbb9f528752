//! Decodes the small gzip bodies that inflate to many megabytes, one at a time.
//!
//! The edge's budget knows only their compressed size. In the handler pools they would take that
//! memory once for each thread, and keep ordinary messages waiting.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, unbounded};
use tokio::sync::oneshot;

use super::handler::Handler;
use super::{Job, Refusal};
use crate::decode::{self, Decoder, NotInflated};

/// A collector's largest usual batch is well under this.
const MOST_ORDINARY_BYTES: usize = 4 << 20;
/// Of one type. The edge's budget bounds their bytes, and this the wait.
const MOST_WAITING: usize = 64;

type Work = (Handler, Job);

#[derive(Clone)]
pub(super) struct Bulk(Sender<Work>);

impl Bulk {
    pub fn start() -> std::io::Result<Self> {
        let (sender, inbox) = unbounded();
        super::threads::vital("inflate".into(), move || run(&inbox)).map(|_| Self(sender))
    }

    /// Has `handler` decode the job here, or a copy of it on the thread. Returns the readings so far.
    pub fn handle(&self, handler: &Handler, decoder: &mut Decoder, job: Job) -> u32 {
        let most = MOST_ORDINARY_BYTES.min(handler.decoding.options.limits.inflated_bytes);
        // A gzip body ends its job.
        let last = job.messages.last().filter(|last| last.envelope.framing.gzip);
        match last.map(|last| decode::inflate(last.payload, most)) {
            Some(Err(NotInflated::TooLarge)) if most == MOST_ORDINARY_BYTES => {
                let _ = self.0.send((handler.clone(), job));
                1
            }
            inflated => handler.handle(decoder, job, inflated.and_then(Result::ok)),
        }
    }
}

/// The types take turns.
fn run(inbox: &Receiver<Work>) {
    let mut turns = VecDeque::<VecDeque<Work>>::new();
    loop {
        let first = turns.is_empty().then(|| inbox.recv());
        let Ok(first) = first.transpose() else { return };
        for work in first.into_iter().chain(inbox.try_iter()) {
            match turns.iter_mut().find(|turn| Arc::ptr_eq(&turn[0].0.state, &work.0.state)) {
                Some(turn) if turn.len() < MOST_WAITING => turn.push_back(work),
                Some(_) => drop(work.1.reply.send(Err(Refusal::Busy))),
                None => turns.push_back([work].into()),
            }
        }
        if let Some(mut turn) = turns.pop_front() {
            turn.pop_front().into_iter().for_each(finish);
            turns.extend((!turn.is_empty()).then_some(turn));
        }
    }
}

/// Returns only when the journal has the readings, so that their memory is free again.
fn finish((handler, Job { messages, reply }): Work) {
    let (own, outcome) = oneshot::channel();
    handler.handle(&mut handler.decoding.decoder(), Job { messages, reply: own }, None);
    let _ = reply.send(outcome.blocking_recv().unwrap_or(Err(Refusal::Failed)));
}
