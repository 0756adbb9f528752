//! What the edge hands to stage 1, and what it hears back.

use std::ops::Range;
use std::sync::Arc;

use tokio::sync::oneshot;

use crate::reading::{Envelope, Identity, Sender};
use crate::store::dead_letters::Letter;
use crate::store::journal::Position;

/// Messages of one type, end to end in one buffer.
#[derive(Debug, Default)]
pub struct Messages {
    addresses: String,
    payloads: Vec<u8>,
    entries: Vec<Entry>,
    senders: Vec<Arc<Sender>>,
    /// The few messages whose readings must get an identity that was chosen beforehand, by index.
    identities: Vec<(usize, Identity)>,
}

#[derive(Debug)]
struct Entry {
    envelope: Envelope,
    address: Range<u32>,
    payload: Range<u32>,
    /// Past the end if it has none.
    sender: u32,
}

impl Messages {
    /// Sized like `earlier`, so that steady traffic grows no buffer.
    pub fn like(earlier: Capacity) -> Self {
        Self {
            addresses: String::with_capacity(earlier.addresses),
            payloads: Vec::with_capacity(earlier.payloads),
            entries: Vec::with_capacity(earlier.entries),
            senders: Vec::with_capacity(earlier.senders),
            identities: Vec::new(),
        }
    }

    pub fn capacity(&self) -> Capacity {
        Capacity {
            addresses: self.addresses.len(),
            payloads: self.payloads.len().min(1 << 20),
            entries: self.entries.len(),
            senders: self.senders.len(),
        }
    }

    #[inline]
    pub fn push(&mut self, message: Message<'_>) {
        let address = match self.entries.last() {
            Some(last) if self.addresses[last.address.start as usize..] == *message.address => {
                last.address.clone()
            }
            _ => {
                let start = self.addresses.len() as u32;
                self.addresses.push_str(message.address);
                start..self.addresses.len() as u32
            }
        };
        let sender = message.sender.map_or(u32::MAX, |sender| {
            if self.senders.last().is_none_or(|last| !Arc::ptr_eq(last, sender)) {
                self.senders.push(Arc::clone(sender));
            }
            self.senders.len() as u32 - 1
        });
        let start = self.payloads.len() as u32;
        self.payloads.extend_from_slice(message.payload);
        self.entries.push(Entry {
            envelope: message.envelope,
            address,
            sender,
            payload: start..self.payloads.len() as u32,
        });
    }

    pub fn identify_last(&mut self, identity: Identity) {
        self.identities.push((self.entries.len() - 1, identity));
    }

    #[inline]
    pub(super) fn identity(&self, index: usize) -> Option<Identity> {
        self.identities
            .binary_search_by_key(&index, |(own, _)| *own)
            .ok()
            .map(|at| self.identities[at].1)
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// The memory that they take.
    pub fn bytes(&self) -> usize {
        self.addresses.len() + self.payloads.len() + self.entries.len() * size_of::<Entry>()
    }

    pub fn last(&self) -> Option<Message<'_>> {
        self.iter().next_back()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Message<'_>> {
        let span = |range: &Range<u32>| range.start as usize..range.end as usize;
        self.entries.iter().map(move |entry| Message {
            envelope: entry.envelope,
            address: &self.addresses[span(&entry.address)],
            sender: self.senders.get(entry.sender as usize),
            payload: &self.payloads[span(&entry.payload)],
        })
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Capacity {
    addresses: usize,
    payloads: usize,
    entries: usize,
    senders: usize,
}

#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub envelope: Envelope,
    /// The topic, database or type that the sender named.
    pub address: &'a str,
    pub payload: &'a [u8],
    pub sender: Option<&'a Arc<Sender>>,
}

impl Message<'_> {
    pub(super) fn letter(&self, type_name: &str, reason: String, payload: Vec<u8>) -> Letter {
        let (type_name, address) = (type_name.into(), self.address.into());
        let sender = self.sender.map(|sender| Sender::clone(sender)).unwrap_or_default();
        Letter { id: 0, type_name, envelope: self.envelope, address, sender, reason, payload }
    }
}

/// One job of stage 1. If it is dropped, its sender hears of a failure.
#[derive(Debug)]
pub struct Job {
    pub messages: Messages,
    pub reply: oneshot::Sender<JobResult>,
}

pub type JobResult = Result<Stored, Refusal>;

/// The job's readings are on disk.
#[derive(Debug, Default)]
pub struct Stored {
    /// Where its readings end.
    pub end: Position,
    /// In the order of the messages.
    pub rejected: Vec<Rejected>,
    /// Set while the rejected messages are on their way to the dead letters. It answers once they
    /// are on disk. If it is dropped instead, they must be sent again.
    pub kept: Option<oneshot::Receiver<()>>,
}

/// A message of which some or all became a dead letter.
#[derive(Debug, Clone)]
pub struct Rejected {
    pub index: usize,
    pub fault: Fault,
    pub cause: String,
    /// Its readings that were good.
    pub readings: u32,
    /// Its lines or objects that were not.
    pub parts: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Malformed,
    TooLarge,
    Unmatched,
}

/// Nothing was acknowledged, and the sender should try again.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the daemon is overloaded")]
    Busy,
    #[error("{0}")]
    NoRoom(Arc<str>),
    #[error("the data could not be written to disk")]
    Failed,
    #[error("the daemon is shutting down")]
    Closing,
}
