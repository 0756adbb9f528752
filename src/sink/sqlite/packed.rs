//! Version 2 of the file keeps a row's keys in `shapes`, and its numbers as small integers.
//!
//! `points` is then a view that puts the JSON together again, with nothing but SQLite's own
//! functions. A value's cell is its JSON text, or an integer: eight times its digits, plus its
//! decimal places, of which an integer has none and a float at least one.

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension};

use super::insert::{Cell, Rows, as_text};
use crate::reading::{Reading, Value, render};
use crate::store::database::columns_of;

pub(super) const TABLE: &str = "packed_points";
/// Each column costs every row a byte, so they are added only as wider readings come.
const MOST_WIDTH: usize = 32;
const MOST_SHAPES: i64 = 16_384;
const MOST_KEY_BYTES: usize = 2048;
const MOST_CACHED_BYTES: usize = 2 << 20;

/// With a template for `printf` of each set of keys.
#[derive(Default)]
pub(super) struct Packer {
    /// `None` where the table is full.
    known: HashMap<Box<[u8]>, Option<i64>>,
    bytes: usize,
    /// The keys of the last reading, each after its length and whether it is unsigned. Then its shape.
    keys: Vec<u8>,
    last: Option<i64>,
}

/// The shortest decimal that gives the float back, if it is short enough for SQLite to print.
#[inline]
fn pack(float: f64) -> Option<i64> {
    (1..).zip([1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7]).find_map(|(places, power)| {
        let digits = (float * power + 0.5f64.copysign(float)) as i64;
        let is_exact = (digits as f64 / power).to_bits() == float.to_bits();
        (is_exact && digits.unsigned_abs() < 10u64.pow(15)).then(|| digits * 8 + places)
    })
}

#[inline]
fn head(key: &[u8], value: Value<'_>) -> [u8; 4] {
    (2 * key.len() as u32 + u32::from(matches!(value, Value::Unsigned(_)))).to_le_bytes()
}

impl Packer {
    /// Adds the cells that follow a row's series: its shape and its values.
    #[inline]
    pub fn add(
        &mut self,
        connection: &Connection,
        reading: Reading<'_>,
        rows: &mut Rows,
    ) -> rusqlite::Result<()> {
        let start = rows.cells.len();
        rows.cells.push(Cell::Null);
        let mut expected = Some(&self.keys[..]);
        for (key, value) in reading.fields() {
            expected =
                expected.and_then(|rest| rest.strip_prefix(&head(key, value))?.strip_prefix(key));
            let packed = match value {
                Value::Float(float) => pack(float),
                Value::Integer(integer) => integer.checked_mul(8),
                Value::Unsigned(unsigned) => {
                    i64::try_from(unsigned).ok().and_then(|integer| integer.checked_mul(8))
                }
                _ => None,
            };
            match packed {
                Some(integer) => rows.cells.push(Cell::Integer(integer)),
                None => rows.push_text(|text| render::json_value(text, value)),
            }
        }
        if expected != Some(&[]) {
            self.keys.clear();
            for (key, value) in reading.fields() {
                self.keys.extend_from_slice(&head(key, value));
                self.keys.extend_from_slice(key);
            }
            let fits =
                rows.cells.len() - start - 1 <= MOST_WIDTH && self.keys.len() <= MOST_KEY_BYTES;
            self.last = if fits { self.shape(connection, reading)? } else { None };
        }
        match self.last {
            Some(shape) => rows.cells[start] = Cell::Integer(shape),
            // With no shape, the first two cells are `fields` and `unsigned`.
            None => {
                rows.cells.truncate(start + 1);
                rows.push_json(reading);
            }
        }
        Ok(())
    }

    fn shape(
        &mut self,
        connection: &Connection,
        reading: Reading<'_>,
    ) -> rusqlite::Result<Option<i64>> {
        if let Some(shape) = self.known.get(&self.keys[..]) {
            return Ok(*shape);
        }
        let (mut template, mut unsigned) = (String::from("{"), Vec::new());
        for (key, _) in reading.fields() {
            let mut text = Vec::new();
            render::json_string(&mut text, key);
            let comma = if template.len() > 1 { "," } else { "" };
            template.extend([comma, &String::from_utf8_lossy(&text).replace('%', "%%"), ":%s"]);
        }
        super::insert::unsigned_keys(&mut unsigned, reading);
        let key = (template + "}", (!unsigned.is_empty()).then(|| as_text(&unsigned)));
        let run = |sql: &str| {
            connection.prepare_cached(sql)?.query_row((&key.0, key.1), |row| row.get(0)).optional()
        };
        let shape = match run("SELECT id FROM shapes WHERE template = ? AND unsigned IS ?")? {
            None => run(&format!(
                "INSERT INTO shapes (template, unsigned) SELECT ?, ? WHERE (SELECT coalesce(max(id), 0) FROM shapes) < {MOST_SHAPES} RETURNING id"
            ))?,
            found => found,
        };
        if self.bytes > MOST_CACHED_BYTES {
            (self.known, self.bytes) = Default::default();
        }
        self.bytes += self.keys.len() + 64;
        self.known.insert(self.keys[..].into(), shape);
        Ok(shape)
    }
}

/// The columns that follow a row's shape.
pub(super) fn value_columns(width: usize) -> impl Iterator<Item = String> {
    (1..=width).map(|number| format!("v{number}"))
}

/// How many values a row has room for, or `None` in a file of version 1.
pub(super) fn width(connection: &Connection) -> rusqlite::Result<Option<usize>> {
    let columns = columns_of(connection, TABLE)?;
    // In a file of version 1, an older release could give this name to a measurement's table.
    if columns.iter().all(|column| column.name != "origin" || column.key_position == 0) {
        return Ok(None);
    }
    let has = |name: &String| columns.iter().any(|column| column.name == *name);
    Ok(Some(value_columns(MOST_WIDTH).take_while(has).count()))
}

pub(super) fn widen(connection: &Connection, from: usize, to: usize) -> rusqlite::Result<()> {
    let added: String = value_columns(to)
        .skip(from)
        .map(|column| format!("ALTER TABLE {TABLE} ADD {column};"))
        .collect();
    connection.execute_batch(&format!("{added} DROP VIEW IF EXISTS points; {}", view(to)))
}

pub(super) fn view(width: usize) -> String {
    let unpack = |cell| {
        format!(
            ",\n    CASE WHEN typeof({cell}) != 'integer' THEN {cell} WHEN {cell} & 7 = 0 THEN {cell} >> 3\n      \
             ELSE printf('%.*f', {cell} & 7, ({cell} >> 3) / CAST('1e' || ({cell} & 7) AS REAL)) END"
        )
    };
    let values: String = value_columns(width).map(unpack).collect();
    format!(
        "CREATE VIEW points AS SELECT time, origin, sequence, series,
  CASE WHEN shape IS NULL THEN v1 ELSE printf((SELECT template FROM shapes WHERE id = shape){values}) END AS fields,
  CASE WHEN shape IS NULL THEN v2 ELSE (SELECT unsigned FROM shapes WHERE id = shape) END AS unsigned
  FROM {TABLE};
CREATE TRIGGER points_delete INSTEAD OF DELETE ON points BEGIN
  DELETE FROM {TABLE} WHERE (time, origin, sequence) = (old.time, old.origin, old.sequence);
END;"
    )
}
