//! Runs an async client from a completion thread, with a deadline on each step.

use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

use super::SinkError;

pub(super) struct Blocking {
    driver: Driver,
    timeout: Duration,
}

enum Driver {
    /// The client's tasks run only during a step.
    Caller(Runtime),
    /// A thread runs them all the time, and ends when `_stop` is dropped.
    Thread { handle: Handle, _stop: oneshot::Sender<()> },
}

fn runtime() -> Result<Runtime, SinkError> {
    Builder::new_current_thread().enable_all().build().map_err(SinkError::retry)
}

impl Blocking {
    pub fn new(timeout: Duration) -> Result<Self, SinkError> {
        Ok(Self { driver: Driver::Caller(runtime()?), timeout })
    }

    /// For a client that must answer its server between steps.
    pub fn with_thread(name: String, timeout: Duration) -> Result<Self, SinkError> {
        let (runtime, (_stop, stopped)) = (runtime()?, oneshot::channel());
        let handle = runtime.handle().clone();
        let thread = std::thread::Builder::new().name(name);
        thread.spawn(move || runtime.block_on(stopped)).map_err(SinkError::retry)?;
        Ok(Self { driver: Driver::Thread { handle, _stop }, timeout })
    }

    pub fn run<T>(&self, work: impl Future<Output = Result<T, SinkError>>) -> Result<T, SinkError> {
        let work = async { tokio::time::timeout(self.timeout, work).await };
        let outcome = match &self.driver {
            Driver::Caller(runtime) => runtime.block_on(work),
            Driver::Thread { handle, .. } => handle.block_on(work),
        };
        outcome.unwrap_or_else(|_| {
            Err(SinkError::retry(format!("no answer within {:?}", self.timeout)))
        })
    }
}
