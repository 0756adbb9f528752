//! Delivery to real databases that are restarted under load.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::Value;

use crate::access::certify;
use crate::common::daemon::{Daemon, json_lines};
use crate::common::servers::Server;
use crate::common::wait_until;
use crate::flood::{Flood, Sent, fixed_ports, numbers_in_postgres};
use crate::scratch;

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
#[ignore = "needs PostgreSQL"]
fn postgres_over_tls_keeps_text_as_text_and_isolates_what_it_cannot_store() {
    let postgres = Server::postgres(scratch(), "ssl = on\nssl_cert_file = 'server.pem'", |data| {
        certify(data, "server");
        std::fs::set_permissions(data.join("server.key"), PermissionsExt::from_mode(0o600))
            .unwrap();
    });
    let (url, ca) = (postgres.postgres_url(), postgres.folder().join("data/server.pem"));
    let daemon = Daemon::start(&format!(
        "[types.t]\nsink = {{ kind = 'postgres', url = '{url}', table = 'a\"; --', ca_file = {ca:?} }}"
    ));
    let text = "'); DROP TABLE x;\t\\.\n\\N";
    let object = |n| serde_json::json!({ "s": if n == 500 { "nul\0" } else { text } }).to_string();
    daemon.write("/ingest/t", (0..1000).map(object).collect::<String>());
    daemon.drain();
    assert_eq!(
        postgres.sql("SELECT count(*), fields->>'s' FROM \"a\"\"; --\" GROUP BY 2"),
        format!("999|{text}")
    );
    assert_eq!(postgres.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'tandemd'"), "t");
    assert_eq!(daemon.dead_letters().len(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_missing_partition_is_the_operators_to_fix() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    postgres.sql(
        "CREATE TABLE readings (time timestamptz, time_ns bigint, origin bigint, sequence bigint,
         type text, measurement text, tags jsonb, fields jsonb) PARTITION BY RANGE (time)",
    );
    let url = postgres.postgres_url();
    let daemon = Daemon::start(&format!("types.t.sink = {{ kind = 'postgres', url = '{url}' }}"));
    daemon.write("/write", "m n=7");
    daemon.wait_for_log("the sink is failing");
    postgres.sql("CREATE TABLE rest PARTITION OF readings DEFAULT");
    daemon.drain();
    assert_eq!(numbers_in_postgres(&postgres), [7]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_batch_that_fails_only_at_its_commit_is_not_delivered() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    let url = postgres.postgres_url();
    let daemon = Daemon::start(&format!("types.t.sink = {{ kind = 'postgres', url = '{url}' }}"));
    daemon.write("/write", "a n=1");
    daemon.drain();
    postgres.sql("ALTER TABLE readings ADD UNIQUE (measurement) DEFERRABLE INITIALLY DEFERRED");
    daemon.write("/write", "a n=2\nb n=3");
    daemon.drain();
    assert_eq!((numbers_in_postgres(&postgres), daemon.dead_letters().len()), (vec![1, 3], 1));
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
