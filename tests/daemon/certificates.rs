//! The certificates that the manuals of PostgreSQL and Mosquitto make with OpenSSL.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::daemon::{Daemon, check_connect, configure, tandemd};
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

/// Runs after `MAKE`, and adds client keys in each form, revocation lists and home folders.
///
/// `list NAME ISSUER REVOKED OPTIONS` makes NAME.crl, which is of version 1 unless it has extensions.
const MAKE_CLIENTS_AND_LISTS: &str = r#"
cat > ca.cnf <<END
[ca]
default_ca = own
[own]
database = index
default_md = sha256
default_crl_days = 9
[version2]
authorityKeyIdentifier = keyid
[strange]
1.2.3.4 = critical,ASN1:NULL
[part1]
issuingDistributionPoint = critical,fullname:URI:urn:part1
[part2]
issuingDistributionPoint = critical,fullname:URI:urn:part2
[leaves]
issuingDistributionPoint = critical,onlyuser:TRUE
END
list() { name=$1 ca="openssl ca -config ca.cnf -cert $2.crt -keyfile $2.key" revoked=$3; shift 3
  : > index; for each in $revoked; do $ca -revoke $each.crt; done; $ca -gencrl -out $name.crl "$@"; }
printf 'subjectAltName=DNS:localhost\ncrlDistributionPoints=URI:urn:part1\n' > host
sign modern localhost root -extfile host; sign deepmodern localhost middle -extfile host
cat middle.crt >> deepmodern.crt; cat root.crt middle.crt > both.crt

list clean root forged; list clean2 root forged -crlexts version2
list servers root 'old modern'; list servers2 root 'old modern' -crlexts version2
list stale root '' -crl_lastupdate 20200101000000Z -crl_nextupdate 20200102000000Z
list early root '' -crl_lastupdate 20900101000000Z -crl_nextupdate 20900102000000Z
list olderclean root '' -crl_lastupdate 20200101000000Z
list olderservers root 'old modern' -crl_lastupdate 20200101000000Z
list impostor impostor ''; list rootitself root root; list nomiddle root middle; list self self ''
list middle middle ''; list nodeep middle 'deep deepmodern'
for section in strange part1 part2 leaves; do list $section root '' -crlexts $section; done
join() { cat $1.crl $2.crl > $1-$2.crl; }
join clean middle; join clean nodeep; join nomiddle middle; join stale clean
join olderclean servers; join olderservers clean; join part1 olderclean
openssl crl -in servers.crl -outform DER -out der.crl; cat root.crt clean.crl > rootandlist.crt
mkdir clean servers unhashed; cp clean.crl clean; cp clean.crl unhashed; cp servers.crl servers
openssl rehash clean servers

sign deepdevice device middle; cat middle.crt >> deepdevice.crt
sign stranger device narrow; sign fake device impostor; cat device.crt device.key > joined.key
openssl req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout curve.key -subj /CN=device |
  openssl x509 -req -days 9 -CA root.crt -CAkey root.key -extfile host -out curve.crt
openssl pkey -in device.key -outform DER -out der.key; openssl pkey -in curve.key -outform DER -out curveder.key
openssl pkcs8 -topk8 -nocrypt -in device.key -outform DER -out pkcs8der.key
openssl pkey -in device.key -aes128 -passout pass:hunter2 -out encrypted.key
openssl rsa -in device.key -traditional -aes128 -passout pass:hunter2 -out oldencrypted.key
chmod 600 *.key
for mode in 400 640 660 604; do install -m $mode device.key $mode.key; done

home() { folder=homes/$1/.postgresql; mkdir -p $folder; shift
  while [ $# -gt 0 ]; do cp -p $1 $folder/$2; shift 2; done; }
home empty; home device device.crt postgresql.crt device.key postgresql.key
home keyless device.crt postgresql.crt; home keyonly device.key postgresql.key
home clean root.crt root.crt clean.crl root.crl; home revoked root.crt root.crt servers.crl root.crl
home rootless servers.crl root.crl
"#;

/// Each role can connect in the way that its name says.
const ROLES: &str = "\
host all postgres,either 127.0.0.1/32 trust
hostssl all encrypted 127.0.0.1/32 trust
hostssl all device 127.0.0.1/32 cert
";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Verdict {
    Encrypted,
    Plain,
    /// Our error has this text.
    Refused(&'static str),
}
use Verdict::{Encrypted, Plain, Refused};

/// A server, and the files with which both psql and tandemd connect to it.
struct Trial {
    postgres: Server,
    files: tempfile::TempDir,
    /// They are gathered, so that one run shows them all.
    disagreements: Vec<String>,
}

impl Trial {
    fn start() -> Self {
        let files = scratch();
        let script = [MAKE, MAKE_CLIENTS_AND_LISTS].concat();
        output(Command::new("sh").args(["-ec", &script]).current_dir(&files));
        let settings = "ssl = on\nssl_ca_file = 'root.crt'\nssl_cert_file = 'old.crt'\n\
                        ssl_key_file = 'old.key'\nlog_connections = on";
        let postgres = Server::postgres(scratch(), settings, |data| {
            for name in ["root", "self", "old", "modern", "deep", "deepmodern"] {
                for file in [format!("{name}.crt"), format!("{name}.key")] {
                    fs::copy(files.path().join(&file), data.join(file)).unwrap();
                }
            }
            fs::write(data.join("pg_hba.conf"), ROLES).unwrap();
        });
        for role in ["either", "encrypted", "device"] {
            postgres.sql(&format!("CREATE ROLE {role} LOGIN SUPERUSER"));
        }
        Self { postgres, files, disagreements: Vec::new() }
    }

    fn restart_with(&mut self, settings: &[&str]) {
        for setting in settings {
            self.postgres.sql(&format!("ALTER SYSTEM SET {setting}"));
        }
        self.postgres.crash();
        self.postgres.revive();
        crate::common::wait_until("it has recovered", || psql(&self.postgres.postgres_url()));
    }

    fn show(&mut self, certificate: &str) {
        let certificate_file = format!("ssl_cert_file = '{certificate}.crt'");
        let key_file = format!("ssl_key_file = '{certificate}.key'");
        self.restart_with(&[&certificate_file, &key_file]);
    }

    fn expect(&mut self, options: &str, verdict: Verdict) {
        self.expect_at_home("empty", options, verdict);
    }

    /// Tries psql, and tandemd with both forms of a connection string. `options` are `key=value` words.
    fn expect_at_home(&mut self, home: &str, options: &str, verdict: Verdict) {
        let port = self.postgres.port;
        let words =
            format!("host=localhost hostaddr=127.0.0.1 port={port} dbname=postgres {options}");
        let url = format!("postgres://?{}", words.replace(' ', "&"));

        let mut psql = Command::new("psql");
        let (seen, said) = self.run(home, psql.args([&words, "-wXc", "SELECT"]));
        if std::mem::discriminant(&seen) != std::mem::discriminant(&verdict) {
            self.disagreements.push(format!("psql, home {home}, {options}: {seen:?} {said}"));
        }
        for connection in [words, url] {
            let sink = format!("types.t.sink = {{ kind = 'postgres', url = '{connection}' }}");
            configure(self.files.path(), &sink);
            let (seen, said) =
                self.run(home, tandemd(self.files.path()).args(["check", "--connect"]));
            let agrees = match (seen, verdict) {
                (Refused(_), Refused(cause)) => said.contains(cause),
                _ => seen == verdict,
            };
            if !agrees || said.contains("hunter2") {
                self.disagreements
                    .push(format!("tandemd, home {home}, {options}: {seen:?} {said}"));
            }
        }
    }

    /// Returns how a client connected, by the server's log, and what the client printed.
    fn run(&self, home: &str, client: &mut Command) -> (Verdict, String) {
        let home = self.files.path().join("homes").join(home);
        let done = client.current_dir(&self.files).env("HOME", home).output().unwrap();
        let said = String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into_owned();
        if !done.status.success() {
            return (Refused(""), said);
        }
        let log = self.postgres.process.log();
        let last = log.lines().rfind(|line| line.contains("connection authorized")).unwrap();
        (if last.contains("SSL enabled") { Encrypted } else { Plain }, said)
    }

    fn finish(self) {
        assert!(self.disagreements.is_empty(), "{}", self.disagreements.join("\n"));
    }
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn sslcert_and_sslkey_mean_what_they_do_to_libpq() {
    let no_certificate = Refused("requires a valid client certificate");
    let no_key = Refused("name the key in sslkey");
    let exposed = Refused("chmod 600");
    let is_root = rustix::process::geteuid().is_root();
    let mut trial = Trial::start();
    for (certificate, key, verdict) in [
        ("device.crt", "device.key", Encrypted),
        ("deepdevice.crt", "deepdevice.key", Encrypted),
        ("curve.crt", "curve.key", Encrypted),
        ("joined.key", "joined.key", Encrypted),
        ("device.crt", "der.key", Encrypted),
        ("device.crt", "pkcs8der.key", Encrypted),
        ("curve.crt", "curveder.key", Encrypted),
        ("device.crt", "400.key", Encrypted),
        ("device.crt", "640.key", if is_root { Encrypted } else { exposed }),
        ("device.crt", "660.key", exposed),
        ("device.crt", "604.key", exposed),
        ("missing.crt", "device.key", no_certificate),
        ("device.crt", "missing.key", no_key),
        ("device.crt", "homes", Refused("not a regular file")),
        ("device.crt", "old.key", Refused("do not work together")),
        ("device.key", "device.key", Refused("holds no certificate")),
        ("old.crt", "old.key", Refused("certificate authentication failed")),
    ] {
        trial.expect(
            &format!("user=device sslmode=require sslcert={certificate} sslkey={key}"),
            verdict,
        );
    }
    // The password is a wrong one, since psql would otherwise ask for it or decrypt the key.
    for key in ["encrypted.key", "oldencrypted.key"] {
        let options = format!("sslcert=device.crt sslkey={key} sslpassword=hunter22");
        trial.expect(&format!("user=device sslmode=require {options}"), Refused("decrypt it with"));
    }
    if is_root {
        const NOBODY: u32 = 65534;
        std::os::unix::fs::chown(trial.files.path().join("640.key"), Some(NOBODY), None).unwrap();
        trial.expect("user=device sslmode=require sslcert=device.crt sslkey=640.key", exposed);
    }

    let good = "sslcert=device.crt sslkey=device.key";
    let bad = "sslcert=device.crt sslkey=604.key";
    for (options, verdict) in [
        (format!("user=device sslmode=verify-full sslrootcert=root.crt {good}"), Encrypted),
        (format!("user=device sslmode=prefer {good}"), Encrypted),
        (format!("user=device sslmode=allow {good}"), Encrypted),
        (format!("user=device sslmode=prefer {bad}"), exposed),
        (format!("user=device sslmode=allow {bad}"), exposed),
        (format!("user=either sslmode=require {bad}"), exposed),
        (format!("user=either sslmode=prefer {bad}"), Plain),
        (format!("user=either sslmode=allow {bad}"), Plain),
        (format!("user=either sslmode=disable {bad}"), Plain),
        ("user=either sslmode=require sslcert=missing.crt sslkey=604.key".into(), Encrypted),
    ] {
        trial.expect(&options, verdict);
    }

    for (home, options, verdict) in [
        ("empty", "", no_certificate),
        ("device", "", Encrypted),
        ("device", " sslcert=missing.crt", no_certificate),
        ("device", " sslkey=old.key", Refused("do not work together")),
        ("keyless", "", no_key),
        ("keyless", " sslkey=device.key", Encrypted),
        ("keyonly", "", no_certificate),
        ("keyonly", " sslcert=device.crt", Encrypted),
    ] {
        trial.expect_at_home(home, &format!("user=device sslmode=require{options}"), verdict);
    }

    // Only in TLS 1.2 is a client's certificate refused within the handshake.
    trial.restart_with(&["ssl_max_protocol_version = 'TLSv1.2'"]);
    let stranger = "sslcert=stranger.crt sslkey=stranger.key";
    trial.expect(&format!("user=device sslmode=require {good}"), Encrypted);
    trial.expect(&format!("user=device sslmode=require {stranger}"), Refused("our certificate"));
    let fake = "user=device sslmode=require sslcert=fake.crt sslkey=fake.key";
    trial.expect(fake, Refused("our certificate"));
    trial.expect(&format!("user=either sslmode=prefer {stranger}"), Plain);

    trial.restart_with(&["ssl = off"]);
    trial.expect(&format!("user=either sslmode=prefer {bad}"), Plain);
    trial.expect(&format!("user=device sslmode=allow {good}"), Refused("no pg_hba.conf entry"));
    trial.finish();
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn sslcrl_and_sslcrldir_mean_what_they_do_to_libpq() {
    const VERIFY: &str = "user=either sslmode=verify-full";
    let revoked = Refused("\"CN=localhost\" is revoked");
    let no_list = Refused("has no usable revocation list");
    let no_current_list = Refused("has expired or is not valid yet");
    let mut trial = Trial::start();

    // The first certificate of each pair is of version 1, and the second of version 3.
    for certificate in ["old", "modern"] {
        trial.show(certificate);
        let names_part_1 = certificate == "modern";
        for (lists, verdict) in [
            ("sslcrl=clean.crl", Encrypted),
            ("sslcrl=clean2.crl", Encrypted),
            ("sslcrl=servers.crl", revoked),
            ("sslcrl=servers2.crl", revoked),
            ("sslcrl=rootitself.crl", Refused("\"CN=Root\" is revoked")),
            ("sslcrl=stale.crl", no_current_list),
            ("sslcrl=early.crl", no_current_list),
            ("sslcrl=stale-clean.crl", Encrypted),
            ("sslcrl=olderclean-servers.crl", revoked),
            ("sslcrl=olderservers-clean.crl", Encrypted),
            ("sslcrl=impostor.crl", no_list),
            ("sslcrl=middle.crl", no_list),
            ("sslcrl=root.crt", no_list),
            ("sslcrl=strange.crl", no_list),
            ("sslcrl=leaves.crl", Refused("\"CN=Root\" has no usable")),
            ("sslcrl=part2.crl", Refused("\"CN=localhost\" has no usable")),
            (
                "sslcrl=part1.crl",
                if names_part_1 { Refused("\"CN=Root\" has no") } else { no_list },
            ),
            ("sslcrl=part1-olderclean.crl", Encrypted),
            ("sslcrldir=clean", Encrypted),
            ("sslcrldir=servers", revoked),
            ("sslcrldir=unhashed", no_list),
            ("sslcrldir=missing", no_list),
            ("sslcrl=middle.crl sslcrldir=clean", Encrypted),
            ("sslcrl=middle.crl sslcrldir=servers", revoked),
            // libpq passes over a file that it cannot read, and then over the folder too.
            ("sslcrl=missing.crl", Encrypted),
            ("sslcrl=der.crl", Encrypted),
            ("sslcrl=missing.crl sslcrldir=servers", Encrypted),
        ] {
            trial.expect(&format!("{VERIFY} sslrootcert=root.crt {lists}"), verdict);
        }
    }
    trial.expect(&format!("{VERIFY} sslrootcert=rootandlist.crt sslcrldir=missing"), Encrypted);

    for (options, without_root, with_root) in [
        ("user=either sslmode=require", Encrypted, revoked),
        ("user=either sslmode=prefer", Encrypted, Plain),
        ("user=either sslmode=allow", Plain, Plain),
        ("user=either sslmode=disable", Plain, Plain),
        ("user=encrypted sslmode=prefer", Encrypted, revoked),
        ("user=encrypted sslmode=allow", Encrypted, revoked),
    ] {
        trial.expect(&format!("{options} sslcrl=servers.crl"), without_root);
        trial.expect(&format!("{options} sslcrl=servers.crl sslrootcert=root.crt"), with_root);
        trial.expect_at_home("rootless", options, without_root);
        trial.expect_at_home("revoked", options, with_root);
        trial.expect_at_home("clean", options, without_root);
    }
    trial.expect("user=either sslmode=prefer sslrootcert=self.crt", Plain);
    trial
        .expect("user=either sslmode=prefer sslrootcert=missing.crt sslcrl=servers.crl", Encrypted);
    trial.expect("user=either sslmode=verify-ca sslrootcert=root.crt sslcrl=servers.crl", revoked);
    trial.expect_at_home("rootless", &format!("{VERIFY} sslrootcert=root.crt"), revoked);
    trial.expect_at_home("revoked", &format!("{VERIFY} sslcrl=clean.crl"), Encrypted);
    trial.expect_at_home("revoked", &format!("{VERIFY} sslcrldir=clean"), Encrypted);

    for certificate in ["deep", "deepmodern"] {
        trial.show(certificate);
        for roots in ["root.crt", "both.crt"] {
            for (list, verdict) in [
                ("clean-middle", Encrypted),
                ("clean-nodeep", revoked),
                ("nomiddle-middle", Refused("\"CN=Middle\" is revoked")),
                ("clean", Refused("\"CN=localhost\" has no usable")),
                ("middle", Refused("\"CN=Middle\" has no usable")),
            ] {
                trial.expect(&format!("{VERIFY} sslrootcert={roots} sslcrl={list}.crl"), verdict);
            }
        }
        let rootless = format!("{VERIFY} sslrootcert=middle.crt sslcrl=clean-middle.crl");
        trial.expect(&rootless, Refused("not signed by a trusted authority"));
    }

    trial.show("self");
    trial.expect(&format!("{VERIFY} sslrootcert=self.crt sslcrl=self.crl"), Encrypted);
    trial.expect(&format!("{VERIFY} sslrootcert=self.crt sslcrl=clean.crl"), no_list);
    trial.finish();
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_renewed_list_is_read_without_a_reload_and_an_ignored_one_is_logged() {
    let trial = Trial::start();
    let files = trial.files.path().display();
    let sink = |list: &str| {
        format!(
            "types.t.sink = {{ kind = 'postgres', url = 'host=127.0.0.1 port={} dbname=postgres user=device \
             sslmode=verify-ca sslrootcert={files}/root.crt sslcrl={files}/{list} \
             sslcert={files}/device.crt sslkey={files}/device.key' }}",
            trial.postgres.port
        )
    };
    let daemon = Daemon::start(&sink("stale.crl"));
    daemon.write("/write", "air t=1");
    daemon.wait_for_sink_error("has expired");
    fs::rename(format!("{files}/clean.crl"), format!("{files}/stale.crl")).unwrap();
    daemon.drain();
    assert_eq!(trial.postgres.sql("SELECT count(*) FROM readings"), "1");

    let daemon = Daemon::start(&sink("missing.crl"));
    daemon.write("/write", "air t=2");
    daemon.wait_for_log("is not checked for revocation");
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
