//! Retention deletes only what was asked for, by a clock that can be believed, and says so.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::common::daemon::{Daemon, configure, json_lines, tandemd};
use crate::common::mqtt::Connect;
use crate::common::process::output;
use crate::common::wait_until;
use crate::flood::{lines, numbers};
use crate::scratch;

const DAY: i64 = 86_400_000_000_000;

#[test]
fn an_ambiguous_unit_is_refused_and_check_says_the_retention_in_words() {
    let folder = scratch();
    let check = |config: &str| {
        configure(folder.path(), config);
        let done = tandemd(folder.path()).arg("check").output().unwrap();
        String::from_utf8([done.stdout, done.stderr].concat()).unwrap()
    };
    for key in ["sink.retention", "time_window.past", "silent_after"] {
        let text = check(&format!("types.t.{key} = '6M'"));
        assert!(
            text.contains(&format!(":1: types.t.{key}: \"6M\" could mean months or minutes")),
            "{text}"
        );
    }
    for (written, said) in [
        ("6mo", "sqlite keeps readings for 6 months (186 days)\n"),
        ("6min", "sqlite keeps readings for 6 minutes\n"),
        ("2 years", "sqlite keeps readings for 2 years (732 days)\n"),
        ("6m", "for 6 minutes; the unit for months is \"mo\"\n"),
    ] {
        let text = check(&format!("types.t.sink.retention = '{written}'"));
        assert!(text.contains(said) && text.ends_with("ok\n"), "{text}");
    }
}

#[test]
fn what_retention_deletes_is_counted_and_logged_in_both_layouts() {
    let config = |more: &str| {
        format!("[types.t.sinks.rows]\n{more}\n[types.t.sinks.columns]\nlayout = 'columns'\n{more}")
    };
    let mut daemon = Daemon::start(&config(""));
    // Many share one time, so a step must end between them.
    let old = (0..25_000).map(|n| format!("m,node=old{n} n={n} {}\n", n / 15_000));
    daemon.write("/write", old.collect::<String>() + "m,node=new n=7");
    daemon.drain();
    daemon.reload(&config("retention = '1h'"));
    for sink in ["rows", "columns"] {
        daemon.wait_for_log(&format!("sink=\"{sink}\" readings=25000"));
        assert_eq!(daemon.metric("deleted_readings_total", &[sink]), 25_000.0);
        assert_eq!(numbers(&json_lines(&daemon.run(&["export", "--sink", sink]))), [7]);
    }
    let file =
        rusqlite::Connection::open(daemon.folder().join("tandemd-data/t.columns.db")).unwrap();
    let last_table = "SELECT name FROM sqlite_schema WHERE sql LIKE '%value TEXT PRIMARY KEY%'";
    let last_table: String = file.query_row(last_table, [], |row| row.get(0)).unwrap();
    let values = format!("SELECT group_concat(value) FROM {last_table}");
    assert_eq!(file.query_row(&values, [], |row| row.get::<_, String>(0)).unwrap(), "new");
}

#[test]
fn files_beyond_max_files_are_deleted_and_their_readings_counted() {
    let daemon =
        Daemon::start("types.t.sink = { kind = 'file', max_size = '1KiB', max_files = 2 }");
    for batch in 0..6 {
        daemon.write("/write", lines(batch * 100..(batch + 1) * 100));
        daemon.drain();
    }
    wait_until("three files are deleted", || daemon.metric("deleted_readings_total", &[]) == 300.0);
    assert_eq!(fs::read_dir(daemon.folder().join("tandemd-data/files")).unwrap().count(), 3);
}

/// Makes it seem that the daemon last ran a year ago, before the machine booted.
fn age_the_saved_time(folder: &Path) {
    let saved = tandemd::reading::time::now() - 365 * DAY;
    fs::write(folder.join("tandemd-data/clock"), format!("tandemd clock 1\n{saved} 0 other\n"))
        .unwrap();
}

#[test]
fn a_start_long_after_the_saved_time_holds_deletions_until_the_time_is_accepted() {
    for is_accepted_while_running in [true, false] {
        let mut daemon = Daemon::start("[types.t]");
        let last_year = tandemd::reading::time::now() - 365 * DAY;
        daemon.write("/write", format!("m n=1 {last_year}"));
        daemon.process.terminate();
        age_the_saved_time(daemon.folder());

        // The hold outlasts a restart, and a device whose own time is right is not refused.
        for n in [2, 3] {
            daemon.restart_with("types.t.sink.retention = '30d'");
            daemon.wait_for_log("the clock is 365 days later than expected");
            daemon.write("/write", format!("m n={n} {}", last_year + n));
        }
        assert_eq!(numbers(&daemon.stored()), [1, 2, 3]);
        assert!(daemon.metric("clock_ahead_seconds", &[]) > 364.0 * 86_400.0);
        let status = daemon.run(&["status", "--url", &daemon.url("admin", "")]);
        assert!(status.contains("run `tandemd clock --accept`"), "{status}");
        assert!(!tandemd(daemon.folder()).arg("clock").output().unwrap().status.success());

        if is_accepted_while_running {
            daemon.run(&["clock", "--accept"]);
        } else {
            daemon.process.terminate();
            daemon.run(&["clock", "--accept"]);
            daemon.restart();
        }
        wait_until("retention goes on", || daemon.metric("deleted_readings_total", &[]) == 3.0);
        assert_eq!(daemon.status()["clock_warning"], Value::Null);
    }
}

/// A daemon whose wall clock is ahead by what the file `offset` says, such as `+365d`.
fn start_with_settable_clock(config: &str, offset: &str) -> Daemon {
    let folder = scratch();
    configure(folder.path(), config);
    set_clock(folder.path(), offset);
    let library = output(Command::new("dpkg").args(["-L", "libfaketime"]));
    let library = library.lines().find(|path| path.ends_with("libfaketimeMT.so.1")).unwrap();
    let mut command = tandemd(folder.path());
    command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", folder.path().join("offset"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    Daemon::start_with(folder, command)
}

fn set_clock(folder: &Path, offset: &str) {
    fs::write(folder.join("offset.new"), offset).unwrap();
    fs::rename(folder.join("offset.new"), folder.join("offset")).unwrap();
}

#[test]
#[ignore = "needs libfaketime"]
fn a_clock_that_jumps_a_year_ahead_deletes_no_reading_session_or_sensor() {
    let mut daemon = start_with_settable_clock("[broker]\n[types.t]", "+0");
    let for_a_day = [0x11, 0, 1, 0x51, 0x80];
    let sleeper = Connect {
        v5: true,
        id: "sleeper",
        resume: true,
        properties: &for_a_day,
        ..Connect::default()
    };
    drop(sleeper.open(daemon.address("mqtt")));
    daemon.write("/write", "m,node=quiet n=1");
    daemon.drain();
    assert_eq!(daemon.metric("sensors", &[]), 1.0);

    set_clock(daemon.folder(), "+365d");
    // A sink that starts makes a pass of its retention at once.
    daemon.reload("[broker]\n[types.t]\nsink.retention = '30d'");
    daemon.write("/write", "m,node=busy n=2");
    assert_eq!(numbers(&daemon.stored()), [1, 2]);
    assert_eq!(daemon.metric("sensors", &[]), 2.0);
    let is_session_present = sleeper.open(daemon.address("mqtt")).connack[1] == 1;
    assert!(is_session_present);
    daemon.wait_for_log("the clock is 365 days later than expected");

    set_clock(daemon.folder(), "+0");
    daemon.wait_for_log("the clock is right again");
    assert_eq!(numbers(&daemon.stored()), [1, 2]);
}

#[test]
#[ignore = "needs libfaketime"]
fn sensors_that_were_heard_by_a_clock_that_was_ahead_fall_silent_once_it_is_corrected() {
    let daemon = start_with_settable_clock("types.t.silent_after = '1s'", "+365d");
    daemon.write("/write", "m,node=a n=1\nm,node=b n=2");
    assert_eq!(daemon.metric("sensors", &[]), 2.0);
    set_clock(daemon.folder(), "+0");
    daemon.write("/write", "m,node=a n=3\nm,node=c n=4");
    wait_until("all are silent", || daemon.metric("sensors", &["silent"]) == 3.0);
    assert!(daemon.run(&["sensors", "--silent"]).contains("Listed 3 of 3"));
}

#[test]
#[ignore = "needs libfaketime"]
fn max_files_deletes_the_oldest_file_though_a_wrong_clock_named_it() {
    let config = "types.t.sink = { kind = 'file', max_size = '1KiB', max_files = 1 }";
    let daemon = start_with_settable_clock(config, "+365d");
    for batch in 0..5 {
        if batch == 2 {
            set_clock(daemon.folder(), "+0");
        }
        daemon.write("/write", lines(batch * 100..(batch + 1) * 100));
        daemon.drain();
    }
    wait_until("three files are deleted", || daemon.metric("deleted_readings_total", &[]) == 300.0);
    let files = fs::read_dir(daemon.folder().join("tandemd-data/files")).unwrap();
    let text: String =
        files.map(|file| fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    let mut kept = numbers(&json_lines(&text));
    kept.sort_unstable();
    assert_eq!(kept, Vec::from_iter(300..500));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_step_back_that_is_undone_holds_nothing_now_or_at_the_next_start() {
    let mut daemon = start_with_settable_clock("[types.t]", "+0");
    let saved = |daemon: &Daemon| -> i64 {
        let text = fs::read_to_string(daemon.folder().join("tandemd-data/clock"));
        text.unwrap_or_default().split_whitespace().nth(3).map_or(0, |wall| wall.parse().unwrap())
    };
    let yesterday = tandemd::reading::time::now() - DAY;
    wait_until("the time is saved", || saved(&daemon) > yesterday);
    set_clock(daemon.folder(), "-10d");
    daemon.wait_for_log("the clock went back by 10 days");
    wait_until("the step is saved", || saved(&daemon) < yesterday);
    set_clock(daemon.folder(), "+0");
    wait_until("its undoing is saved", || saved(&daemon) > yesterday);
    daemon.restart();
    assert_eq!(daemon.status()["clock_warning"], Value::Null);
}

#[test]
fn retention_that_fails_is_a_warning_until_it_works() {
    let mut daemon = Daemon::start("types.t.sink.layout = 'columns'");
    daemon.write("/write", "m n=1 1000");
    daemon.drain();
    let file = rusqlite::Connection::open(daemon.folder().join("tandemd-data/t.db")).unwrap();
    let guard = "CREATE TRIGGER guard BEFORE DELETE ON m BEGIN SELECT RAISE(ABORT, 'kept'); END";
    file.execute_batch(guard).unwrap();
    daemon.reload("types.t.sink = { layout = 'columns', retention = '10s' }");
    wait_until("it is reported", || daemon.metric("sink_warnings", &[]) == 1.0);
    assert!(daemon.status()["types"][0]["sinks"].to_string().contains("retention cannot delete"));
    file.execute_batch("DROP TRIGGER guard").unwrap();
    wait_until("it works again", || daemon.metric("sink_warnings", &[]) == 0.0);
    assert_eq!(daemon.metric("deleted_readings_total", &[]), 1.0);
}

#[test]
fn a_sink_that_deletes_does_not_inherit_what_may_be_anothers_file() {
    let hot = "[types.t.sinks.hot]\nretention = '1h'\n";
    let all = "[types.t.sinks.all]\n";
    for (before, after, remedy) in [
        (
            format!("{all}{hot}"),
            "[types.t.sink]\nretention = '1h'\n".into(),
            "path = 'tandemd-data/t.hot.db'",
        ),
        ("[types.t]".into(), format!("{hot}#\n{all}"), "path = 'hot.db'"),
    ] {
        let mut daemon = Daemon::start(&before);
        daemon.write("/write", "m n=1 1000");
        daemon.drain();
        daemon.reload(&after);
        let status = daemon.run(&["status", "--url", &daemon.url("admin", "")]);
        assert!(
            status.contains("would take over tandemd-data/t.db and delete from it"),
            "{status}"
        );

        daemon.reload(&after.replace("'1h'\n", &format!("'1h'\n{remedy}\n")));
        assert_eq!(daemon.status()["reload_error"], Value::Null);
        daemon.process.terminate();
        let file = rusqlite::Connection::open(daemon.folder().join("tandemd-data/t.db")).unwrap();
        assert_eq!(file.query_row("SELECT count(*) FROM readings", [], |row| row.get(0)), Ok(1));
    }
}
