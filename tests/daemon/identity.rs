//! Each device has its own name, topics and client ids.

use std::fs;

use serde_json::json;

use crate::common::daemon::{Daemon, check_connect, request};
use crate::common::mqtt::{Client, Connect};
use crate::common::wait_until;
use crate::mqtt::lasting;
use crate::{pluck, scratch};

/// Their passwords are one, two, three and four. `mosquitto_passwd` made the first three.
const USERS: [&str; 4] = [
    "n1:$7$101$TwPd8LmdgGv4ri09$wrpuTbdy8Lrb+aK3avzlYxLc/DDdEdRiWp8yqV9XI7SL88m2KblvaO7hi68Sk97nruwQFnF7ubZ+jcnTxwQlRQ==",
    "n2:$6$0MbWlGDTrrF4wfRj$gJHTzPptebbLz7CV3sL9zBy8q//6gt5E1kaIAwEJJOL26+gWJvLi+VpW1xdNhMnpwOsb0yhJO9gUquma0Vn7Vw==",
    "n1/x:$7$101$eU20dEumQoLhLLh9$yhlz+1f8Rg4Kwr/0d/niqKncKdcImO/zgQxABBocT47Y84DOr/w1E1n9tnyK52xxyR6TmERN+2uS+aLywkyA2w==",
    "n4:$argon2id$v=19$m=64,t=1,p=1$K8r70ABPOr5+GK0u6SKjIQ$wfCsS3FM9xPV4GqIrlqvqIq8ytHkXYEU1i0cfaZz40E",
];
const FLEET: &str = "[broker]\n[types.t]\ntopics = ['s/#']\n\
    [credentials.fleet]\npassword_file = 'passwd'\npublish = ['s/{user}/#']\nsubscribe = ['cmd/{user}/#']\n\
    [credentials.app]\npassword = 'app'\nsubscribe = ['#']\n[credentials.old]\npassword = 'old'\n";

fn fleet() -> Daemon {
    let folder = scratch();
    fs::write(
        folder.path().join("passwd"),
        format!("\u{feff}# devices\r\n{}\r\n", USERS.join("\r\n")),
    )
    .unwrap();
    Daemon::start_in(folder, FLEET)
}

fn login(daemon: &Daemon, user: &str, password: &str) -> Client {
    Connect { login: Some((user, password)), ..lasting("same") }.open(daemon.address("mqtt"))
}

#[test]
fn each_kind_of_hash_admits_its_own_password_alone() {
    let daemon = fleet();
    for (user, password) in [("n1", "one"), ("n2", "two"), ("n4", "four")] {
        assert_eq!(
            ["no", password, "", password].map(|given| login(&daemon, user, given).connack[2]),
            [0x86, 0, 0x86, 0]
        );
    }
    let plain = daemon.folder().join("plain");
    fs::write(&plain, "a:hush\n").unwrap();
    let (passed, printed) = check_connect(&format!("[credentials.c]\npassword_file = {plain:?}"));
    assert!(
        !passed
            && printed.contains("plain:1")
            && printed.contains("-U")
            && !printed.contains("hush"),
        "{printed}"
    );
}

#[test]
fn a_device_can_neither_read_nor_write_anothers_topics() {
    let daemon = fleet();
    let [mut victim, mut app, mut old, mut nested] =
        [("n1", "one"), ("app", "app"), ("old", "old"), ("n1/x", "three")]
            .map(|(user, password)| login(&daemon, user, password));
    app.retain("cmd/n1/kept", "secret");
    assert_eq!(
        [victim.subscribe("cmd/n1/do", 1), app.subscribe("s/#", 1), old.subscribe("#", 1)],
        [1; 3]
    );
    let will = Some((&[][..], "s/n1/status", "forged"));
    let mut spy = Connect { id: "same", login: Some(("n2", "two")), will, ..Connect::default() }
        .open(daemon.address("mqtt"));
    let filters = ["cmd/n1/#", "$share/g/cmd/n1/do", "#", "+/+/+", "$share/g/#"];
    assert_eq!(filters.map(|filter| spy.subscribe(filter, 1)), [0x80, 0x80, 1, 1, 1]);
    assert_eq!(spy.publish(1, 1, "s/n1/t", "1").unwrap(), [0x40, 0, 1]);
    spy.retain("cmd/n1/do", "forged");
    assert_eq!(nested.publish(1, 1, "s/n1/x/t", "1").unwrap(), [0x40, 0, 1, 0x87]);
    assert_eq!(
        request("POST", &daemon.url("http", "/write?u=n2&p=two"), &[], b"m v=1").unwrap().status,
        403
    );

    app.publish(1, 1, "cmd/n1/do", "real").unwrap();
    assert_eq!(victim.message(), "cmd/n1/do real");
    assert!(spy.ping() && old.ping());
    drop(spy);
    wait_until("its will is dropped too", || {
        daemon.metric("mqtt_dropped_total", &["forbidden"]) == 4.0
    });
    victim.publish(1, 1, "s/n1/t", "2").unwrap();
    assert_eq!(
        (app.message(), pluck(&daemon.stored(), "/fields/value")),
        ("s/n1/t 2".into(), json!([2.0]))
    );
}

#[test]
fn a_reload_drops_a_withdrawn_device_with_its_will_and_narrows_the_rest() {
    let mut daemon = fleet();
    let with_will = Connect {
        login: Some(("n1", "one")),
        will: Some((&[], "s/n1/status", "gone")),
        ..lasting("a")
    };
    let (mut withdrawn, mut kept) =
        (with_will.open(daemon.address("mqtt")), login(&daemon, "n2", "two"));
    login(&daemon, "app", "app").subscribe("#", 1);
    kept.publish(1, 1, "s/n2/t", "1").unwrap();
    fs::write(daemon.folder().join("passwd"), USERS[1]).unwrap();
    daemon.reload(&FLEET.replace("['#']", "['s/n2/u']"));
    assert_eq!((withdrawn.receive().unwrap(), withdrawn.receive()), (vec![0xE0, 0x87], None));
    kept.publish(1, 1, "s/n2/u", "2").unwrap();
    assert_eq!(login(&daemon, "app", "app").message(), "s/n2/u 2");
    assert_eq!(pluck(&daemon.stored(), "/fields/value"), json!([1.0, 2.0]));
}

#[test]
fn strangers_read_nothing_unless_the_broker_says_so() {
    let config = "[credentials.c]\ntoken = 't'\n[listen]\nmqtt = { address = '127.0.0.1:0', allow_anonymous = true }\n[broker]\n";
    let mut daemon = Daemon::start(config);
    let open = |daemon: &Daemon| Connect::default().open(daemon.address("mqtt"));
    open(&daemon).retain("public/a", "1");
    let mut stranger = open(&daemon);
    assert_eq!((stranger.subscribe("#", 0), stranger.ping()), (0, true));
    daemon.reload(&format!("{config}anonymous.subscribe = ['public/#']"));
    stranger.subscribe("#", 0);
    assert_eq!(stranger.message(), "public/a 1");
}
