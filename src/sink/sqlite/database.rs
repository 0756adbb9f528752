//! The writer's connection, and what it remembers of the file.
//!
//! Other programs may change the file between any two transactions, so each starts by finding out
//! what it must forget.

use std::borrow::Borrow;

use rusqlite::{Connection, Transaction, TransactionBehavior};

use super::columns::Tables;
use super::insert::Rows;
use super::packed::{self, Packer};
use super::series::SeriesIds;

/// Each table of the column layout has up to six statements.
const CACHED_STATEMENTS: usize = 128;

pub(super) struct Database {
    pub connection: Connection,
    pub known: Known,
}

#[derive(Default)]
pub(super) struct Known {
    pub series: SeriesIds,
    pub packer: Packer,
    /// The tables of the column layout.
    pub tables: Tables,
    /// The values that a packed row has room for. Rows of version 1 are not packed.
    pub width: Option<usize>,
    /// A buffer for the rows of the JSON layout.
    pub rows: Rows,
    /// The version of the schema that `tables` and `width` describe. It is unset during a
    /// transaction, so that one that is rolled back leaves nothing behind.
    schema_version: Option<i64>,
}

impl From<Connection> for Database {
    fn from(connection: Connection) -> Self {
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        Self { connection, known: Known::default() }
    }
}

impl Borrow<Connection> for Database {
    fn borrow(&self) -> &Connection {
        &self.connection
    }
}

impl Database {
    /// Takes the write lock, and brings what is known up to date.
    pub fn begin(&mut self) -> rusqlite::Result<(Transaction<'_>, &mut Known)> {
        let known = &mut self.known;
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if known.series.check_version(&transaction)? {
            known.packer = Packer::default();
            known.tables = Tables::default();
        }
        if known.schema_version.take() != Some(schema_version(&transaction)?) {
            known.tables = Tables::default();
            known.width = packed::width(&transaction)?;
        }
        Ok((transaction, known))
    }
}

impl Known {
    pub fn commit(&mut self, transaction: Transaction<'_>) -> rusqlite::Result<()> {
        self.schema_version = Some(schema_version(&transaction)?);
        transaction.commit()
    }

    /// The table that holds the rows of `points`.
    pub fn points_table(&self) -> &'static str {
        if self.width.is_some() { packed::TABLE } else { "points" }
    }
}

pub(super) fn schema_version(connection: &Connection) -> rusqlite::Result<i64> {
    connection.prepare_cached("PRAGMA schema_version")?.query_row([], |row| row.get(0))
}
