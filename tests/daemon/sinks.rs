//! Delivery to real databases that are restarted under load.

use std::time::Duration;

use serde_json::Value;

use crate::common::daemon::{Daemon, check_connect, json_lines};
use crate::common::servers::Server;
use crate::common::wait_until;
use crate::flood::{Flood, Sent, fixed_ports, lines, numbers_in_postgres};
use crate::scratch;
use crate::webhook::{Mood, Webhook};

/// Stops the server and kills the daemon in turn, with load all the while.
fn endure(
    server: &mut Server,
    sink: &str,
    spacing: Duration,
    stop: fn(&mut Server),
) -> (Daemon, Sent) {
    let mut daemon = Daemon::start(&format!(
        "[types.t]\nbatch.max_readings = 200\ncompletion.threads = 4\nsink = {{ {sink} }}{}",
        fixed_ports()
    ));
    let flood = Flood::new(spacing).aim_at(&daemon);
    for _ in 0..2 {
        daemon.wait_for_readings("delivered", 3000);
        stop(server);
        flood.wait_for_more(3000);
        server.revive();
        daemon.wait_for_readings(
            "delivered",
            daemon.metric("readings_total", &["delivered"]) as usize + 1000,
        );
        daemon.restart();
    }
    let sent = flood.stop();
    daemon.drain();
    assert_eq!(daemon.dead_letters(), [] as [Value; 0]);
    (daemon, sent)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_has_each_reading_once_though_all_share_one_time() {
    let mut postgres = Server::postgres(scratch(), "", |_| {});
    let sink = format!("kind = 'postgres', url = '{}'", postgres.postgres_url());
    let (_daemon, sent) = endure(&mut postgres, &sink, Duration::ZERO, Server::crash);
    sent.check_once(&numbers_in_postgres(&postgres));
}

#[test]
#[ignore = "needs InfluxDB"]
fn influxdb_has_every_reading_and_a_type_conflict_is_one_dead_letter() {
    let mut influxdb = Server::influxdb(scratch(), "t");
    let sink = format!("kind = 'http', gzip = true, url = '{}'", influxdb.url("/write?db=t"));
    let (daemon, sent) = endure(&mut influxdb, &sink, Duration::from_millis(1), Server::crash);
    let column = |query: &str| {
        let answer: Value =
            serde_json::from_str(&influxdb.ask(&format!("/query?db=t&q={query}"))).unwrap();
        answer["results"][0]["series"][0]["values"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row[1].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    sent.check_once(&column("SELECT+n+FROM+m"));

    daemon.write(
        "/write",
        (0..1000)
            .map(|n| format!("other v={} {n}\n", if n == 700 { "\"text\"" } else { "1" }))
            .collect::<String>(),
    );
    daemon.drain();
    let letters = daemon.dead_letters();
    assert_eq!((column("SELECT+count(v)+FROM+other"), letters.len()), (vec![999], 1));
    assert!(letters[0]["reason"].as_str().unwrap().contains("field type conflict"));
}

#[test]
#[ignore = "needs VictoriaMetrics"]
fn victoria_metrics_has_every_reading() {
    let mut server = Server::victoria_metrics(scratch());
    let sink = format!("kind = 'http', url = '{}'", server.url("/write"));
    // It answers before it stores, so a crash would lose what no sender can know of.
    let (_daemon, sent) = endure(&mut server, &sink, Duration::from_millis(1), |server| {
        server.process.terminate();
    });
    let stored = || {
        server.ask("/internal/force_flush");
        let series = json_lines(&server.ask("/api/v1/export?match[]=m_n"));
        series
            .iter()
            .flat_map(|one| one["values"].as_array().unwrap())
            .map(|value| value.as_f64().unwrap() as u64)
            .collect::<Vec<_>>()
    };
    wait_until("every reading can be read", || sent.is_within(&stored()));
    sent.check_at_least_once(&stored());
}

#[test]
#[ignore = "needs InfluxDB and VictoriaMetrics"]
fn a_wrong_url_is_found_by_check_and_costs_no_reading() {
    let (influxdb, victoria) =
        (Server::influxdb(scratch(), "t"), Server::victoria_metrics(scratch()));
    let config = |url: String| format!("types.t.sink = {{ kind = 'http', url = '{url}' }}");
    for url in [influxdb.url("/write?db=t"), victoria.url("/write")] {
        assert!(check_connect(&config(url)).0);
    }
    for url in [
        influxdb.url("/write"),
        influxdb.url("/write?db=x"),
        influxdb.url("/query"),
        victoria.url("/wrte"),
    ] {
        assert!(!check_connect(&config(url.clone())).0, "{url}");
        let daemon = Daemon::start(&config(url));
        daemon.write("/write", crate::flood::lines(0..100));
        daemon.wait_for_sink_error("HTTP 4");
        assert_eq!(
            (daemon.metric("backlog_readings", &[]), daemon.dead_letters().len()),
            (100.0, 0)
        );
    }
}

#[test]
#[ignore = "needs InfluxDB and VictoriaMetrics"]
fn a_key_named_time_is_renamed_for_influxdb_alone() {
    let influxdb = Server::influxdb(scratch(), "d");
    let victoria = Server::victoria_metrics(scratch());
    let daemon = Daemon::start(&format!(
        "types.t.sinks.a = {{ kind = 'http', url = '{}' }}\ntypes.t.sinks.b = {{ kind = 'http', url = '{}' }}",
        influxdb.url("/write?db=d"),
        victoria.url("/write")
    ));
    daemon.write("/write", "m time=5,v=1\nclash,time=tag time=6,time_2=7");
    daemon.drain();
    let values = |query: &str| {
        let answer: Value =
            serde_json::from_str(&influxdb.ask(&format!("/query?db=d&q={query}"))).unwrap();
        let row = answer.pointer("/results/0/series/0/values/0").and_then(Value::as_array).unwrap();
        Value::from(&row[1..])
    };
    assert_eq!(values("SELECT+time_2,v+FROM+m"), serde_json::json!([5, 1]));
    assert_eq!(values("SELECT+time_2,time_3,time_4+FROM+clash"), serde_json::json!([7, 6, "tag"]));
    wait_until("VictoriaMetrics has the key as it was", || {
        victoria.ask("/api/v1/label/__name__/values").contains("\"m_time\"")
    });
    assert_eq!(["a", "b"].map(|sink| daemon.metric("sink_warnings", &[sink])), [1.0, 0.0]);
}

#[test]
#[ignore = "needs InfluxDB"]
fn a_point_that_is_too_old_for_influxdb_does_not_stall_the_others() {
    let influxdb = Server::influxdb(scratch(), "d");
    influxdb.ask("/query?q=ALTER+RETENTION+POLICY+autogen+ON+d+DURATION+1h+SHARD+DURATION+1h");
    let daemon = Daemon::start(&format!(
        "types.t.sink = {{ kind = 'http', url = '{}' }}",
        influxdb.url("/write?db=d")
    ));
    daemon.write("/write", "m n=1 1000");
    daemon.write("/write", "m,k=a n=2\nm n=3 2000\nm,k=b n=4");
    daemon.drain();
    assert_eq!(daemon.dead_letters().len(), 2);
    assert!(influxdb.ask("/query?db=d&q=SELECT+sum(n)+FROM+m").contains(",6]"));
}

#[test]
fn a_partial_write_with_the_status_500_is_a_refusal() {
    let hook = Webhook::start(Mood::PartialWrite);
    let daemon = Daemon::start(&hook.config());
    daemon.write("/write", lines(0..1000));
    daemon.drain();
    assert_eq!((hook.numbers().len(), daemon.dead_letters().len()), (999, 1));
}
