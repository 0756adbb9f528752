//! Unmodified real clients.

use std::fs::File;
use std::process::Command;

use serde_json::Value;

use crate::common::daemon::Daemon;
use crate::common::data;
use crate::common::process::output;
use crate::flood::numbers;
use crate::repository;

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
