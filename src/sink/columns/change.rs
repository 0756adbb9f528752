//! Works out what a table needs: columns for the values that have none, the names that
//! `field_types` asks for, and the views that have gone.

use super::rows::{KeyedValue, keyed_values};
use super::{Capacity, Column, Kind, Names, Table, View, key_text};
use crate::config::payload::{FieldType, FieldTypes};
use crate::reading::Reading;
use crate::reading::text::excerpt;
use crate::sink::SinkError;

const DEFAULT_MAX_TABLES: usize = 256;
const DEFAULT_MAX_COLUMNS: usize = 256;
/// Both databases allow a little more than this.
pub(super) const MOST_COLUMNS: usize = 1500;
/// Each index slows every write.
const MOST_INDEXES: usize = 4;
/// Our own column, and those that either database gives every table.
const RESERVED: [&str; 9] =
    ["time", "rowid", "oid", "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"];

/// What the configuration says of the layout.
#[derive(Debug, Clone)]
pub struct Rules {
    max_tables: usize,
    /// Counts keys, so that a value of another kind is never refused for it.
    max_columns: usize,
    field_types: FieldTypes,
}

impl Rules {
    pub fn new(
        max_tables: Option<usize>,
        max_columns: Option<usize>,
        field_types: &FieldTypes,
    ) -> Self {
        Self {
            max_tables: max_tables.unwrap_or(DEFAULT_MAX_TABLES),
            max_columns: max_columns.unwrap_or(DEFAULT_MAX_COLUMNS),
            field_types: field_types.clone(),
        }
    }

    /// Whether `field_types` asks for another column to have one of the plain names.
    pub fn would_rename(&self, table: &Table) -> bool {
        !self.misnamed_fields(table).is_empty()
    }

    fn misnamed_fields(&self, table: &Table) -> Vec<(String, FieldType)> {
        let mut misnamed = Vec::new();
        for (place, column) in table.columns.iter().enumerate() {
            let is_first = table.places(false, column.key.as_bytes()).first() == Some(&place);
            if is_first
                && let Some(wanted) = self.field_types.of(&column.key)
                && !(column.is_plain && column.suits(wanted))
            {
                misnamed.push((column.key.clone(), wanted));
            }
        }
        misnamed
    }
}

/// What the database has room for.
pub struct Room {
    /// The names of its tables, views and whatever else shares their names.
    pub names: Names,
    /// How many measurements have a table.
    pub tables: usize,
    /// Whether the table is small enough to be given an index now.
    pub may_index: bool,
}

/// What must be done to one table, in the order of these fields. Each of its views that does not
/// exist is then to be created.
#[derive(Debug)]
pub struct Change {
    /// The table as it will be.
    pub table: Table,
    pub is_new: bool,
    pub renames: Vec<Rename>,
    /// The places of the new columns.
    pub added: Vec<usize>,
    /// The places of the tags that get an index.
    pub indexed: Vec<usize>,
    column_names: Names,
}

#[derive(Debug)]
pub struct Rename {
    pub from: String,
    pub to: String,
}

impl Change {
    /// Starts from `table`, or from a new table if the measurement has none.
    pub fn begin(
        measurement: &str,
        table: Option<Table>,
        rules: &Rules,
        room: &mut Room,
    ) -> Result<Self, SinkError> {
        let is_new = table.is_none();
        if is_new && room.tables >= rules.max_tables {
            return Err(SinkError::never(format!(
                "its measurement would be one table more than the sink's max_tables of {}",
                rules.max_tables
            )));
        }
        let mut table =
            table.unwrap_or_else(|| Table::empty(measurement.into(), room.names.take(measurement)));
        for view in table.views.iter_mut().filter(|view| !view.exists) {
            view.name = room.names.take(&view.name);
        }
        let keyed = table.columns.iter().map(|column| column.name.as_str());
        let others = table.other_columns.iter().map(|column| column.name.as_str());
        Ok(Self {
            column_names: keyed.chain(others).chain(RESERVED).collect(),
            table,
            is_new,
            renames: Vec::new(),
            added: Vec::new(),
            indexed: Vec::new(),
        })
    }

    /// Gives each field's plain name to a column of the type that `field_types` asks for.
    pub fn follow_field_types(&mut self, rules: &Rules) {
        for (key, wanted) in rules.misnamed_fields(&self.table) {
            let places = self.table.places(false, key.as_bytes()).to_vec();
            let suited = places.iter().find(|place| self.table.columns[**place].suits(wanted));
            let suited = suited.copied();
            if suited.is_none() && self.is_full() {
                continue;
            }
            let first = &mut self.table.columns[places[0]];
            let plain_name = if first.is_plain {
                first.is_plain = false;
                let kind = first.kind;
                let name = self.name_with_kind(&key, kind);
                self.rename(places[0], name)
            } else {
                self.column_names.take(&key)
            };
            match suited {
                Some(place) => {
                    self.rename(place, plain_name);
                    self.table.make_plain(place);
                }
                None => self.add(Column::new(key, plain_name, wanted.into(), true)),
            }
        }
    }

    /// Adds a column for each value of `readings` that has none.
    pub fn make_room_for(
        &mut self,
        readings: &[Reading<'_>],
        rules: &Rules,
        room: &mut Room,
    ) -> Result<(), SinkError> {
        for reading in readings {
            let has_other_tags = reading.series.tags().any(|(key, _)| key != b"topic");
            for keyed in keyed_values(*reading) {
                let KeyedValue { is_tag, key, value } = keyed;
                // The first column may be of the type in `field_types`, and the second the value's own.
                while self.table.place_value(is_tag, key, value, 0).is_none() {
                    self.add_column_for(&keyed, rules)?;
                    let is_worth_an_index = is_tag && (key != b"topic" || !has_other_tags);
                    if is_worth_an_index && room.may_index {
                        self.index_last_column(room);
                    }
                }
            }
        }
        Ok(())
    }

    fn add_column_for(&mut self, keyed: &KeyedValue<'_>, rules: &Rules) -> Result<(), SinkError> {
        let places = self.table.places(keyed.is_tag, keyed.key);
        let is_over_limit = places.is_empty() && self.table.key_count() >= rules.max_columns;
        if is_over_limit || self.is_full() {
            return Err(SinkError::never(format!(
                "{} would have more columns than the sink's max_columns of {}",
                excerpt(&self.table.name),
                rules.max_columns
            )));
        }
        let has_plain = places.first().is_some_and(|place| self.table.columns[*place].is_plain);
        let key = key_text(keyed.key)?;
        let own_kind = if keyed.is_tag { Kind::Tag } else { Kind::of_field(keyed.value) };
        if has_plain {
            let name = self.name_with_kind(&key, own_kind);
            self.add(Column::new(key, name, own_kind, false));
            return Ok(());
        }
        let wanted = rules.field_types.of(&key).filter(|_| !keyed.is_tag);
        let kind = wanted.map_or(own_kind, Kind::from);
        if !self.adopt(&key, kind, keyed) {
            let name = self.column_names.take(&key);
            self.add(Column::new(key, name, kind, true));
        }
        Ok(())
    }

    /// Uses a column that the table's owner made under the key's very name, if the value fits it.
    fn adopt(&mut self, key: &str, kind: Kind, keyed: &KeyedValue<'_>) -> bool {
        let others = &mut self.table.other_columns;
        let Some(at) = others.iter().position(|found| found.name == key) else { return false };
        let column = Column::found(key.into(), kind, true, &others[at]);
        // The server might refuse every value for a type that only it can judge.
        let is_usable = others[at].is_adoptable
            && column.capacity != Capacity::Parsed
            && !key.starts_with('_')
            && !RESERVED.contains(&key)
            && column.fit(keyed.value).is_some();
        if is_usable {
            others.swap_remove(at);
            self.table.add(column);
        }
        is_usable
    }

    fn index_last_column(&mut self, room: &mut Room) {
        let place = self.table.columns.len() - 1;
        let column = &self.table.columns[place];
        if column.is_plain && self.table.views.len() < MOST_INDEXES {
            let name = room.names.take(&self.usual_view_name(column));
            self.table.views.push(View { tag: column.key.clone(), name, exists: false });
            self.indexed.push(place);
        }
    }

    fn usual_view_name(&self, tag: &Column) -> String {
        format!("{}_last_by_{}", self.table.name, tag.name)
    }

    fn is_full(&self) -> bool {
        self.table.columns.len() + self.table.other_columns.len() >= MOST_COLUMNS + RESERVED.len()
    }

    fn add(&mut self, column: Column) {
        self.added.push(self.table.columns.len());
        self.table.add(column);
    }

    /// Returns the column's old name.
    fn rename(&mut self, place: usize, to: String) -> String {
        let from = std::mem::replace(&mut self.table.columns[place].name, to.clone());
        self.renames.push(Rename { from: from.clone(), to });
        from
    }

    fn name_with_kind(&mut self, key: &str, kind: Kind) -> String {
        self.column_names.take_with_ending(key, &format!("_{}", kind.name()))
    }

    /// What to log once the change has been made.
    pub fn news(&self) -> Vec<String> {
        let table = excerpt(&self.table.name);
        let mut news = Vec::new();
        for name in &self.table.lost_columns {
            news.push(format!(
                "the column {} of {table} was dropped or renamed, so its key gets a new one; to \
                 keep a renamed column in use, put its name in the table _columns",
                excerpt(name)
            ));
        }
        for Rename { from, to } in &self.renames {
            let (from, to) = (excerpt(from), excerpt(to));
            news.push(format!("the column {from} of {table} is now {to}, as `field_types` asks"));
        }
        for column in self.added.iter().map(|place| &self.table.columns[*place]) {
            if !column.is_plain {
                let remedy = if column.is_tag() {
                    ""
                } else {
                    "; `field_types` decides which column has the plain name, and leaves out the \
                     values that it cannot convert"
                };
                news.push(format!(
                    "a value of {} does not fit its column in {table}, so such values go to {}{remedy}",
                    excerpt(&column.key),
                    excerpt(&column.name)
                ));
            }
        }
        for view in self.table.views.iter().filter(|view| !view.exists) {
            let Some(place) = self.table.plain_tag(&view.tag) else { continue };
            let usual = self.usual_view_name(&self.table.columns[place]);
            if view.name != Names::default().take(&usual) {
                news.push(format!(
                    "the name {} is taken, so the view of the last rows of {table} is {}",
                    excerpt(&usual),
                    excerpt(&view.name)
                ));
            }
        }
        news
    }
}
