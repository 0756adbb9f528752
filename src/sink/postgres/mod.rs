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
mod errors;
mod json;
mod rows;
mod table;
mod transaction;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio_postgres::Client;

use super::blocking::{Blocking, Interruption};
use super::columns::{Layout, Rules, check_limits, require_layout};
use super::kind::{self, Context, KeyFault, Kind, Properties};
use super::warnings::Warnings;
use super::{DEFAULT_TIMEOUT, Sink, SinkError};
use crate::config::{Secret, units};
use address::Address;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Keys {
    url: Option<Secret>,
    table: Option<String>,
    layout: Layout,
    schema: Option<String>,
    max_tables: Option<usize>,
    max_columns: Option<usize>,
    #[serde(deserialize_with = "units::optional_duration")]
    timeout: Option<Duration>,
    ca_file: Option<PathBuf>,
}

impl Kind for Keys {
    fn describe(&self, context: &Context) -> Result<Properties, KeyFault> {
        kind::require(
            self.layout == Layout::Json || self.table.is_none(),
            "table",
            "each measurement names its own table; set `schema` to say where",
        )?;
        require_layout(self.layout, "schema", self.schema.is_some())?;
        check_limits(self.layout, self.max_tables, self.max_columns)?;
        kind::check_server(context, self.url.as_ref(), self.timeout)?;
        let timeout = self.timeout.or(Some(DEFAULT_TIMEOUT));
        Ok(Properties { is_repeat_harmless: true, timeout, ..Properties::default() })
    }

    fn build(&self, context: &Context) -> Result<Arc<dyn Sink>, String> {
        let server = Server {
            address: Address::new(&kind::read_url(self.url.as_ref())?, self.ca_file.as_deref())?,
            timeout: self.timeout.unwrap_or(DEFAULT_TIMEOUT),
            warnings: Warnings::new(&context.sink),
            interruption: Interruption::default(),
        };
        Ok(match self.layout {
            Layout::Json => {
                let type_name = &context.sink.type_name;
                Arc::new(json::JsonSink::new(server, type_name, self.table.as_deref())?)
            }
            Layout::Columns => {
                let rules = Rules::new(self.max_tables, self.max_columns, &context.field_types);
                Arc::new(columns::ColumnSink::new(server, self.schema.clone(), rules))
            }
        })
    }
}

/// What the sinks of both layouts know of their server.
#[derive(Clone)]
struct Server {
    address: Address,
    timeout: Duration,
    warnings: Warnings,
    interruption: Interruption,
}

impl Server {
    /// The client works only while the runtime runs one of its steps.
    fn connect(&self) -> Result<(Client, Blocking), SinkError> {
        let runtime = Blocking::new(self.timeout, self.interruption.clone())?;
        let client = runtime.run(async { self.address.connect().await.map_err(errors::retry) })?;
        Ok((client, runtime))
    }
}
