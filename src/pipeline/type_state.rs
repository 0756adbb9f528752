//! What the threads before a type's journal share.

use std::sync::Arc;

use super::letters::Letters;
use super::{Common, TypeSetup};
use crate::config::Type;
use crate::metrics::TypeMetrics;
use crate::pool::Stopwatch;
use crate::store::clock::Clock;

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
    pub clock: Arc<Clock>,
}

impl TypeState {
    pub fn new(setup: &TypeSetup, common: &Common) -> Self {
        let batches = setup.sinks.iter().map(|sink| sink.config().batch);
        let sizes = batches.filter(|batch| !batch.is_off()).map(|batch| batch.max_readings);
        Self {
            most_record_readings: sizes.min().unwrap_or(u32::MAX),
            metrics: common.metrics.for_type(&setup.config.name),
            config: setup.config.clone(),
            letters: common.letters.clone(),
            clock: Arc::clone(&common.clock),
            commits: Stopwatch::new(ONE_WRITE),
        }
    }
}
