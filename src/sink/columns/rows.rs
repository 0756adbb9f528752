//! Sorts a batch's readings by measurement, and their values by column.

use foldhash::HashMap;

use super::Table;
use crate::reading::{Nanos, Reading, Value};

/// A row's primary key: the reading's time and its identity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowKey {
    pub time: Nanos,
    pub origin: i64,
    pub sequence: i64,
}

/// A batch's readings of one measurement.
pub struct Group<'a> {
    pub measurement: &'a [u8],
    pub readings: Vec<(RowKey, Reading<'a>)>,
}

/// The groups are in the order of their first readings.
pub fn group<'a>(readings: impl Iterator<Item = (RowKey, Reading<'a>)>) -> Vec<Group<'a>> {
    let mut groups: Vec<Group<'a>> = Vec::new();
    let mut places = HashMap::default();
    for (key, reading) in readings {
        let measurement = reading.series.measurement();
        let place = *places.entry(measurement).or_insert_with(|| {
            groups.push(Group { measurement, readings: Vec::new() });
            groups.len() - 1
        });
        groups[place].readings.push((key, reading));
    }
    groups
}

/// A value, and the place of its column.
pub type Cell<'a> = (usize, Value<'a>);

/// A group as rows of its table.
#[derive(Default)]
pub struct Rows<'a> {
    /// Each row's key, and where its cells end.
    rows: Vec<(RowKey, usize)>,
    cells: Vec<Cell<'a>>,
    /// The readings that are not among the rows, since a value of theirs has no column yet.
    pub lacking: Vec<Reading<'a>>,
}

impl<'a> Rows<'a> {
    /// `table` is `None` if the measurement has none yet.
    pub fn new(table: Option<&Table>, group: &Group<'a>) -> Self {
        let mut rows = Self::default();
        for (key, reading) in &group.readings {
            let start = rows.cells.len();
            if table.is_some_and(|table| rows.push_cells(table, *reading)) {
                rows.rows.push((*key, rows.cells.len()));
            } else {
                rows.cells.truncate(start);
                rows.lacking.push(*reading);
            }
        }
        rows
    }

    /// Returns whether every value has a column.
    #[inline]
    fn push_cells(&mut self, table: &Table, reading: Reading<'a>) -> bool {
        let mut likely = 0;
        for KeyedValue { is_tag, key, value } in keyed_values(reading) {
            let Some((place, value)) = table.place_value(is_tag, key, value, likely) else {
                return false;
            };
            self.cells.push((place, value));
            likely = place + 1;
        }
        true
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Each row's key, and the values that it has.
    pub fn iter(&self) -> impl Iterator<Item = (RowKey, &[Cell<'a>])> {
        let mut start = 0;
        self.rows.iter().map(move |(key, end)| {
            let cells = &self.cells[start..*end];
            start = *end;
            (*key, cells)
        })
    }
}

pub(super) struct KeyedValue<'a> {
    pub is_tag: bool,
    pub key: &'a [u8],
    pub value: Value<'a>,
}

/// A reading's tags, and then its fields.
pub(super) fn keyed_values(reading: Reading<'_>) -> impl Iterator<Item = KeyedValue<'_>> {
    let tag = |(key, value)| KeyedValue { is_tag: true, key, value: Value::String(value) };
    let field = |(key, value)| KeyedValue { is_tag: false, key, value };
    reading.series.tags().map(tag).chain(reading.fields().map(field))
}
