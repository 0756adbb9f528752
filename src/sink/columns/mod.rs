//! The column layout: a table for each measurement, and a typed column for each tag and field.
//!
//! SQLite and PostgreSQL share this module, which does no I/O. People alter these tables by hand, so
//! a [`Table`] is always put together from two things: the registry, which says what name each key
//! got, and the columns that the database really has. Readings are then sorted into [`Rows`], and
//! those that lack a column lead to a [`Change`].

mod change;
mod column;
mod names;
mod registry;
mod rows;
mod table;

use serde::Deserialize;

pub(super) use change::{Change, Room, Rules};
pub(super) use column::{Capacity, Column, FoundColumn, Kind};
pub(super) use names::{Names, key_text, quote};
pub(super) use registry::{Entry, FIRST_FORMAT, check_format};
pub(super) use rows::{Group, RowKey, Rows, group};
pub(super) use table::{Table, View};

use super::kind::{self, KeyFault};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Layout {
    #[default]
    Json,
    Columns,
}

/// Checks the keys that bound the column layout.
pub(super) fn check_limits(
    layout: Layout,
    max_tables: Option<usize>,
    max_columns: Option<usize>,
) -> Result<(), KeyFault> {
    require_layout(layout, "max_tables", max_tables.is_some())?;
    require_layout(layout, "max_columns", max_columns.is_some())?;
    kind::within("max_tables", max_tables, 1..=10_000)?;
    kind::within("max_columns", max_columns, 1..=change::MOST_COLUMNS)
}

/// Refuses a key of the column layout in a sink that has another.
pub(super) fn require_layout(
    layout: Layout,
    key: &'static str,
    is_set: bool,
) -> Result<(), KeyFault> {
    kind::require(layout == Layout::Columns || !is_set, key, "goes with layout = \"columns\"")
}
