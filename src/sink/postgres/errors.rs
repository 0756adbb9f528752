//! Tells from the server's error code whether the readings are to blame.

use tokio_postgres::Error;
use tokio_postgres::error::SqlState;

use crate::net::tls;
use crate::sink::SinkError;

/// Bad data, a constraint or a missing partition, a view's check, a value too large, and a
/// trigger's exception. Then a missing right or a row-level policy, and two limits of compressed
/// hypertables.
const OF_ROWS: [&str; 8] = ["22", "23", "44", "54", "P0", "42501", "53400", "0A000"];

pub(super) fn sort(error: Error) -> SinkError {
    match error.code() {
        Some(&SqlState::UNTRANSLATABLE_CHARACTER) => SinkError::never(format!(
            "{}; only a database with the encoding UTF8 holds every text",
            describe(&error)
        )),
        Some(code) if OF_ROWS.iter().any(|class| code.code().starts_with(class)) => {
            SinkError::refused(describe(&error))
        }
        _ => retry(error),
    }
}

pub(super) fn retry(error: Error) -> SinkError {
    SinkError::retry(describe(&error))
}

pub(super) fn describe(error: &Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => format!("PostgreSQL {}: {}", error.code().code(), error.message()),
        (None, Some(source)) => format!("PostgreSQL: {error}: {}", tls::explain(&source)),
        (None, None) => format!("PostgreSQL: {error}"),
    }
}

/// Whether the statement gave up waiting for someone else's lock.
pub(super) fn is_lock(error: &Error) -> bool {
    matches!(error.code(), Some(&SqlState::LOCK_NOT_AVAILABLE | &SqlState::T_R_DEADLOCK_DETECTED))
}
