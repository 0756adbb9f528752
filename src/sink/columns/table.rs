//! One measurement's table, as the registry and the database together describe it.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::registry::{self, Entry};
use super::{Column, FoundColumn, Kind};
use crate::reading::Value;

#[derive(Debug, Clone, Default)]
pub struct Table {
    pub measurement: String,
    pub name: String,
    pub columns: Vec<Column>,
    pub views: Vec<View>,
    /// The columns that belong to no key: ours that identify a row, and those that its owner made.
    pub(super) other_columns: Vec<FoundColumn>,
    /// The names in the registry of columns that have been dropped or renamed.
    pub lost_columns: Vec<String>,
    /// The places in `columns` of each key's columns, the plain one first.
    tag_places: HashMap<Box<[u8]>, Vec<usize>>,
    field_places: HashMap<Box<[u8]>, Vec<usize>>,
}

/// The view that has the last row of each value of an indexed tag.
#[derive(Debug, Clone)]
pub struct View {
    pub tag: String,
    pub name: String,
    pub exists: bool,
}

impl Table {
    pub(super) fn empty(measurement: String, name: String) -> Self {
        Self { measurement, name, ..Self::default() }
    }

    /// `entries` are the measurement's rows of the registry, and `found` the columns of its table.
    pub fn assemble(
        measurement: &str,
        name: &str,
        entries: &[Entry],
        found: Vec<FoundColumn>,
        is_view: impl Fn(&str) -> bool,
    ) -> Self {
        let mut table = Self::empty(measurement.into(), name.into());
        let mut unclaimed: HashMap<_, _> =
            found.into_iter().map(|column| (column.name.clone(), column)).collect();
        for entry in entries {
            let Some(kind) = Kind::named(&entry.kind) else { continue };
            let is_plain = [registry::TAG, registry::FIELD].contains(&entry.role.as_str());
            match unclaimed.remove(&entry.name) {
                Some(found) => table.add(Column::found(entry.key.clone(), kind, is_plain, &found)),
                None => table.lost_columns.push(entry.name.clone()),
            }
        }
        table.other_columns = unclaimed.into_values().collect();
        for entry in entries.iter().filter(|entry| entry.role == registry::VIEW) {
            if table.plain_tag(&entry.key).is_some() {
                let exists = is_view(&entry.name);
                table.views.push(View { tag: entry.key.clone(), name: entry.name.clone(), exists });
            }
        }
        table
    }

    pub(super) fn add(&mut self, column: Column) {
        let key: Box<[u8]> = column.key.as_bytes().into();
        let by_key = if column.is_tag() { &mut self.tag_places } else { &mut self.field_places };
        let places = by_key.entry(key).or_default();
        let rank = if column.is_plain { 0 } else { places.len() };
        places.insert(rank, self.columns.len());
        self.columns.push(column);
        for place in places.iter() {
            self.columns[*place].is_only = places.len() == 1;
        }
    }

    /// Makes a field's column its plain one. No other column of the key may still be plain.
    pub(super) fn make_plain(&mut self, place: usize) {
        self.columns[place].is_plain = true;
        if let Some(places) = self.field_places.get_mut(self.columns[place].key.as_bytes()) {
            places.sort_by_key(|other| *other != place);
        }
    }

    /// The places of a key's columns, the plain one first.
    pub(super) fn places(&self, is_tag: bool, key: &[u8]) -> &[usize] {
        let by_key = if is_tag { &self.tag_places } else { &self.field_places };
        by_key.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn key_count(&self) -> usize {
        self.tag_places.len() + self.field_places.len()
    }

    /// The place of a tag's plain column.
    pub fn plain_tag(&self, key: &str) -> Option<usize> {
        let first = self.places(true, key.as_bytes()).first();
        first.copied().filter(|place| self.columns[*place].is_plain)
    }

    /// The column that takes a value, and the value as that column holds it. Sensors repeat their
    /// keys in order, so `likely` is mostly the place.
    #[inline]
    pub(super) fn place_value<'a>(
        &self,
        is_tag: bool,
        key: &[u8],
        value: Value<'a>,
        likely: usize,
    ) -> Option<(usize, Value<'a>)> {
        if let Some(column) = self.columns.get(likely)
            && column.is_only
            && column.is_tag() == is_tag
            && column.key.as_bytes() == key
        {
            return Some((likely, column.fit(value)?));
        }
        let places = self.places(is_tag, key).iter().copied();
        let fitted = |place: usize| Some((place, self.columns[place].fit(value)?));
        // Otherwise a series of floats would change columns whenever its value happened to be whole.
        let is_float = matches!(value, Value::Float(_));
        let is_preferred = |place: &usize| is_float && self.columns[*place].capacity.has_fraction();
        places.clone().filter(is_preferred).chain(places).find_map(fitted)
    }

    /// The measurement's rows of the registry.
    pub fn entries(&self) -> Vec<Entry> {
        let table =
            Entry { role: registry::TABLE.into(), name: self.name.clone(), ..Entry::default() };
        let columns = self.columns.iter().enumerate().map(|(place, column)| Entry {
            role: self.role(place),
            key: column.key.clone(),
            name: column.name.clone(),
            kind: column.kind.name().into(),
        });
        let views = self.views.iter().map(|view| Entry {
            role: registry::VIEW.into(),
            key: view.tag.clone(),
            name: view.name.clone(),
            kind: String::new(),
        });
        [table].into_iter().chain(columns).chain(views).collect()
    }

    fn role(&self, place: usize) -> String {
        let column = &self.columns[place];
        let role = if column.is_tag() { registry::TAG } else { registry::FIELD };
        if column.is_plain {
            return role.into();
        }
        let same_key = self.places(column.is_tag(), column.key.as_bytes()).iter();
        let before = same_key.filter(|other| **other < place && !self.columns[**other].is_plain);
        format!("{role} {}", 2 + before.count())
    }

    /// The oldest format of the registry that can describe it.
    pub fn format(&self) -> &'static str {
        let is_simple = |column: &Column| column.is_plain && column.kind != Kind::Large;
        if self.columns.iter().all(is_simple) {
            registry::FIRST_FORMAT
        } else {
            registry::SECOND_FORMAT
        }
    }

    /// A name for one of our own objects that go with the table, such as an index.
    pub fn own_name(&self, part: &str) -> String {
        format!("_{:016x}", xxh3_64([&self.name, "\0", part].concat().as_bytes()))
    }
}
