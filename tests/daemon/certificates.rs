//! The certificates that the manuals of PostgreSQL and Mosquitto make with OpenSSL.

use std::path::Path;
use std::process::Command;

use crate::common::daemon::{Daemon, check_connect};
use crate::common::free_port;
use crate::common::process::output;
use crate::common::servers::Server;
use crate::scratch;

/// Each NAME gets NAME.crt and NAME.key. Those that `sign` makes without extensions are of version 1.
const MAKE: &str = r#"
request() { openssl req -new -nodes -keyout $1.key -subj "/CN=$2" -out $1.csr; }
root() { openssl req -new -x509 -days 9 -nodes -text -keyout $1.key -subj "/CN=$2" -out $1.crt $3 $4; }
sign() { request $1 $2; own=$1 by=$3; shift 3
  openssl x509 -req -in $own.csr -text -days 9 -CA $by.crt -CAkey $by.key -CAcreateserial -out $own.crt "$@"; }
echo basicConstraints=critical,CA:TRUE > authority
root self localhost; root root Root; root impostor Root
root narrow Narrow -addext 'nameConstraints=permitted;DNS:example.com'
sign old localhost root; sign device device root; sign forged localhost impostor
sign expired localhost root -days -1; sign constrained localhost narrow
sign middle Middle root -extfile authority; sign deep localhost middle; cat middle.crt >> deep.crt
sign grandchild localhost device; cat device.crt >> grandchild.crt
chmod 600 *.key
"#;

fn make(folder: &Path) {
    output(Command::new("sh").args(["-ec", MAKE]).current_dir(folder));
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn sslmode_and_sslrootcert_mean_what_they_do_to_libpq() {
    let mut postgres = Server::postgres(scratch(), "", make);
    let data = postgres.folder().join("data");
    let mut outcomes = Vec::new();
    for (certificate, root) in [
        ("self", "self"),
        ("old", "root"),
        ("deep", "root"),
        ("old", "self"),
        ("forged", "root"),
        ("expired", "root"),
        ("grandchild", "root"),
        ("constrained", "narrow"),
    ] {
        let version = if certificate == "deep" { "TLSv1.2" } else { "TLSv1.3" };
        for setting in [
            format!("ssl_cert_file = '{certificate}.crt'"),
            format!("ssl_key_file = '{certificate}.key'"),
            format!("ssl_max_protocol_version = '{version}'"),
            "ssl = on".into(),
        ] {
            postgres.sql(&format!("ALTER SYSTEM SET {setting}"));
        }
        postgres.crash();
        postgres.revive();
        crate::common::wait_until("it has recovered", || psql(&postgres.postgres_url()));
        let root = format!("&sslrootcert={}/{root}.crt", data.display());
        for (host, mode, root) in [
            ("localhost", "prefer", ""),
            ("localhost", "require", ""),
            ("localhost", "require", &root),
            ("127.0.0.1", "verify-ca", &root),
            ("127.0.0.1", "verify-full", &root),
            ("localhost", "verify-full", &root),
            ("localhost", "verify-full", ""),
        ] {
            let url = format!(
                "postgres://postgres@{host}:{}/postgres?sslmode={mode}{root}",
                postgres.port
            );
            let (passed, text) =
                check_connect(&format!("types.t.sink = {{ kind = 'postgres', url = '{url}' }}"));
            // Name constraints are more than we check of version 1.
            let expected = psql(&url) && (certificate != "constrained" || root.is_empty());
            assert_eq!(passed, expected, "{certificate} {url}: {text}");
            assert!(passed || text.contains("the certificate "), "{text}");
            outcomes.push(passed);
        }
    }
    assert_eq!(outcomes.iter().filter(|passed| **passed).count(), 3 * 5 + 5 * 2);
}

fn psql(url: &str) -> bool {
    Command::new("psql").args([url, "-Xc", "SELECT"]).output().unwrap().status.success()
}

#[test]
#[ignore = "needs Mosquitto and openssl"]
fn mqtt_takes_version_1_certificates_on_either_side() {
    let (folder, port) = (scratch(), free_port());
    make(folder.path());
    let tls = format!("user root\nlistener {port} 127.0.0.1\ncertfile old.crt\nkeyfile old.key\n");
    let broker = Server::mosquitto(folder, &tls);
    let at = broker.folder().display();
    let bridge = |host: &str, root: &str| {
        check_connect(&format!(
            "bridges.b = {{ url = 'mqtts://{host}:{port}', topics = ['#'], ca_file = '{at}/{root}.crt' }}"
        ))
    };
    assert!(bridge("localhost", "root").0 && !bridge("localhost", "impostor").0);
    assert!(bridge("127.0.0.1", "root").1.contains("subjectAltName"));

    let port = free_port();
    let daemon = Daemon::start(&format!(
        "[listen]\nadmin = '127.0.0.1:0'\nmqtt = {{ address = '127.0.0.1:{port}', \
         tls = {{ cert = '{at}/old.crt', key = '{at}/old.key', client_ca = '{at}/root.crt' }} }}"
    ));
    for (device, is_known) in
        [("device", true), ("forged", false), ("grandchild", false), ("expired", false)]
    {
        let arguments = format!(
            "-h localhost -p {port} --cafile root.crt --cert {device}.crt --key {device}.key -q 1 -t t -m 1"
        );
        let sent = Command::new("mosquitto_pub")
            .args(arguments.split(' '))
            .current_dir(broker.folder())
            .output();
        assert_eq!(sent.unwrap().status.success(), is_known, "{device}");
    }
    daemon.wait_for_log("the certificate has expired");
    assert_eq!(daemon.metric("readings_total", &["acknowledged"]), 1.0);
}
