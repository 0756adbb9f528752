//! Several sinks for one type, and reloads that change them.

use std::fs;
use std::time::Duration;

use serde_json::json;

use crate::common::daemon::{Daemon, json_lines};
use crate::common::mqtt::Connect;
use crate::common::wait_until;
use crate::flood::{Flood, fixed_ports, numbers, sorted};
use crate::webhook::{Mood, Webhook};

fn far(hook: &Webhook, more: &str) -> String {
    format!("{}{more}\n", hook.named_sink())
}

const LOCAL: &str = "[types.t.sinks.local]\n";

fn send(daemon: &Daemon, numbers: std::ops::Range<u64>) {
    daemon.write("/write", numbers.map(|n| format!("m n={n}\n")).collect::<String>());
}

fn exported(daemon: &Daemon) -> Vec<u64> {
    numbers(&json_lines(&daemon.run(&["export"])))
}

#[test]
fn a_dead_sink_holds_up_no_other_and_both_end_whole_after_a_kill() {
    let hook = Webhook::start(Mood::Status(503));
    let mut daemon = Daemon::start(&format!("{LOCAL}{}{}", far(&hook, ""), fixed_ports()));
    let flood = Flood::new(Duration::from_nanos(1)).aim_at(&daemon);
    flood.wait_for_more(3000);
    daemon.restart();
    flood.wait_for_more(3000);
    let sent = flood.stop();
    wait_until("the local sink has it all", || {
        daemon.metric("backlog_readings", &["local"]) == 0.0
    });
    sent.check_at_least_once(&exported(&daemon));
    assert_eq!(daemon.metric("backlog_readings", &["far"]), exported(&daemon).len() as f64);
    let status = &daemon.status()["types"][0];
    assert!(
        status["sinks"][1]["oldest_seconds"].is_f64()
            && status["sinks"][0]["oldest_seconds"].is_null()
    );
    assert_eq!(daemon.metric("pool_threads", &["completion", "local"]), 1.0);
    hook.set(Mood::Status(204));
    daemon.drain();
    assert_eq!(sorted(hook.numbers()), sorted(exported(&daemon)));
}

#[test]
fn the_first_of_sinks_inherits_a_new_one_starts_from_now_and_a_removed_one_is_reported() {
    let hook = Webhook::start(Mood::Status(503));
    let mut daemon = Daemon::start(&far(&hook, "").replace("sinks.far", "sink"));
    send(&daemon, 0..3);
    daemon.restart_with(&format!("{}{LOCAL}", far(&hook, "")));
    send(&daemon, 3..5);
    daemon.restart_with(LOCAL);
    assert_eq!(daemon.status()["orphans"], json!([{ "name": "t", "sink": "far", "readings": 5 }]));
    assert_eq!(numbers(&daemon.stored()), [3, 4]);
    hook.set(Mood::Status(204));
    daemon.reload(&format!("{LOCAL}{}", far(&hook, "")));
    daemon.drain();
    assert_eq!(
        (sorted(hook.numbers()), daemon.metric("orphaned_readings", &[])),
        ((0..5).collect(), 0.0)
    );

    let mut daemon = Daemon::start("[types.t]");
    send(&daemon, 0..2);
    daemon.reload(LOCAL);
    daemon.reload(&format!("[types.t.sinks.newer]\n{LOCAL}"));
    send(&daemon, 2..3);
    daemon.drain();
    let of = |sink| numbers(&json_lines(&daemon.run(&["export", "--sink", sink])));
    assert_eq!([of("local"), of("newer")], [vec![0, 1, 2], vec![2]]);
}

#[test]
fn a_sink_that_may_skip_misses_readings_and_each_is_counted() {
    let hook = Webhook::start(Mood::Status(503));
    let daemon = Daemon::start(&format!(
        "journal.max_size = '128KiB'\n{LOCAL}{}",
        far(&hook, "when_full = 'skip'")
    ));
    (0..300).for_each(|round| send(&daemon, round * 100..(round + 1) * 100));
    hook.set(Mood::Status(204));
    assert_eq!(daemon.stored().len(), 30_000);
    let (skipped, given) =
        (daemon.metric("readings_total", &["far", "skipped"]), sorted(hook.numbers()));
    assert!(
        skipped > 20_000.0
            && skipped as usize + given.len() == 30_000
            && given.last() == Some(&29_999),
        "{skipped} {}",
        given.len()
    );
}

#[test]
fn a_dead_letter_is_replayed_to_its_own_sink_alone() {
    let hook = Webhook::start(Mood::Picky);
    let daemon = Daemon::start(&format!("[types.t.sinks.log]\nkind = 'file'\n{}", far(&hook, "")));
    send(&daemon, 0..2000);
    daemon.drain();
    let letters = daemon.dead_letters();
    assert!(letters.iter().all(|letter| letter["address"] == "t.far"));
    assert!(
        daemon
            .run(&["dead-letters", "replay"])
            .starts_with(&format!("replayed 0 of {}", letters.len()))
    );
    hook.set(Mood::Status(204));
    assert_eq!(
        daemon.run(&["dead-letters", "replay"]).trim(),
        format!("replayed {}", letters.len())
    );
    let logged = fs::read_to_string(daemon.folder().join("tandemd-data/files/t.jsonl")).unwrap();
    assert!(logged.lines().count() == 2000 && (0..2000).all(|n| hook.numbers().contains(&n)));
}

#[test]
fn reloads_change_types_under_one_connection() {
    let mut daemon = Daemon::start("[types.a]\ntopics = ['x']");
    let mut client = Connect::default().open(daemon.address("mqtt"));
    let mut publish =
        |payload: &str| assert_eq!(client.publish(1, 1, "x", payload).unwrap(), [0x40, 0, 1]);
    let fields = |daemon: &Daemon| {
        daemon.stored().iter().map(|one| json!([one["type"], one["fields"]])).collect::<Vec<_>>()
    };
    publish("1");
    daemon.reload("[types.a]\ntopics = ['x']\nfield_types.value = 'string'");
    publish("2");
    assert_eq!(fields(&daemon), [json!(["a", { "value": 1.0 }]), json!(["a", { "value": "2" }])]);
    daemon.reload("[types.b]\nsink.path = '/proc/nowhere/b.db'");
    assert_eq!(daemon.metric("config_reload_successful", &[]), 0.0);
    daemon.reload("limits.fields = 9\n[types.b]");
    publish("3");
    assert_eq!(fields(&daemon), [json!(["b", { "value": 3.0 }])]);
    let status = daemon.status();
    assert_eq!(
        (&status["needs_restart"], &status["tuning"]["pools"][0]["type"]),
        (&json!(["limits.fields"]), &json!("b"))
    );
    daemon.reload("[types.a]");
    publish("4");
    assert_eq!(fields(&daemon).len(), 3);
}

#[test]
fn reloads_under_load_lose_and_refuse_nothing() {
    let ports = fixed_ports();
    let mut daemon = Daemon::start(&format!("{LOCAL}{ports}"));
    let flood = Flood::new(Duration::from_nanos(1)).aim_at(&daemon);
    for round in 0..10 {
        flood.wait_for_more(300);
        daemon.reload(&format!("{LOCAL}[types.t.sinks.s{}]\nkind = 'discard'{ports}", round % 3));
    }
    let sent = flood.stop();
    let stored = sorted(numbers(&daemon.stored()));
    sent.check_at_least_once(&stored);
    assert!(stored.windows(2).all(|pair| pair[0] != pair[1]));
    assert_eq!(
        [
            daemon.metric("connections_closed_total", &[]),
            daemon.metric("failed_messages_total", &[])
        ],
        [0.0; 2]
    );
}
