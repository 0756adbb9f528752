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

/// A session of MQTT 5 that lasts for a day.
pub fn lasting(id: &str) -> Connect<'_> {
    Connect {
        v5: true,
        id,
        resume: true,
        properties: &[0x11, 0, 1, 0x51, 0x80],
        ..Connect::default()
    }
}

fn again(mut packet: Vec<u8>) -> Vec<u8> {
    packet[0] |= 8;
    packet
}

#[test]
fn an_old_will_never_follows_the_new_connections_message() {
    let daemon = Daemon::start("edge_threads = 2");
    let connect = Connect { id: "d", will: Some((&[], "status", "Offline")), ..Connect::default() };
    let mut open = Vec::new();
    for round in 0..50 {
        open.push(connect.open(daemon.address("mqtt")));
        open.last_mut().unwrap().publish(1, 1, "status", "Online").unwrap();
        open.retain(|_| round % 2 == 0 || round == 49);
    }
    let expected = ["Online", "Offline"].repeat(50);
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!(expected[..99]));
}

#[test]
fn a_session_and_its_qos_2_messages_outlast_a_kill() {
    let mut daemon = Daemon::start("");
    let mut client = lasting("a").open(daemon.address("mqtt"));
    let packet = client.publication(2, 9, "t", &[], "m v=1\nm v=");
    client.send(&packet);
    assert_eq!(client.receive().unwrap(), [0x50, 0, 9]);
    daemon.restart();
    let mut client = lasting("a").open(daemon.address("mqtt"));
    client.send(&[again(packet), vec![0x62, 2, 0, 9]].concat());
    assert_eq!(
        (client.connack[1], client.receive().unwrap(), client.receive().unwrap()),
        (1, vec![0x50, 0, 9], vec![0x70, 0, 9])
    );
    daemon.restart();
    lasting("a").open(daemon.address("mqtt")).publish(2, 9, "t", "m v=2").unwrap();
    assert_eq!(pluck(&daemon.stored(), "/fields/v"), json!([1.0, 2.0]));
}

#[test]
fn qos_2_is_stored_once_when_a_crash_falls_between_the_journal_and_the_sessions() {
    let mut daemon = Daemon::start("");
    let mut client = lasting("a").open(daemon.address("mqtt"));
    let packet = client.publication(2, 9, "t", &[], "m v=1\nm v=2");
    client.send(&packet);
    client.receive().unwrap();
    daemon.process.kill();
    // The last group says that the message is stored.
    let file = std::fs::File::options()
        .write(true)
        .open(daemon.folder().join("tandemd-data/mqtt.sessions"))
        .unwrap();
    file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    daemon.restart();
    let mut client = lasting("a").open(daemon.address("mqtt"));
    client.send(&again(packet));
    assert_eq!(client.receive().unwrap(), [0x50, 0, 9]);
    assert_eq!(daemon.metric("readings_total", &["acknowledged"]), 2.0);
    assert_eq!(pluck(&daemon.stored(), "/fields/v"), json!([1.0, 2.0]));
}

#[test]
fn a_delayed_will_takes_no_connections_place_and_outlasts_a_restart() {
    let mut daemon = Daemon::start("limits.idle_timeout = '1s'");
    let with_delay = |id, delay| Connect { will: Some((delay, "status", id)), ..lasting(id) };
    drop(with_delay("soon", &[0x18, 0, 0, 0, 3]).open(daemon.address("mqtt")));
    drop(with_delay("late", &[0x18, 0, 0, 9, 0]).open(daemon.address("mqtt")));
    crate::common::wait_until("both have gone", || daemon.metric("connections", &["mqtt"]) == 0.0);
    daemon.process.terminate();
    daemon.restart();
    crate::common::wait_until("the first is due", || !daemon.stored().is_empty());
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!(["soon"]));
    let _afresh = Connect { resume: false, ..lasting("late") }.open(daemon.address("mqtt"));
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!(["soon", "late"]));
}

#[test]
fn misplaced_properties_and_invalid_subscriptions_end_the_connection() {
    let daemon = Daemon::start("");
    let subscribe =
        |filter, options| packet(0x82, &[&[0, 1, 0], &text(filter)[..], &[options]].concat());
    let misplaced = packet(0x30, &[&text("t")[..], &[5, 0x11, 0, 0, 0, 1]].concat());
    for (sent, reason) in [
        (misplaced, 0x81),
        (subscribe("a/#/b", 0), 0x81),
        (subscribe("a", 0x30), 0x82),
        (subscribe("$share/g/a", 4), 0x82),
    ] {
        let mut client = Connect { v5: true, ..Connect::default() }.open(daemon.address("mqtt"));
        client.send(&sent);
        assert_eq!(client.receive().unwrap(), [0xE0, reason]);
    }
}

#[test]
fn a_session_that_cannot_be_saved_is_not_promised() {
    let daemon = Daemon::start("");
    let obstacle = daemon.folder().join("tandemd-data/mqtt.new");
    std::fs::create_dir(&obstacle).unwrap();
    assert!(lasting("a").open(daemon.address("mqtt")).connack.is_empty());
    daemon.wait_for_log("cannot save the MQTT sessions");
    assert_eq!(
        Connect::default().open(daemon.address("mqtt")).publish(1, 1, "t", "1").unwrap(),
        [0x40, 0, 1]
    );
    std::fs::remove_dir(&obstacle).unwrap();
    assert_eq!(lasting("a").open(daemon.address("mqtt")).connack[2], 0);
}
