//! A new SQLite file packs its rows, and answers the queries that version 1 did.

use std::process::Command;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Map, Value, json};

use crate::common::daemon::{Daemon, json_lines};
use crate::common::process::output;
use crate::pluck;

/// Readings of rising width, with every kind of value, as `export` prints them.
fn varied() -> Vec<Value> {
    let mut random = StdRng::seed_from_u64(3);
    let odd = json!([
        0.0,
        -0.0,
        1e-7,
        1e-8,
        1e14,
        1e300,
        0.30000000000000004,
        21.299999237060547,
        true,
        "",
        "7",
        "%s \"\0\n é",
        0,
        -1,
        i64::MIN,
        i64::MAX,
        1i64 << 59,
        u64::MAX
    ]);
    let mut reading = |time: usize| {
        let field = |at: usize| {
            let digits = random.random_range(-10i64.pow(16)..10i64.pow(16))
                / 10i64.pow(random.random_range(0..16));
            let value = match random.random_range(0..4) {
                0 => odd[random.random_range(0..18)].clone(),
                1 => digits.into(),
                _ => (digits as f64 / 10f64.powi(random.random_range(0..9))).into(),
            };
            (format!("{}{at}", ["k", "%d\"'"][at % 2]), value)
        };
        json!({ "type": "default", "measurement": "m", "tags": {}, "fields": (0..1 + time % 7 + time / 20).map(field).collect::<Map<_, _>>(), "time": time })
    };
    (1..700).map(&mut reading).collect()
}

fn holding(readings: &[Value]) -> Daemon {
    let daemon = Daemon::start("");
    for some in readings.chunks(100) {
        daemon.write(
            "/ingest/default",
            some.iter().map(|one| format!("{one}\n")).collect::<String>(),
        );
        daemon.drain();
    }
    daemon
}

#[test]
fn every_value_comes_back_and_rows_can_be_deleted_through_points() {
    let sent = varied();
    let daemon = holding(&sent);
    assert_eq!(Value::from(daemon.stored()).to_string(), Value::from(sent).to_string());
    let database =
        rusqlite::Connection::open(daemon.folder().join("tandemd-data/default.db")).unwrap();
    database.execute_batch("DELETE FROM points WHERE time > 1").unwrap();
    daemon.write("/write", "m a=1u,b=21.5,c=20 5");
    assert!(
        daemon.stored().len() == 2
            && daemon.run(&["export", "--format", "line"]).ends_with("m a=1u,b=21.5,c=20.0 5\n")
    );
    let row: (String, String) = database
        .query_row("SELECT fields, unsigned FROM points WHERE time = 5", [], |row| row.try_into())
        .unwrap();
    assert_eq!(row, (r#"{"a":1,"b":21.5,"c":20.0}"#.into(), r#"["a"]"#.into()));
}

#[test]
#[ignore = "needs sqlite3"]
fn the_systems_own_sqlite_reads_the_same_values() {
    let sent = varied();
    let daemon = holding(&sent);
    let printed = output(
        Command::new("sqlite3")
            .args(["tandemd-data/default.db", "SELECT fields FROM readings"])
            .current_dir(daemon.folder()),
    );
    assert_eq!(Value::from(json_lines(&printed)), pluck(&sent, "/fields"));
}

#[test]
fn a_reading_of_three_numbers_takes_at_most_43_bytes() {
    let mut daemon = Daemon::start("");
    let line = |n: u64| {
        format!(
            "air,node={} t=21.{},rh=48.{},volt=3.{} {}\n",
            n % 1000,
            n % 97,
            n % 89,
            n % 7,
            1_700_000_000_000_000_000 + n * 1000
        )
    };
    daemon.write("/write", (0..100_000).map(line).collect::<String>());
    daemon.drain();
    daemon.process.terminate();
    let bytes = daemon.folder().join("tandemd-data/default.db").metadata().unwrap().len();
    assert!(bytes <= 43 * 100_000, "{bytes}");
}
