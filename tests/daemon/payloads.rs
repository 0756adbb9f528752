//! Payloads whose handling reaches past the decoder.

use std::process::Command;

use serde_json::json;

use crate::common::daemon::{Daemon, request};
use crate::common::mqtt::Connect;
use crate::common::process::output;
use crate::repository;

#[test]
#[ignore = "needs Python's pysparkplug"]
fn sparkplug_data_waits_for_its_birth_and_aliases_survive_a_kill() {
    let mut daemon = Daemon::start("[types.plant]\nformat = 'sparkplug'");
    let send = |daemon: &Daemon, what: &str| {
        let port = daemon.address("mqtt").port().to_string();
        output(
            Command::new("python3")
                .arg(repository("tests/scripts/sparkplug.py"))
                .args([&port, what]),
        );
    };
    send(&daemon, "data");
    assert!(daemon.dead_letters()[0]["reason"].as_str().unwrap().contains("no birth"));
    send(&daemon, "birth");
    daemon.restart();
    send(&daemon, "data");
    daemon.run(&["dead-letters", "replay"]);
    let stored = daemon.stored();
    let at = |offset: i64| {
        let readings =
            stored.iter().filter(|one| one["time"] == (1_769_860_800_000 + offset) * 1_000_000);
        readings.map(|one| one["fields"].clone()).collect::<Vec<_>>()
    };
    let values = json!({
        "int8": -8, "int16": -16, "int32": -32, "int64": -(1i64 << 62), "uint8": 255, "uint16": 65535,
        "uint32": u32::MAX, "uint64": u64::MAX, "float": 0.1, "double": 0.1, "boolean": true, "string": "é",
        "text": "t", "uuid": "u", "datetime": 1_769_860_800_000i64, "bytes": "AQ==", "int16_array_0": -1,
        "int16_array_1": 2, "boolean_array_0": false, "boolean_array_1": true, "string_array_0": "a", "string_array_1": "b",
    });
    assert_eq!(at(1), [values.clone(), values]);
    assert_eq!(at(10), vec![json!({ "online": false }); 2]);
    assert!(at(0).iter().all(|birth| birth["online"] == true) && daemon.dead_letters().is_empty());
}

#[test]
fn a_station_is_answered_as_it_expects_and_its_password_is_kept_nowhere() {
    let daemon = Daemon::start(
        "[credentials.roof]\npassword = 'hunter2'\n[types.weather]\nformat = 'form'\npaths = ['/data/report/', '/up.php']",
    );
    for (method, path, body, status) in [
        ("GET", "/up.php?ID=roof&PASSWORD=hunter2&t=1", "", 200),
        ("GET", "/data/report/&u=roof&p=hunter2&t=2", "", 200),
        ("POST", "/data/report?u=roof&p=hunter2", "t=3", 200),
        ("GET", "/ingest/weather?u=roof&p=hunter2?t=4", "", 200),
        ("GET", "/up.php?ID=roof&PASSWORD=wrong&t=5", "", 401),
        ("GET", "/up.php?ID=roof&PASSWORD=hunter2&t", "", 400),
        ("GET", "/other.php&PASSWORD=hunter2", "", 404),
        ("HEAD", "/up.php?ID=roof&PASSWORD=hunter2&t=6", "", 405),
    ] {
        let answer = request(method, &daemon.url("http", path), &[], body.as_bytes()).unwrap();
        assert!(
            answer.status == status && (status != 200 || answer.body == "success\n"),
            "{path}: {answer:?}"
        );
    }
    let stored = daemon.stored();
    assert_eq!(
        stored.iter().map(|one| &one["fields"]["t"]).collect::<Vec<_>>(),
        [1.0, 2.0, 3.0, 4.0]
    );
    assert!(
        !(json!([stored, daemon.dead_letters()]).to_string() + &daemon.process.log())
            .contains("hunter2")
    );
}

#[test]
fn a_dead_letter_names_its_sender() {
    let daemon = Daemon::start("[credentials.fleet]\npassword = 'p'");
    let mut client = Connect { id: "n7", login: Some(("fleet", "p")), ..Connect::default() }
        .open(daemon.address("mqtt"));
    client.publish(1, 1, "a", "\x01\x02").unwrap();
    let address = client.stream.local_addr().unwrap().to_string();
    daemon.run(&["dead-letters", "replay"]);
    let letter = &daemon.dead_letters()[0];
    assert_eq!(
        [&letter["sender"], &letter["client_id"], &letter["credential"]],
        [&*address, "n7", "fleet"]
    );
    let listed = daemon.run(&["dead-letters", "list"]);
    assert!(
        listed.contains(&format!("from {address}, client id \"n7\""))
            && listed.contains("hex 0102"),
        "{listed}"
    );
}

#[test]
fn influxdb_3s_route() {
    let daemon = Daemon::start("");
    daemon.write("/api/v3/write_lp?db=a", "m v=1 1700000000");
    daemon.write("/api/v3/write_lp?db=a&precision=millisecond&no_sync=true", "m v=2 1700000000000");
    assert_eq!(daemon.post("/api/v3/write_lp?db=a", "m v=3 1700000000\nm").status, 400);
    assert_eq!(daemon.post("/api/v3/write_lp?db=a&accept_partial=false", "m v=4\nm").status, 400);
    let relay = Daemon::start(&format!(
        "types.a.sink = {{ kind = 'http', url = '{}' }}",
        daemon.url("http", "/api/v3/write_lp?db=a")
    ));
    relay.write("/write", "m v=5 7");
    relay.drain();
    let times: Vec<_> = daemon.stored().iter().map(|one| one["time"].as_i64().unwrap()).collect();
    assert_eq!(
        times,
        [7, 1_700_000_000_000_000_000, 1_700_000_000_000_000_000, 1_700_000_000_000_000_000]
    );
}
