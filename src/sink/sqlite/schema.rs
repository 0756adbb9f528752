//! The tables that every file of the sink has.

use super::packed;
use crate::store::database::Schema;

pub(super) const SCHEMA: Schema = Schema {
    application_id: i32::from_be_bytes(*b"tndR"),
    upgrades: &[],
    for_new_files: Some(|| {
        let tables = "
DROP TABLE points;
CREATE TABLE shapes (
  id       INTEGER PRIMARY KEY,
  template TEXT NOT NULL, -- a JSON object, with %s for each value
  unsigned TEXT,          -- JSON array: the keys of the integers that are unsigned
  UNIQUE (template, unsigned)
);
CREATE TABLE packed_points (
  time     INTEGER NOT NULL, -- nanoseconds since 1970 UTC
  origin   INTEGER NOT NULL, -- checkpoints.id
  sequence INTEGER NOT NULL, -- with origin, the reading's identity
  series   INTEGER NOT NULL, -- series.id
  shape    INTEGER,          -- shapes.id; the view points shows how to read the values
  v1, v2,
  PRIMARY KEY (time, origin, sequence)
) WITHOUT ROWID;";
        [tables, &packed::view(2)].concat()
    }),
    sql: "
CREATE VIEW readings AS
  SELECT strftime('%Y-%m-%d %H:%M:%f', time / 1e9, 'unixepoch') AS utc, time, measurement, tags, fields
  FROM points CROSS JOIN series ON series.id = points.series;
CREATE TABLE series (
  id          INTEGER PRIMARY KEY,
  measurement TEXT NOT NULL,
  tags        TEXT NOT NULL, -- JSON
  UNIQUE (measurement, tags)
);
CREATE TABLE points (
  time     INTEGER NOT NULL, -- nanoseconds since 1970 UTC
  origin   INTEGER NOT NULL, -- checkpoints.id
  sequence INTEGER NOT NULL, -- with origin, the reading's identity
  series   INTEGER NOT NULL, -- series.id
  fields   TEXT NOT NULL,    -- JSON; a float has a point or an exponent, an integer has neither
  unsigned TEXT,             -- JSON array: the keys of the integers that are unsigned
  PRIMARY KEY (time, origin, sequence)
) WITHOUT ROWID;
CREATE TABLE checkpoints (
  id     INTEGER PRIMARY KEY,
  origin INTEGER NOT NULL UNIQUE, -- one run of one journal
  first  INTEGER NOT NULL,        -- its sequence numbers from first to before next are stored
  next   INTEGER NOT NULL
);",
};
