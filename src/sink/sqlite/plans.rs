//! Holds the recurring queries to plans that use a key.
//!
//! Plans differ between builds of SQLite, so only the bundled library can tell.

use rusqlite::Connection;

use super::retention::{DELETE_SERIES, Deletion, Forgetting, SCAN_SERIES};
use super::schema::SCHEMA;
use super::{columns, export, packed, series};
use crate::reading::{Block, Draft, Value};
use crate::sink::columns::{RowKey, Rules, group};
use crate::store::database::assert_uses_keys;

#[test]
fn no_recurring_query_of_the_json_layout_scans_a_table() {
    let folder = tempfile::tempdir().unwrap();
    let version_1 = Connection::open_in_memory().unwrap();
    version_1.execute_batch(SCHEMA.sql).unwrap();
    let version_2 = SCHEMA.create(&folder.path().join("t.db")).unwrap();
    for (connection, table) in [(version_1, "points"), (version_2, packed::TABLE)] {
        let Deletion { find_end, up_to_key, before_time } = Deletion::of_points(table);
        for sql in [&find_end, &up_to_key, &before_time] {
            assert_uses_keys(&connection, sql);
        }
        for sql in [SCAN_SERIES, DELETE_SERIES, export::PAGE_OF_POINTS, series::FIND] {
            assert_uses_keys(&connection, sql);
        }
    }
}

#[test]
fn no_recurring_query_of_the_column_layout_scans_a_table() {
    let mut draft = Draft::default();
    let mut block = Block::default();
    draft.set_measurement("air");
    draft.add_tag("node", "n7");
    draft.add_field("t", Value::Float(21.5));
    draft.finish(1, &mut block);
    let key = RowKey { time: 1, origin: 1, sequence: 1 };
    let groups = group(block.readings().map(|reading| (key, reading)));
    let connection = Connection::open_in_memory().unwrap();
    let rules = Rules::new(None, None, &Default::default());
    columns::insert(&connection, &mut Default::default(), &rules, &groups).unwrap().unwrap();

    let table = columns::load(&connection, "air").unwrap().unwrap();
    let deletion = Deletion::of_columns(&table.name);
    let forgetting = Forgetting::new(&columns::last_tables(&table).next().unwrap().name);
    for sql in [
        deletion.find_end,
        deletion.up_to_key,
        deletion.before_time,
        forgetting.find_end,
        forgetting.delete,
        export::page_of_columns(&table),
    ] {
        assert_uses_keys(&connection, &sql);
    }
}
