//! Stage 2: releases acknowledgements, and passes readings on to be batched. It never blocks.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::dispatcher::Dispatcher;
use super::{JobResult, Stored};

/// Says that some appends are durable.
pub(super) struct Event {
    /// One for each sink.
    dispatchers: Arc<[Arc<Dispatcher>]>,
    /// How many records they made, and the readings in those.
    pub records: usize,
    pub readings: u32,
    pub replies: Vec<(oneshot::Sender<JobResult>, Stored)>,
}

impl Event {
    pub fn new(dispatchers: &Arc<[Arc<Dispatcher>]>) -> Self {
        Self { dispatchers: Arc::clone(dispatchers), records: 0, readings: 0, replies: Vec::new() }
    }

    pub fn dispatch(self) {
        for (reply, stored) in self.replies {
            // A sender that has left is not told; its readings are delivered all the same.
            let _ = reply.send(Ok(stored));
        }
        self.dispatchers.iter().for_each(|dispatcher| dispatcher.gather(self.records));
    }
}
