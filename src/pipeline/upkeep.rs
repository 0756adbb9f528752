//! The thread that runs a sink's upkeep, such as retention.

use std::thread::JoinHandle;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

use crate::sink::Upkeep;

/// Dropping it ends the upkeep, and returns once the last step is over.
pub(super) struct UpkeepThread {
    /// Nothing is sent. The thread ends when this is dropped.
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl UpkeepThread {
    pub fn start(label: &str, mut upkeep: Box<dyn Upkeep>) -> std::io::Result<Self> {
        let (stop, stopped) = bounded(0);
        let run = move || {
            while stopped.recv_timeout(upkeep.step()) == Err(RecvTimeoutError::Timeout) {}
            upkeep.finish();
        };
        let thread = std::thread::Builder::new().name(format!("tend-{label}")).spawn(run)?;
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for UpkeepThread {
    fn drop(&mut self) {
        self.stop = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
