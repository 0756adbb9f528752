//! Only the configuration that is in force acts on data, and what a reload removes has stopped.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpListener;
use std::time::Duration;

use rand::prelude::*;
use rustix::process::Signal;

use crate::common::daemon::{Daemon, configure, json_lines, tandemd};
use crate::common::mqtt::Connect;
use crate::common::{free_port, wait_until};
use crate::flood::{Flood, fixed_ports, lines, numbers};
use crate::scratch;

/// The names of the daemon's threads, less those that the admin port starts for a while.
fn threads(daemon: &Daemon) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
    let names =
        tasks.flatten().filter_map(|task| fs::read_to_string(task.path().join("comm")).ok());
    let mut names: Vec<_> = names.filter(|name| !name.starts_with("tokio-")).collect();
    names.sort();
    names
}

/// Each metric with its labels. A pool's label `model` follows the load, and not the configuration.
fn series(daemon: &Daemon) -> BTreeSet<String> {
    let text = daemon.admin("/metrics").body;
    let samples = text.lines().filter(|line| !line.starts_with('#') && !line.contains("model="));
    samples.map(|line| line.rsplit_once(' ').unwrap().0.into()).collect()
}

/// A server that takes connections and never answers, and a sink table that leads to it.
fn hung_server() -> (TcpListener, String) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", server.local_addr().unwrap());
    (server, format!("{{ kind = 'http', url = '{url}', timeout = '1h' }}"))
}

#[test]
fn a_renamed_type_leaves_no_retention_thread_or_metric_behind() {
    let mut daemon = Daemon::start("types.old.sink = { path = 'kept.db', retention = '10s' }");
    daemon.reload("types.new.sink.path = 'kept.db'");
    assert!(series(&daemon).iter().all(|name| !name.contains("\"old\"")));
    wait_until("its threads are gone", || {
        threads(&daemon).iter().all(|name| !name.contains("old"))
    });

    daemon.write("/write", "m n=1 1000");
    assert_eq!(numbers(&daemon.stored()), [1]);
}

#[test]
fn a_file_that_is_checked_or_rejected_deletes_and_creates_nothing() {
    let kept = "[types.a.sink]\nretention = '30d'\n";
    let mut daemon = Daemon::start(kept);
    let yesterday = tandemd::reading::time::now() - 86_400_000_000_000;
    daemon
        .write("/write", (0..20_000).map(|n| format!("m n={n} {yesterday}\n")).collect::<String>());
    daemon.drain();
    let before = (threads(&daemon), series(&daemon));

    let wrong =
        "[types.a.sink]\nretention = '1h'\n[types.b]\n[types.c.sink]\npath = '/proc/none/c.db'\n";
    configure(daemon.folder(), wrong);
    let checked = tandemd(daemon.folder()).arg("check").output().unwrap();
    let message = String::from_utf8_lossy(&checked.stderr);
    assert_eq!(checked.status.code(), Some(78), "{message}");
    assert!(
        message.contains("tandemd.toml:5: types.c.sink.path: cannot write to /proc"),
        "{message}"
    );

    daemon.reload(wrong);
    daemon.wait_for_log("the old settings stand");
    assert_eq!((threads(&daemon), series(&daemon)), before);
    let data = daemon.folder().join("tandemd-data");
    assert!(!data.join("b.db").exists() && !data.join("journal/b").exists());
    configure(daemon.folder(), kept);
    assert_eq!(daemon.stored().len(), 20_000);
}

#[test]
fn an_import_does_not_apply_its_own_files_retention() {
    let daemon = Daemon::start("[types.t]");
    daemon.write("/write", "m n=1 1000");
    daemon.drain();
    fs::write(daemon.folder().join("other.toml"), "types.t.sink.retention = '1h'").unwrap();
    fs::write(daemon.folder().join("new.lp"), lines(2..50_000)).unwrap();
    daemon.run(&["import", "--config", "other.toml", "new.lp"]);
    assert_eq!(numbers(&json_lines(&daemon.run(&["export", "--limit", "1"]))), [1]);
}

#[test]
fn two_spellings_of_one_path_are_one_file() {
    let folder = scratch();
    std::os::unix::fs::symlink(".", folder.path().join("link")).unwrap();
    for other in ["./a.db", "link/a.db", "new/../a.db"] {
        configure(
            folder.path(),
            &format!("types.a.sink.path = 'a.db'\ntypes.b.sink.path = '{other}'"),
        );
        let checked = tandemd(folder.path()).arg("check").output().unwrap();
        assert!(String::from_utf8_lossy(&checked.stderr).contains("another sink writes this file"));
    }
}

#[test]
fn a_hung_sink_that_is_replaced_is_cut_off_and_its_threads_end() {
    let (server, sink) = hung_server();
    let mut daemon = Daemon::start(&format!("types.t.sinks.hung = {sink}"));
    daemon.write("/write", "m n=1");
    let (mut request, _) = server.accept().unwrap();
    daemon.reload("[types.t.sinks.local]");
    request.set_read_timeout(Some(crate::common::PATIENCE)).unwrap();
    std::io::copy(&mut request, &mut std::io::sink()).unwrap();
    wait_until("its threads are gone", || {
        threads(&daemon).iter().all(|name| !name.contains("hung"))
    });
    assert_eq!(daemon.status()["orphans"][0]["readings"], 1);
}

#[test]
fn a_revocation_does_not_wait_for_a_type_that_is_slow_to_stop() {
    let config = |users: &str, tag: &str| {
        format!(
            "[credentials]\n{users}\n[types.t]\ntag_keys = ['{tag}']\nhandlers.inject_delay = 'fixed:1h'\n"
        )
    };
    let both = "kept.password = 'one'\nrevoked.password = 'two'";
    let mut daemon = Daemon::start(&config(both, "a"));
    let open =
        |login| Connect { login: Some(login), ..Connect::default() }.open(daemon.address("mqtt"));
    let mut revoked = open(("revoked", "two"));
    let mut kept = open(("kept", "one"));
    // The type cannot stop until this message has been handled, in an hour.
    kept.send(&kept.publication(1, 1, "t", &[], "1"));
    wait_until("the message is in hand", || daemon.metric("in_flight_bytes", &[]) > 0.0);

    configure(daemon.folder(), &config("kept.password = 'one'", "b"));
    daemon.process.signal(Signal::HUP);
    assert_eq!(revoked.receive(), None);
}

#[test]
fn a_type_and_its_credential_are_renamed_together_and_nothing_is_forbidden() {
    let config = |name: &str| {
        format!(
            "credentials.fleet = {{ password = 'secret', types = ['{name}'] }}\n\
             [types.{name}]\ntopics = ['t']\nsink.path = 'all.db'\n"
        )
    };
    let mut daemon = Daemon::start(&config("a"));
    let login = Connect { v5: true, login: Some(("fleet", "secret")), ..Connect::default() };
    let mut client = login.open(daemon.address("mqtt"));
    std::thread::scope(|scope| {
        let renaming = scope
            .spawn(|| ["b", "a"].repeat(10).iter().for_each(|name| daemon.reload(&config(name))));
        while !renaming.is_finished() {
            let answer = client.publish(1, 1, "t", "1").unwrap();
            assert!(matches!(answer[..], [0x40, 0, 1] | [0x40, 0, 1, 0, ..]), "{answer:?}");
        }
    });
}

/// The names that the type which takes the load goes by.
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Whatever its name, the loaded type has these two sinks on the same two files.
fn loaded_type(name: &str, retention: Option<&str>) -> String {
    let retention = retention.map(|keep| format!("retention = '{keep}'\n")).unwrap_or_default();
    format!(
        "[types.{name}]\ntopics = ['t']\ndatabases = ['t']\n\
         [types.{name}.sinks.rows]\npath = 'rows.db'\n{retention}\
         [types.{name}.sinks.columns]\npath = 'columns.db'\nlayout = 'columns'\n{retention}"
    )
}

/// Adds some sinks to the type `owner`, under names of which few were seen before.
fn random_sinks(owner: &str, dead_port: u16, random: &mut StdRng) -> String {
    let mut text = String::new();
    for slot in 0..random.random_range(0..3) {
        let name = format!("s{slot}x{}", random.random_range(0..20));
        let keys = match random.random_range(0..16) {
            0 => format!("kind = 'http'\nurl = 'http://127.0.0.1:{dead_port}'"),
            1..5 => format!("kind = 'file'\nmax_files = 2\npath = 'files/{name}'"),
            5..9 => format!("retention = '1h'\npath = 'other/{owner}-{name}.db'"),
            _ => "kind = 'discard'".into(),
        };
        text += &format!("[types.{owner}.sinks.{name}]\n{keys}\n");
    }
    text
}

#[test]
fn five_hundred_random_reloads_under_load_lose_and_leak_nothing() {
    const FAULTS: [&str; 4] = [
        "[types.z.sink]\npath = '/proc/none/z.db'\n",
        "[types.z.sink]\nkind = 'http'\nurl = { env = 'NO_SUCH_VARIABLE' }\n",
        "[types.z]\nscript = 'missing.js'\n",
        "[types.z.sink]\nretension = '1h'\n",
    ];
    let ports = fixed_ports();
    let whole = |types: &str| format!("tuning.goal = 'off'\n{types}{ports}");
    let first = whole(&loaded_type(NAMES[0], None));
    let mut daemon = Daemon::start(&first);
    // Its readings are a day old, so only a retention that is never in force would delete them.
    let flood =
        Flood::new(Duration::from_nanos(1)).with_pause(Duration::from_millis(20)).aim_at(&daemon);
    flood.wait_for_more(100);
    let threads_before = threads(&daemon);
    let series_before = series(&daemon);

    let mut random = StdRng::seed_from_u64(20);
    let dead_port = free_port();
    for round in 0..500 {
        let name = NAMES.choose(&mut random).unwrap();
        let is_good = random.random_bool(0.7);
        let retention = if is_good { random.random_bool(0.5).then_some("30d") } else { Some("1h") };
        let mut types = loaded_type(name, retention) + &random_sinks(name, dead_port, &mut random);
        for slot in 0..random.random_range(0..3) {
            let idle = format!("idle{slot}x{}", random.random_range(0..100));
            types += &format!("[types.{idle}]\ntopics = ['{idle}']\n");
            types += &random_sinks(&idle, dead_port, &mut random);
        }
        if !is_good {
            types += FAULTS.choose(&mut random).unwrap();
        }
        daemon.reload(&whole(&types));
        assert_eq!(
            daemon.metric("config_reload_successful", &[]) == 1.0,
            is_good,
            "{round}: {types}"
        );
        if round % 10 == 0 {
            flood.wait_for_more(1);
        }
    }
    let sent = flood.stop();

    // A type that was renamed with a backlog delivers it when it comes back.
    for name in NAMES.iter().rev() {
        daemon.reload(&whole(&loaded_type(name, None)));
        daemon.drain();
    }
    for sink in ["rows", "columns"] {
        sent.check_once(&numbers(&json_lines(&daemon.run(&["export", "--sink", sink]))));
    }
    assert_eq!(daemon.dead_letters().len(), 0);
    assert_eq!(series(&daemon), series_before);
    wait_until("the threads are those of the start", || threads(&daemon) == threads_before);
    let open_files = fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap();
    for file in open_files.flatten().filter_map(|file| fs::read_link(file.path()).ok()) {
        let file = file.to_string_lossy();
        assert!(!["idle", "other/", "files/"].iter().any(|part| file.contains(part)), "{file}");
    }
}

#[test]
fn a_stop_does_not_wait_for_a_sink_that_hangs() {
    let (server, http) = hung_server();
    let port = server.local_addr().unwrap().port();
    let postgres =
        format!("{{ kind = 'postgres', url = 'postgres://u@127.0.0.1:{port}/d', timeout = '1h' }}");
    let config =
        format!("shutdown_timeout = '1h'\ntypes.t.sinks = {{ a = {http}, b = {postgres} }}");
    let mut daemon = Daemon::start(&config);
    daemon.write("/write", "m n=1");
    let _requests = [server.accept().unwrap(), server.accept().unwrap()];
    assert!(daemon.process.terminate().success());

    daemon.restart_with("[types.t.sinks.a]\n[types.t.sinks.b]");
    daemon.drain();
    for sink in ["a", "b"] {
        assert_eq!(numbers(&json_lines(&daemon.run(&["export", "--sink", sink]))), [1]);
    }
}

#[test]
fn a_stop_does_not_wait_for_a_backlog_that_cannot_be_delivered_in_time() {
    let config = "shutdown_timeout = '10min'\n[types.t]\nsink.kind = 'discard'\nbatch.max_readings = 2\n\
                  completion = { threads = 1, inject_delay = 'fixed:200ms' }";
    let mut daemon = Daemon::start(config);
    daemon.write("/write", lines(0..50_000));
    assert!(daemon.process.terminate().success());
    daemon.wait_for_log("the next start delivers what is still in the journal");
}
