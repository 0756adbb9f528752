//! Crashes, backlogs, and sinks that fail on cue.

use std::fs;
use std::time::Duration;

use rand::prelude::*;
use serde_json::json;

use crate::common::daemon::{Daemon, check_connect, json_lines};
use crate::common::mqtt::Connect;
use crate::common::{free_port, wait_until};
use crate::flood::{Flood, fixed_ports, lines, numbers, sorted};
use crate::pluck;
use crate::webhook::{Mood, Webhook};

fn survive_kills(rounds: usize) {
    let mut daemon = Daemon::start(&format!("journal.max_size = '2MiB'{}", fixed_ports()));
    let (flood, mut random) =
        (Flood::new(Duration::ZERO).aim_at(&daemon), StdRng::seed_from_u64(1));
    for _ in 0..rounds {
        flood.wait_for_more(random.random_range(1..4000));
        daemon.restart();
    }
    flood.stop().check_once(&numbers(&daemon.stored()));
    assert_eq!(daemon.metric("journal_damaged_bytes_total", &[]), 0.0);
}

#[test]
fn after_kill_9_every_acknowledged_reading_is_stored_once() {
    survive_kills(5);
}

#[test]
#[ignore = "takes a minute"]
fn a_hundred_kills_lose_and_invent_nothing() {
    survive_kills(100);
}

#[test]
fn sigterm_under_load_delivers_what_was_acknowledged() {
    let mut daemon = Daemon::start(&format!(
        "edge_threads = 2\nshutdown_timeout = '100s'\n[types.t]\nbatch.min_interval = '1h'{}",
        fixed_ports()
    ));
    let flood = Flood::new(Duration::ZERO).aim_at(&daemon);
    flood.wait_for_more(2000);
    assert!(daemon.process.terminate().success());
    flood.stop().check_once(&numbers(&json_lines(&daemon.run(&["export"]))));
}

#[test]
fn one_poison_reading_among_a_thousand_is_one_dead_letter_that_can_be_replayed() {
    let hook = Webhook::start(Mood::Picky);
    let daemon = Daemon::start(&hook.config());
    daemon.write("/write", (0..1000).map(|n| format!("m n={n} {n}\n")).collect::<String>());
    daemon.drain();
    assert_eq!(hook.numbers(), (0..1000).filter(|n| *n != 617).collect::<Vec<_>>());
    assert_eq!(
        pluck(&daemon.dead_letters(), "/reason"),
        json!(["HTTP 400 Bad Request: no, <secret>"])
    );
    assert_eq!(
        ["delivered", "dead_lettered"].map(|outcome| daemon.metric("readings_total", &[outcome])),
        [999.0, 1.0]
    );

    hook.set(Mood::Status(204));
    daemon.run(&["dead-letters", "replay"]);
    daemon.drain();
    assert_eq!((hook.taken.lock()[999], daemon.dead_letters().len()), ((617, 617), 0));
}

#[test]
fn what_the_operator_must_fix_is_kept_and_retried() {
    let hook = Webhook::start(Mood::Status(503));
    let daemon = Daemon::start(&hook.config());
    daemon.write("/write", "m n=1");
    for status in [401, 403, 404, 302] {
        hook.set(Mood::Status(status));
        daemon.wait_for_sink_error(&status.to_string());
    }
    assert!(!daemon.process.log().contains("hush") && daemon.metric("sink_up", &[]) == 0.0);
    hook.set(Mood::Status(204));
    daemon.drain();
    assert_eq!((hook.numbers(), daemon.dead_letters().len()), (vec![1], 0));
}

#[test]
fn a_sink_that_refuses_everything_or_shows_a_page_loses_nothing() {
    for (mood, cause) in [(Mood::Status(400), "refuses every reading"), (Mood::Page, "web page")] {
        let hook = Webhook::start(Mood::Picky);
        let daemon = Daemon::start(&format!("dead_letters.max_size = '64KiB'\n{}", hook.config()));
        daemon.write("/write", lines([0]));
        daemon.drain();
        assert!(check_connect(&hook.config()).0);
        hook.set(mood);
        (0..8).for_each(|batch| {
            daemon.write("/write", lines(batch * 1000 + 1..=batch * 1000 + 1000))
        });
        daemon.wait_for_sink_error(cause);
        assert_eq!(
            ["sink_up", "backlog_readings"].map(|name| daemon.metric(name, &[])),
            [0.0, 8000.0]
        );
        assert!(!check_connect(&hook.config()).0);
        hook.set(Mood::Status(204));
        daemon.drain();
        assert_eq!(
            (sorted(hook.numbers()), daemon.dead_letters().len()),
            ((0..=8000).collect(), 0)
        );
    }
}

#[test]
fn poison_with_no_good_reading_beside_it_waits_for_a_control() {
    let hook = Webhook::start(Mood::Picky);
    let daemon = Daemon::start(&format!("{}completion.threads = 1", hook.config()));
    daemon.write("/write", lines([617; 300]));
    daemon.wait_for_sink_error("refuses every reading");
    daemon.write("/write", lines([1]));
    daemon.drain();
    // The last good reading now serves as the control.
    daemon.write("/write", lines([617]));
    daemon.drain();
    assert!(!hook.numbers().is_empty() && hook.numbers().iter().all(|number| *number == 1));
    assert_eq!((daemon.dead_letters().len(), daemon.metric("sink_up", &[])), (301, 1.0));
}

#[test]
fn a_dead_sink_fills_only_its_own_journal_and_its_backlog_outlives_its_type() {
    let dead = format!(
        "[types.dead]\ntopics = ['dead']\nsink = {{ kind = 'http', url = 'http://127.0.0.1:{}' }}\n",
        free_port()
    );
    let limits =
        "journal.max_size = '256KiB'\nlimits = { room_timeout = '10ms', slow_timeout = '1s' }\n";
    let mut daemon = Daemon::start(&format!("{limits}{dead}[types.live]"));
    let body = "m v=1\n".repeat(1000);
    let taken =
        1000 * (0..100).take_while(|_| daemon.post("/ingest/dead", &body).status == 204).count();
    assert!(
        daemon.post("/ingest/dead", &body).body.contains("journal.max_size")
            && daemon.admin("/readyz").status == 503
    );
    let mut client = Connect { v5: true, ..Connect::default() }.open(daemon.address("mqtt"));
    assert_eq!(client.publish(1, 1, "dead", "1").unwrap(), [0xE0, 0x97]);
    daemon.write("/ingest/live", "m v=1");
    daemon.wait_for_readings("delivered", 1);

    daemon.restart_with("[types.live]");
    assert_eq!(daemon.status()["orphans"], json!([{ "name": "dead", "readings": taken }]));
    daemon.restart_with(&format!("{limits}[types.dead]"));
    assert_eq!(daemon.stored().len(), taken);
    wait_until("the journal has shrunk", || {
        daemon.metric("journal_bytes", &[]) < 1000.0 && daemon.admin("/readyz").status == 200
    });
}

#[test]
fn files_rotate_and_no_text_forges_a_line() {
    let daemon = Daemon::start(
        "[types.t]\nbatch.max_readings = 10\nsink = { kind = 'file', path = 'out', format = 'line', max_size = '200B' }",
    );
    daemon.write("/ingest/t", "{\"s\":\"x\\nforged v=1\"}\n{\"a\\nforged v\":1}");
    let lines: String = (0..100).map(|n| format!("m v=1.0 {n}\n")).collect();
    daemon.write("/ingest/t", &lines);
    daemon.drain();
    let mut files: Vec<_> = fs::read_dir(daemon.folder().join("out"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.sort();
    assert_eq!(
        files.iter().map(|file| fs::read_to_string(file).unwrap()).collect::<String>(),
        lines
    );
    assert!(files.len() > 5 && daemon.dead_letters().len() == 2);
}

#[test]
fn a_file_that_another_program_rotates_is_opened_again() {
    let daemon = Daemon::start("[types.t]\nsink = { kind = 'file', path = '.', format = 'line' }");
    let current = daemon.folder().join("t.lp");
    for line in ["m v=1.0 1\n", "m v=2.0 2\n"] {
        daemon.write("/write", line);
        daemon.drain();
        assert_eq!(fs::read_to_string(&current).unwrap(), line);
        fs::rename(&current, daemon.folder().join("rotated")).unwrap();
        fs::write(&current, "").unwrap();
    }
}

#[test]
fn a_replayed_reading_does_not_take_its_neighbours_time() {
    let mut daemon = Daemon::start("");
    assert_eq!(daemon.post("/ingest/default", b"{\"u\":\"C\"}\n{\"u\":\"\xB0\"}").status, 400);
    daemon.restart_with("types.default.encoding = 'windows-1252'");
    daemon.run(&["dead-letters", "replay"]);
    let stored = daemon.stored();
    assert_eq!(stored[1]["fields"]["u"], "°");
    assert_ne!(stored[0]["time"], stored[1]["time"]);
}
