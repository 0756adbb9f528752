//! The broker, byte by byte.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::common::daemon::Daemon;
use crate::common::mqtt::{Client, Connect, packet, text};
use crate::common::wait_until;
use crate::mqtt::lasting;
use crate::pluck;

const SITE: &str = "[broker]\n[types.t]\ntopics = ['s/#']\n";

fn open(daemon: &Daemon) -> Client {
    Connect { v5: true, ..Connect::default() }.open(daemon.address("mqtt"))
}

#[test]
fn a_message_is_stored_forwarded_or_else_a_dead_letter() {
    let daemon = Daemon::start(SITE);
    let (mut sender, mut reader) = (open(&daemon), Connect::default().open(daemon.address("mqtt")));
    assert_eq!([reader.subscribe("s/+", 1), reader.subscribe("cmd/#", 0)], [1, 0]);
    for (topic, payload) in [("s/a", "1"), ("cmd", "on"), ("s/a", "{")] {
        assert_eq!(sender.publish(1, 1, topic, payload).unwrap(), [0x40, 0, 1]);
        assert_eq!(reader.message(), format!("{topic} {payload}"));
    }
    sender.retain("settings", "kept");
    assert_eq!(sender.publish(1, 1, "typo", "1").unwrap(), [0x40, 0, 1, 0x10]);
    assert_eq!(pluck(&daemon.stored(), "/tags/topic"), json!(["s/a"]));
    assert_eq!(pluck(&daemon.dead_letters(), "/address"), json!(["s/a", "typo"]));
    assert_eq!(daemon.status()["broker"]["retained"], 1);
}

#[test]
fn a_message_that_the_journal_has_not_taken_is_not_forwarded() {
    let daemon = Daemon::start(&format!(
        "journal.min_free = '1000000GB'\nlimits.slow_timeout = '1s'\n{SITE}"
    ));
    let mut reader = open(&daemon);
    reader.subscribe("#", 0);
    assert_eq!(open(&daemon).publish(1, 1, "s/a", "1").unwrap(), [0xE0, 0x97]);
    open(&daemon).publish(1, 1, "cmd", "1").unwrap();
    assert_eq!(reader.message(), "cmd 1");
}

#[test]
fn properties_options_and_identifiers_reach_the_subscriber() {
    let daemon = Daemon::start(SITE);
    let (mut sender, mut reader) = (open(&daemon), open(&daemon));
    reader.send(&packet(0x82, &[&[0, 1, 2, 0x0B, 7], &text("a/#")[..], &[0x0D]].concat()));
    reader.receive().unwrap();
    reader.publish(1, 1, "a/own", "unsent").unwrap();
    let passed = [&[0x08][..], &text("reply"), &[0x26], &text("k"), &text("v")].concat();
    let mut sent = sender.publication(
        2,
        1,
        "a/b",
        &[&[0x23, 0, 1, 0x02, 0, 0, 1, 0], &passed[..]].concat(),
        "x",
    );
    sent[0] |= 1;
    sender.send(&sent);
    let found = reader.delivery();
    assert_eq!(
        (found.first, &found.properties[..3], &found.text[..]),
        (0x33, &[0x02, 0, 0][..], "a/b x")
    );
    assert_eq!(found.properties[5..], [&[0x0B, 7], &passed[..]].concat());
}

#[test]
fn a_command_for_a_sleeping_device_and_retained_settings_outlast_kills() {
    let mut daemon = Daemon::start(SITE);
    lasting("sleeper").open(daemon.address("mqtt")).subscribe("cmd/sleeper", 2);
    let mut sender = open(&daemon);
    sender.publish(1, 1, "cmd/sleeper", "one").unwrap();
    sender.publish(2, 2, "cmd/sleeper", "two").unwrap();
    [("set/a", "1"), ("set/b", "2"), ("set/a", "")]
        .iter()
        .for_each(|(topic, value)| sender.retain(topic, value));
    daemon.restart();
    let mut device = lasting("sleeper").open(daemon.address("mqtt"));
    assert_eq!((device.connack[1], device.message()), (1, "cmd/sleeper one".into()));
    let two = device.delivery();
    // A lasting change, which is saved after the acknowledgement before it.
    device.subscribe("other", 0);
    daemon.restart();
    let mut device = lasting("sleeper").open(daemon.address("mqtt"));
    let again = device.delivery();
    assert_eq!((again.first, &again.id, &again.text[..]), (0x3C, &two.id, "cmd/sleeper two"));
    device.send(&packet(0x50, &two.id));
    let release = device.receive().unwrap();
    daemon.restart();
    let mut device = lasting("sleeper").open(daemon.address("mqtt"));
    assert_eq!((device.receive().unwrap(), release[0]), (release.clone(), 0x62));
    device.send(&packet(0x70, &two.id));
    device.subscribe("set/+", 1);
    assert_eq!((device.message(), device.ping()), ("set/b 2".into(), true));
}

#[test]
fn a_stalled_subscriber_misses_messages_and_holds_up_no_one() {
    let daemon = Daemon::start("[broker]\nqueue_size = '256KiB'");
    let (mut stalled, mut reader, mut sender) = (open(&daemon), open(&daemon), open(&daemon));
    assert_eq!([stalled.subscribe("#", 1), reader.subscribe("#", 1)], [1, 1]);
    for n in 0..200 {
        let payload = format!("m n={n},s=\"{}\"", "x".repeat(20_000));
        sender.publish(1, 1, "t", &payload).unwrap();
        assert!(reader.message() == format!("t {payload}"));
    }
    assert!(
        daemon.metric("mqtt_dropped_total", &["queue_full"]) > 180.0
            && daemon.metric("mqtt_bytes", &["queued"]) < 300e3
    );
    daemon.wait_for_log("missed messages");
}

#[test]
fn a_large_message_is_not_broken_by_answers_or_sent_past_a_clients_limit() {
    let daemon = Daemon::start(SITE);
    let mut small = Connect { v5: true, properties: &[0x27, 0, 0, 1, 0], ..Connect::default() }
        .open(daemon.address("mqtt"));
    let (mut reader, firmware) = (open(&daemon), "0123456789".repeat(1_000_000));
    assert_eq!([reader.subscribe("ota", 1), small.subscribe("ota", 1)], [1, 1]);
    open(&daemon).publish(1, 1, "ota", &firmware).unwrap();
    reader.stream.peek(&mut [0]).unwrap();
    reader.send(&[0xC0, 0]);
    assert!(reader.message() == format!("ota {firmware}"));
    assert_eq!(reader.receive().unwrap(), [0xD0]);
    wait_until("the other has missed it", || {
        daemon.metric("mqtt_dropped_total", &["too_large"]) == 1.0
    });
    assert!(small.ping());
}

#[test]
fn sparkplug_asks_once_for_a_birth_that_it_lacks() {
    let daemon = Daemon::start("[broker]\n[types.plant]\nformat = 'sparkplug'");
    let mut node = Connect::default().open(daemon.address("mqtt"));
    node.subscribe("spBv1.0/g/NCMD/n", 0);
    // One metric, with the alias 5 and the value 1.
    let data = node.publication(0, 0, "spBv1.0/g/DDATA/n/d", &[], "\x12\x04\x10\x05\x50\x01");
    node.send(&data.repeat(2));
    assert!(node.message().ends_with("\x12\x1a\n\x14Node Control/Rebirth\x20\x0b\x70\x01"));
    assert!(node.ping() && daemon.dead_letters().len() == 2);
}

#[test]
fn a_websocket_is_closed_to_foreign_pages() {
    let daemon = Daemon::start(
        "[listen]\nwebsocket = { address = '127.0.0.1:0', origins = ['https://panel.example'] }",
    );
    let answer = |host: &str, more: &str| {
        let mut stream = TcpStream::connect(daemon.address("websocket")).unwrap();
        let fixed = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==";
        stream
            .write_all(
                format!("GET /mqtt HTTP/1.1\r\nHost: {host}\r\n{fixed}\r\n{more}\r\n").as_bytes(),
            )
            .unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    };
    assert!(answer("site:1", "").contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
    let page = |origin: &str| format!("Origin: {origin}\r\nUser-Agent: Mozilla/5.0\r\n");
    for (host, more, status) in [
        ("site:1", page("https://panel.example"), "101"),
        ("127.0.0.1:1", page("http://127.0.0.1:1"), "101"),
        ("site:1", "Origin: http://site:1\r\n".into(), "101"),
        ("127.0.0.1:1", page("https://other.example"), "403"),
        ("127.0.0.1:1", page("null"), "403"),
        ("rebound.example:1", page("http://rebound.example:1"), "403"),
    ] {
        assert_eq!(&answer(host, &more)[9..12], status, "{more}");
    }
}
