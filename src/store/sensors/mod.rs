//! A type's series, each with when it was last heard, its rate and its last values.
//!
//! The journal's thread only copies readings into a buffer. A thread of its own does the rest.

mod file;
mod table;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

pub use table::{Query, Sensor, Table};

use super::clock::Clock;
use crate::reading::{Block, Nanos, time};

/// The buffer is taken this long after its first reading, or once it holds `ENOUGH_BYTES`.
const GATHER_FOR: Duration = Duration::from_millis(500);
const ENOUGH_BYTES: usize = 2 << 20;
const MOST_BYTES: usize = 8 << 20;

pub struct Sensors {
    path: PathBuf,
    most: usize,
    untracked: IntCounter,
    heard: Mutex<Heard>,
    filled: Condvar,
    state: Mutex<State>,
    clock: Arc<Clock>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Heard {
    readings: Vec<u8>,
    at: Nanos,
    is_closed: bool,
}

#[derive(Default)]
struct State {
    /// Loaded when it is first needed, and again after an error.
    table: Option<Table>,
    spare: Vec<u8>,
}

impl Sensors {
    pub fn start(
        type_name: &str,
        path: PathBuf,
        most: usize,
        untracked: IntCounter,
        clock: Arc<Clock>,
    ) -> io::Result<Arc<Self>> {
        let (heard, filled, state, thread) = Default::default();
        let sensors = Arc::new(Self { path, most, untracked, heard, filled, state, clock, thread });
        let own = Arc::clone(&sensors);
        let thread = std::thread::Builder::new().name(format!("sensors-{type_name}"));
        *sensors.thread.lock() = Some(thread.spawn(move || own.run())?);
        Ok(sensors)
    }

    pub fn hear<'a>(&self, blocks: impl Iterator<Item = &'a Block>) {
        let mut heard = self.heard.lock();
        let before = heard.readings.len();
        for block in blocks {
            if heard.readings.len() < MOST_BYTES {
                heard.readings.extend_from_slice(&block.bytes);
            } else {
                self.untracked.inc_by(block.count.into());
            }
        }
        heard.at = time::now();
        if before == 0 || heard.readings.len() >= ENOUGH_BYTES {
            self.filled.notify_one();
        }
    }

    /// Looks at the table, with all that has been heard.
    pub fn with<T>(&self, look: impl FnOnce(&Table) -> io::Result<T>) -> io::Result<T> {
        let State { table: kept, spare } = &mut *self.state.lock();
        spare.clear();
        let mut heard = self.heard.lock();
        std::mem::swap(&mut heard.readings, spare);
        let at = heard.at;
        drop(heard);
        let mut table =
            kept.take().map_or_else(|| Table::load(self.path.clone(), self.most), Ok)?;
        // By a wrong clock, every series could seem to have been silent for years.
        let is_clock_settled = self.clock.is_settled();
        if !spare.is_empty() {
            if is_clock_settled {
                table.forget_silent(at);
            }
            self.untracked.inc_by(table.update(spare, at)?);
        }
        if is_clock_settled {
            table.bring_back_to(time::now())?;
        }
        look(kept.insert(table))
    }

    /// Saves what has been heard, ends the thread, and frees the table's memory.
    pub fn close(&self) {
        self.heard.lock().is_closed = true;
        self.filled.notify_one();
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
        self.catch_up();
        *self.state.lock() = State::default();
        self.heard.lock().readings = Vec::new();
    }

    fn catch_up(&self) {
        if let Err(error) = self.with(|_| Ok(())) {
            tracing::warn!(file = %self.path.display(), cause = error.to_string(), "cannot keep the table of sensors");
        }
    }

    fn run(&self) {
        loop {
            self.catch_up();
            let mut heard = self.heard.lock();
            self.filled
                .wait_while(&mut heard, |heard| heard.readings.is_empty() && !heard.is_closed);
            self.filled.wait_while_for(
                &mut heard,
                |heard| heard.readings.len() < ENOUGH_BYTES && !heard.is_closed,
                GATHER_FOR,
            );
            if heard.is_closed {
                return;
            }
        }
    }
}
