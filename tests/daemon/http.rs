//! InfluxDB's write API, `/ingest`, and lines over TCP and UDP.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream, UdpSocket};

use serde_json::json;

use crate::common::daemon::{Daemon, request};
use crate::pluck;

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

/// Sends bytes as they are, and returns all that comes back until the daemon closes.
pub fn exchange(daemon: &Daemon, protocol: &str, bytes: &[u8]) -> String {
    let (mut stream, mut answer) =
        (TcpStream::connect(daemon.address(protocol)).unwrap(), String::new());
    stream.write_all(bytes).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn every_precision_on_both_routes() {
    let daemon = Daemon::start("");
    let units = [
        ("n", 1),
        ("ns", 1),
        ("u", 1000),
        ("us", 1000),
        ("ms", 1_000_000),
        ("s", 1_000_000_000),
        ("m", 60_000_000_000),
        ("h", 3_600_000_000_000u64),
    ];
    for (unit, nanos) in units {
        for route in ["/write?db=x", "/api/v2/write?org=o&bucket=x"] {
            daemon.write(
                &format!("{route}&precision={unit}"),
                format!("m v=1 {}", 7_200_000_000_000 / nanos),
            );
        }
    }
    assert_eq!(pluck(&daemon.stored(), "/time"), json!(vec![7_200_000_000_000u64; 16]));
    assert_eq!(daemon.post("/write?precision=d", "m v=1").status, 400);
}

#[test]
fn gzip_chunks_and_pipelining() {
    let daemon = Daemon::start("");
    let zipped = request(
        "POST",
        &daemon.url("http", "/write"),
        &[("content-encoding", "gzip")],
        &gzip(b"m v=1 1"),
    )
    .unwrap();
    let chunked = "POST /write HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n3\r\nm v\r\n4\r\n=2 2\r\n0\r\n\r\n";
    let cut_short = "POST /write HTTP/1.1\r\ncontent-length: 100\r\n\r\nm v=3 3";
    let answers = exchange(&daemon, "http", format!("{chunked}{chunked}{cut_short}").as_bytes());
    assert_eq!((zipped.status, answers.matches("HTTP/1.1 204").count()), (204, 2));
    assert_eq!(pluck(&daemon.stored(), "/fields/v"), json!([1.0, 2.0, 2.0]));
}

#[test]
fn a_bad_line_is_named_in_each_version_and_its_neighbours_are_kept() {
    let daemon = Daemon::start("");
    let [old, new] = ["/write?db=x", "/api/v2/write?bucket=x"]
        .map(|route| daemon.post(route, "m v=1 1\nm v=oops 2\nm v=3 3"));
    assert_eq!((old.status, new.status, &new.json()["code"]), (400, 400, &json!("invalid")));
    assert!(
        old.json()["error"]
            .as_str()
            .unwrap()
            .starts_with("partial write: unable to parse: line 2: the field \"v\"")
    );
    assert_eq!(old.json()["error"], new.json()["message"]);
    assert_eq!(pluck(&daemon.stored(), "/time"), json!([1, 1, 3, 3]));
    assert_eq!(pluck(&daemon.dead_letters(), "/payload"), json!(["m v=oops 2", "m v=oops 2"]));
    assert_eq!(daemon.metric("readings_total", &["dead_lettered"]), 2.0);
}

#[test]
fn the_probes_and_queries_that_clients_start_with() {
    let daemon = Daemon::start("");
    let get = |path| request("GET", &daemon.url("http", path), &[], b"").unwrap();
    assert_eq!(
        [get("/ping"), get("/ping?verbose=true"), get("/write"), get("/nope")]
            .map(|answer| answer.status),
        [204, 200, 405, 404]
    );
    assert!(get("/ping").headers.contains_key("x-influxdb-version"));
    assert_eq!(get("/health").json()["status"], "pass");
    assert_eq!(
        daemon.post("/query", "q=create+database+%22x%22").json(),
        json!({ "results": [{ "statement_id": 0 }] })
    );
    assert_eq!(get("/query?q=SELECT+*+FROM+m").status, 400);
}

#[test]
fn the_first_matching_type_wins_and_the_unmatched_is_kept_until_it_has_one() {
    let mut daemon =
        Daemon::start("[types.a]\ndatabases = ['x']\n[types.b]\ndatabases = ['x', 'y']");
    daemon.write("/write?db=x", "m v=1 1");
    daemon.write("/api/v2/write?bucket=y/autogen", "m v=1 2");
    daemon.write("/ingest/b", r#"{"v":1}"#);
    assert_eq!(daemon.post("/write?db=z&precision=s", "m v=1 3").status, 404);
    assert_eq!(pluck(&daemon.stored(), "/type"), json!(["a", "b", "b"]));
    daemon.run(&["dead-letters", "replay"]);
    assert_eq!(pluck(&daemon.dead_letters(), "/address"), json!(["z"]));

    daemon.restart_with("[types.z]");
    daemon.run(&["dead-letters", "replay"]);
    assert_eq!(
        (pluck(&daemon.stored(), "/time"), daemon.dead_letters()),
        (json!([3_000_000_000u64]), vec![])
    );
}

#[test]
fn copies_are_acknowledged_counted_and_stored_once() {
    let daemon = Daemon::start("[types.t]\nduplicates = { window = '1h' }");
    for body in ["m a=1,b=2 5\nm a=1,b=2 5", "m a=1,b=2 4", "m b=2,a=1 5", "m a=1,b=3 5"] {
        daemon.write("/write", body);
    }
    assert_eq!((daemon.stored().len(), daemon.metric("readings_total", &["duplicate"])), (3, 2.0));
}

#[test]
fn lines_over_tcp_and_udp() {
    let daemon = Daemon::start(
        "limits.message_size = '1KiB'\n[listen]\ntcp = '127.0.0.1:0'\nudp = '127.0.0.1:0'\nadmin = '127.0.0.1:0'",
    );
    exchange(&daemon, "tcp", b"m v=1 1\r\n\r\nm v=\n{\"v\":4}\nm v=2 2");
    exchange(&daemon, "tcp", &[b'x'; 2000]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in [&[b'x'; 2000][..], b"m v=3 3\nm v=3.5 4"] {
        socket.send_to(datagram, daemon.address("udp")).unwrap();
    }
    daemon.wait_for_readings("acknowledged", 5);
    assert_eq!(pluck(&daemon.stored(), "/fields/v"), json!([1.0, 2.0, 3.0, 3.5, 4.0]));
    assert_eq!(
        [
            daemon.metric("udp_dropped_total", &[]),
            daemon.metric("connections_closed_total", &["too_large"])
        ],
        [1.0; 2]
    );
}
