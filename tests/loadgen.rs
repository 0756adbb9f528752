//! `tandemd-loadgen` against its own receiver, and against servers that misbehave on purpose.

mod common;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::Duration;

use common::loadgen::{Receiver, loadgen, number, report, run};
use serde_json::json;

/// A broker for one connection. `answer` gets each PUBLISH's position and its PUBACK.
fn broker(mut answer: impl FnMut(usize, [u8; 4], &mut TcpStream) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("mqtt://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        let mut socket = listener.accept().unwrap().0;
        socket.set_nodelay(true).unwrap();
        let (mut header, mut published) = ([0; 2], 0);
        while socket.read_exact(&mut header).is_ok() {
            assert!(header[1] < 0x80, "these tests send short packets");
            let mut body = vec![0; header[1].into()];
            socket.read_exact(&mut body).unwrap();
            if header[0] == 0x10 {
                socket.write_all(&[0x20, 2, 0, 0]).unwrap();
            } else if header[0] == 0x32 {
                let at = 2 + usize::from(body[1]);
                answer(published, [0x40, 2, body[at], body[at + 1]], &mut socket);
                published += 1;
            }
        }
    });
    url
}

#[test]
fn a_stall_of_one_second_shows_in_the_percentiles() {
    let url = broker(|position, puback, socket| {
        if position == 100 {
            thread::sleep(Duration::from_secs(1));
        }
        socket.write_all(&puback).unwrap();
    });
    // With one message in flight, only that one is slow if latency counts from the actual send.
    // From the intended send, the 500 that came due in the stall waited from 1 s down to 0.
    let report = run(&format!("{url} -c 1 --window 1 --arrivals constant -r 500 -d 2s"), &[]);
    assert_eq!(report["messages"]["acknowledged"], 1000);
    assert!(number(&report, "/latency_ms/max") >= 1000.0, "{report}");
    assert!(number(&report, "/latency_ms/p99") >= 975.0, "{report}");
    assert!(number(&report, "/latency_ms/p90") >= 795.0, "{report}");
    assert!(report["warnings"].to_string().contains("waited for a connection"), "{report}");
}

#[test]
fn a_stall_that_never_ends_shows_too() {
    let url = broker(|position, puback, socket| {
        if position < 10 {
            socket.write_all(&puback).unwrap();
        }
    });
    let words = format!("run {url} --json -c 1 --window 20 -r 10k -n 100 --timeout 1s");
    let report = report(&loadgen(&words, &[]).output().unwrap());
    let counts = ["acknowledged", "unanswered", "unsent"].map(|key| &report["messages"][key]);
    assert_eq!(counts, [10, 20, 70]);
    assert!(number(&report, "/latency_ms/p50") >= 999.0, "{report}");
}

#[test]
fn a_server_that_speaks_late_is_not_reset_before_it_has_read_everything() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let server = thread::spawn(move || {
        let (mut socket, mut lines) = (listener.accept().unwrap().0, String::new());
        socket.read_to_string(&mut lines).unwrap();
        // As TLS 1.3 sends its tickets. A closed socket answers the first with a reset.
        (0..100).for_each(|_| socket.write_all(b"ticket").unwrap());
        lines.lines().count()
    });
    run(&format!("{url} -c 1 --closed-loop 2 --batch 1000 -n 6"), &[]);
    assert_eq!(server.join().unwrap(), 6000);
}

#[test]
fn acknowledgements_out_of_order_are_matched_by_identifier() {
    let mut held = None;
    let url = broker(move |_, puback, socket| match held.take() {
        None => held = Some(puback),
        Some(earlier) => socket.write_all(&[puback, earlier].concat()).unwrap(),
    });
    let report = run(&format!("{url} -c 1 --closed-loop 4 -n 200"), &[]);
    assert_eq!(report["messages"]["acknowledged"], 200);
}

#[test]
fn verification_tells_stored_from_missing_and_doubled() {
    let folder = tempfile::tempdir().unwrap();
    let [stored, ledger, plot] =
        ["stored", "ledger", "plot.svg"].map(|name| folder.path().join(name));
    let [stored, ledger, plot] = [&stored, &ledger, &plot].map(|path| path.to_str().unwrap());
    let receiver = Receiver::start("--output", &[stored]);
    let words = format!("{} -t a=3,b --batch 5 -r 2k -n 400 --verify-command", receiver.url);
    let sent = run(&words, &[&format!("cat '{stored}'"), "--ledger", ledger, "--plot", plot]);
    assert_eq!(sent["verification"]["stored"], 2000);
    assert!((270.0..330.0).contains(&number(&sent, "/types/0/messages/acknowledged")), "{sent}");
    assert_eq!(receiver.finish()["readings"], 2000);
    assert!(std::fs::read_to_string(plot).unwrap().contains("99th percentile"));

    for (edit, fault) in [("7d", "missing"), ("7p", "duplicates"), ("7s/volt=/volt=1/", "altered")]
    {
        let read_back = format!("sed '{edit}' '{stored}'");
        let words = "verify --json --verify-wait 1ms --verify-command";
        let output = loadgen(words, &[&read_back, ledger]).output().unwrap();
        assert_eq!(
            (output.status.code(), &report(&output)[fault]),
            (Some(1), &json!(1)),
            "{fault}"
        );
    }
}

#[test]
fn the_receiver_keeps_to_its_slots_and_its_queue() {
    let receiver = Receiver::start("--service fixed:20ms --slots 2", &[]);
    let sent = run(&format!("{} -c 6 --closed-loop 1 -n 30", receiver.url), &[]);
    assert!(number(&sent, "/seconds") >= 0.28, "15 turns of 20 ms: {sent}");
    let received = receiver.finish();
    assert_eq!([&received["requests"], &received["most_in_service"]], [30, 2]);
    assert!((1.0..=4.0).contains(&number(&received, "/most_queued")), "{received}");

    let receiver = Receiver::start("--service fixed:500ms --slots 2 --queue 1", &[]);
    let sent = run(&format!("{} -c 5 --closed-loop 1 -n 5", receiver.url), &[]);
    assert_eq!(sent["refusals"], json!([{ "cause": "HTTP 503 the queue is full", "count": 2 }]));
    assert_eq!(receiver.finish()["refused"], 2);
}

#[test]
fn each_outage_of_the_receiver_is_seen_and_outlived() {
    let through = |kind: &str| {
        let receiver = Receiver::start(&format!("--outage {kind}:1500ms+600ms"), &[]);
        let sent = run(&format!("{} -c 2 --arrivals constant -r 100 -d 2500ms", receiver.url), &[]);
        assert_eq!(sent["messages"]["unsent"], 0, "{kind}: {sent}");
        assert_eq!(receiver.finish()["requests"], sent["messages"]["acknowledged"], "{kind}");
        sent
    };
    let [refuse, error, hang] = thread::scope(|scope| {
        let runs = ["refuse", "error", "hang"].map(|kind| scope.spawn(move || through(kind)));
        runs.map(|run| run.join().unwrap())
    });
    assert!(refuse["connection_errors"].to_string().contains("refused"), "{refuse}");
    assert_eq!(error["refusals"][0]["cause"], "HTTP 503 scheduled outage");
    assert_eq!(hang["messages"]["acknowledged"], 250);
    assert!(number(&hang, "/latency_ms/max") >= 500.0, "{hang}");
}

#[test]
fn a_udp_message_is_one_datagram() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let sent = run(
        &format!("udp://{} --batch 3 --closed-loop 5 -n 20", socket.local_addr().unwrap()),
        &[],
    );
    assert_eq!([&sent["messages"]["written"], &sent["messages"]["acknowledged"]], [20, 0]);
    for _ in 0..20 {
        let mut datagram = [0; 2000];
        let length = socket.recv(&mut datagram).unwrap();
        assert_eq!(datagram[..length].split_inclusive(|byte| *byte == b'\n').count(), 3);
    }
}

#[test]
fn a_trace_from_a_spreadsheet_is_replayed_once() {
    let (receiver, trace) = (Receiver::start("", &[]), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&trace, "\u{feff}seconds;node\r\n0,0;a\r\n0,1;b\r\n0,15;a\r\n0,3;c\r\n")
        .unwrap();
    let sent = run(&format!("{} --trace", receiver.url), &[trace.path().to_str().unwrap()]);
    assert_eq!(sent["messages"]["acknowledged"], 4);
    assert!(number(&sent, "/seconds") >= 0.3, "{sent}");
}

#[test]
fn search_stays_below_what_a_narrow_sink_can_take() {
    let receiver = Receiver::start("--service fixed:20ms --slots 2 --queue 10", &[]);
    let words = format!(
        "search {} --json --arrivals constant --start 40 --latency 5s --precision 50% -d 500ms --settle 1ms",
        receiver.url
    );
    let found = report(&loadgen(&words, &[]).output().unwrap());
    // Half a second takes 50 requests, and leaves 12 in the slots and the queue.
    let (held, failed) = (number(&found, "/capacity"), number(&found, "/failed_rate"));
    assert!(held <= 130.0 && failed <= held * 1.5, "{found}");
    assert!(found["trials"].to_string().contains("the queue is full"), "{found}");
}

#[test]
fn mistakes_are_named_and_secrets_are_not() {
    let receiver = Receiver::start("--outage error:0+1h", &[]);
    let (http, place) = (&receiver.url, receiver.url.trim_start_matches("http://"));
    for (words, cause) in [
        (format!("run {http}/write?p=hunter2 -n 1"), "accepted no message"),
        (format!("run mqtt://{place} --token hunter2"), "not MQTT"),
        (format!("run https://{place}"), "cannot connect"),
        (format!("run http://me:hunter2@{place}"), "--username"),
        (format!("run {place}"), "write the URL like"),
        (format!("run {http} --password hunter2"), "needs --username"),
        (format!("run {http} --rate 1,5"), "not a rate"),
        (format!("run {http} -t a,b -c 1"), "each type needs a connection"),
        (format!("run {http}/write -t a,b"), "{type}"),
        (format!("run udp://{place} --batch 5000"), "lower --batch"),
        (format!("run {http} --trace /nowhere/a.csv"), "/nowhere/a.csv"),
        (format!("run {http} --plot /nowhere/a.svg"), "cannot write"),
        (format!("search tcp://{place}"), "needs acknowledgements"),
        (format!("receiver --listen {place}"), "cannot listen"),
        ("receiver --service slow".into(), "exp:5ms"),
    ] {
        let output = loadgen(&words, &[]).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{words}: {said}");
        assert!(said.contains(cause) && !said.contains("hunter2"), "{words}: {said}");
    }
}

#[test]
fn completions_know_the_options() {
    let output = loadgen("completions bash", &[]).output().unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains("--closed-loop"));
}
