//! The JSON layout in PostgreSQL: one table, with each reading's tags and fields as JSON.

use std::time::{Duration, Instant};

use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error};

use super::Server;
use super::errors::{retry, sort};
use super::rows::Rows;
use super::table::{self, Table};
use super::transaction::{Ending, begin, commit_if, end, shape_of};
use crate::sink::blocking::Blocking;
use crate::sink::columns::quote;
use crate::sink::warnings::Warnings;
use crate::sink::{Run, Sink, SinkError, Writer};

const DEFAULT_TABLE: &str = "readings";
const MOST_NAME_BYTES: usize = 63;
/// How long what is known of the table's rights and risks is believed.
const INSPECT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct JsonSink {
    server: Server,
    type_name: String,
    /// Quoted.
    table: String,
}

impl JsonSink {
    pub fn new(server: Server, type_name: &str, table: Option<&str>) -> Result<Self, String> {
        let parts: Vec<_> = table.unwrap_or(DEFAULT_TABLE).split('.').collect();
        let is_name =
            |part: &&str| (1..=MOST_NAME_BYTES).contains(&part.len()) && !part.contains('\0');
        if parts.len() > 2 || !parts.iter().all(is_name) {
            return Err(
                "the `table` must be \"name\" or \"schema.name\", each up to 63 bytes".into()
            );
        }
        let table = parts.into_iter().map(quote).collect::<Vec<_>>().join(".");
        Ok(Self { server, type_name: type_name.into(), table })
    }

    /// Creates the table if it is missing.
    async fn inspect(&self, client: &Client) -> Result<Table, SinkError> {
        let mut found = table::inspect(client, &self.table).await.map_err(retry)?;
        if found.is_none() {
            let create = async {
                begin(client, self.server.timeout).await?;
                table::create(client, &self.table).await
            };
            end(client, create.await).await.map_err(retry)?;
            found = table::inspect(client, &self.table).await.map_err(retry)?;
        }
        let table =
            found.unwrap_or_else(|| Err("the table is gone".into())).map_err(SinkError::retry)?;
        self.server.warnings.set_risks(&table.warnings);
        Ok(table)
    }

    fn rows<'a>(&'a self, table: &'a Table, runs: &'a [Run<'a>]) -> Rows<'a> {
        Rows { name: &self.table, table, type_name: &self.type_name, runs }
    }

    async fn copy(&self, client: &Client, rows: Rows<'_>) -> Result<Ending, Error> {
        let sql = rows.copy_sql();
        // Sent together, they take one round trip.
        let (begun, prepared) =
            tokio::join!(biased; begin(client, self.server.timeout), client.prepare(&sql));
        let copied = async { rows.copy(client, begun.and(prepared)?).await };
        if let Err(error) = copied.await {
            return end(client, Err(error)).await;
        }
        let is_unchanged = format!("{} = $2", shape_of("to_regclass($1)::oid"));
        let parameters = [(&self.table as _, Type::TEXT), (&rows.table.shape as _, Type::TEXT)];
        commit_if(client, &is_unchanged, &parameters).await
    }

    async fn insert(&self, client: &Client, rows: Rows<'_>) -> Result<(), Error> {
        let (begun, inserted) =
            tokio::join!(biased; begin(client, self.server.timeout), rows.insert(client));
        end(client, begun.and(inserted)).await
    }
}

impl Sink for JsonSink {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let (client, runtime) = self.server.connect()?;
        let table = runtime.run(self.inspect(&client))?;
        let inspected = Instant::now();
        Ok(Box::new(Connection { client, table, inspected, runtime, sink: self.clone() }))
    }

    fn check(&self) -> Result<String, SinkError> {
        let (client, runtime) = self.server.connect()?;
        runtime.run(async {
            if let Some(found) = table::inspect(&client, &self.table).await.map_err(retry)? {
                let warnings = found.map_err(SinkError::retry)?.warnings;
                return Ok(Warnings::after(&format!("{} is fit for use", self.table), &warnings));
            }
            // The transaction is never committed.
            begin(&client, self.server.timeout).await.map_err(retry)?;
            table::create(&client, &self.table).await.map_err(retry)?;
            client.batch_execute("ROLLBACK").await.map_err(retry)?;
            Ok(format!("{} will be created", self.table))
        })
    }

    fn interrupt(&self) {
        self.server.interruption.raise();
    }

    fn warnings(&self) -> Vec<String> {
        self.server.warnings.list()
    }
}

struct Connection {
    client: Client,
    table: Table,
    inspected: Instant,
    runtime: Blocking,
    sink: JsonSink,
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let Self { client, table, inspected, runtime, sink } = self;
        runtime.run(async {
            if inspected.elapsed() > INSPECT_EVERY {
                *table = sink.inspect(client).await?;
                *inspected = Instant::now();
            }
            let copied = if table.takes_copy {
                sink.copy(client, sink.rows(table, runs)).await
            } else {
                Ok(Ending::Outdated)
            };
            if matches!(copied, Ok(Ending::Committed)) {
                return Ok(());
            }
            // The table may have changed, and then the readings are not to blame. Also, a unique
            // index that is new since the last look would make the INSERT skip a new reading.
            let earlier = std::mem::replace(table, sink.inspect(client).await?);
            if let Err(error) = copied
                && error.code() != Some(&SqlState::UNIQUE_VIOLATION)
                && earlier.shape == table.shape
            {
                return Err(sort(error));
            }
            sink.insert(client, sink.rows(table, runs)).await.map_err(sort)
        })
    }
}
