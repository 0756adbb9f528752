//! The last retained message of each topic.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::Message;
use crate::net::mqtt::filter::overlap;
use crate::reading::Nanos;

#[derive(Default)]
pub(super) struct Retained {
    messages: BTreeMap<Box<[u8]>, Arc<Message>>,
    bytes: usize,
    next_sweep: Nanos,
}

fn size(message: &Message) -> usize {
    message.size() + message.topic().len() + 64
}

impl Retained {
    /// How many there are, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.messages.len(), self.bytes)
    }

    pub fn insert(&mut self, message: Arc<Message>) {
        self.bytes += size(&message);
        self.bytes -=
            self.messages.insert(message.topic().into(), message).map_or(0, |old| size(&old));
    }

    pub fn remove(&mut self, topic: &[u8]) -> bool {
        self.messages.remove(topic).inspect(|old| self.bytes -= size(old)).is_some()
    }

    pub fn has_room(&mut self, message: &Message, most: usize, now: Nanos) -> bool {
        let fits = |this: &Self| {
            this.bytes + size(message)
                <= most + this.messages.get(message.topic()).map_or(0, |old| size(old))
        };
        if !fits(self) && now >= self.next_sweep {
            self.next_sweep = now + 10 * super::SECOND;
            let expired = self.messages.extract_if(.., |_, old| old.has_expired(now));
            self.bytes -= expired.map(|(_, old)| size(&old)).sum::<usize>();
        }
        fits(self)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Message>> {
        self.messages.values()
    }

    pub fn matching<'a>(&'a self, filter: &'a str) -> impl Iterator<Item = &'a Arc<Message>> {
        // Without its slash, since `a/#` matches `a`.
        let start =
            filter.find(['+', '#']).map_or(filter, |at| &filter[..at.saturating_sub(1)]).as_bytes();
        let from = self.messages.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        from.take_while(move |(topic, _)| topic.starts_with(start))
            .filter(|(topic, _)| overlap(filter.as_bytes(), topic))
            .map(|(_, message)| message)
    }
}
