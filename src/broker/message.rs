//! A message on its way to subscribers.

use std::sync::atomic::AtomicU32;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::SECOND;
use crate::reading::Nanos;

/// Borrowed, so that a message that no one takes costs no allocation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Publication<'a> {
    pub topic: &'a [u8],
    /// MQTT 5's, as they are passed on.
    pub properties: &'a [u8],
    pub payload: &'a [u8],
    pub qos: u8,
    pub retain: bool,
    /// In seconds.
    pub expiry: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Message {
    /// The topic, the properties and the payload.
    bytes: Bytes,
    ends: [u32; 2],
    pub(super) qos: u8,
    expires: Option<Nanos>,
    /// How many queues have it. It is only changed under the broker's own borrow.
    #[serde(skip)]
    pub(super) holders: AtomicU32,
}

impl Message {
    pub(super) fn new(of: Publication<'_>, now: Nanos) -> Self {
        Self {
            bytes: [of.topic, of.properties, of.payload].concat().into(),
            ends: [of.topic.len(), of.topic.len() + of.properties.len()].map(|end| end as u32),
            qos: of.qos,
            expires: of.expiry.map(|seconds| now.saturating_add(Nanos::from(seconds) * SECOND)),
            holders: AtomicU32::new(0),
        }
    }

    #[inline]
    pub fn topic(&self) -> &[u8] {
        &self.bytes[..self.ends[0] as usize]
    }

    #[inline]
    pub fn properties(&self) -> &[u8] {
        &self.bytes[self.ends[0] as usize..self.ends[1] as usize]
    }

    #[inline]
    pub fn payload(&self) -> &[u8] {
        &self.bytes[self.ends[1] as usize..]
    }

    /// The seconds that it has left, rounded up.
    #[inline]
    pub fn expiry(&self, now: Nanos) -> Option<u32> {
        self.expires.map(|at| {
            (at.saturating_sub(now).max(1) as u64).div_ceil(SECOND as u64).min(u32::MAX.into())
                as u32
        })
    }

    #[inline]
    pub(super) fn has_expired(&self, now: Nanos) -> bool {
        self.expires.is_some_and(|at| at < now)
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        Self::size_with(self.bytes.len())
    }

    /// The memory that one takes, with the allocator's share.
    #[inline]
    pub(super) fn size_with(bytes: usize) -> usize {
        bytes + size_of::<Self>() + 48
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Will {
    pub topic: String,
    pub properties: Vec<u8>,
    pub payload: Vec<u8>,
    pub qos: u8,
    pub retain: bool,
    /// In seconds, as is the next.
    pub expiry: Option<u32>,
    pub delay: u32,
    /// The certificates that its client showed, any of which may be revoked while it waits.
    pub serials: Vec<u64>,
}

impl Will {
    pub fn publication(&self) -> Publication<'_> {
        let Self { topic, properties, payload, qos, retain, expiry, .. } = self;
        Publication {
            topic: topic.as_bytes(),
            properties,
            payload,
            qos: *qos,
            retain: *retain,
            expiry: *expiry,
        }
    }

    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.topic.len() + self.properties.len() + self.payload.len()
    }
}
