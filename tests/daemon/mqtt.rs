//! MQTT's sessions, ordering and reason codes.

use serde_json::json;

use crate::common::daemon::Daemon;
use crate::common::mqtt::{Connect, packet, text};
use crate::pluck;

#[test]
fn acknowledgements_keep_their_order_across_fast_and_slow_types() {
    let slow = "topics = ['slow']\nbatch.max_readings = 1\nhandlers = { threads = 4, queue = 0, inject_delay = 'exp:1ms' }";
    let daemon =
        Daemon::start(&format!("[types.slow]\n{slow}\n[types.fast]\ntopics = ['s/{{site}}']"));
    let mut client = Connect::default().open(daemon.address("mqtt"));
    let publish = |id: u16| {
        client.publication(
            1,
            id,
            ["slow", "s/lab", "nowhere"][usize::from(id % 3)],
            &[],
            ["1", "{"][usize::from(id.is_multiple_of(5))],
        )
    };
    client.send(&(1..=300).flat_map(publish).collect::<Vec<_>>());
    (1..=300u16).for_each(|id| {
        assert_eq!(client.receive().unwrap(), [&[0x40], &id.to_be_bytes()[..]].concat())
    });
    let stored = daemon.stored();
    assert_eq!((stored.len(), daemon.dead_letters().len()), (160, 140));
    assert_eq!(stored[159]["tags"], json!({ "site": "lab", "topic": "s/lab" }));
    // The log names the topic, and does not repeat itself a hundred times.
    daemon.wait_for_log("nowhere");
    assert!(daemon.process.log().matches("nowhere").count() < 40);
}

#[test]
fn qos_2_is_stored_once_through_a_reconnect() {
    let daemon = Daemon::start("");
    let connect = Connect { id: "a", resume: true, ..Connect::default() };
    let mut first = connect.open(daemon.address("mqtt"));
    assert_eq!(first.publish(2, 9, "t", "1").unwrap(), [0x50, 0, 9]);
    let mut second = connect.open(daemon.address("mqtt"));
    assert_eq!((first.receive(), &second.connack[..]), (None, &[0x20, 1, 0][..]));
    assert_eq!(second.publish(2, 9, "t", "1").unwrap(), [0x50, 0, 9]);
    second.send(&packet(0x62, &[0, 9]));
    assert_eq!(second.receive().unwrap(), [0x70, 0, 9]);
    second.publish(2, 9, "t", "2");
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!([1.0, 2.0]));
}

#[test]
fn a_will_is_a_reading_unless_the_client_said_goodbye_or_came_back_in_time() {
    let daemon = Daemon::start("");
    let address = daemon.address("mqtt");
    let with_will = |id, payload| Connect {
        v5: true,
        id,
        will: Some((&[], "status", payload)),
        ..Connect::default()
    };
    let mut polite = with_will("polite", "unsent").open(address);
    polite.send(&[0xE0, 0]);
    assert_eq!(polite.receive(), None);
    let lasting = [0x11, 0, 0, 1, 0];
    let delayed = Connect {
        resume: true,
        properties: &lasting,
        will: Some((&[0x18, 0, 0, 1, 0], "status", "unsent")),
        ..with_will("back", "")
    };
    drop(delayed.open(address));
    let _back = delayed.open(address);

    drop(with_will("gone", "gone").open(address));
    daemon.wait_for_readings("acknowledged", 1);
    let mut replaced = with_will("twin", "replaced").open(address);
    let _twin = Connect { id: "twin", ..Connect::default() }.open(address);
    assert_eq!(replaced.receive().unwrap(), [0xE0, 0x8E]);
    let mut silent = Connect { keep_alive: 1, ..with_will("silent", "silent") }.open(address);
    assert_eq!(silent.receive().unwrap(), [0xE0, 0x8D]);
    daemon.wait_for_readings("acknowledged", 3);
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!(["gone", "replaced", "silent"]));
}

#[test]
fn version_5_has_aliases_reasons_and_a_receive_maximum() {
    let daemon = Daemon::start("[types.t]\ntopics = ['t/#']");
    let mut client = Connect { v5: true, ..Connect::default() }.open(daemon.address("mqtt"));
    for topic in ["t/long", ""] {
        client.send(&client.publication(1, 1, topic, &[0x23, 0, 3], "1"));
        assert_eq!(client.receive().unwrap(), [0x40, 0, 1]);
    }
    let refused = client.publish(1, 2, "t", "{\"a\":").unwrap();
    assert!(refused[3] == 0x99 && String::from_utf8_lossy(&refused).contains("invalid JSON"));
    assert_eq!(client.publish(1, 3, "other", "1").unwrap()[3], 0x10);
    assert_eq!(pluck(&daemon.stored(), "/tags/topic"), json!(["t/long", "t/long"]));

    client.send(
        &(1..=1025).flat_map(|id| client.publication(2, id, "t", &[], "1")).collect::<Vec<_>>(),
    );
    let answers: Vec<_> = std::iter::from_fn(|| client.receive()).collect();
    assert_eq!((answers.len(), &answers[1024][..]), (1025, &[0xE0, 0x93][..]));
}

#[test]
fn a_subscription_is_granted_and_brings_nothing() {
    let daemon = Daemon::start("");
    let mut client = Connect::default().open(daemon.address("mqtt"));
    client.send(&packet(0x82, &[&[0, 5], &text("#")[..], &[1]].concat()));
    assert_eq!(client.receive().unwrap(), [0x90, 0, 5, 1]);
    assert_eq!(client.publish(1, 6, "t", "1").unwrap(), [0x40, 0, 6]);
    client.send(&packet(0xA2, &[&[0, 7], &text("#")[..]].concat()));
    assert_eq!(client.receive().unwrap(), [0xB0, 0, 7]);
    assert!(client.ping());
}
