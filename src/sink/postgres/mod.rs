//! PostgreSQL through binary COPY, with one connection for each completion thread.
//!
//! A unique key on each reading's identity makes delivery exactly once. It holds with parallel
//! writers, with several daemons, and when a commit's answer is lost, where a checkpoint would
//! not. The key leads with the time, as TimescaleDB requires.
//!
//! Nothing outlasts a transaction, neither a setting nor a prepared statement, so a pooler may
//! lend the server's session to others between them.

mod address;
mod columns;
mod rows;
mod table;

use std::time::{Duration, Instant};

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error};

use super::blocking::Blocking;
use super::{Run, Sink, SinkError, Warnings, Writer};
use crate::config::{Layout, SinkConfig, Type};
use crate::net::tls;
use address::Address;
use columns::Columns;
use rows::Rows;
use table::Table;

/// How long what is known of the table is believed.
const INSPECT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Postgres {
    type_name: String,
    config: SinkConfig,
    address: Address,
    /// Quoted.
    table: String,
    timeout: Duration,
    warnings: Warnings,
}

impl Postgres {
    pub fn new(of: &Type) -> Result<Self, String> {
        let address = Address::new(&of.sink.url()?, of.sink.ca_file.as_deref())?;
        let parts: Vec<_> = of.sink.table.as_deref().unwrap_or("readings").split('.').collect();
        if parts.len() > 2
            || parts.iter().any(|part| part.is_empty() || part.len() > 63 || part.contains('\0'))
        {
            return Err(
                "the `table` must be \"name\" or \"schema.name\", each up to 63 bytes".into()
            );
        }
        let table =
            parts.iter().map(|part| super::columns::quote(part)).collect::<Vec<_>>().join(".");
        let (type_name, timeout) = (of.name.clone(), of.sink.timeout());
        Ok(Self {
            type_name,
            config: of.sink.clone(),
            address,
            table,
            timeout,
            warnings: Warnings::of(of),
        })
    }

    /// An unsynced commit would let us delete readings that the server can still lose. The
    /// timeouts end a write on the server too, once we have given up on it.
    async fn begin(&self, client: &Client) -> Result<(), Error> {
        let begin = format!(
            "BEGIN; SET LOCAL statement_timeout = {0}; SET LOCAL idle_in_transaction_session_timeout = {0};
             SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'",
            self.timeout.as_millis().clamp(1, i32::MAX as u128)
        );
        client.batch_execute(&begin).await
    }

    /// Creates the table if it is missing.
    async fn inspect(&self, client: &Client) -> Result<Table, SinkError> {
        let mut found = table::inspect(client, &self.table).await.map_err(retry)?;
        if found.is_none() {
            let create =
                async { self.begin(client).await.and(table::create(client, &self.table).await) };
            end(client, create.await).await.map_err(retry)?;
            found = table::inspect(client, &self.table).await.map_err(retry)?;
        }
        let table =
            found.unwrap_or_else(|| Err("the table is gone".into())).map_err(SinkError::retry)?;
        self.warnings.log(&table.warnings);
        Ok(table)
    }

    fn rows<'a>(&'a self, table: &'a Table, runs: &'a [Run<'a>]) -> Rows<'a> {
        Rows { name: &self.table, table, type_name: &self.type_name, runs }
    }

    async fn copy(&self, client: &Client, rows: Rows<'_>) -> Result<(), Error> {
        let sql = rows.copy_sql();
        let copy = async {
            // Sent together, they take one round trip.
            let (begun, prepared) = tokio::join!(biased; self.begin(client), client.prepare(&sql));
            rows.copy(client, begun.and(prepared)?).await
        };
        end(client, copy.await).await
    }

    async fn insert(&self, client: &Client, rows: Rows<'_>) -> Result<(), Error> {
        let (begun, inserted) = tokio::join!(biased; self.begin(client), rows.insert(client));
        end(client, begun.and(inserted)).await
    }
}

/// Ends a transaction. Only the answer to its COMMIT says that the rows are safe.
async fn end(client: &Client, work: Result<(), Error>) -> Result<(), Error> {
    let ended = client.batch_execute(if work.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
    work.and(ended)
}

impl Sink for Postgres {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        if self.config.layout == Layout::Columns {
            return Ok(Box::new(Columns::connect(self)?));
        }
        let runtime = Blocking::new(self.timeout)?;
        let (client, table) = runtime.run(async {
            let client = self.address.connect().await.map_err(retry)?;
            self.inspect(&client).await.map(|table| (client, table))
        })?;
        let inspected = Instant::now();
        Ok(Box::new(Connection { client, table, inspected, runtime, sink: self.clone() }))
    }

    fn check(&self) -> Result<String, SinkError> {
        if self.config.layout == Layout::Columns {
            return Columns::connect(self)?.check();
        }
        Blocking::new(self.timeout)?.run(async {
            let client = self.address.connect().await.map_err(retry)?;
            if let Some(found) = table::inspect(&client, &self.table).await.map_err(retry)? {
                let warnings = found.map_err(SinkError::retry)?.warnings;
                return Ok(Warnings::after(&format!("{} is fit for use", self.table), &warnings));
            }
            // The transaction is never committed.
            self.begin(&client).await.map_err(retry)?;
            table::create(&client, &self.table).await.map_err(retry)?;
            client.batch_execute("ROLLBACK").await.map_err(retry)?;
            Ok(format!("{} will be created", self.table))
        })
    }
}

struct Connection {
    client: Client,
    table: Table,
    inspected: Instant,
    runtime: Blocking,
    sink: Postgres,
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let Self { client, table, inspected, runtime, sink } = self;
        runtime.run(async {
            if inspected.elapsed() > INSPECT_EVERY {
                (*table, *inspected) = (sink.inspect(client).await?, Instant::now());
            }
            if table.takes_copy {
                match sink.copy(client, sink.rows(table, runs)).await {
                    Err(error) if error.code() == Some(&SqlState::UNIQUE_VIOLATION) => {}
                    copied => return copied.map_err(sort),
                }
            }
            // A unique index that is new since the last look would make this skip a new reading.
            *table = sink.inspect(client).await?;
            sink.insert(client, sink.rows(table, runs)).await.map_err(sort)
        })
    }
}

fn sort(error: Error) -> SinkError {
    // Bad data, a constraint or a missing partition, a view's check, a value too large, and a
    // trigger's exception. Then a row-level policy, and two limits of compressed hypertables.
    const OF_ROWS: [&str; 8] = ["22", "23", "44", "54", "P0", "42501", "53400", "0A000"];
    match error.code().map(SqlState::code) {
        Some(code) if OF_ROWS.iter().any(|class| code.starts_with(class)) => {
            SinkError::refused(describe(&error))
        }
        _ => retry(error),
    }
}

fn retry(error: Error) -> SinkError {
    SinkError::retry(describe(&error))
}

fn describe(error: &Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => format!("PostgreSQL {}: {}", error.code().code(), error.message()),
        (None, Some(source)) => format!("PostgreSQL: {error}: {}", tls::explain(&source)),
        (None, None) => format!("PostgreSQL: {error}"),
    }
}
