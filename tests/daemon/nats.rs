//! A fleet on a real JetStream cluster.

use std::time::Duration;

use serde_json::{Value, json};

use crate::common::daemon::{Daemon, check_connect};
use crate::common::servers::Server;
use crate::common::{free_port, wait_until};
use crate::flood::{Flood, fixed_ports, lines, numbers, numbers_in_postgres};
use crate::scratch;

fn cluster() -> [Server; 3] {
    let routes = [(); 3].map(|()| format!("127.0.0.1:{}", free_port()));
    let all = routes.each_ref().map(|route| format!("\"nats://{route}\"")).join(", ");
    routes.each_ref().map(|route| {
        let port = free_port();
        let config = format!(
            "server_name: n{port}\nlisten: \"127.0.0.1:{port}\"\njetstream {{ store_dir: data }}\n\
             cluster {{ name: test, listen: \"{route}\", routes: [{all}] }}\n"
        );
        Server::start(scratch(), "nats-server", "-c config", &config, port, None)
    })
}

#[test]
#[ignore = "needs NATS and PostgreSQL"]
fn a_fleet_stores_each_reading_once_while_its_members_are_killed() {
    let (mut nodes, postgres) = (cluster(), Server::postgres(scratch(), "", |_| {}));
    let url = nodes.each_ref().map(|node| format!("nats://127.0.0.1:{}", node.port)).join(",");
    let mut ingest = [(); 2].map(|()| {
        Daemon::start(&format!(
            "[types.t]\nsink = {{ kind = 'nats', url = '{url}' }}{}",
            fixed_ports()
        ))
    });
    let table = format!("sink = {{ kind = 'postgres', url = '{}' }}", postgres.postgres_url());
    let mut delivery = [(); 2].map(|()| {
        Daemon::start(&format!(
            "[types.t]\nsource = {{ kind = 'nats', url = '{url}', ack_wait = '3s' }}\n{table}"
        ))
    });
    let flood = Flood::new(Duration::ZERO).aim_at(&ingest[0]).aim_at(&ingest[1]);
    let flowing = |delivery: &[Daemon]| {
        delivery.iter().for_each(|daemon| {
            daemon.wait_for_readings(
                "delivered",
                daemon.metric("readings_total", &["delivered"]) as usize + 1000,
            )
        });
    };
    flowing(&delivery);
    // One of the three is the stream's leader.
    for (round, node) in nodes.iter_mut().enumerate() {
        node.crash();
        ingest[round % 2].restart();
        // Its disk goes too: what it had not delivered must come again from NATS.
        let lost = &mut delivery[round % 2];
        lost.process.kill();
        std::fs::remove_dir_all(lost.folder().join("tandemd-data")).unwrap();
        lost.restart();
        flowing(&delivery);
        node.revive();
        flowing(&delivery);
    }
    let sent = flood.stop();
    ingest.iter().for_each(Daemon::drain);
    wait_until("every reading is in the table", || {
        std::thread::sleep(Duration::from_secs(1));
        sent.is_within(&numbers_in_postgres(&postgres))
    });
    sent.check_once(&numbers_in_postgres(&postgres));
    assert!(ingest.iter().chain(&delivery).all(|daemon| daemon.dead_letters().is_empty()));
}

#[test]
#[ignore = "needs NATS"]
fn a_relay_between_two_subjects_of_one_stream_passes_everything_on() {
    let server = Server::nats(scratch(), "");
    let port = server.port;
    let nats = |subject| {
        format!("{{ kind = 'nats', url = '127.0.0.1:{port}', subject = 'tandemd.{subject}' }}")
    };
    let (first, second) = (nats("first"), nats("second"));
    let daemon = Daemon::start(&format!(
        "types.a.sink = {first}\ntypes.b = {{ source = {first}, sink = {second} }}\ntypes.c.source = {second}"
    ));
    daemon.write("/ingest/a", "m n=7");
    wait_until("it has come through", || {
        daemon.metric("readings_total", &["c", "delivered"]) == 1.0
    });
}

/// Calls JetStream's API, as the `nats` command does.
fn api(server: &Server, route: &str, body: Value) -> Value {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let answer: Value = runtime.block_on(async {
        let client = async_nats::connect(format!("127.0.0.1:{}", server.port)).await.unwrap();
        async_nats::jetstream::new(client).request(route.to_owned(), &body).await.unwrap()
    });
    assert!(answer.get("error").is_none(), "{answer}");
    answer
}

fn stream(server: &Server, verb: &str, mut settings: Value) {
    (settings["name"], settings["subjects"]) = ("tandemd".into(), json!(["tandemd.t"]));
    api(server, &format!("STREAM.{verb}.tandemd"), settings);
}

fn nats(server: &Server, more: &str) -> String {
    format!("{{ kind = 'nats', url = '127.0.0.1:{}'{more} }}\n", server.port)
}

#[test]
#[ignore = "needs NATS"]
fn a_stream_that_would_drop_messages_is_not_used_until_it_is_mended() {
    for (settings, cause) in [
        (json!({ "retention": "interest" }), "no consumer"),
        (json!({ "max_msgs": 5 }), "--discard new"),
        (json!({ "discard": "new", "max_msgs_per_subject": 5 }), "--discard-per-subject"),
    ] {
        let server = Server::nats(scratch(), "");
        stream(&server, "CREATE", settings);
        let config = format!("types.t.sink = {}", nats(&server, ""));
        let ingest = Daemon::start(&config);
        (0..10).for_each(|n| ingest.write("/write", lines([n])));
        ingest.wait_for_sink_error(cause);
        let (passed, text) = check_connect(&config);
        assert!(!passed && text.contains(cause), "{text}");
        if cause != "no consumer" {
            assert!(
                check_connect(&format!(
                    "types.t.sink = {}",
                    nats(&server, ", allow_discard = true")
                ))
                .0
            );
            stream(&server, "UPDATE", json!({ "discard": "new" }));
        }
        let delivery = Daemon::start(&format!("types.t.source = {}", nats(&server, "")));
        delivery.wait_for_readings("delivered", 10);
        assert_eq!(numbers(&delivery.stored()), (0..10).collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs NATS"]
fn a_streams_limit_on_size_splits_records_and_a_new_subject_is_added() {
    let server = Server::nats(scratch(), "");
    stream(&server, "CREATE", json!({ "max_msg_size": 2000, "description": "kept" }));
    let (sink, source) = (nats(&server, ""), nats(&server, ", subject = 'tandemd.t'"));
    let ingest = Daemon::start(&format!("types.t.sink = {sink}types.u.sink = {sink}"));
    ingest.write("/ingest/t", format!("{}m s=\"{}\"", lines(0..1000), "x".repeat(3000)));
    ingest.write("/ingest/u", lines([1]));
    ingest.drain();
    assert!(ingest.dead_letters()[0]["reason"].as_str().unwrap().contains("max_msg_size"));
    let config = &api(&server, "STREAM.INFO.tandemd", json!({}))["config"];
    assert_eq!(
        (&config["subjects"], &config["description"]),
        (&json!(["tandemd.t", "tandemd.u"]), &json!("kept"))
    );

    assert!(check_connect(&format!("types.t.source = {source}")).1.contains("will be created"));
    let mut delivery = Daemon::start(&format!("types.t.source = {source}"));
    delivery.wait_for_readings("delivered", 1000);
    let changed = format!("types.t.source = {}", source.replace("tandemd.t", "tandemd.u"));
    delivery.restart_with(&changed);
    delivery.wait_for_log("takes tandemd.t, and not tandemd.u");
    assert!(delivery.metric("source_up", &[]) == 0.0 && !check_connect(&changed).0);
}

#[test]
#[ignore = "needs NATS"]
fn an_idle_sink_answers_the_servers_pings() {
    let server = Server::nats(scratch(), "ping_interval: \"1s\"\nping_max: 1\ntrace: true\n");
    let daemon = Daemon::start(&format!("types.t.sink = {}", nats(&server, "")));
    for n in 0..2 {
        daemon.write("/write", lines([n]));
        daemon.drain();
        wait_until("it has answered three", || {
            server.process.log().matches("<<- [PONG]").count() >= 3
        });
    }
    assert_eq!(daemon.metric("sink_errors_total", &[]), 0.0);
}
