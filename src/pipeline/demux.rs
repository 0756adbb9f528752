//! Stage 2: releases acknowledgements, and passes readings on to be batched. It never blocks.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::feed::Feed;
use super::{Outcome, Stored};

/// Says that some appends are durable.
pub(super) struct Event {
    feed: Arc<Feed>,
    /// How many records they made.
    pub records: usize,
    pub replies: Vec<(oneshot::Sender<Outcome>, Stored)>,
}

impl Event {
    pub fn new(feed: &Arc<Feed>) -> Self {
        Self { feed: Arc::clone(feed), records: 0, replies: Vec::new() }
    }

    pub fn dispatch(self) {
        for (reply, stored) in self.replies {
            // A sender that has left is not told; its readings are delivered all the same.
            let _ = reply.send(Ok(stored));
        }
        self.feed.gather(self.records);
    }
}
