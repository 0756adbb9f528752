//! The column layout, with senders that disagree and owners that alter its tables.

use std::fs;

use rusqlite::Connection;

use crate::common::daemon::Daemon;
use crate::common::servers::Server;
use crate::scratch;

/// A daemon with the column layout, and its database.
pub struct Site {
    pub daemon: Daemon,
    /// Unset for SQLite.
    pub postgres: Option<Server>,
    sink: String,
}

impl Site {
    pub fn sqlite() -> Self {
        Self::start(None, String::new())
    }

    pub fn postgres(keys: &str) -> Self {
        let server = Server::postgres(scratch(), "fsync = off", |_| {});
        let keys = format!("kind = 'postgres'\nurl = '{}'\n{keys}", server.postgres_url());
        Self::start(Some(server), keys)
    }

    pub fn start(postgres: Option<Server>, keys: String) -> Self {
        let sink = format!("[types.t.sink]\nlayout = 'columns'\n{keys}\n");
        Self { daemon: Daemon::start(&sink), postgres, sink }
    }

    /// Stores lines, none of which may become a dead letter.
    #[track_caller]
    pub fn store(&self, lines: &str) {
        self.daemon.write("/write", lines);
        self.daemon.drain();
        assert_eq!(self.daemon.dead_letters(), [] as [serde_json::Value; 0]);
    }

    /// Runs statements, and gives the last one's rows with bars between their cells.
    #[track_caller]
    pub fn sql(&self, text: &str) -> String {
        if let Some(server) = &self.postgres {
            return server.sql(text);
        }
        let file = Connection::open(self.daemon.folder().join("tandemd-data/t.db")).unwrap();
        if !text.starts_with("SELECT") {
            file.execute_batch(text).unwrap();
            return String::new();
        }
        let mut query = file.prepare(text).unwrap();
        let width = query.column_count();
        let cell = |row: &rusqlite::Row<'_>, at| match row.get_unwrap(at) {
            rusqlite::types::Value::Integer(integer) => integer.to_string(),
            rusqlite::types::Value::Real(float) => float.to_string(),
            rusqlite::types::Value::Text(text) => text,
            _ => String::new(),
        };
        let line = |row: &rusqlite::Row<'_>| {
            (0..width).map(|at| cell(row, at)).collect::<Vec<_>>().join("|")
        };
        let rows = query.query_map([], |row| Ok(line(row))).unwrap();
        rows.map(Result::unwrap).collect::<Vec<_>>().join("\n")
    }
}

fn a_value_that_does_not_fit_gets_a_column_and_field_types_names_them(mut site: Site) {
    site.store("air,node=a co2=\"warming up\",load=12i 1000");
    site.store("air,node=b co2=415.5,load=12.5 2000\nair,node=b co2=416,load=13 3000");
    site.store("air,node=c co2=true,load=18446744073709551615u 4000");
    assert_eq!(
        site.sql("SELECT co2, co2_float, load, load_float, load_large FROM air ORDER BY time"),
        "warming up||12||\n|415.5||12.5|\n|416||13|\n||||18446744073709551615"
    );
    assert_eq!(site.sql("SELECT name FROM _columns WHERE role = 'format'"), "2");

    let rules = "[types.t]\nfield_types = { co2 = 'float', load = 'string' }\n";
    site.daemon.reload(&format!("{rules}{}", site.sink));
    site.store("air,node=a co2=417,load=14i 5000");
    assert_eq!(
        site.sql("SELECT co2, co2_string, load, load_integer FROM air ORDER BY time"),
        "|warming up||12\n415.5|||\n416|||\n|||\n417||14|"
    );
    assert_eq!(
        site.sql("SELECT node, co2 FROM air_last_by_node WHERE node < 'c' ORDER BY node"),
        "a|417\nb|416"
    );
    if site.postgres.is_none() {
        let lines =
            site.daemon.run(&["export", "--format", "line", "--since", "0", "--limit", "4"]);
        assert_eq!(
            lines,
            "air,node=a co2=\"warming up\",load=12i 1000\nair,node=b co2=415.5,load=12.5 2000\n\
             air,node=b co2=416.0,load=13.0 3000\nair,node=c co2=true,load=18446744073709551615u 4000\n"
        );
    }
}

fn columns_that_its_owner_adds_renames_and_drops_stop_nothing(site: Site) {
    site.store("air,node=a t=1,rh=2 1000");
    site.sql(
        "ALTER TABLE air ADD co2 double precision; ALTER TABLE air ADD \"Note\" text;
         ALTER TABLE air ADD site text DEFAULT 'north'; ALTER TABLE air RENAME t TO temperature",
    );
    site.store("air,node=a t=3,rh=4,co2=5,note=\"n\",site=\"south\" 2000");
    assert_eq!(
        site.sql(
            "SELECT temperature, t, co2, \"Note\", note_2, site, site_2 FROM air ORDER BY time"
        ),
        "1|||||north|\n|3|5||n|north|south"
    );
    assert_eq!(site.sql("SELECT t, co2 FROM air_last_by_node"), "3|5");

    // The log's remedy keeps a renamed column in use.
    site.daemon.wait_for_log("put its name in the table _columns");
    site.sql("UPDATE _columns SET name = 'temperature' WHERE key = 't'");
    site.store("air,node=a t=6 3000");
    assert_eq!(site.sql("SELECT temperature FROM air ORDER BY time"), "1\n\n6");

    site.sql("DROP VIEW air_last_by_node; ALTER TABLE air DROP rh");
    site.store("air,node=b t=7 4000");
    assert_eq!(
        site.sql("SELECT node, temperature FROM air_last_by_node ORDER BY node"),
        "a|6\nb|7"
    );
    site.store("air,node=b rh=8 5000");
    assert_eq!(site.sql("SELECT rh FROM air_last_by_node WHERE node = 'b'"), "8");

    site.sql("ALTER TABLE air RENAME node TO device");
    site.store("air,node=c t=9 6000");
    assert_eq!(site.sql("SELECT device, node FROM air WHERE temperature = 9"), "|c");
    site.daemon.wait_for_log("is taken, so the view of the last rows");

    site.sql("ALTER TABLE air RENAME time TO moment");
    site.store("air,node=d t=10 7000");
    assert_eq!(site.sql("SELECT node, t FROM air_2"), "d|10");
    assert_eq!(site.daemon.metric("sink_errors_total", &[]), 0.0);
}

fn one_message_may_bring_250_measurements_of_250_fields(site: Site) {
    let fields: Vec<_> = (0..250).map(|n| format!("f{n}={n}")).collect();
    let lines: String =
        (0..250).map(|n| format!("m{n},node=a {} 1000\n", fields.join(","))).collect();
    site.store(&lines);
    assert_eq!(site.sql("SELECT m0.f1, m249.f249 FROM m0, m249"), "1|249");
    assert_eq!(site.daemon.metric("sink_errors_total", &[]), 0.0);
}

#[test]
fn sqlite_adds_250_fields_to_each_of_100_tables_that_exist() {
    let site = Site::sqlite();
    let message = |fields: usize| -> String {
        let fields: Vec<_> = (0..fields).map(|n| format!("f{n}={n}")).collect();
        (0..100).map(|n| format!("m{n},node=a {}\n", fields.join(","))).collect()
    };
    site.store(&message(2));
    site.store(&message(250));
    assert_eq!(site.sql("SELECT f1, f2, f249 FROM m99 ORDER BY time"), "1||\n1|2|249");
    assert_eq!(site.sql("SELECT f249 FROM m0_last_by_node"), "249");
    assert_eq!(site.sql("SELECT * FROM pragma_integrity_check"), "ok");
}

#[test]
fn sqlites_views_recover_from_rows_that_were_changed_by_hand() {
    let site = Site::sqlite();
    let view = || site.sql("SELECT node, x FROM m_last_by_node ORDER BY node");
    site.store(
        "m,node=a x=1 1000\nm,node=a x=99 9000000\nm,node=b x=2 1000\nm,node=b x=99 9000000",
    );
    site.sql("DELETE FROM m WHERE x = 99");
    site.store("m,node=a x=3 2000");
    assert_eq!(view(), "a|3");
    site.sql("DROP VIEW m_last_by_node");
    site.store("m,node=a x=4 3000");
    assert_eq!(view(), "a|4\nb|2");
    site.sql("UPDATE m SET node = 'c' WHERE node = 'b'");
    site.store("m,node=c x=5 4000");
    assert_eq!(view(), "a|4\nc|5");
}

#[test]
fn a_write_that_does_not_end_holds_up_no_stop() {
    let mut site = Site::sqlite();
    site.store("m n=1");
    site.sql(
        "CREATE TRIGGER endless AFTER INSERT ON m BEGIN
           SELECT count(*) FROM (WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c) SELECT n FROM c);
         END",
    );
    site.daemon.write("/write", "m n=2");
    let oldest = || site.daemon.status()["types"][0]["sinks"][0]["oldest_seconds"].as_f64();
    crate::common::wait_until("the upkeep has met the write", || oldest() > Some(1.0));
    assert!(site.daemon.process.terminate().success());
    site.sql("DROP TRIGGER endless");
    site.daemon.restart();
    site.daemon.drain();
    assert_eq!(site.sql("SELECT n FROM m"), "1\n2");
}

#[test]
fn sqlite_keeps_values_that_do_not_fit() {
    a_value_that_does_not_fit_gets_a_column_and_field_types_names_them(Site::sqlite());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_keeps_values_that_do_not_fit() {
    a_value_that_does_not_fit_gets_a_column_and_field_types_names_them(Site::postgres(""));
}

#[test]
fn sqlite_follows_its_owner() {
    columns_that_its_owner_adds_renames_and_drops_stop_nothing(Site::sqlite());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_follows_its_owner() {
    columns_that_its_owner_adds_renames_and_drops_stop_nothing(Site::postgres(""));
}

#[test]
fn sqlite_takes_a_wide_message() {
    one_message_may_bring_250_measurements_of_250_fields(Site::sqlite());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_takes_a_wide_message() {
    one_message_may_bring_250_measurements_of_250_fields(Site::postgres("timeout = '10s'"));
}

#[test]
fn sqlite_renames_a_column_though_a_dropped_table_left_its_view_broken() {
    let mut site = Site::sqlite();
    site.store("air n=1i 1000\ngone,node=a v=1 1000");
    site.sql("DROP TABLE gone");
    site.daemon.reload(&format!("[types.t]\nfield_types.n = 'float'\n{}", site.sink));
    site.store("air n=1.5 2000");
    assert_eq!(site.sql("SELECT n, n_integer FROM air ORDER BY time"), "|1\n1.5|");
}

#[test]
fn a_measurement_cannot_take_a_name_that_sqlite_has_itself() {
    let mut site = Site::sqlite();
    let names = [
        "pragma_user_version",
        "PRAGMA_INDEX_LIST",
        "pragma_table_info",
        "json_each",
        "pragma_own",
    ];
    for (name, time) in names.iter().zip(1..) {
        site.store(&format!("{name},node=a v=1 {time}"));
    }
    site.daemon.restart();
    site.store("air,node=a v=1 9");
    assert_eq!(site.daemon.stored().len(), names.len() + 1);
    assert_eq!(site.sql("SELECT user_version FROM pragma_user_version"), "2");
    assert_eq!(
        site.sql("SELECT count(*) FROM pragma_user_version_2, json_each_2, pragma_own"),
        "1"
    );
}

#[test]
fn a_file_whose_tables_hide_sqlites_pragmas_is_mended() {
    let folder = scratch();
    fs::create_dir(folder.path().join("tandemd-data")).unwrap();
    let file = Connection::open(folder.path().join("tandemd-data/t.db")).unwrap();
    file.execute_batch(include_str!("fixtures/shadowed.sql")).unwrap();
    drop(file);
    let sink = "[types.t.sink]\nlayout = 'columns'\n".to_owned();
    let site = Site { daemon: Daemon::start_in(folder, &sink), postgres: None, sink };
    site.store(
        "pragma_index_list,node=n4 v=4 4000000000\npragma_user_version,node=n5 v=5 5000000000",
    );
    let values = crate::pluck(&site.daemon.stored(), "/fields/v");
    assert_eq!(values, serde_json::json!([1.0, 2.0, 3.0, 4.0, 5.0]));
    assert_eq!(site.sql("SELECT user_version FROM pragma_user_version"), "2");
    assert_eq!(
        site.sql("SELECT node, v FROM pragma_user_version_last_by_node ORDER BY v"),
        "n2|2\nn5|5"
    );
}
