//! The daemon's files, as people move, restore and delete them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rusqlite::Connection;

use crate::common::daemon::{Daemon, check_connect};
use crate::common::process::output;
use crate::common::{free_port, wait_until};
use crate::flood::{lines, numbers};
use crate::scratch;

fn file(daemon: &Daemon, name: &str) -> PathBuf {
    daemon.folder().join("tandemd-data").join(name)
}

fn ask<T: rusqlite::types::FromSql>(path: &Path, sql: &str) -> rusqlite::Result<T> {
    Connection::open(path)?.query_row(sql, [], |row| row.get(0))
}

/// The rows in the file itself, without its WAL.
fn rows_within(path: &Path) -> Option<i64> {
    let copy = scratch();
    fs::copy(path, copy.path().join("copy")).unwrap();
    ask(&copy.path().join("copy"), "SELECT count(*) FROM points").ok()
}

fn store(daemon: &Daemon, numbers: std::ops::Range<u64>) {
    daemon.write("/write", lines(numbers));
    daemon.drain();
}

fn vacuum_into(daemon: &Daemon, name: &str) {
    let copy = file(daemon, name);
    let live = Connection::open(file(daemon, "default.db")).unwrap();
    live.execute("VACUUM INTO ?", [copy.to_str()]).unwrap();
}

/// Keeps the WAL from being emptied until it is dropped.
fn hold_snapshot(path: &Path) -> Connection {
    let reader =
        Connection::open_with_flags(path, rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    reader.execute_batch("BEGIN; SELECT count(*) FROM points").unwrap();
    reader
}

#[test]
fn a_database_that_is_moved_away_takes_every_row_with_it() {
    let mut daemon = Daemon::start("");
    let (live, archive) = (file(&daemon, "default.db"), file(&daemon, "archive.db"));
    let reader = hold_snapshot(&live);
    store(&daemon, 0..1000);
    fs::rename(&live, &archive).unwrap();
    daemon.write("/write", lines([1000]));
    daemon.wait_for_sink_error("moved");
    drop(reader);
    assert_eq!((numbers(&daemon.stored()), rows_within(&archive)), (vec![1000], Some(1000)));
    wait_until("the idle file is whole", || rows_within(&live) == Some(1));
    store(&daemon, 0..5);
    daemon.process.terminate();
    assert!(rows_within(&live) == Some(6) && !file(&daemon, "default.db-wal").exists());
}

#[test]
fn after_a_crash_a_wal_goes_to_the_file_that_wrote_it_and_to_no_other() {
    for keeps_archive in [true, false] {
        let mut daemon = Daemon::start("");
        let live = file(&daemon, "default.db");
        store(&daemon, 0..10);
        vacuum_into(&daemon, "older.db");
        let reader = hold_snapshot(&live);
        store(&daemon, 10..5000);
        daemon.process.kill();
        drop(reader);
        if keeps_archive {
            fs::rename(&live, file(&daemon, "archive.db")).unwrap();
        }
        fs::rename(file(&daemon, "older.db"), &live).unwrap();
        // The journal would otherwise give the older file the latest readings again.
        fs::remove_dir_all(file(&daemon, "journal")).unwrap();
        daemon.restart();
        assert_eq!(numbers(&daemon.stored()), (0..10).collect::<Vec<_>>());
        assert_eq!(ask::<String>(&live, "PRAGMA integrity_check").unwrap(), "ok");
        if keeps_archive {
            assert_eq!(rows_within(&file(&daemon, "archive.db")), Some(5000));
        } else {
            daemon.wait_for_log("default.db-wal.stray");
        }
    }
}

#[test]
fn an_older_copy_can_be_moved_or_copied_into_place() {
    let put: [fn(&Path, &Path); 2] =
        [|from, to| fs::rename(from, to).unwrap(), |from, to| _ = fs::copy(from, to).unwrap()];
    for (way, put) in put.into_iter().enumerate() {
        let daemon = Daemon::start("");
        let live = file(&daemon, "default.db");
        store(&daemon, 0..10);
        vacuum_into(&daemon, "older.db");
        store(&daemon, 10..5000);
        if way == 1 {
            wait_until("it is idle", || {
                fs::metadata(file(&daemon, "default.db-wal")).unwrap().len() == 0
            });
            // A file's time has the grain of the kernel's tick.
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        put(&file(&daemon, "older.db"), &live);
        store(&daemon, 5000..5001);
        assert_eq!(numbers(&daemon.stored()), (0..10).chain([5000]).collect::<Vec<_>>());
        let pragmas = ["integrity_check", "journal_mode"];
        assert_eq!(
            pragmas.map(|name| ask::<String>(&live, &format!("PRAGMA {name}")).unwrap()),
            ["ok", "wal"]
        );
    }
}

#[test]
#[ignore = "needs sqlite3"]
fn a_restored_dump_is_taken_up() {
    let mut daemon = Daemon::start("");
    store(&daemon, 0..10);
    daemon.post("/write", "not a line");
    daemon.process.terminate();
    for name in ["default.db", "_dead-letters.db"] {
        let restore = "sqlite3 $0 .dump | sqlite3 restored && mv restored $0";
        output(Command::new("sh").args(["-c", restore, name]).current_dir(file(&daemon, "")));
    }
    daemon.restart();
    store(&daemon, 10..20);
    assert_eq!((numbers(&daemon.stored()), daemon.dead_letters().len()), ((0..20).collect(), 1));
    assert_eq!(ask::<i64>(&file(&daemon, "default.db"), "PRAGMA user_version").unwrap(), 2);
}

#[test]
fn another_programs_database_is_left_alone() {
    let folder = scratch();
    let path = folder.path().join("other.db");
    Connection::open(&path).unwrap().execute_batch("CREATE TABLE points (x, y)").unwrap();
    let (passed, text) = check_connect(&format!("types.t.sink.path = {path:?}"));
    assert!(!passed && text.contains("another program's"), "{text}");
}

#[test]
fn retention_frees_the_rows_the_series_and_the_disk_of_only_what_is_old() {
    let mut daemon = Daemon::start("");
    let live = file(&daemon, "default.db");
    let old = |from: u64| {
        (from..from + 30_000).map(|n| format!("m,id={n} n=0 {n}\n")).collect::<String>()
    };
    store(&daemon, 1..2);
    // The first time rewrites the file, and the second shrinks it in steps.
    for from in [0, 100_000] {
        daemon.restart_with("");
        daemon.write("/write", old(from));
        daemon.drain();
        daemon.process.terminate();
        let size = || fs::metadata(&live).unwrap().len();
        let before = size();
        daemon.restart_with("types.default.sink.retention = '1h'");
        wait_until("the file has shrunk", || size() < before / 4);
        assert_eq!(ask::<i64>(&live, "SELECT count(*) FROM series").unwrap(), 1);
        assert_eq!(numbers(&daemon.stored()), [1]);
        daemon.process.terminate();
    }
}

#[test]
fn a_reading_that_retention_would_delete_is_refused_with_a_hint() {
    let daemon = Daemon::start("types.t.sink.retention = '1h'");
    let line = format!("m n=1 {}", tandemd::reading::time::now() / 1_000_000_000);
    let answer = daemon.post("/write", &line);
    assert!(
        answer.status == 400
            && answer.body.contains("beyond retention policy")
            && answer.body.contains("precision")
    );
    daemon.write("/write?precision=s", &line);
    assert_eq!((numbers(&daemon.stored()), daemon.dead_letters().len()), (vec![1], 1));
}

fn segments(daemon: &Daemon) -> Vec<PathBuf> {
    let files = fs::read_dir(file(daemon, "journal/t")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|extension| extension == "seg")).collect()
}

fn dead_sink() -> String {
    format!("types.t.sink = {{ kind = 'http', url = 'http://127.0.0.1:{}' }}", free_port())
}

const HARMS: [fn(&Path); 2] =
    [|path| fs::remove_file(path).unwrap(), |path| fs::write(path, "").unwrap()];

#[test]
fn a_segment_that_was_deleted_or_emptied_is_reported_once() {
    for harm in HARMS {
        let mut daemon = Daemon::start(&dead_sink());
        daemon.write("/write", lines(0..1000));
        daemon.process.kill();
        harm(&segments(&daemon)[0]);
        daemon.restart_with("[types.t]");
        daemon.wait_for_log("is missing or was cut short");
        assert!(daemon.process.log().contains("readings=1000"));
        assert_eq!(daemon.metric("journal_missing_segments_total", &[]), 1.0);
        store(&daemon, 0..1);
        daemon.process.terminate();
        daemon.restart();
        assert_eq!(daemon.metric("journal_missing_segments_total", &[]), 0.0);
    }
}

#[test]
fn nothing_is_acknowledged_into_a_segment_that_is_gone() {
    for harm in HARMS {
        let mut daemon = Daemon::start(&dead_sink());
        daemon.write("/write", lines([1]));
        harm(&segments(&daemon)[0]);
        daemon.write("/write", lines([2]));
        daemon.restart_with("[types.t]");
        assert_eq!(numbers(&daemon.stored()), [2]);
        assert_eq!(daemon.metric("journal_missing_segments_total", &[]), 1.0);
    }
}
