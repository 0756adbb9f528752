//! Unmodified real clients, and the bridge against a real broker.

use std::fs::File;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::common::daemon::Daemon;
use crate::common::process::output;
use crate::common::servers::Server;
use crate::common::{data, wait_until};
use crate::flood::{Flood, numbers};
use crate::{repository, scratch};

fn mosquitto_pub(daemon: &Daemon) -> Command {
    let mut command = Command::new("mosquitto_pub");
    command.args([
        "-h",
        "127.0.0.1",
        "-p",
        &daemon.address("mqtt").port().to_string(),
        "-t",
        "a/b",
    ]);
    command
}

#[test]
#[ignore = "needs mosquitto_pub and the public test data"]
fn real_events_come_back_with_their_own_times() {
    let (daemon, events) = (
        Daemon::start("[types.weather]\ntime_key = '_timestamp'"),
        data("lorawan/saint-eynard.ndjson"),
    );
    output(mosquitto_pub(&daemon).args(["-q", "1", "-l"]).stdin(File::open(&events).unwrap()));
    let (stored, sent) = (
        daemon.stored(),
        crate::common::daemon::json_lines(&std::fs::read_to_string(events).unwrap()),
    );
    let mut times: Vec<_> =
        sent.iter().map(|event| event["_timestamp"].as_i64().unwrap() * 1_000_000).collect();
    times.sort_unstable();
    assert_eq!(crate::pluck(&stored, "/time"), Value::from(times));
    let temperatures: Vec<_> = stored
        .iter()
        .filter_map(|reading| reading["fields"]["object_temperature"].as_f64())
        .collect();
    assert_eq!((stored.len(), temperatures.len()), (300, 283));
    assert!((temperatures.iter().sum::<f64>() - 6588.43).abs() < 1e-6);
}

#[test]
#[ignore = "needs mosquitto_pub"]
fn mosquitto_pub_in_every_version_and_qos() {
    let daemon = Daemon::start("");
    for (version, name) in ["mqttv31", "mqttv311", "mqttv5"].iter().enumerate() {
        for qos in 0..3 {
            output(mosquitto_pub(&daemon).args([
                "-V",
                name,
                "-q",
                &qos.to_string(),
                "-m",
                &format!("m n={0} {0}", version * 3 + qos),
            ]));
        }
    }
    daemon.wait_for_readings("acknowledged", 9);
    assert_eq!(numbers(&daemon.stored()), (0..9).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs Python's paho-mqtt, influxdb and influxdb-client"]
fn python_clients() {
    let daemon = Daemon::start("[credentials.gw]\npassword = 'hush'\ntoken = 'hush-token'");
    let ports = ["mqtt", "http"].map(|protocol| daemon.address(protocol).port().to_string());
    output(Command::new("python3").arg(repository("tests/scripts/clients.py")).args(ports));
    let stored = daemon.stored();
    let count = |name: &str| stored.iter().filter(|reading| reading["measurement"] == name).count();
    assert_eq!([count("paho"), count("v1"), count("v2")], [450, 2, 2]);
    assert!(stored[..4].iter().all(|reading| reading["time"] == 1_700_000_000_000_000_000u64));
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
