//! What InfluxDB does differently from other servers that take line protocol.
//!
//! It drops a field named `time` and still answers 204, and it refuses a tag of that name. Other
//! servers store both, so the key is renamed for InfluxDB alone.

use ureq::http::{HeaderMap, StatusCode};

use crate::reading::{Block, Draft, Reading};

const RESERVED: &[u8] = b"time";

pub(super) const RENAMED: &str = "InfluxDB cannot store a tag or field named time, so it is sent as \
                                  time_2; `drop_keys` leaves it out, and `time_key` makes it a \
                                  JSON reading's time";

/// Whether an answer came from InfluxDB, or `None` if it may be a proxy's whose server is away.
pub(super) fn is_the_server(status: StatusCode, headers: &HeaderMap) -> Option<bool> {
    // Servers that imitate InfluxDB copy its version header, but not this one.
    if headers.contains_key("x-influxdb-build") {
        return Some(true);
    }
    let has_read_the_batch =
        status.is_success() || matches!(status.as_u16(), 400 | 411 | 422 | 500);
    has_read_the_batch.then_some(false)
}

/// Whether an error blames some of the points. InfluxDB 2.0 gives such an error the status 500,
/// which is otherwise retried. A cluster's "partial write" has no count, and is worth a retry.
pub(super) fn has_dropped_points(answer: &str) -> bool {
    answer.contains("partial write") && answer.contains("dropped=")
}

pub(super) fn has_time_key(reading: Reading<'_>) -> bool {
    keys(reading).any(|key| key == RESERVED)
}

/// Adds the reading to `block`. A tag or field named `time` gets the first free name from `time_2`.
pub(super) fn rename_time_keys(reading: Reading<'_>, block: &mut Block) {
    let is_free = |name: &String| keys(reading).all(|key| key != name.as_bytes());
    let mut free_names = (2..).map(|number| format!("time_{number}")).filter(is_free);
    let mut name_for = |key: &[u8]| match key {
        RESERVED => free_names.next().unwrap_or_default(),
        _ => String::from_utf8_lossy(key).into_owned(),
    };
    let mut draft = Draft::default();
    draft.set_measurement(&String::from_utf8_lossy(reading.series.measurement()));
    for (key, value) in reading.fields() {
        draft.add_field(&name_for(key), value);
    }
    for (key, value) in reading.series.tags() {
        draft.add_tag(&name_for(key), &String::from_utf8_lossy(value));
    }
    draft.finish(reading.time, block);
}

fn keys<'a>(reading: Reading<'a>) -> impl Iterator<Item = &'a [u8]> {
    reading.series.tags().map(|(key, _)| key).chain(reading.fields().map(|(key, _)| key))
}
