//! PostgreSQL through binary COPY, with one connection for each completion thread.
//!
//! A unique key on each reading's identity makes delivery exactly once. It holds with parallel
//! writers, with several daemons, and when a commit's answer is lost, where a checkpoint would
//! not. The key leads with the time, as TimescaleDB requires.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::blocking::Blocking;
use super::{Run, Sink, SinkError, Writer};
use crate::config::Type;
use crate::reading::render;

const VERSION: u32 = 1;
const COMMENT: &str = "tandemd format ";
const COLUMNS: &str = "time, time_ns, origin, sequence, type, measurement, tags, fields";
const MICROS_TO_2000: i64 = 946_684_800_000_000;

#[derive(Clone)]
pub struct Postgres {
    type_name: String,
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    /// Quoted.
    table: String,
    timeout: Duration,
}

impl Postgres {
    pub fn new(of: &Type) -> Result<Self, String> {
        let url = of
            .sink
            .url()?
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let mut config: tokio_postgres::Config = (url.parse().ok())
            .filter(|config: &tokio_postgres::Config| !config.get_hosts().is_empty())
            .ok_or(
                "the `url` must be like \"postgres://user:password@host/database?sslmode=require\"",
            )?;
        if config.get_application_name().is_none() {
            config.application_name("tandemd");
        }
        if of.sink.ca_file.is_some() {
            config.ssl_mode(SslMode::Require);
        }
        let tls = match config.get_ssl_mode() {
            SslMode::Require => crate::net::tls::client(of.sink.ca_file.as_deref())?,
            _ => crate::net::tls::opportunistic_client(),
        };
        let parts: Vec<_> = of.sink.table.as_deref().unwrap_or("readings").split('.').collect();
        if parts.len() > 2
            || parts.iter().any(|part| part.is_empty() || part.len() > 63 || part.contains('\0'))
        {
            return Err(
                "the `table` must be \"name\" or \"schema.name\", each up to 63 bytes".into()
            );
        }
        let table = parts
            .iter()
            .map(|part| format!("\"{}\"", part.replace('"', "\"\"")))
            .collect::<Vec<_>>()
            .join(".");
        Ok(Self {
            type_name: of.name.clone(),
            config,
            tls: MakeRustlsConnect::new(tls),
            table,
            timeout: of.sink.timeout(),
        })
    }

    async fn open(&self) -> Result<(Client, Statement), SinkError> {
        let retry = |error| SinkError::retry(describe(&error));
        let (mut client, connection) =
            self.config.connect(self.tls.clone()).await.map_err(retry)?;
        tokio::spawn(connection);
        // An unsynced commit would let us delete readings that the server can still lose. The
        // timeouts end a write on the server too, once we have given up on it.
        let settings = format!(
            "SELECT set_config('synchronous_commit', 'local', false) WHERE current_setting('synchronous_commit') = 'off';
             SET statement_timeout = {0}; SET idle_in_transaction_session_timeout = {0}",
            self.timeout.as_millis().clamp(1, i32::MAX as u128)
        );
        client.batch_execute(&settings).await.map_err(retry)?;
        let version = self.ensure_table(&mut client).await.map_err(retry)?;
        if let Some(version) = version.filter(|version| *version > VERSION) {
            return Err(SinkError::retry(format!(
                "{} has format {version}, which only a newer tandemd writes",
                self.table
            )));
        }
        let copy = client
            .prepare(&format!("COPY {} ({COLUMNS}) FROM STDIN BINARY", self.table))
            .await
            .map_err(retry)?;
        Ok((client, copy))
    }

    /// Returns the format version in the table's comment.
    async fn ensure_table(
        &self,
        client: &mut Client,
    ) -> Result<Option<u32>, tokio_postgres::Error> {
        let table = &self.table;
        let lookup =
            "SELECT obj_description(oid, 'pg_class') FROM pg_class WHERE oid = to_regclass($1)";
        if let Some(row) = client.query_opt(lookup, &[table]).await? {
            let comment: Option<&str> = row.try_get(0)?;
            return Ok(comment.and_then(|comment| comment.strip_prefix(COMMENT)?.parse().ok()));
        }
        // IF NOT EXISTS alone fails when two connections race.
        let transaction = client.transaction().await?;
        transaction.execute("SELECT pg_advisory_xact_lock(hashtext($1))", &[table]).await?;
        let create = format!(
            "CREATE TABLE IF NOT EXISTS {table} (
               time timestamptz NOT NULL, time_ns bigint NOT NULL, origin bigint NOT NULL, sequence bigint NOT NULL,
               type text NOT NULL, measurement text NOT NULL, tags jsonb NOT NULL, fields jsonb NOT NULL,
               PRIMARY KEY (time, origin, sequence));
             COMMENT ON TABLE {table} IS '{COMMENT}{VERSION}'"
        );
        transaction.batch_execute(&create).await?;
        transaction.commit().await.map(|()| Some(VERSION))
    }

    /// In binary COPY every value has a length, so no text can forge a row.
    fn rows(&self, runs: &[Run<'_>]) -> Bytes {
        fn column(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
            out.extend_from_slice(&[0; 4]);
            let start = out.len();
            write(out);
            let length = (out.len() - start) as u32;
            out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        }
        const JSONB_VERSION: u8 = 1;
        let mut out = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0".to_vec();
        for run in runs {
            for (sequence, reading) in run.numbered() {
                out.extend_from_slice(&8u16.to_be_bytes());
                let micros = reading.time.div_euclid(1000) - MICROS_TO_2000;
                for number in [micros, reading.time, run.identity.origin as i64, sequence] {
                    column(&mut out, |out| out.extend_from_slice(&number.to_be_bytes()));
                }
                for text in [self.type_name.as_bytes(), reading.series.measurement()] {
                    column(&mut out, |out| out.extend_from_slice(text));
                }
                column(&mut out, |out| {
                    out.push(JSONB_VERSION);
                    render::json_tags(out, reading.series);
                });
                column(&mut out, |out| {
                    out.push(JSONB_VERSION);
                    render::json_fields(out, reading);
                });
            }
        }
        out.extend_from_slice(&(-1i16).to_be_bytes());
        out.into()
    }
}

impl Sink for Postgres {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let runtime = Blocking::new(self.timeout)?;
        let (client, copy) = runtime.run(self.open())?;
        Ok(Box::new(Connection { client, copy, runtime, sink: self.clone() }))
    }
}

struct Connection {
    client: Client,
    copy: Statement,
    runtime: Blocking,
    sink: Postgres,
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let Self { client, copy, runtime, sink } = self;
        let rows = sink.rows(runs);
        runtime.run(async {
            match append(client, copy, rows.clone()).await {
                Err(error) if error.code() == Some(&SqlState::UNIQUE_VIOLATION) => {
                    merge(client, &sink.table, rows).await
                }
                outcome => outcome,
            }
            .map_err(|error| sort(&error))
        })
    }
}

/// The server reports the end of a COPY before its implicit transaction has committed. Only the
/// answer to a COMMIT says that the rows are safe.
async fn append(
    client: &mut Client,
    copy: &Statement,
    rows: Bytes,
) -> Result<(), tokio_postgres::Error> {
    let transaction = client.transaction().await?;
    send(transaction.client(), copy, rows).await?;
    transaction.commit().await
}

async fn send<S: tokio_postgres::ToStatement + ?Sized>(
    client: &Client,
    copy: &S,
    rows: Bytes,
) -> Result<(), tokio_postgres::Error> {
    let mut stream = pin!(client.copy_in(copy).await?);
    stream.send(rows).await?;
    stream.finish().await.map(drop)
}

/// The slower way, for a batch that is partly stored already.
async fn merge(client: &mut Client, table: &str, rows: Bytes) -> Result<(), tokio_postgres::Error> {
    let transaction = client.transaction().await?;
    let stage = format!(
        "CREATE TEMP TABLE tandemd_replay ON COMMIT DROP AS SELECT {COLUMNS} FROM {table} WITH NO DATA"
    );
    transaction.batch_execute(&stage).await?;
    send(transaction.client(), "COPY tandemd_replay FROM STDIN BINARY", rows).await?;
    let insert = format!(
        "INSERT INTO {table} ({COLUMNS}) TABLE tandemd_replay ON CONFLICT (time, origin, sequence) DO NOTHING"
    );
    transaction.batch_execute(&insert).await?;
    transaction.commit().await
}

fn sort(error: &tokio_postgres::Error) -> SinkError {
    // Classes 22, 23 and 54 are bad data, a broken constraint and a value too large. But these
    // codes mean that the table's columns are not ours, which is the operator's to fix.
    const WRONG_TABLE: [&str; 4] = ["23502", "22P03", "22P04", "22008"];
    // A failed check without a name is a missing partition.
    let is_named = error.as_db_error().is_some_and(|error| error.constraint().is_some());
    match error.code().map(SqlState::code) {
        Some("23514") if !is_named => SinkError::retry(describe(error)),
        Some(code)
            if matches!(code.get(..2), Some("22" | "23" | "54"))
                && !WRONG_TABLE.contains(&code) =>
        {
            SinkError::never(describe(error))
        }
        _ => SinkError::retry(describe(error)),
    }
}

fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => format!("PostgreSQL {}: {}", error.code().code(), error.message()),
        (None, Some(source)) => format!("PostgreSQL: {error}: {source}"),
        (None, None) => format!("PostgreSQL: {error}"),
    }
}
