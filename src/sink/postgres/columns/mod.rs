//! The column layout in PostgreSQL. Daemons and types may share its tables, and people alter them.
//!
//! A connection remembers each table with a signature of its shape, and commits a write only if the
//! server still has that signature. Every step concerns a few tables and has the timeout to itself,
//! so a batch of any width gets through. A table that is locked holds up only the readings that
//! need it.

mod alter;
mod holds;
mod inspect;
mod send;

use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error};

use super::Server;
use super::errors::{is_lock, retry, sort};
use super::transaction::Ending;
use crate::reading::Reading;
use crate::sink::blocking::Blocking;
use crate::sink::columns::{Group, RowKey, Rows, Rules, group, key_text};
use crate::sink::{Run, Sink, SinkError, Writer};
use holds::{Blocked, Holds};
use inspect::{Known, Schema};
use send::{Part, Way};

/// Bounds a transaction's time, and the locks that it takes.
const TABLES_AT_ONCE: usize = 16;
/// How often a write is made again for tables that changed under it.
const MOST_ATTEMPTS: usize = 8;

#[derive(Clone)]
pub(super) struct ColumnSink(Arc<Shared>);

/// What the sink's connections share.
struct Shared {
    server: Server,
    schema: Option<String>,
    rules: Rules,
    holds: Holds,
    /// The measurements whose columns have been named by `field_types`. That is done only once, so
    /// that two writers with different rules do not rename them back and forth.
    named: Mutex<HashSet<String>>,
}

impl ColumnSink {
    pub fn new(server: Server, schema: Option<String>, rules: Rules) -> Self {
        let holds = Holds::new(server.warnings.clone());
        Self(Arc::new(Shared { server, schema, rules, holds, named: Mutex::default() }))
    }

    fn open(&self) -> Result<Connection, SinkError> {
        let (client, runtime) = self.0.server.connect()?;
        let schema = runtime.run(Schema::find(&client, self.0.schema.as_deref()))?;
        Ok(Connection { client, runtime, schema, tables: HashMap::default(), sink: self.0.clone() })
    }
}

impl Sink for ColumnSink {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        Ok(Box::new(self.open()?))
    }

    fn check(&self) -> Result<String, SinkError> {
        let Connection { client, runtime, schema, .. } = self.open()?;
        let name = &schema.name;
        let sql =
            "SELECT has_schema_privilege($1::regnamespace, 'CREATE'), quote_ident(current_user)";
        runtime.run(async {
            let row = client.query_typed_one(sql, &[(name, Type::TEXT)]).await.map_err(retry)?;
            if !row.try_get::<_, bool>(0).map_err(retry)? {
                let role: &str = row.try_get(1).map_err(retry)?;
                return Err(SinkError::retry(format!(
                    "the role cannot make tables; run GRANT CREATE ON SCHEMA {name} TO {role}"
                )));
            }
            let tables = schema.count_tables(&client).await.map_err(Fault::into_error)?;
            Ok(format!("{name} has {tables} tables, and more can be made"))
        })
    }

    fn interrupt(&self) {
        self.0.server.interruption.raise();
    }

    fn warnings(&self) -> Vec<String> {
        self.0.holds.causes()
    }
}

/// Why a step failed.
#[derive(Debug)]
enum Fault {
    Server(Error),
    /// We found the cause ourselves.
    Known(SinkError),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Server(error)
    }
}

impl From<SinkError> for Fault {
    fn from(error: SinkError) -> Self {
        Self::Known(error)
    }
}

impl Fault {
    fn into_error(self) -> SinkError {
        match self {
            Self::Server(error) => sort(error),
            Self::Known(error) => error,
        }
    }
}

struct Connection {
    client: Client,
    runtime: Blocking,
    schema: Schema,
    /// By measurement.
    tables: HashMap<String, Rc<Known>>,
    sink: Arc<Shared>,
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let readings = runs.iter().flat_map(|run| {
            let origin = run.identity.origin as i64;
            run.numbered().map(move |(sequence, reading)| {
                (RowKey { time: reading.time, origin, sequence }, reading)
            })
        });
        let mut is_whole = true;
        for groups in group(readings).chunks(TABLES_AT_ONCE) {
            is_whole &= self.write_groups(groups)?;
        }
        if is_whole {
            return Ok(());
        }
        Err(SinkError::Postponed { cause: self.sink.holds.causes().join("; ") })
    }
}

impl Connection {
    /// Returns false if some of the readings must wait for a lock.
    fn write_groups(&mut self, groups: &[Group<'_>]) -> Result<bool, SinkError> {
        let mut way = Way::Copy;
        // Each table may be found locked once, beside the attempts that changes take.
        for _ in 0..MOST_ATTEMPTS + groups.len() {
            let mut parts = Vec::new();
            for group in groups {
                parts.extend(self.prepare(group)?);
            }
            let is_whole = parts.len() == groups.len()
                && parts.iter().all(|part| part.rows.lacking.is_empty());
            parts.retain(|part| !part.rows.is_empty());
            if parts.is_empty() {
                return Ok(is_whole);
            }
            let timeout = self.sink.server.timeout;
            let patience = self.sink.holds.patience();
            let send = send::send(&self.client, &self.schema, &parts, way, timeout, patience);
            let failure = match self.runtime.run(async { Ok(send.await) })? {
                Ok(Ending::Committed) => return Ok(is_whole),
                Ok(Ending::Outdated) => {
                    self.refresh(&parts)?;
                    continue;
                }
                Err(failure) => failure,
            };
            let is_replay = failure.error.code() == Some(&SqlState::UNIQUE_VIOLATION);
            // A COPY that the server refuses to begin leaves the client library out of step with it.
            if way == Way::Copy && !is_replay && failure.error.as_db_error().is_some() {
                self.reconnect()?;
            }
            if let Some(part) = failure.part.filter(|_| is_lock(&failure.error)) {
                self.sink.holds.add(&parts[part].known.table, Blocked::Writes, patience);
            } else if is_replay && way == Way::Copy {
                way = Way::Insert;
            } else if failure.error.as_db_error().is_none() || !self.refresh(&parts)? {
                return Err(sort(failure.error));
            }
        }
        Err(SinkError::retry("the tables keep changing while they are written"))
    }

    fn reconnect(&mut self) -> Result<(), SinkError> {
        (self.client, self.runtime) = self.sink.server.connect()?;
        Ok(())
    }

    /// The group's rows, once its table has what they need. `None` if the table cannot be written now.
    fn prepare<'a>(&mut self, group: &Group<'a>) -> Result<Option<Part<'a>>, SinkError> {
        let measurement = key_text(group.measurement)?;
        let blocked = self.sink.holds.blocked(&measurement);
        if blocked == Some(Blocked::Writes) {
            return Ok(None);
        }
        let mut known = match self.tables.get(&measurement) {
            Some(known) => Some(Rc::clone(known)),
            None => self.load(&measurement)?,
        };
        let mut rows = Rows::new(known.as_ref().map(|known| &known.table), group);
        let needs_change =
            !rows.lacking.is_empty() || known.as_ref().is_some_and(|known| self.is_untidy(known));
        if needs_change && blocked.is_none() && self.alter(&measurement, &rows.lacking)? {
            known = self.tables.get(&measurement).cloned();
            rows = Rows::new(known.as_ref().map(|known| &known.table), group);
        }
        Ok(known.map(|known| Part { known, rows }))
    }

    /// Whether the table needs a change that no reading waits for.
    fn is_untidy(&self, known: &Known) -> bool {
        let table = &known.table;
        let is_misnamed = || {
            !self.sink.named.lock().contains(&table.measurement)
                && self.sink.rules.would_rename(table)
        };
        !known.is_tidied.get() && (table.views.iter().any(|view| !view.exists) || is_misnamed())
    }

    fn load(&mut self, measurement: &str) -> Result<Option<Rc<Known>>, SinkError> {
        let load =
            async { self.schema.load(&self.client, measurement).await.map_err(Fault::into_error) };
        let known = self.runtime.run(load)?.map(Rc::new);
        match &known {
            Some(known) => self.tables.insert(measurement.into(), Rc::clone(known)),
            None => self.tables.remove(measurement),
        };
        Ok(known)
    }

    /// Reads the parts' tables again, and returns whether any had changed.
    fn refresh(&mut self, parts: &[Part<'_>]) -> Result<bool, SinkError> {
        let mut has_changed = false;
        for Part { known, .. } in parts {
            let current = self.load(&known.table.measurement)?;
            has_changed |= current.is_none_or(|current| current.signature != known.signature);
        }
        Ok(has_changed)
    }

    /// Returns whether the table now has a column for every value of `lacking`.
    fn alter(&mut self, measurement: &str, lacking: &[Reading<'_>]) -> Result<bool, SinkError> {
        let sink = &*self.sink;
        let earlier = self.tables.get(measurement);
        let patience = sink.holds.patience();
        let request = alter::Request {
            measurement,
            table: earlier.map(|known| known.table.name.as_str()),
            patience,
            lacking,
            rules: &sink.rules,
            may_rename: !sink.named.lock().contains(measurement),
            timeout: sink.server.timeout,
        };
        let alter = alter::alter(&self.client, &self.schema, request);
        match (self.runtime.run(async { Ok(alter.await) })?, earlier) {
            (Ok(alter::Altered { known, news }), _) => {
                news.iter().for_each(|cause| {
                    sink.server.warnings.log(cause, "a table of the sink has changed")
                });
                sink.named.lock().insert(measurement.into());
                sink.holds.remove(measurement);
                known.is_tidied.set(true);
                self.tables.insert(measurement.into(), known.into());
                Ok(true)
            }
            (Err(Fault::Server(error)), Some(known)) if is_lock(&error) => {
                sink.holds.add(&known.table, Blocked::Changes, patience);
                Ok(false)
            }
            // No reading needs the change, so none is to wait for it.
            (Err(fault), Some(known)) if lacking.is_empty() => {
                let cause = fault.into_error().to_string();
                sink.server.warnings.log(&cause, "cannot restore a view or rename a column");
                known.is_tidied.set(true);
                Ok(false)
            }
            (Err(fault), _) => Err(fault.into_error()),
        }
    }
}
