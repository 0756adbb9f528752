//! Begins and ends the sink's transactions.
//!
//! Binary COPY names no types, so after an `ALTER TABLE` the server would read our integer's bytes
//! as a float. A write therefore commits only if its table still has the shape that it was made
//! for. That is asked after the write, whose lock keeps the shape from changing until the commit.

use std::time::Duration;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error};

/// An unsynced commit would let us delete readings that the server can still lose. The timeouts end
/// a write on the server too, once we have given up on it. A stricter isolation would hide a change
/// of shape.
pub(super) async fn begin(client: &Client, timeout: Duration) -> Result<(), Error> {
    let begin = format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL statement_timeout = {0}; SET LOCAL idle_in_transaction_session_timeout = {0};
         SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'",
        timeout.as_millis().clamp(1, i32::MAX as u128)
    );
    client.batch_execute(&begin).await
}

/// Ends a transaction. Only the answer to its COMMIT says that the rows are safe.
pub(super) async fn end<T, E: From<Error>>(client: &Client, work: Result<T, E>) -> Result<T, E> {
    let ended = client.batch_execute(if work.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
    let result = work?;
    ended?;
    Ok(result)
}

/// SQL for a text that changes when the table `oid` is replaced, or when its columns, its unique
/// indexes or its row-level security change. It takes no lock.
pub(super) fn shape_of(oid: &str) -> String {
    format!(
        "concat_ws(' ', {oid}, row_security_active({oid}),
           (SELECT string_agg(concat_ws(' ', attname, atttypid, atttypmod), ',' ORDER BY attnum)
            FROM pg_attribute WHERE attrelid = {oid} AND attnum > 0),
           (SELECT string_agg(indexrelid::text, ',' ORDER BY indexrelid)
            FROM pg_index WHERE indrelid = {oid} AND indisunique))"
    )
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Committed,
    /// A table is not as it was thought to be, so nothing was stored.
    Outdated,
}

/// Commits if the SQL `condition` is true, and rolls back if not.
pub(super) async fn commit_if(
    client: &Client,
    condition: &str,
    parameters: &[(&(dyn ToSql + Sync), Type)],
) -> Result<Ending, Error> {
    // The cast fails unless the condition holds, and the server then takes the COMMIT for a
    // ROLLBACK. So the two can be sent together, and the check costs no round trip.
    let check = format!(
        "SELECT CAST(CASE WHEN {condition} THEN NULL ELSE 'the table has changed, and tandemd will write again' END AS integer)"
    );
    let (checked, committed) = tokio::join!(
        biased;
        client.execute_typed(&check, parameters),
        client.batch_execute("COMMIT")
    );
    match checked {
        Ok(_) => committed.map(|()| Ending::Committed),
        Err(error) if error.code() == Some(&SqlState::INVALID_TEXT_REPRESENTATION) => {
            committed.map(|()| Ending::Outdated)
        }
        Err(error) => Err(error),
    }
}
