//! Runs an async client from a completion thread, with a deadline on each step.

use std::thread::JoinHandle;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{oneshot, watch};

use super::SinkError;

/// Ends the steps of every [`Blocking`] that was given a clone of it.
#[derive(Clone, Default)]
pub(super) struct Interruption(watch::Sender<bool>);

impl Interruption {
    pub fn raise(&self) {
        self.0.send_replace(true);
    }

    pub fn is_raised(&self) -> bool {
        *self.0.borrow()
    }

    async fn raised(&self) {
        let _ = self.0.subscribe().wait_for(|is_raised| *is_raised).await;
    }
}

pub(super) struct Blocking {
    /// It is taken only when this is dropped.
    driver: Option<Driver>,
    timeout: Duration,
    interruption: Interruption,
}

enum Driver {
    /// The client's tasks run only during a step.
    Caller(Runtime),
    /// A thread runs them all the time, and ends when `stop` is dropped.
    Thread { handle: Handle, stop: oneshot::Sender<()>, thread: JoinHandle<()> },
}

fn runtime() -> Result<Runtime, SinkError> {
    Builder::new_current_thread().enable_all().build().map_err(SinkError::retry)
}

impl Blocking {
    pub fn new(timeout: Duration, interruption: Interruption) -> Result<Self, SinkError> {
        Ok(Self { driver: Some(Driver::Caller(runtime()?)), timeout, interruption })
    }

    /// For a client that must answer its server between steps.
    pub fn with_thread(
        name: String,
        timeout: Duration,
        interruption: Interruption,
    ) -> Result<Self, SinkError> {
        let runtime = runtime()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        let drive = move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        };
        let thread = std::thread::Builder::new().name(name).spawn(drive);
        let thread = thread.map_err(SinkError::retry)?;
        Ok(Self { driver: Some(Driver::Thread { handle, stop, thread }), timeout, interruption })
    }

    pub fn run<T>(&self, work: impl Future<Output = Result<T, SinkError>>) -> Result<T, SinkError> {
        let step = async {
            tokio::select! {
                biased;
                () = self.interruption.raised() => Err(SinkError::interrupted()),
                outcome = work => outcome,
                () = tokio::time::sleep(self.timeout) => {
                    Err(SinkError::retry(format!("no answer within {:?}", self.timeout)))
                }
            }
        };
        match &self.driver {
            Some(Driver::Caller(runtime)) => runtime.block_on(step),
            Some(Driver::Thread { handle, .. }) => handle.block_on(step),
            None => Err(SinkError::interrupted()),
        }
    }
}

impl Drop for Blocking {
    /// A runtime that is merely dropped would wait for a name lookup that hangs.
    fn drop(&mut self) {
        match self.driver.take() {
            Some(Driver::Caller(runtime)) => runtime.shutdown_background(),
            Some(Driver::Thread { stop, thread, .. }) => {
                drop(stop);
                let _ = thread.join();
            }
            None => {}
        }
    }
}
