//! Keeps the messages that match no type.

use super::letters::Letters;
use super::{Fault, Job, Refusal, Rejected, Stored};
use crate::reading::text::excerpt;

pub(super) fn keep(
    Job { messages, reply }: Job,
    letters: &Letters,
    count: &prometheus::IntCounter,
) {
    let (mut kept, mut rejected) = (Vec::new(), Vec::new());
    for (index, message) in messages.iter().enumerate() {
        let cause = format!(
            "no type takes the {} {}",
            message.envelope.via.name(),
            excerpt(message.address)
        );
        tracing::warn!(cause, "kept a message as a dead letter");
        kept.push(message.letter("", cause.clone(), message.payload.into()));
        rejected.push(Rejected { index, fault: Fault::Unmatched, cause, readings: 0, parts: 1 });
    }
    let outcome = letters.keep(kept.iter().collect()).map_err(|_| Refusal::Failed).map(|()| {
        count.inc_by(kept.len() as u64);
        Stored { rejected, ..Stored::default() }
    });
    let _ = reply.send(outcome);
}
