//! The bridge against real brokers.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use crate::common::daemon::{Daemon, check_connect};
use crate::common::mqtt::{Client, Connect};
use crate::common::servers::Server;
use crate::common::{free_port, wait_until};
use crate::flood::{Flood, numbers, sorted};
use crate::scratch;

fn address(broker: &Server) -> SocketAddr {
    ([127, 0, 0, 1], broker.port).into()
}

fn bridge(broker: &Server, version: &str, topics: &[&str]) -> String {
    format!(
        "[bridges.b]\nurl = 'mqtt://{}'\ntopics = {topics:?}\nversion = '{version}'\n",
        address(broker)
    )
}

/// It gives a name only to a broker that wants one.
fn publisher(broker: &Server) -> Client {
    let open =
        |login| Connect { id: "publisher", login, ..Connect::default() }.open(address(broker));
    let mut clients = [None, Some(("publisher", ""))].into_iter().map(open);
    clients.find(|client| client.connack.last() == Some(&0)).unwrap()
}

fn retain(publisher: &mut Client, topic: &str, number: u64) {
    publisher.retain(topic, &format!("m n={number}"));
}

/// Everything stored, once a message that is published now has come through.
fn settled(daemon: &Daemon, broker: &Server, topic: &str) -> Vec<u64> {
    daemon.wait_for_log("the bridge is up");
    let mark = rand::random_range(1 << 20..1 << 40);
    publisher(broker).publish(1, 1, topic, &format!("m n={mark}")).unwrap();
    wait_until("the mark is stored", || numbers(&daemon.stored()).contains(&mark));
    sorted(numbers(&daemon.stored()).into_iter().filter(|number| *number < 1 << 20).collect())
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_first_download_that_is_cut_short_is_finished_and_not_repeated() {
    for version in ["3.1.1", "5"] {
        let broker = Server::mosquitto(scratch(), "");
        let mut sender = publisher(&broker);
        (0..300).for_each(|n| retain(&mut sender, &format!("a/{n}"), n));
        let config = bridge(&broker, version, &["a/#"]);
        let slow = "[types.default]\nbatch.max_readings = 1\nhandlers = { threads = 1, inject_delay = 'fixed:50ms' }";
        let mut daemon = Daemon::start(&format!("{config}{slow}"));
        daemon.wait_for_readings("acknowledged", 5);
        daemon.restart_with(&config);
        let stored = settled(&daemon, &broker, "a/mark");
        assert_eq!(stored.iter().copied().collect::<BTreeSet<_>>(), (0..300).collect());
        daemon.process.terminate();
        daemon.restart();
        assert_eq!(settled(&daemon, &broker, "a/mark"), stored);
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn an_added_filter_brings_its_retained_messages_and_a_removed_one_ends() {
    for version in ["3.1.1", "5"] {
        let broker = Server::mosquitto(scratch(), "log_type unsubscribe\n");
        ["old/x", "kept/x", "new/x"]
            .iter()
            .zip(1..)
            .for_each(|(topic, n)| retain(&mut publisher(&broker), topic, n));
        let mut daemon = Daemon::start(&bridge(&broker, version, &["old/#", "kept/#"]));
        assert_eq!(settled(&daemon, &broker, "kept/mark"), [1, 2]);
        daemon.process.terminate();
        daemon.restart_with(&bridge(&broker, version, &["kept/#", "new/#"]));
        wait_until("it has unsubscribed", || broker.process.log().contains("old/#"));
        retain(&mut publisher(&broker), "old/x", 4);
        assert_eq!(settled(&daemon, &broker, "kept/mark"), [1, 2, 3]);
    }
}

#[test]
#[ignore = "needs Python's amqtt"]
fn messages_that_a_broker_queues_with_retain_set_are_stored() {
    // It queues nothing for an anonymous session, and with this setting takes any user name.
    let port = free_port();
    let config = format!(
        "listeners:\n  default:\n    type: tcp\n    bind: 127.0.0.1:{port}\nplugins:\n  \
         amqtt.plugins.authentication.AnonymousAuthPlugin:\n    allow_anonymous: false\n"
    );
    let broker = Server::start(scratch(), "amqtt", "-c config", &config, port, None);
    let mut daemon = Daemon::start(&(bridge(&broker, "3.1.1", &["a/#"]) + "username = 'bridge'"));
    daemon.wait_for_log("the bridge is up");
    let mut sender = publisher(&broker);
    retain(&mut sender, "a/x", 0);
    daemon.wait_for_readings("acknowledged", 1);
    daemon.process.terminate();
    // The first repeats what is stored, and is a new message all the same.
    (0..10).for_each(|n| retain(&mut sender, "a/x", n));
    drop(sender);
    daemon.restart();
    let stored = settled(&daemon, &broker, "a/mark");
    assert!(stored.starts_with(&[0, 0]) && (1..10).all(|n| stored.contains(&n)), "{stored:?}");
}

#[test]
#[ignore = "needs Mosquitto"]
fn nothing_that_a_third_party_publishes_stops_the_bridge() {
    let broker = Server::mosquitto(scratch(), "");
    let daemon = Daemon::start(&format!(
        "limits.message_size = '64KiB'\n{}",
        bridge(&broker, "5", &["a/#"])
    ));
    daemon.wait_for_log("the bridge is up");
    let mut sender = Connect { v5: true, ..Connect::default() }.open(address(&broker));
    let (empty_response_topic, payload_format_2) = ([0x08, 0, 0], [0x01, 2]);
    for (properties, payload) in [
        (&empty_response_topic[..], "m n=1".into()),
        (&payload_format_2, "m n=2".into()),
        (&[], format!("m n=3\n#{}", "x".repeat(1 << 20))),
    ] {
        sender.send(&sender.publication(1, 1, "a/x", properties, &payload));
        assert_eq!(sender.receive().unwrap()[..3], [0x40, 0, 1]);
    }
    assert_eq!(settled(&daemon, &broker, "a/mark"), [1, 2]);
    assert!(daemon.dead_letters()[0]["reason"].as_str().unwrap().contains("limits.message_size"));
    assert!(!daemon.process.log().contains("the bridge is down"));
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_refused_filter_keeps_the_source_down_while_the_others_flow() {
    // Mosquitto refuses a subscription only through a plugin's rules.
    let folder = scratch();
    let allow = |kind, topic| serde_json::json!({ "acltype": kind, "topic": topic, "allow": true });
    let acls = [
        allow("subscribePattern", "a/#"),
        allow("publishClientSend", "#"),
        allow("publishClientReceive", "#"),
    ];
    let rules = serde_json::json!({
        "roles": [{ "rolename": "r", "acls": acls }], "clients": [],
        "groups": [{ "groupname": "g", "roles": [{ "rolename": "r" }] }], "anonymousGroup": "g",
    });
    std::fs::write(folder.path().join("rules"), rules.to_string()).unwrap();
    let plugin =
        format!("/usr/lib/{}-linux-gnu/mosquitto_dynamic_security.so", std::env::consts::ARCH);
    let broker = Server::mosquitto(
        folder,
        &format!("user root\nplugin {plugin}\nplugin_opt_config_file rules\n"),
    );
    let config = bridge(&broker, "3.1.1", &["a/#", "secret/#"]);
    let daemon = Daemon::start(&config);
    daemon.wait_for_log("refused a subscription");
    publisher(&broker).publish(1, 1, "a/x", "m n=1").unwrap();
    daemon.wait_for_readings("delivered", 1);
    let (passed, text) = check_connect(&config);
    assert!(!passed && text.contains("refuses \"secret/#\""), "{text}");
    assert!(check_connect(&bridge(&broker, "3.1.1", &["$share/g/a/#"])).0);
    assert!(
        daemon.metric("source_up", &[]) == 0.0
            && !daemon.process.log().contains("the bridge is down")
    );
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_full_journal_does_not_repeat_another_types_messages() {
    let broker = Server::mosquitto(scratch(), "");
    let daemon = Daemon::start(&format!(
        "journal.max_size = '64KiB'\nlimits = {{ slow_timeout = '300ms', room_timeout = '10ms' }}\n{}\
         [types.dead]\ntopics = ['dead']\nsink = {{ kind = 'http', url = 'http://127.0.0.1:{}' }}\n[types.live]",
        bridge(&broker, "3.1.1", &["#"]),
        free_port()
    ));
    daemon.wait_for_log("the bridge is up");
    wait_until("the journal is full", || {
        daemon.post("/ingest/dead", "m v=1\n".repeat(1000)).status == 503
    });
    let mut sender = publisher(&broker);
    for topic in ["dead", "live"] {
        sender.publish(1, 1, topic, "m n=1").unwrap();
    }
    wait_until("it has tried thrice", || {
        daemon.process.log().matches("the bridge is down").count() >= 3
    });
    assert_eq!(daemon.metric("readings_total", &["live", "acknowledged"]), 1.0);
}

#[test]
#[ignore = "needs Mosquitto"]
fn the_bridge_loses_nothing_when_either_side_is_killed() {
    for (version, topic) in [("3.1.1", "t"), ("5", "#"), ("5", "$share/fleet/#")] {
        let settings = "user root\npersistence true\nautosave_interval 0\nmax_queued_messages 0\n";
        let mut broker = Server::mosquitto(scratch(), settings);
        let address = ([127, 0, 0, 1], broker.port).into();
        let mut daemon = Daemon::start(&format!(
            "[bridges.b]\nurl = 'mqtt://{address}'\ntopics = ['{topic}']\nversion = '{version}'"
        ));
        daemon.wait_for_log("the bridge is up");
        let flood = Flood::new(Duration::ZERO).over_mqtt(address);
        for _ in 0..2 {
            daemon.wait_for_readings("acknowledged", 500);
            daemon.process.kill();
            flood.wait_for_more(500);
            daemon.restart();
        }
        // Mosquitto writes its queues when it stops, and would itself lose them to SIGKILL.
        // It does not write shared subscriptions at all.
        let is_shared = topic.starts_with("$share");
        if !is_shared {
            broker.process.terminate();
            broker.revive();
        }
        flood.wait_for_more(500);
        let sent = flood.stop();
        wait_until("the broker has passed everything on", || {
            sent.is_within(&numbers(&daemon.stored()))
        });
        if is_shared {
            continue;
        }

        // So it is killed once it has saved them, while it is still passing them on.
        daemon.process.kill();
        let flood = Flood::new(Duration::ZERO).starting_at(1_000_000).over_mqtt(address);
        flood.wait_for_more(5000);
        let sent = flood.stop();
        broker.process.terminate();
        broker.revive();
        daemon.restart();
        daemon.wait_for_readings("acknowledged", 100);
        broker.crash();
        broker.revive();
        wait_until("the broker has passed everything on", || {
            sent.is_within(&numbers(&daemon.stored()))
        });
        sent.check_at_least_once(&numbers(&daemon.stored()));
    }
}
