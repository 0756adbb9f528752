//! What the threads before a type's journal share.

use super::letters::Letters;
use crate::config::Type;
use crate::metrics::{Metrics, TypeMetrics};
use crate::pool::Stopwatch;

/// About 64 KiB, which a disk writes and syncs as fast as one reading.
const ONE_WRITE: u32 = 1000;

pub(super) struct TypeState {
    pub config: Type,
    /// So that a record fits a batch of each sink.
    pub most_record_readings: u32,
    pub metrics: TypeMetrics,
    /// Times the journal's thread.
    pub commits: Stopwatch,
    pub letters: Letters,
}

impl TypeState {
    pub fn new(config: Type, metrics: &Metrics, letters: Letters) -> Self {
        let batches =
            config.branches().into_iter().map(|of| of.batch).filter(|batch| !batch.is_off());
        Self {
            most_record_readings: batches.map(|batch| batch.max_readings).min().unwrap_or(u32::MAX),
            metrics: metrics.for_type(&config.name),
            config,
            letters,
            commits: Stopwatch::new(ONE_WRITE),
        }
    }
}
