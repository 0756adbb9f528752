//! Runs an async client on a completion thread, with a deadline on each step.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use super::SinkError;

pub(super) struct Blocking {
    runtime: Runtime,
    timeout: Duration,
}

impl Blocking {
    pub fn new(timeout: Duration) -> Result<Self, SinkError> {
        let runtime =
            Builder::new_current_thread().enable_all().build().map_err(SinkError::retry)?;
        Ok(Self { runtime, timeout })
    }

    pub fn run<T>(&self, work: impl Future<Output = Result<T, SinkError>>) -> Result<T, SinkError> {
        let outcome =
            self.runtime.block_on(async { tokio::time::timeout(self.timeout, work).await });
        outcome.unwrap_or_else(|_| {
            Err(SinkError::retry(format!("no answer within {:?}", self.timeout)))
        })
    }
}
