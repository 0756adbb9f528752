//! The everyday jobs: seeing the sensors, and moving data.

use std::fs;
use std::io::Write;
use std::time::Duration;

use serde_json::{Value, json};

use crate::common::daemon::{Daemon, configure, json_lines, request, tandemd};
use crate::common::process::output;
use crate::common::wait_until;
use crate::flood::{Flood, numbers, sorted};
use crate::scratch;
use crate::webhook::{Mood, Webhook};

#[test]
fn sensors_are_listed_searched_plotted_and_outlast_a_restart() {
    let mut daemon = Daemon::start("types.t.silent_after = '1d'");
    daemon.write("/write", "air,node=a t=1 1\nair,node=b t=2 2\nair,node=a t=3 3");
    daemon.drain();
    let found = daemon.admin("/api/sensors?search=AIR+node%3Da").json();
    assert_eq!(
        [&found["total"], &found["matches"], &found["sensors"][0]["last"]["fields"]["t"]],
        [&json!(2), &json!(1), &json!(3.0)]
    );
    let plotted = daemon
        .admin(&format!("/api/sensors/readings?id={}", found["sensors"][0]["id"].as_str().unwrap()))
        .json();
    assert_eq!(
        plotted["readings"].as_array().unwrap().iter().map(|one| &one["time"]).collect::<Vec<_>>(),
        [1, 3]
    );
    assert_eq!(daemon.metric("sensors", &["active"]), 2.0);

    daemon.restart_with("types.t = { silent_after = '1ms', sink.kind = 'discard' }");
    wait_until("both are silent", || daemon.metric("sensors", &["silent"]) == 2.0);
    daemon.process.terminate();
    let listed: Value =
        serde_json::from_str(&daemon.run(&["sensors", "--silent", "--json"])).unwrap();
    assert_eq!(listed["sensors"][1]["name"], "air node=b");
    assert!(daemon.run(&["sensors", "node=b"]).contains("SILENT"));
}

#[test]
fn readings_are_shown_only_to_those_who_were_given_them() {
    let status = |daemon: &Daemon, header: (&str, &str)| {
        let url = format!("http://127.0.0.1:{}/api/sensors", daemon.address("admin").port());
        request("GET", &url, &[header], b"").unwrap().status
    };
    let guarded = Daemon::start(
        "credentials.old = { token = 'a', admin = true }\ncredentials.new = { token = 'b', admin = true, sensors = true }",
    );
    assert_eq!(
        ["Bearer a", "Bearer b", "Bearer c"]
            .map(|token| status(&guarded, ("authorization", token))),
        [403, 200, 401]
    );
    let local = Daemon::start("");
    assert_eq!(
        [("host", "localhost:1"), ("host", "elsewhere.example"), ("x-forwarded-for", "a")]
            .map(|header| status(&local, header)),
        [200, 403, 403]
    );
    let open = Daemon::start("[listen]\nadmin = { address = '0.0.0.0:0', allow_anonymous = true }");
    assert_eq!(status(&open, ("accept", "*/*")), 403);
}

#[test]
fn a_backup_under_load_restores_all_that_was_acknowledged_before_it() {
    let hook = Webhook::start(Mood::Status(503));
    let config = |size| {
        let far = hook.named_sink();
        format!(
            "journal.max_size = '{size}'\n[types.t.sinks.local]\n{}",
            if size == "1GiB" { &far } else { "" }
        )
    };
    // With the small journal, segments come and go during the copy.
    for size in ["64KiB", "1GiB"] {
        let daemon = Daemon::start(&config(size));
        let flood = Flood::new(Duration::from_nanos(1)).aim_at(&daemon);
        flood.wait_for_more(5000);
        let (before, copy) = (flood.acknowledged(), scratch());
        daemon.run(&["backup", copy.path().join("tandemd-data").to_str().unwrap()]);
        flood.stop();
        drop(daemon);
        hook.set(Mood::Status(if size == "1GiB" { 204 } else { 503 }));
        let restored = Daemon::start_in(copy, &config(size));
        let stored = sorted(numbers(&restored.stored()));
        assert!(
            before.iter().all(|n| stored.binary_search(n).is_ok())
                && stored.windows(2).all(|pair| pair[0] != pair[1])
        );
        assert!(size != "1GiB" || sorted(hook.numbers()) == stored);
        assert_eq!(restored.metric("journal_damaged_bytes_total", &[]), 0.0);
    }
}

#[test]
fn an_import_can_be_cut_short_and_repeated() {
    let folder = scratch();
    configure(
        folder.path(),
        "[types.t]\nformat = 'csv'\ntime_key = 'at'\nsinks = { db = {}, log.kind = 'file' }",
    );
    let rows: String =
        (0..120_000).map(|n| format!("{};{}\r\n", 1_700_000_000 + n / 4, n / 2)).collect();
    let text = format!("\u{feff}at;n\r\n{rows}1700030000;1;2\r\n");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let whole = gzip.finish().unwrap();
    for (bytes, said) in [
        (&whole[..whole.len() / 10 * 9], "stopped after"),
        (&whole, "line 120002: it has 3 cells"),
        (&whole, "not sent again"),
    ] {
        fs::write(folder.path().join("history"), bytes).unwrap();
        let done = tandemd(folder.path()).args(["import", "history"]).output().unwrap();
        assert!(
            !done.status.success() && String::from_utf8_lossy(&done.stderr).contains(said),
            "{done:?}"
        );
    }
    let logged = fs::read_to_string(folder.path().join("tandemd-data/files/log/t.jsonl")).unwrap();
    for stored in [output(tandemd(folder.path()).arg("export")), logged] {
        assert!(sorted(numbers(&json_lines(&stored))).into_iter().eq((0..120_000).map(|n| n / 2)));
    }
}

#[test]
fn export_and_import_move_a_site_type_by_type() {
    let old = Daemon::start("types = { a.databases = ['a'], b = {} }");
    old.write("/write?db=a", "m,k=v i=1i,s=\"x\" 5");
    old.write("/write", "m f=2 6");
    let new = Daemon::start("types = { b = { format = 'form', sink.layout = 'columns' }, a = {} }");
    let mut stored = old.stored();
    fs::write(new.folder().join("site"), old.run(&["export"])).unwrap();
    assert_eq!([(); 2].map(|()| new.run(&["import", "site"])), ["imported 2 readings\n"; 2]);
    stored.reverse();
    assert_eq!(new.stored(), stored);
}

#[test]
fn commands_say_what_they_did_not_do() {
    let daemon = Daemon::start("[types.a]\ntopics = ['s/#']\n[types.b]\ntopics = ['s/{node}']");
    assert!(
        daemon
            .run(&["check"])
            .contains("never gets topics such as \"s/node\", since a comes first")
    );
    assert!(
        output(tandemd(daemon.folder()).env_remove("TANDEMD_CONFIG").arg("check"))
            .contains("none was read")
    );
    assert_eq!(
        [daemon.post("/ingest/a", "m v=").status, daemon.post("/write", "m v=1").status],
        [400, 404]
    );
    assert!(daemon.run(&["dead-letters", "replay"]).starts_with("replayed 0 of 2; 2 failed again"));
    let typo =
        tandemd(daemon.folder()).args(["dead-letters", "purge", "--type", "aa"]).output().unwrap();
    assert!(
        !typo.status.success()
            && String::from_utf8_lossy(&typo.stderr).contains("there is no type")
    );
}

#[test]
#[ignore = "needs util-linux's script"]
fn on_a_terminal_purge_asks_and_export_spells_out_escape_codes() {
    let daemon = Daemon::start("");
    assert_eq!(daemon.post("/write", "m s=\"\x1b[2J\" 1\nm").status, 400);
    daemon.drain();
    let typed = |keys: &str, arguments: &str| {
        let line = format!(
            "echo {keys} | script -qc '{} {arguments}' /dev/null",
            env!("CARGO_BIN_EXE_tandemd")
        );
        output(std::process::Command::new("sh").args(["-c", &line]).current_dir(daemon.folder()))
    };
    assert!(typed("", "export --format line").contains(r#"m s="\u001b[2J" 1"#));
    assert!(
        typed("n", "dead-letters purge").contains("nothing was deleted")
            && daemon.dead_letters().len() == 1
    );
    assert!(typed("y", "dead-letters purge").contains("purged 1"));
}
