//! The broker with unmodified clients, real certificates, and Mosquitto.

use std::process::Command;

use serde_json::json;

use crate::common::daemon::{Daemon, check_connect};
use crate::common::mqtt::Connect;
use crate::common::process::{Process, output};
use crate::common::servers::Server;
use crate::common::{free_port, wait_until};
use crate::{pluck, repository, scratch};

const LISTEN: &str =
    "[listen]\nmqtt = '127.0.0.1:0'\nwebsocket = '127.0.0.1:0'\nadmin = '127.0.0.1:0'\n";

/// The devices' certificates are of version 1, as Mosquitto's manual makes them.
const CERTIFY: &str = r#"
openssl req -new -x509 -days 9 -nodes -keyout ca.key -subj /CN=Site -out ca.crt
for name in localhost n1 n2; do
  openssl req -new -nodes -keyout $name.key -subj /CN=$name -out $name.csr
  openssl x509 -req -in $name.csr -days 9 -CA ca.crt -CAkey ca.key -CAcreateserial -out $name.crt
done
printf '[ca]\ndefault_ca = own\n[own]\ndatabase = index\ndefault_md = sha256\n' > ca.cnf; touch index
echo 'openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key "$@"' > ca
sh ca -gencrl -crldays 9 -out ca.crl; chmod 644 *.key
"#;

fn shell(folder: &std::path::Path, script: &str) -> String {
    output(Command::new("sh").args(["-ec", script]).current_dir(folder))
}

#[test]
#[ignore = "needs Python's paho-mqtt"]
fn paho_subscribes_over_tcp_and_websocket() {
    let daemon = Daemon::start(&format!("{LISTEN}[broker]\n[types.t]\ntopics = ['s']"));
    let ports = ["mqtt", "websocket"].map(|protocol| daemon.address(protocol).port().to_string());
    output(Command::new("python3").arg(repository("tests/scripts/subscribers.py")).args(ports));
    assert_eq!(daemon.metric("mqtt_delivered_total", &[]), 936.0);
}

#[test]
#[ignore = "needs Mosquitto"]
fn mosquitto_bridges_in_both_directions_without_a_loop() {
    for version in ["mqttv311", "mqttv50"] {
        let daemon = Daemon::start("[broker]\n[types.t]\ntopics = ['s/#']");
        let settings = format!(
            "connection up\naddress {}\ntopic # both 1\nbridge_protocol_version {version}",
            daemon.address("mqtt")
        );
        let mosquitto = Server::mosquitto(scratch(), &settings);
        wait_until("it has subscribed", || {
            daemon.metric("mqtt_entries", &["subscriptions"]) == 1.0
        });
        let mut clients = [daemon.address("mqtt"), ([127, 0, 0, 1], mosquitto.port).into()]
            .map(|at| Connect::default().open(at));
        assert_eq!([clients[0].subscribe("s/far", 1), clients[1].subscribe("s/near", 1)], [1, 1]);
        for (from, topic) in [(0, "s/near"), (1, "s/far"), (0, "s/near")] {
            clients[from].publish(1, 1, topic, "1").unwrap();
            assert_eq!(clients[1 - from].message(), format!("{topic} 1"));
        }
        assert_eq!(daemon.stored().len(), 3);
    }
}

#[test]
#[ignore = "needs openssl and Mosquitto's clients"]
fn a_certificate_names_its_device_until_it_is_revoked() {
    let folder = scratch();
    shell(folder.path(), CERTIFY);
    let config = "[listen]\nadmin = '127.0.0.1:0'\n[listen.mqtt]\naddress = '127.0.0.1:0'\n\
        tls = { cert = 'localhost.crt', key = 'localhost.key', client_ca = 'ca.crt', crl = 'ca.crl' }\n\
        [broker]\n[credentials.fleet]\ncertificates = ['*']\npublish = ['s/{user}']\nsubscribe = ['s/{user}']";
    let mut daemon = Daemon::start_in(folder, config);
    let port = daemon.address("mqtt").port();
    let own = |name| {
        format!("-h localhost -p {port} -q 1 --cafile ca.crt --cert {name}.crt --key {name}.key")
    };
    let (mut command, log) = (Command::new("mosquitto_sub"), daemon.folder().join("heard"));
    let arguments = format!("{} -i same -t # -v --will-topic s/n1 --will-payload gone", own("n1"));
    let subscriber =
        Process::spawn(command.args(arguments.split(' ')).current_dir(daemon.folder()), &log);
    wait_until("it has subscribed", || daemon.metric("mqtt_entries", &["subscriptions"]) == 1.0);
    shell(
        daemon.folder(),
        &format!(
            "mosquitto_pub {} -i same -t s/n1 -m 1; mosquitto_pub {} -t s/n1 -m 2",
            own("n2"),
            own("n1")
        ),
    );
    wait_until("it has heard its own", || subscriber.log() == "s/n1 2\n");

    shell(daemon.folder(), "sh ca -revoke n1.crt; sh ca -gencrl -crldays 9 -out ca.crl");
    daemon.reload(config);
    daemon.wait_for_log("withdrew its credentials");
    shell(
        daemon.folder(),
        &format!(
            "mosquitto_pub {} -t s/n1 -m 3 && exit 1; mosquitto_pub {} -t s/n2 -m 4",
            own("n1"),
            own("n2")
        ),
    );
    daemon.wait_for_log("has been revoked");
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!([2.0, 4.0]));
}

#[test]
#[ignore = "needs openssl and Mosquitto"]
fn the_bridge_reaches_mosquitto_by_websocket_or_with_a_certificate_and_forwards() {
    let (folder, ports) = (scratch(), [free_port(), free_port()]);
    shell(folder.path(), CERTIFY);
    let files = format!(
        "ca_file = '{0}/ca.crt'\ncert = '{0}/n1.crt'\nkey = '{0}/n1.key'\nalpn = ['mqtt']",
        folder.path().display()
    );
    let settings = format!(
        "user root\nlistener {} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n\
         listener {} 127.0.0.1\ncafile ca.crt\ncertfile localhost.crt\nkeyfile localhost.key\nrequire_certificate true",
        ports[0], ports[1]
    );
    let mosquitto = Server::mosquitto(folder, &settings);
    let topics: Vec<_> = (0..20).map(|n| format!("s/{n}")).collect();
    for (url, more) in [
        (format!("ws://127.0.0.1:{}/mqtt", ports[0]), ""),
        (format!("mqtts://localhost:{}", ports[1]), &files),
    ] {
        let config = format!("[broker]\n[bridges.b]\nurl = '{url}'\ntopics = {topics:?}\n{more}");
        let daemon = Daemon::start(&config);
        daemon.wait_for_log("the bridge is up");
        let mut reader = Connect::default().open(daemon.address("mqtt"));
        reader.subscribe("#", 1);
        Connect::default()
            .open(([127, 0, 0, 1], mosquitto.port).into())
            .publish(1, 1, "s/19", "1")
            .unwrap();
        assert_eq!(
            (reader.message(), daemon.stored().len(), check_connect(&config).0),
            ("s/19 1".into(), 1, true)
        );
    }
}
