//! Starting, checking, exporting and decoding.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use serde_json::json;

use crate::common::daemon::{Daemon, configure, json_lines, tandemd};
use crate::common::process::output;
use crate::{pluck, scratch};

/// Returns the one line that a failing command prints.
#[track_caller]
fn failure(folder: &Path, arguments: &[&str], code: i32) -> String {
    let output = tandemd(folder).args(arguments).output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    let message: Vec<_> = stderr.lines().filter(|line| !line.contains("open files")).collect();
    assert_eq!((output.status.code(), message.len()), (Some(code), 1), "{stderr}");
    message[0].into()
}

#[test]
fn a_bad_configuration_names_its_line_key_and_remedy() {
    let folder = scratch();
    for (config, expected) in [
        (
            "[tuning]\n\nintervall = '1s'",
            "tandemd.toml:3: tuning.intervall: unknown key `intervall`; did you mean `interval`?",
        ),
        (
            "[types.a]\nbatch = { max_delay = '5' }",
            "tandemd.toml:2: types.a.batch.max_delay: \"5\" is not a duration",
        ),
        (
            "[types.a]\nsink = { kind = 'http' }",
            "tandemd.toml:2: types.a.sink.url: a http sink needs a `url`",
        ),
        ("[types.a]\nsink = 'postgres://me:hush@db'", "types.a.sink: expected a table"),
        (
            "[types.a.sink]\nkind = 'http'\nheaders = 'Token hush'",
            "types.a.sink.headers: expected a map",
        ),
        ("[credentials]\na = 'hush'", "credentials.a: expected a table"),
        (
            "[types.a]\nsink = { kind = 'nats', url = 'localhost' }\nsource = { kind = 'nats', url = 'localhost' }",
            "the same subject",
        ),
        ("[types.'../a']", "tandemd.toml:1: types.../a: a name is"),
        ("[listen]\nadmin = '0.0.0.0:1'", "allow_anonymous = true"),
        (
            "[credentials.a]\npassword = { env = 'NO_SUCH_VARIABLE' }",
            "tandemd.toml:2: credentials.a.password: the variable",
        ),
    ] {
        configure(folder.path(), config);
        for command in ["check", "serve"] {
            let message = failure(folder.path(), &[command], 78);
            assert!(message.contains(expected) && !message.contains("hush"), "{message}");
        }
    }
}

#[test]
fn a_configuration_reads_the_same_however_it_was_saved() {
    let (folder, clean) = (scratch(), "# 21 °C\n[listen]\nhttp = '127.0.0.1:1'\n[types.a]\n");
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        clean.into(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into_bytes(),
    ] {
        fs::write(folder.path().join("tandemd.toml"), bytes).unwrap();
        assert_eq!(
            output(tandemd(folder.path()).arg("check")),
            "http   127.0.0.1:1\ntype   a into sqlite\nok\n"
        );
    }
    fs::write(folder.path().join("tandemd.toml"), encoding_rs::WINDOWS_1252.encode(clean).0)
        .unwrap();
    assert!(failure(folder.path(), &["check"], 78).contains(":1: byte 0xB0 is not UTF-8"));
}

#[test]
fn what_prevents_a_start_is_said_in_one_line() {
    let (folder, taken) = (scratch(), TcpListener::bind("127.0.0.1:0").unwrap());
    configure(folder.path(), &format!("[listen]\nmqtt = '{}'", taken.local_addr().unwrap()));
    assert!(failure(folder.path(), &["serve"], 1).contains("already in use"));
    configure(folder.path(), "data_dir = 'tandemd.toml/data'");
    assert!(failure(folder.path(), &["serve"], 1).contains("cannot write to the data folder"));

    let mut daemon = Daemon::start("");
    assert!(failure(daemon.folder(), &["serve"], 1).contains("in use by another tandemd"));
    assert!(daemon.process.terminate().success());
    let database =
        rusqlite::Connection::open(daemon.folder().join("tandemd-data/default.db")).unwrap();
    database.pragma_update(None, "user_version", 99).unwrap();
    assert!(failure(daemon.folder(), &["serve"], 1).contains("only a newer tandemd reads"));
}

#[test]
fn export_filters_and_keeps_text_as_text_in_every_format() {
    let mut daemon = Daemon::start("[types.a]\ndatabases = ['a']\n[types.b]");
    let line = r#"m\ 1,time=x\,y f=1.0,i=-2i,u=3u,b=true,s="=1+\"2\"" 1700000000000000001"#;
    daemon.write("/write?db=a", format!("{line}\nm f=5 1800000000000000000"));
    daemon.write("/write?db=b", "m f=6 1700000000000000000");
    // SIGTERM drains, and export needs no daemon.
    assert!(daemon.process.terminate().success());
    let export = |format| {
        daemon.run(&["export", "--type", "a", "--until", "1800000000", "--format", format])
    };
    assert_eq!(export("line"), format!("{line}\n"));
    let fields = r#""fields":{"f":1.0,"i":-2,"u":3,"b":true,"s":"=1+\"2\""}"#;
    assert_eq!(
        export("jsonl"),
        format!(
            "{{\"type\":\"a\",\"measurement\":\"m 1\",\"tags\":{{\"time\":\"x,y\"}},{fields},\"time\":1700000000000000001}}\n"
        )
    );
    let row = r#"2023-11-14T22:13:20.000000001Z,a,m 1,"x,y",true,1.0,-2,"'=1+""2""",3"#;
    assert_eq!(export("csv"), format!("time,type,measurement,tag_time,b,f,i,s,u\n{row}\n"));
    assert_eq!(
        pluck(&json_lines(&daemon.run(&["export", "--since", "2027-01-15"])), "/fields/f"),
        json!([5.0])
    );
    assert!(failure(daemon.folder(), &["export", "--type", "c"], 1).contains("the types are a, b"));
}

#[test]
fn decode_prints_the_good_readings_and_fails_on_the_rest() {
    let folder = scratch();
    configure(folder.path(), "");
    fs::write(folder.path().join("payload"), "m v=1 5\nm v=").unwrap();
    let arguments = ["decode", "--format", "line", "--precision", "s", "payload"];
    assert!(failure(folder.path(), &arguments, 1).contains("line 2"));
    let printed = tandemd(folder.path()).args(arguments).output().unwrap().stdout;
    assert_eq!(
        pluck(&json_lines(str::from_utf8(&printed).unwrap()), "/time"),
        json!([5_000_000_000u64])
    );
}

#[test]
fn systemd_hears_of_readiness_reloads_and_the_stop() {
    let folder = scratch();
    configure(folder.path(), "");
    let socket = std::os::unix::net::UnixDatagram::bind(folder.path().join("notify")).unwrap();
    socket.set_read_timeout(Some(crate::common::PATIENCE)).unwrap();
    let mut command = tandemd(folder.path());
    command.env("NOTIFY_SOCKET", folder.path().join("notify"));
    let mut daemon = Daemon::start_with(folder, command);
    daemon.reload("");
    daemon.process.terminate();
    for expected in ["READY=1", "RELOADING=1\nMONOTONIC_USEC=", "READY=1", "STOPPING=1"] {
        let mut message = [0; 100];
        socket.recv(&mut message).unwrap();
        assert!(message.starts_with(expected.as_bytes()), "{expected}");
    }
}
