//! Credentials, TLS and reloads.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::common::daemon::{Daemon, request};
use crate::common::mqtt::Connect;
use crate::common::wait_until;
use crate::scratch;

const TYPES: &str = "[types.a]\ntopics = ['a']\ndatabases = ['a']\n[types.b]\n";
const CREDENTIALS: &str = "[credentials.gw]\npassword = { file = 'secret' }\ntoken = 'hush-token'\ntypes = ['a']\n\
                           [credentials.ops]\ntoken = 'hush-admin'\nadmin = true\n";

fn guarded() -> Daemon {
    let folder = scratch();
    fs::write(folder.path().join("secret"), "\u{feff}hush\r\n").unwrap();
    Daemon::start_in(folder, &format!("{TYPES}{CREDENTIALS}"))
}

/// Writes `NAME.pem` and `NAME.key`, for 127.0.0.1, signed by itself.
pub fn certify(folder: &Path, name: &str) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(folder.join(format!("{name}.pem")), made.cert.pem()).unwrap();
    fs::write(folder.join(format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
}

#[test]
fn http_takes_each_form_of_credential_for_its_own_types_only() {
    let daemon = guarded();
    let status = |protocol, path: &str, authorization: &str| {
        let headers: &[_] =
            if authorization.is_empty() { &[] } else { &[("authorization", authorization)] };
        request(
            if protocol == "http" { "POST" } else { "GET" },
            &daemon.url(protocol, path),
            headers,
            b"",
        )
        .unwrap()
        .status
    };
    for (protocol, path, authorization, expected) in [
        ("http", "/write?db=a", "Basic Z3c6aHVzaA==", 204),
        ("http", "/write?db=a&u=gw&p=hush", "", 204),
        ("http", "/api/v2/write?bucket=a", "Token gw:hush", 204),
        ("http", "/ingest/a", "Bearer hush-token", 204),
        ("http", "/ingest/a", "", 401),
        ("http", "/write?db=a&u=gw&p=hushhush", "", 401),
        ("http", "/write?db=a&u=gw&p=", "", 401),
        ("http", "/write?db=a&u=ops&p=hush", "", 401),
        ("http", "/ingest/a", "Token hush-admin", 401),
        ("http", "/ingest/b", "Token hush-token", 403),
        ("admin", "/metrics", "", 401),
        ("admin", "/", "Bearer hush-token", 401),
        ("admin", "/api/status", "Bearer hush-admin", 200),
        ("admin", "/readyz", "", 200),
    ] {
        assert_eq!(status(protocol, path, authorization), expected, "{path} {authorization}");
    }
    let shown = ["/metrics", "/api/status"].map(|path| {
        request("GET", &daemon.url("admin", path), &[("authorization", "Bearer hush-admin")], b"")
            .unwrap()
            .body
    });
    assert!(!format!("{shown:?}{}", daemon.process.log()).contains("hush"));
}

#[test]
fn mqtt_follows_credentials_through_reloads() {
    let mut daemon = guarded();
    let address = daemon.address("mqtt");
    let open = |v5, password| {
        Connect { v5, login: Some(("gw", password)), ..Connect::default() }.open(address)
    };
    assert_eq!(
        [
            open(false, "no").connack[2],
            open(true, "no").connack[2],
            Connect::default().open(address).connack[2]
        ],
        [5, 0x86, 5]
    );
    assert_eq!(open(false, "hush").publish(1, 1, "b", "1").unwrap(), [0x40, 0, 1]);
    let mut client = open(true, "hush");
    assert_eq!(client.publish(1, 1, "b", "1").unwrap(), [0x40, 0, 1, 0x87]);

    daemon.reload("not toml");
    assert_eq!(client.publish(1, 2, "a", "1").unwrap(), [0x40, 0, 2]);
    fs::write(daemon.folder().join("secret"), "newer").unwrap();
    daemon.reload(&format!("limits.fields = 9\n{TYPES}{CREDENTIALS}"));
    daemon.wait_for_log("need a restart keys=\"limits.fields\"");
    assert_eq!(client.publish(1, 3, "a", "1").unwrap(), [0xE0, 0x87]);
    assert!(open(false, "newer").ping());
}

#[test]
fn a_reload_moves_a_pools_bounds() {
    let mut daemon = Daemon::start("[types.t]");
    daemon.reload("[types.t]\nhandlers.threads = 3");
    wait_until("the pool has grown", || daemon.metric("pool_threads", &["handler"]) == 3.0);
    let tasks = || fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
    let is_handler = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.starts_with("h-t-"))
    };
    wait_until("the system shows its threads", || {
        tasks().flatten().filter(is_handler).count() == 3
    });
}

fn tls_client(
    daemon: &Daemon,
    protocol: &str,
    trusted: &str,
    own: Option<&str>,
) -> rustls::StreamOwned<rustls::ClientConnection, TcpStream> {
    let file = |name: &str, kind: &str| daemon.folder().join(format!("{name}.{kind}"));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(file(trusted, "pem")).unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let config = match own {
        Some(own) => {
            let (certificate, key) = (
                CertificateDer::from_pem_file(file(own, "pem")),
                PrivateKeyDer::from_pem_file(file(own, "key")),
            );
            builder.with_client_auth_cert(vec![certificate.unwrap()], key.unwrap()).unwrap()
        }
        None => builder.with_no_client_auth(),
    };
    let session =
        rustls::ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap();
    rustls::StreamOwned::new(session, TcpStream::connect(daemon.address(protocol)).unwrap())
}

/// What a TLS client hears after it sends `bytes`.
fn over_tls(
    daemon: &Daemon,
    protocol: &str,
    trusted: &str,
    own: Option<&str>,
    bytes: &[u8],
) -> std::io::Result<Vec<u8>> {
    let (mut stream, mut answer) = (tls_client(daemon, protocol, trusted, own), Vec::new());
    stream.write_all(bytes)?;
    stream.conn.send_close_notify();
    stream.read_to_end(&mut answer).map(|_| answer)
}

#[test]
fn every_tcp_listener_takes_tls_and_client_certificates_and_renews_on_reload() {
    let folder = scratch();
    ["server", "device", "renewed"].iter().for_each(|name| certify(folder.path(), name));
    let listener = |key| {
        format!(
            "{key} = {{ address = '127.0.0.1:0', tls = {{ cert = 'server.pem', key = 'server.key', client_ca = 'device.pem' }} }}\n"
        )
    };
    let config = format!("[listen]\n{}", ["mqtt", "http", "tcp", "admin"].map(listener).concat());
    let mut daemon = Daemon::start_in(folder, &config);
    let connect = Connect::default().bytes();
    for (protocol, bytes, expected) in [
        ("mqtt", &connect[..], &b"\x20\x02\0\0"[..]),
        ("http", b"POST /write HTTP/1.1\r\ncontent-length: 5\r\n\r\nm v=1", b"HTTP/1.1 204"),
        ("admin", b"GET /healthz HTTP/1.1\r\n\r\n", b"HTTP/1.1 200"),
        ("tcp", b"m v=2\n", b""),
    ] {
        assert!(
            over_tls(&daemon, protocol, "server", Some("device"), bytes)
                .unwrap()
                .starts_with(expected),
            "{protocol}"
        );
        for stranger in [None, Some("renewed")] {
            assert!(over_tls(&daemon, protocol, "server", stranger, bytes).is_err(), "{protocol}");
        }
    }
    for kind in ["pem", "key"] {
        fs::copy(
            daemon.folder().join(format!("renewed.{kind}")),
            daemon.folder().join(format!("server.{kind}")),
        )
        .unwrap();
    }
    daemon.reload(&config);
    over_tls(&daemon, "mqtt", "renewed", Some("device"), &connect).unwrap();
    daemon.process.terminate();
    assert_eq!(daemon.run(&["export"]).lines().count(), 2);
}

#[test]
fn a_tls_sender_of_lines_that_never_reads_loses_none_when_it_closes() {
    const LINES: usize = 40_000;
    let folder = scratch();
    certify(folder.path(), "server");
    let daemon = Daemon::start_in(
        folder,
        "[listen]\nadmin = '127.0.0.1:0'\n\
         tcp = { address = '127.0.0.1:0', tls = { cert = 'server.pem', key = 'server.key' } }",
    );
    let mut stream = tls_client(&daemon, "tcp", "server", None);
    stream.write_all(b"m v=0 0\n").unwrap();
    daemon.wait_for_readings("acknowledged", 1);
    // With anything unread, closing resets the connection, and the kernel drops what is unsent.
    stream.sock.set_nonblocking(true).unwrap();
    assert_eq!(
        stream.sock.peek(&mut [0]).map_err(|error| error.kind()),
        Err(ErrorKind::WouldBlock)
    );
    stream.sock.set_nonblocking(false).unwrap();
    let lines: String = (1..LINES).map(|at| format!("m,node=n{} v={at} {at}\n", at % 9)).collect();
    stream.write_all(lines.as_bytes()).unwrap();
    stream.flush().unwrap();
    drop(stream);
    daemon.wait_for_readings("acknowledged", LINES);
    assert_eq!(daemon.stored().len(), LINES);
}
