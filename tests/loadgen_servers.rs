//! `tandemd-loadgen` against the daemon, and against real Mosquitto and InfluxDB.

mod common;

use std::fs;
use std::path::Path;
use std::process::Stdio;

use common::daemon::Daemon;
use common::loadgen::{Receiver, loadgen, number, report};
use common::process::output;
use common::servers::Server;
use serde_json::Value;

/// Runs in the daemon's folder, and checks what it stored.
fn verified(daemon: &Daemon, words: &str) -> Value {
    let words = format!("run --json --timeout 30s --config tandemd.toml --verify-wait 30s {words}");
    let report = output(loadgen(&words, &[]).current_dir(daemon.folder()));
    serde_json::from_str::<Value>(&report).unwrap()["verification"].take()
}

#[test]
fn every_protocol_and_format_is_stored_as_it_was_sent() {
    let daemon = Daemon::start(
        r#"
        [listen]
        mqtt = "127.0.0.1:0"
        http = "127.0.0.1:0"
        tcp = "127.0.0.1:0"
        udp = "127.0.0.1:0"
        [types.timed]
        topics = ["timed/#"]
        time_key = "ts"
        tag_keys = ["node"]
        [types.default]
        "#,
    );
    for (scheme, rest) in [
        ("mqtt", " -c 50"),
        ("mqtt", " --qos 0"),
        ("mqtt", " --format json -t timed,default"),
        ("http", ""),
        ("http", "/api/v2/write?bucket=b -c 2 --window 8"),
        ("http", "/ingest/{type} --format json -t timed,default"),
        ("tcp", ""),
        ("udp", " -c 1"),
    ] {
        let words = format!("{scheme}://{}{rest} -r 5k -n 100 --batch 3", daemon.address(scheme));
        assert_eq!(verified(&daemon, &words)["stored"], 300, "{words}");
    }
}

#[test]
fn relayed_copies_are_counted_as_duplicates_unless_the_daemon_drops_them() {
    let daemon =
        Daemon::start("[types.once]\ntopics = [\"once/#\"]\nduplicates = {}\n[types.all]\n");
    let relay = "--arrivals relay --copies 3 --relay-delay 10ms -r 3k -n 600";
    let [once, all] = ["once", "all"].map(|name| {
        verified(&daemon, &format!("mqtt://{} -t {name} {relay}", daemon.address("mqtt")))
    });
    assert_eq!((&once["duplicates"], &once["stored"]), (&0.into(), &all["stored"]));
    assert_eq!(number(&all, "/stored") + number(&all, "/duplicates"), 600.0);
}

/// Writes an authority, and a certificate and key for each of "server" and "client".
fn write_certificates(folder: &Path) {
    let mut authority = rcgen::CertificateParams::default();
    authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    let authority =
        rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap())
            .unwrap();
    fs::write(folder.join("ca.pem"), authority.pem()).unwrap();
    for name in ["server", "client"] {
        let key = rcgen::KeyPair::generate().unwrap();
        let subject = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let certificate = subject.signed_by(&key, &authority).unwrap();
        fs::write(folder.join(format!("{name}.pem")), certificate.pem()).unwrap();
        fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
}

#[test]
fn tls_and_every_kind_of_login() {
    let folder = tempfile::tempdir().unwrap();
    write_certificates(folder.path());
    let daemon = Daemon::start_in(
        folder,
        r#"
        credentials.me = { password = "hunter2", token = "tok-hunter3" }
        [listen]
        mqtt = { address = "127.0.0.1:0", tls = { cert = "server.pem", key = "server.key" } }
        http = { address = "127.0.0.1:0", tls = { cert = "server.pem", key = "server.key" } }
        tcp = { address = "127.0.0.1:0", tls = { cert = "server.pem", key = "server.key", client_ca = "ca.pem" } }
        "#,
    );
    let [mqtt, http, tcp] = ["mqtt", "http", "tcp"].map(|protocol| daemon.address(protocol));
    for login in [
        format!("mqtts://{mqtt} --username me --password hunter2"),
        format!("mqtts://{mqtt} --token tok-hunter3"),
        format!("https://{http} --username me --password hunter2"),
        format!("https://{http} --token tok-hunter3"),
        format!("tls://{tcp} --cert client.pem --key client.key"),
    ] {
        // A message is larger than TLS's own buffer.
        let words = format!("{login} --ca-file ca.pem -c 2 --closed-loop 2 --batch 1000 -n 6");
        assert_eq!(verified(&daemon, &words)["stored"], 6000, "{login}");
    }
    for (words, cause) in [
        (format!("mqtts://{mqtt} --ca-file ca.pem --username me --password hunter4"), "login"),
        (format!("https://{http} --ca-file ca.pem --token hunter4"), "HTTP 401"),
        (format!("https://{http}"), "UnknownIssuer"),
    ] {
        let mut command = loadgen(&format!("run -n 1 {words}"), &[]);
        let output = command.current_dir(daemon.folder()).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!output.status.success() && said.contains(cause), "{words}: {said}");
        assert!(!said.contains("hunter"), "{said}");
    }
}

#[test]
fn a_run_outlives_a_killed_daemon_and_proves_that_nothing_was_lost() {
    let port = common::free_port();
    let mut daemon =
        Daemon::start(&format!("[listen]\nmqtt = \"127.0.0.1:{port}\"\nadmin = \"127.0.0.1:0\"\n"));
    let words = format!(
        "run mqtt://127.0.0.1:{port} --json --quiet --closed-loop 20 -d 2m --timeout 30s --ledger ledger"
    );
    let generator =
        loadgen(&words, &[]).current_dir(daemon.folder()).stdout(Stdio::piped()).spawn().unwrap();
    for _ in 0..2 {
        daemon.wait_for_readings("acknowledged", 3000);
        daemon.restart();
    }
    daemon.wait_for_readings("acknowledged", 3000);
    let process = rustix::process::Pid::from_child(&generator);
    rustix::process::kill_process(process, rustix::process::Signal::INT).unwrap();
    let sent = report(&generator.wait_with_output().unwrap());
    assert!(number(&sent, "/messages/lost") > 0.0, "{sent}");

    daemon.drain();
    let mut verify = loadgen("verify ledger --json --config tandemd.toml", &[]);
    let found = report(&verify.current_dir(daemon.folder()).output().unwrap());
    assert_eq!(found["stored"], sent["messages"]["acknowledged"], "{found}");
    assert_eq!([&found["duplicates"], &found["altered"]], [0, 0]);
}

#[test]
fn search_sees_a_slow_sink_behind_quick_acknowledgements() {
    let sink = Receiver::start("--service fixed:50ms", &[]);
    let daemon = Daemon::start(&format!(
        "tuning = {{ interval = \"100ms\", max_threads = 6 }}\n[types.default]\nbatch.max_readings = 1\n\
         completion.threads = 4\nsink = {{ kind = \"http\", url = \"{}\" }}\n",
        sink.url
    ));
    let words = format!(
        "search mqtt://{} --admin {} --json --arrivals constant --start 20 --precision 100% \
         --latency 10s --duration 1s --settle 300ms",
        daemon.address("mqtt"),
        daemon.address("admin")
    );
    let found = report(&loadgen(&words, &[]).output().unwrap());
    // Four threads are 80% busy at 64 a second, or sooner on a busy machine.
    assert!(
        number(&found, "/capacity") <= 64.0 && number(&found, "/failed_rate") <= 80.0,
        "{found}"
    );
    assert!(found["trials"].to_string().contains("the completion pool of default was"), "{found}");
    assert!(number(&found, "/predicted_rate") <= 70.0, "{found}");
}

#[test]
fn the_demo_shows_the_pools_grow_and_leaves_nothing_behind() {
    let (temporary, plot) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let mut demo = loadgen("demo --duration 18s --plot", &[plot.path().to_str().unwrap()]);
    let shown = output(demo.env("TMPDIR", temporary.path()));
    assert!(shown.contains("Night again") && shown.contains("####"), "{shown}");
    assert!(shown.lines().all(|line| line.chars().count() <= 80), "{shown}");
    assert!(fs::read_to_string(&plot).unwrap().contains("Completion pools"));
    assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
    let dashboard = shown.split("http://").nth(1).unwrap().split('/').next().unwrap();
    assert!(std::net::TcpStream::connect(dashboard).is_err(), "the daemon is still there");
}

#[test]
#[ignore = "needs mosquitto"]
fn mosquitto_acknowledges_every_message() {
    let broker = Server::mosquitto(tempfile::tempdir().unwrap(), "");
    let words =
        format!("mqtt://127.0.0.1:{} -c 1200 --closed-loop 4 --batch 3 -n 20000", broker.port);
    assert_eq!(common::loadgen::run(&words, &[])["messages"]["acknowledged"], 20_000);
}

#[test]
#[ignore = "needs influxd"]
fn influxdb_stores_every_reading() {
    let server = Server::influxdb(tempfile::tempdir().unwrap(), "default");
    let words =
        format!("http://127.0.0.1:{} --batch 250 -n 100 --series 7 --verify-influx", server.port);
    assert_eq!(common::loadgen::run(&words, &[])["verification"]["stored"], 25_000);
}
