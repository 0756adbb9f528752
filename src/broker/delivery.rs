//! Hands a session's queue to its connection, and follows the acknowledgements.

use std::sync::Arc;

use super::{Broker, Change, Entry, Loss, Message, SessionId};
use crate::net::mqtt::packet::Progress;
use crate::reading::Nanos;

#[derive(Debug)]
pub struct Outgoing {
    pub entry: Entry,
    pub message: Arc<Message>,
    pub resent: bool,
}

impl Broker {
    /// What to send next, with at most `window` in flight. What does not `fit` the client is dropped.
    #[inline]
    pub fn next(
        &mut self,
        id: SessionId,
        window: usize,
        now: Nanos,
        fits: impl Fn(&Entry, &Message) -> bool,
    ) -> Option<Outgoing> {
        loop {
            let session = self.sessions.get_mut(&id)?;
            let (lasts, queue) = (session.lasts(), &mut session.queue);
            let (entry, message) = queue.in_flight.get(queue.sent).or(queue.waiting.front())?;
            let resent = entry.packet_id != 0;
            let loss = match () {
                () if entry.is_released => None,
                // Its rules may have changed since the message was queued.
                () if !session.readable.allow(message.topic()) => Some(Loss::Forbidden),
                () if !resent && message.has_expired(now) => Some(Loss::Expired),
                () => (!fits(entry, message)).then_some(Loss::TooLarge),
            };
            if let Some(loss) = loss {
                let packet_id = entry.packet_id;
                self.skip(id, packet_id, loss);
                continue;
            } else if entry.qos == 0 {
                self.counts.delivered += 1;
                let (entry, message) = queue.remove(0, &mut self.totals)?;
                return Some(Outgoing { entry, message, resent });
            } else if queue.sent >= window {
                return None;
            } else if !resent {
                let packet_id = queue.next_packet_id()?;
                queue.launch(packet_id);
                self.counts.delivered += 1;
                if lasts {
                    self.unsaved.push(Change::Sent(id, packet_id));
                }
            }
            let (entry, message) = queue.in_flight[queue.sent].clone();
            queue.sent += 1;
            return Some(Outgoing { entry, message, resent });
        }
    }

    /// Returns whether such a message was in flight, and the answer was the one that it awaited.
    #[inline]
    pub fn acknowledge(&mut self, id: SessionId, packet_id: u16, progress: Progress) -> bool {
        let Some(session) = self.sessions.get(&id) else { return false };
        let Some((entry, _)) = session.queue.find(packet_id).map(|at| &session.queue.in_flight[at])
        else {
            return false;
        };
        let change = match (progress, entry.qos, entry.is_released) {
            (Progress::Received, 2, _) => Change::Released(id, packet_id),
            (Progress::Acknowledged, 1, _)
            | (Progress::Declined, 2, false)
            | (Progress::Completed, 2, true) => Change::Done(id, packet_id),
            _ => return false,
        };
        if session.queue.waiting.len() + session.queue.in_flight.len() > session.queue.sent {
            session.bell.iter().for_each(|bell| bell.ring());
        }
        self.commit(id, change);
        true
    }

    /// Drops one in flight, or with 0 the first that waits.
    pub(super) fn skip(&mut self, id: SessionId, packet_id: u16, loss: Loss) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let dropped = session.queue.remove(packet_id, &mut self.totals);
        if session.lasts() && dropped.is_some_and(|(entry, _)| entry.qos > 0) {
            self.unsaved.push(Change::Done(id, packet_id));
        }
        self.counts.lose(loss);
    }
}
