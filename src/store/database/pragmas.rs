//! Asks SQLite about a file.
//!
//! These use `PRAGMA` statements. The functions such as `pragma_table_info` would do too, but a
//! table of the same name hides them, and senders choose the names of tables.

use rusqlite::Connection;

/// A pragma whose value is one number.
pub fn pragma(connection: &Connection, name: &str) -> rusqlite::Result<i64> {
    connection.pragma_query_value(None, name, |row| row.get(0))
}

#[derive(Debug, Clone)]
pub struct ColumnInfo {
    pub name: String,
    pub declared_type: String,
    pub is_required: bool,
    pub has_default: bool,
    /// Its position in the primary key, from 1, or else 0.
    pub key_position: i64,
    pub is_generated: bool,
}

/// The columns of a table. There are none if it is missing, or is a view.
pub fn columns_of(connection: &Connection, table: &str) -> rusqlite::Result<Vec<ColumnInfo>> {
    let mut columns = Vec::new();
    let sql = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = ?";
    if !connection.prepare_cached(sql)?.exists([table])? {
        return Ok(columns);
    }
    connection.pragma(None, "table_xinfo", table, |row| {
        columns.push(ColumnInfo {
            name: row.get("name")?,
            declared_type: row.get("type")?,
            is_required: row.get("notnull")?,
            has_default: row.get::<_, Option<String>>("dflt_value")?.is_some(),
            key_position: row.get("pk")?,
            is_generated: row.get::<_, i64>("hidden")? != 0,
        });
        Ok(())
    })?;
    Ok(columns)
}

/// Fails if the bundled SQLite would read a whole table, or sort one, to run `sql`.
#[cfg(test)]
#[track_caller]
pub fn assert_uses_keys(connection: &Connection, sql: &str) {
    let mut explain = connection.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
    let mut rows = explain.raw_query();
    let mut plan = Vec::new();
    while let Some(row) = rows.next().unwrap() {
        plan.push(row.get::<_, String>("detail").unwrap());
    }
    let is_costly = |step: &String| {
        step.starts_with("SCAN") && !step.starts_with("SCAN (subquery")
            || step.contains("TEMP B-TREE")
    };
    let has_range = |step: &String| step.starts_with("SEARCH") && step.ends_with(')');
    assert!(plan.iter().any(has_range) && !plan.iter().any(is_costly), "{sql}\n{plan:#?}");
}
