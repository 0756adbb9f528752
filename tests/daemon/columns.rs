//! The column layout, in SQLite and PostgreSQL.

use std::time::Duration;

use serde_json::json;

use crate::common::daemon::{Daemon, check_connect};
use crate::common::servers::Server;
use crate::flood::{Flood, fixed_ports, sorted};
use crate::scratch;

/// Names that are long, differ only in case, hold quotes, or are ours or the database's.
fn awkward() -> String {
    let long = "é".repeat(40);
    let reading = |name: &str, time| {
        let fields = json!({ "time": 1.5, "T": 2, "t": true, "_origin": "o", "a\"; DROP TABLE air; --": 3.5, "node": "f", format!("{long}1"): 1, format!("{long}2"): 2, "ctid": 1, "value": 1 });
        json!({ "type": "t", "measurement": name, "tags": { "node": "it's", "value": "v" }, "fields": fields, "time": time }).to_string() + "\n"
    };
    ["points", "_columns", "Air", "pg_class", "sqlite_master", "x\"y'z", &long]
        .into_iter()
        .zip(10..)
        .map(|(name, time)| reading(name, time))
        .collect()
}

/// `sql` runs a query, and gives its cells between bars.
fn check(daemon: &Daemon, sql: impl Fn(&str) -> String) {
    daemon.write("/write", "air,node=n7 t=21.5 1000\nair,node=n8 t=5i 2000");
    daemon.drain();
    daemon.write("/write", "air,node=n7 t=22.5,rh=40i 3000\nair,node=n7 t=\"hot\" 4000");
    daemon.write("/ingest/t", awkward());
    daemon.drain();
    assert_eq!(sql("SELECT t, rh FROM air WHERE node = 'n7' ORDER BY time"), "21.5|\n22.5|40\n|");
    assert_eq!(sql("SELECT t_string FROM air WHERE t IS NULL"), "hot");
    assert_eq!(sql("SELECT node, t_string FROM air_last_by_node ORDER BY node"), "n7|hot\nn8|");
    assert_eq!(
        sql("SELECT time_2, \"T\", x_origin, node, node_2 FROM \"x\"\"y'z_last_by_value\""),
        "1.5|2|o|it's|f"
    );
    daemon.write(
        "/write",
        format!(
            "ninth v=1 1\nair {} 1",
            (0..13).map(|n| format!("f{n}=1")).collect::<Vec<_>>().join(",")
        ),
    );
    daemon.drain();
    let reasons: Vec<_> =
        daemon.dead_letters().iter().map(|letter| letter["reason"].to_string()).collect();
    let wanted = ["max_tables", "max_columns"];
    assert!(
        reasons.len() == 2
            && reasons.iter().zip(wanted).all(|(reason, text)| reason.contains(text)),
        "{reasons:?}"
    );
}

const LIMITS: &str = "layout = 'columns'\nmax_tables = 8\nmax_columns = 12\n";

#[test]
fn sqlite_has_a_table_for_each_measurement_and_exports_what_was_sent() {
    let mut daemon = Daemon::start("[types.t]");
    daemon.write("/write", "old v=1 1500");
    daemon.drain();
    daemon.reload(&format!("[types.t.sink]\n{LIMITS}"));
    let database = rusqlite::Connection::open(daemon.folder().join("tandemd-data/t.db")).unwrap();
    let sql = |text: &str| {
        let mut query = database.prepare(text).unwrap();
        let width = query.column_count();
        let cell = |row: &rusqlite::Row<'_>, at| match row.get_unwrap(at) {
            rusqlite::types::Value::Integer(integer) => integer.to_string(),
            rusqlite::types::Value::Real(float) => float.to_string(),
            rusqlite::types::Value::Text(text) => text,
            _ => String::new(),
        };
        let rows = query
            .query_map([], |row| {
                Ok((0..width).map(|at| cell(row, at)).collect::<Vec<_>>().join("|"))
            })
            .unwrap();
        rows.map(Result::unwrap).collect::<Vec<_>>().join("\n")
    };
    check(&daemon, sql);
    assert!(
        sql("EXPLAIN QUERY PLAN SELECT time, t FROM air WHERE node = 'n7' AND time > 5")
            .contains("(ANY(_block) AND node=? AND time>?)")
    );
    assert_eq!(daemon.run(&["export", "--limit", "7"]), awkward());
    let lines = daemon.run(&[
        "export",
        "--since",
        "0",
        "--format",
        "line",
        "--measurement",
        "air",
        "--measurement",
        "old",
    ]);
    assert_eq!(
        lines,
        "air,node=n7 t=21.5 1000\nold v=1.0 1500\nair,node=n8 t=5.0 2000\nair,node=n7 t=22.5,rh=40i 3000\nair,node=n7 t=\"hot\" 4000\n"
    );
    assert_eq!(
        daemon.run(&["export", "--format", "line", "--tag", "node=n7", "--field", "rh"]),
        "air,node=n7 rh=40i 3000\n"
    );

    database.execute_batch("DROP TABLE air").unwrap();
    daemon.write("/write", "air,node=n9 t=\"text\" 1");
    daemon.drain();
    assert_eq!(sql("SELECT t FROM air"), "text");
    daemon.reload(&format!("[types.t.sink]\n{LIMITS}retention = '1h'"));
    crate::common::wait_until("retention has emptied them", || daemon.run(&["export"]).is_empty());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_has_them_too_and_leaves_other_tables_alone() {
    let server = Server::postgres(scratch(), "", |_| {});
    server.sql("CREATE TABLE points (secret text)");
    let config =
        format!("[types.t.sink]\nkind = 'postgres'\nurl = '{}'\n{LIMITS}", server.postgres_url());
    assert!(
        check_connect(&config).0
            && check_connect(&format!("{config}schema = 'none'")).1.contains("no such schema")
    );
    check(&Daemon::start(&config), |text| server.sql(text));
    assert_eq!(server.sql("SELECT (SELECT count(*) FROM points), (SELECT count(*) FROM points_2), pg_typeof(time) FROM air LIMIT 1"), "0|1|timestamp with time zone");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn kills_and_parallel_writers_store_each_reading_once() {
    let server = Server::postgres(scratch(), "", |_| {});
    let mut daemon = Daemon::start(&format!(
        "[types.t.sinks.local]\nlayout = 'columns'\n[types.t.sinks.far]\nkind = 'postgres'\nurl = '{}'\nlayout = 'columns'\n\
         completion.threads = 4\nbatch.max_readings = 50{}",
        server.postgres_url(),
        fixed_ports()
    ));
    let flood = Flood::new(Duration::from_nanos(1)).aim_at(&daemon);
    for _ in 0..5 {
        flood.wait_for_more(1000);
        daemon.restart();
    }
    let sent = flood.stop();
    let local = sorted(crate::flood::numbers(&daemon.stored()));
    let table = server.sql("SELECT name FROM _columns WHERE role = 'table'");
    let far = server.sql(&format!("SELECT n::bigint FROM \"{table}\" ORDER BY n"));
    sent.check_at_least_once(&local);
    assert_eq!(far.lines().map(|n| n.parse().unwrap()).collect::<Vec<u64>>(), local);
}
