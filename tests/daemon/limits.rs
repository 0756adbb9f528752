//! Input past a limit, and more load than there is room for.

use std::io::Read;
use std::net::TcpStream;
use std::process::Command;

use crate::common::daemon::{Daemon, configure, request};
use crate::common::mqtt::{Client, Connect, varint};
use crate::common::wait_until;
use crate::http::{exchange, gzip};
use crate::scratch;

#[test]
fn what_is_too_large_is_refused_from_its_header() {
    let daemon = Daemon::start("limits = { message_size = '64KiB', inflated_size = '1MiB' }");
    assert!(
        exchange(&daemon, "http", b"POST /write HTTP/1.1\r\ncontent-length: 999999999999\r\n\r\n")
            .starts_with("HTTP/1.1 413")
    );
    let chunked = format!(
        "POST /write HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n{}",
        format!("400\r\n{}\r\n", "#".repeat(1024)).repeat(100)
    );
    assert!(exchange(&daemon, "http", chunked.as_bytes()).contains("limits.message_size"));
    let bomb = request(
        "POST",
        &daemon.url("http", "/write"),
        &[("content-encoding", "gzip")],
        &gzip(&vec![b'\n'; 4 << 20]),
    )
    .unwrap();
    assert!(bomb.status == 413 && bomb.body.contains("limits.inflated_size"));
    let mut client = Connect { v5: true, ..Connect::default() }.open(daemon.address("mqtt"));
    client.send(&[&[0x30], &varint(200 << 20)[..]].concat());
    assert_eq!(client.receive().unwrap(), [0xE0, 0x95]);
}

#[test]
fn messages_larger_than_the_bytes_in_flight_pass_one_at_a_time() {
    let daemon = &Daemon::start("limits = { bytes_in_flight = '64KiB', room_timeout = '100s' }");
    let body = &"m v=1\n".repeat(50_000);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| daemon.write("/write", body));
            scope.spawn(|| {
                Connect::default().open(daemon.address("mqtt")).publish(1, 1, "t", body).unwrap()
            });
        }
    });
    assert_eq!(
        [daemon.metric("readings_total", &["acknowledged"]), daemon.metric("in_flight_bytes", &[])],
        [300_000.0, 0.0]
    );
}

#[test]
fn silent_and_slow_clients_are_closed() {
    let daemon = Daemon::start("limits = { slow_timeout = '200ms', idle_timeout = '400ms' }");
    let connect = Connect::default().bytes();
    for (protocol, bytes) in [
        ("mqtt", &b""[..]),
        ("mqtt", &connect),
        ("mqtt", &[&connect, &b"\x30\x50\0"[..]].concat()),
        ("http", b""),
        ("http", b"POST /write HTTP/1.1\r\ncontent-"),
        ("http", b"POST /write HTTP/1.1\r\ncontent-length: 9\r\n\r\nm v=1"),
    ] {
        let mut client = Client::raw(daemon.address(protocol));
        client.send(bytes);
        client.stream.read_to_end(&mut Vec::new()).unwrap();
    }
    assert_eq!(daemon.metric("readings_total", &["acknowledged"]), 0.0);
}

#[test]
fn connections_past_the_limit_are_turned_away_until_there_is_a_place() {
    let daemon = Daemon::start("limits.connections = 2");
    let address = daemon.address("mqtt");
    let held = [(); 2].map(|()| Connect::default().open(address));
    assert!(Connect::default().open(address).connack.is_empty());
    assert!(exchange(&daemon, "http", b"").starts_with("HTTP/1.1 503"));
    drop(held);
    wait_until("there is a place", || Connect::default().open(address).ping());
}

#[test]
fn running_out_of_file_descriptors_does_not_stop_the_listener() {
    let folder = scratch();
    configure(folder.path(), "");
    let mut command = Command::new("sh");
    command.current_dir(&folder).args([
        "-c",
        "ulimit -n 64 && exec \"$0\" --config tandemd.toml",
        env!("CARGO_BIN_EXE_tandemd"),
    ]);
    let daemon = Daemon::start_with(folder, command);
    // Senders alone cannot take them all, so the admin port's visitors do.
    let crowd: Vec<_> =
        (0..60).map(|_| TcpStream::connect(daemon.address("admin")).unwrap()).collect();
    daemon.wait_for_log("cannot accept");
    let mut client = Client::raw(daemon.address("mqtt"));
    drop(crowd);
    client = Connect::default().greet(client);
    assert!(client.ping() && daemon.admin("/healthz").status == 200);
}

#[test]
fn overload_is_a_503_and_what_was_refused_is_not_stored() {
    let slow = "batch.max_readings = 1\nhandlers = { threads = 1, queue = 0, inject_delay = 'fixed:500ms' }";
    let daemon = &Daemon::start(&format!("limits.room_timeout = '10ms'\n[types.t]\n{slow}"));
    let together = |path: &str, body: &str| {
        std::thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(|| daemon.post(path, body)))
                .map(|sender| sender.join().unwrap())
        })
    };
    let answers = together("/write", "m v=1");
    let (taken, refused): (Vec<_>, Vec<_>) =
        answers.iter().partition(|answer| answer.status == 204);
    assert!(
        !refused.is_empty()
            && refused
                .iter()
                .all(|answer| answer.status == 503 && answer.headers.contains_key("retry-after"))
    );
    assert_eq!(daemon.stored().len(), taken.len());
    // A webhook would not try again, so it is kept waiting.
    assert_eq!(together("/ingest/t?event=up", "{\"v\":1}").map(|answer| answer.status), [204; 4]);
}

#[test]
fn the_dead_letters_stay_within_their_cap() {
    let daemon = Daemon::start("dead_letters.max_size = '64KiB'");
    (0..40).for_each(|n| {
        assert_eq!(daemon.post("/write", format!("{n} {}", "x".repeat(4000))).status, 400)
    });
    let letters = daemon.dead_letters();
    assert!(
        daemon.metric("dead_letters_bytes", &[]) <= 65_536.0 && letters.last().unwrap()["id"] == 40
    );
    assert_eq!(daemon.metric("dead_letters_evicted_total", &[]), 40.0 - letters.len() as f64);
    assert_eq!(daemon.run(&["dead-letters", "purge", "40"]), "purged 1\n");
    assert_eq!(daemon.dead_letters().len(), letters.len() - 1);
}
