//! The tables that were found locked, which are left alone for a while.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::reading::text::excerpt;
use crate::sink::columns::Table;
use crate::sink::warnings::Warnings;

/// How long a locked table is left alone.
const REST: Duration = Duration::from_secs(2);
/// Waiting readings are tried again within this. If none has found the lock since, it has gone.
const REMEMBERED_FOR: Duration = Duration::from_secs(6);

/// How long a statement waits for a lock. Whoever reads the table waits behind it meanwhile.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    Usual,
    /// A lock has just outlasted the usual wait. `pg_dump` locks every table, and a wait for each
    /// would hold up the readings that need none of them.
    Least,
}

impl Patience {
    pub fn statement(self) -> &'static str {
        match self {
            Self::Usual => "SET LOCAL lock_timeout = '200ms'",
            Self::Least => "SET LOCAL lock_timeout = '2ms'",
        }
    }
}

/// What someone else's lock keeps us from doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Blocked {
    /// A reader such as `pg_dump` lets us write, but not add a column.
    Changes,
    Writes,
}

pub(super) struct Holds {
    by_measurement: Mutex<BTreeMap<String, Hold>>,
    /// When a wait of the usual length last failed.
    last_long_wait: Mutex<Option<Instant>>,
    warnings: Warnings,
}

struct Hold {
    blocked: Blocked,
    found: Instant,
    cause: String,
}

impl Holds {
    pub fn new(warnings: Warnings) -> Self {
        Self { by_measurement: Mutex::default(), last_long_wait: Mutex::default(), warnings }
    }

    pub fn patience(&self) -> Patience {
        let is_recent = self.last_long_wait.lock().is_some_and(|wait| wait.elapsed() < REST);
        if is_recent { Patience::Least } else { Patience::Usual }
    }

    pub fn add(&self, table: &Table, blocked: Blocked, waited: Patience) {
        if waited == Patience::Usual {
            *self.last_long_wait.lock() = Some(Instant::now());
        }
        let which = match blocked {
            Blocked::Changes => "those of its readings that need a new column",
            Blocked::Writes => "its readings",
        };
        let cause = format!(
            "another session has a lock on the table {}, so {which} wait in the journal",
            excerpt(&table.name)
        );
        let holds = &mut *self.by_measurement.lock();
        holds.retain(|_, hold| hold.found.elapsed() < REMEMBERED_FOR);
        if !holds.contains_key(&table.measurement) {
            self.warnings.log(&cause, "a table is locked; the other readings go on");
        }
        holds.insert(table.measurement.clone(), Hold { blocked, found: Instant::now(), cause });
    }

    pub fn remove(&self, measurement: &str) {
        self.by_measurement.lock().remove(measurement);
    }

    /// What must not be tried on the measurement's table just now.
    pub fn blocked(&self, measurement: &str) -> Option<Blocked> {
        let holds = self.by_measurement.lock();
        holds.get(measurement).filter(|hold| hold.found.elapsed() < REST).map(|hold| hold.blocked)
    }

    pub fn causes(&self) -> Vec<String> {
        let holds = self.by_measurement.lock();
        let current = holds.values().filter(|hold| hold.found.elapsed() < REMEMBERED_FOR);
        current.map(|hold| hold.cause.clone()).collect()
    }
}
