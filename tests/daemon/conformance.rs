//! Mosquitto's packet sequences.

use serde_json::Value;

use crate::common::daemon::Daemon;
use crate::common::data;
use crate::common::mqtt::{Client, Connect, varint};

/// The cases that we answer differently, by the start of "group: name".
const DIFFERENT: &[(&[&str], &str)] = &[
    (&["v5.0 PUBLISH ALLOWED PROPERTIES: topic alias > max"], "we allow 64 aliases, not 10"),
    (&["v5.0 PUBLISH: PUBLISH with $ topic"], "we have no $ topics of our own to guard"),
    (
        &["v3.1.1 PUBLISH: 34 QoS 2 Dup flow*3", "v5.0 PUBLISH: 34 QoS 2 Dup flow*3"],
        "MQTT-4.3.3 has every repeat acknowledged, where Mosquitto gives up at the third",
    ),
    (
        &[
            "v3.1 CONNECT: 10 proto ver 2",
            "v3.1 CONNECT: 10 proto ver 6",
            "v3.1.1 CONNECT: 10 proto ver 2",
            "v3.1.1 CONNECT: 10 proto ver 6",
        ],
        "we refuse an unknown version with code 1, as MQTT-3.1.2-2 of 3.1.1 has it",
    ),
    (&["v3.1.1 CONNECT: 10 missing keepalive"], "its level is 5, which is told why it is closed"),
    (
        &[
            "v5.0 DISCONNECT: E1",
            "v5.0 DISCONNECT: E2",
            "v5.0 DISCONNECT: E4",
            "v5.0 DISCONNECT: E8",
            "v5.0 PUBLISH: 30 topic 0",
            "v5.0 PUBLISH DISALLOWED PROPERTIES: subscription-identifier=0x8000 (",
        ],
        "we close too, with the other of the codes for a malformed packet and a protocol error",
    ),
];

/// Reads the sequences' notation.
fn bytes(mut text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while !text.trim().is_empty() {
        text = text.trim_start();
        if let Some(quoted) = text.strip_prefix('\'') {
            let (inside, rest) = quoted.split_once('\'').unwrap();
            bytes.extend(inside.bytes());
            text = rest;
            continue;
        }
        let (word, rest) = text.split_once(' ').unwrap_or((text, ""));
        let number = || word[1..].parse::<u32>().unwrap();
        match word.as_bytes()[0] {
            b'r' | b'v' => bytes.extend(varint(number() as usize)),
            b'i' => bytes.push(number() as u8),
            b'H' | b'k' | b'm' | b's' => bytes.extend((number() as u16).to_be_bytes()),
            b'L' => bytes.extend(number().to_be_bytes()),
            _ => bytes.extend(
                (0..word.len())
                    .step_by(2)
                    .map(|at| u8::from_str_radix(&word[at..at + 2], 16).unwrap()),
            ),
        }
        text = rest;
    }
    bytes
}

/// A packet without what each server chooses for itself: its properties, and whether a success
/// adds that there are no subscribers.
fn gist(packet: &[u8]) -> &[u8] {
    match packet {
        [0x20, _, _, ..] | [0x40 | 0x50, _, _, 0 | 0x10, ..] => &packet[..3],
        [0x40 | 0x50, _, _, _, ..] => &packet[..4],
        _ => packet,
    }
}

fn play(daemon: &Daemon, group: &Value, case: &Value) -> Result<(), String> {
    let setting = |key: &str| case.get(key).or(group.get(key)).is_none_or(|value| value == true);
    let (address, v5) = (daemon.address("mqtt"), group["ver"] == 5);
    let properties = [0x11, 0, 0, 0, 1];
    let connect = Connect { v5, id: "case", properties: &properties, ..Connect::default() };
    let mut client = if setting("connect") { connect.open(address) } else { Client::raw(address) };
    for message in case["msgs"].as_array().unwrap() {
        let mut packet = bytes(message["payload"].as_str().unwrap());
        if message["type"] == "send" {
            client.send(&packet);
            continue;
        }
        packet.remove(1);
        // MQTT 5's section 2.2.2.2 calls a misplaced property malformed, and Mosquitto does not.
        let (title, name) = (group["group"].as_str().unwrap(), case["name"].as_str().unwrap());
        if title.contains("DISALLOWED")
            && !(title.contains("PUBLISH") && name.contains("subscription-identifier="))
        {
            packet.iter_mut().filter(|code| **code == 0x82).for_each(|code| *code = 0x81);
        }
        let found = client.receive();
        if found.as_deref().map(gist) != Some(gist(&packet)) {
            return Err(format!("expected {packet:02X?}, found {found:02X?}"));
        }
    }
    client.send(&[0xC0, 0]);
    match (client.receive().as_deref(), setting("expect_disconnect")) {
        (Some([0xD0]), false) | (None, true) => Ok(()),
        // MQTT 5 lets a server say why before it closes, where Mosquitto says nothing.
        (Some([0xE0, 0x80..=0xFF] | [0x20, 0, 0x80..=0xFF, 0]), true)
            if v5 && client.receive().is_none() =>
        {
            Ok(())
        }
        (found, closed) => Err(format!("expected it to be closed: {closed}, found {found:02X?}")),
    }
}

#[test]
#[ignore = "reads the public test data"]
fn mosquittos_packet_sequences() {
    let daemon = Daemon::start("limits.slow_timeout = '1s'\n[broker]");
    let (mut wrong, mut passed) = (Vec::new(), 0);
    for file in std::fs::read_dir(data("mqtt")).unwrap() {
        let groups: Vec<Value> =
            serde_json::from_slice(&std::fs::read(file.unwrap().path()).unwrap()).unwrap();
        for (group, case) in groups.iter().flat_map(|group| {
            group["tests"].as_array().unwrap().iter().map(move |case| (group, case))
        }) {
            let name =
                format!("{}: {}", group["group"].as_str().unwrap(), case["name"].as_str().unwrap());
            let name = name.split_whitespace().collect::<Vec<_>>().join(" ");
            if DIFFERENT.iter().flat_map(|(names, _)| *names).any(|start| name.starts_with(start)) {
                continue;
            }
            match play(&daemon, group, case) {
                Ok(()) => passed += 1,
                Err(fault) => wrong.push(format!("{name}: {fault} {}", case["msgs"][0]["payload"])),
            }
        }
    }
    assert!(wrong.is_empty() && passed > 600, "{passed} passed\n{}", wrong.join("\n"));
}
