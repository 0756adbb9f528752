//! What an operator sees: Prometheus, the dashboard, the log and systemd.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::common::daemon::Daemon;
use crate::common::process::output;
use crate::common::servers::Server;
use crate::common::{free_port, wait_until};
use crate::{repository, scratch};

fn shipped(name: &str) -> String {
    fs::read_to_string(repository("config").join(name)).unwrap()
}

#[test]
fn every_series_exists_from_the_start_and_none_names_a_sensor() {
    let daemon = Daemon::start("");
    let series = || {
        let text = daemon.admin("/metrics").body;
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        samples.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect::<Vec<_>>()
    };
    let before = series();
    daemon.write("/write?db=cellar", "m,node=n17 t=1");
    assert_eq!(daemon.post("/write?db=attic", "broken").status, 400);
    daemon.drain();
    assert_eq!(series(), before);
    for name in ["threads", "resizes_total", "jobs_total", "overflows_total"] {
        assert!(before.contains(&format!("tandemd_pool_{name}{{stage=\"demux\",type=\"\"}}")));
    }
}

#[test]
fn alerts_and_docs_name_only_metrics_that_exist() {
    let metrics = Daemon::start("").admin("/metrics").body;
    let docs = ["operations", "fleet"].map(|page| repository(&format!("docs/{page}.md")));
    let text = docs.map(|path| fs::read_to_string(path).unwrap()).concat()
        + &shipped("prometheus/alerts.yml");
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("tandemd_") && !word.ends_with('_')) {
        assert!(metrics.contains(&format!("# HELP {name} ")), "there is no metric {name}");
    }
}

#[test]
fn json_logs_keep_a_senders_text_as_text_and_do_not_flood() {
    let daemon = Daemon::start("[log]\nformat = 'json'");
    for _ in 0..300 {
        assert_eq!(daemon.post("/write?db=a%0A%7B%22forged%22:1%7D", "broken").status, 400);
    }
    let log = daemon.process.log();
    let lines = log.split_once("\nready\n").unwrap().1.lines();
    let events: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().all(|event| event.get("forged").is_none()));
    assert!((1..100).contains(&events.len()), "{log}");
    assert!(daemon.metric("log_suppressed_total", &[]) > 200.0);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_unit() {
    let folder = scratch();
    let unit = folder.path().join("tandemd.service");
    let text = shipped("tandemd.service");
    fs::write(&unit, text.replace("/usr/bin/tandemd", env!("CARGO_BIN_EXE_tandemd"))).unwrap();
    let verdict = Command::new("systemd-analyze").arg("verify").arg(&unit).output().unwrap();
    // It only warns of a key that it ignores.
    let said = String::from_utf8_lossy(&verdict.stderr);
    assert!(verdict.status.success() && !said.contains("tandemd.service"), "{said}");
}

#[test]
#[ignore = "needs Prometheus"]
fn prometheus_scrapes_the_daemon_and_answers_every_query_of_the_dashboard() {
    let (daemon, folder, port) = (Daemon::start(""), scratch(), free_port());
    fs::write(folder.path().join("metrics"), daemon.admin("/metrics").body).unwrap();
    let metrics = fs::File::open(folder.path().join("metrics")).unwrap();
    output(Command::new("promtool").args(["check", "metrics"]).stdin(metrics));
    let rules = repository("config/prometheus/alerts-test.yml");
    output(Command::new("promtool").args(["test", "rules"]).arg(rules));

    fs::write(folder.path().join("alerts.yml"), shipped("prometheus/alerts.yml")).unwrap();
    let config = shipped("prometheus/prometheus.yml")
        .replace("127.0.0.1:9464", &daemon.address("admin").to_string())
        .replace("15s", "1s");
    let arguments = format!(
        "--config.file=config --storage.tsdb.path=data --web.listen-address=127.0.0.1:{port}"
    );
    let prometheus =
        Server::start(folder, "prometheus", &arguments, &config, port, Some("/-/ready"));
    let dashboard: Value = serde_json::from_str(&shipped("prometheus/grafana.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let targets: Vec<_> =
        panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(targets.len() >= panels.len() && panels.len() > 10);
    for target in targets {
        let query = target["expr"].as_str().unwrap();
        let query = query.replace("$instance", ".+").replace("$__rate_interval", "1m");
        let encoded: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
        wait_until(&format!("{query} returns data"), || {
            daemon.write("/write", "m t=1");
            let answer = prometheus.ask(&format!("/api/v1/query?query={encoded}"));
            let answer: Value = serde_json::from_str(&answer).unwrap();
            answer["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
        });
    }
}

#[test]
#[ignore = "needs Chromium and Python's playwright and paho-mqtt"]
fn the_dashboard_follows_a_resize_and_shows_markup_as_text() {
    let daemon = Daemon::start(&format!(
        "[types.slow]\ntopics = ['slow/#']\nbatch = {{ max_readings = 1 }}\n\
         completion = {{ inject_delay = 'exp:20ms' }}\nsink = {{ kind = 'discard' }}\n\
         [types.kept]\ntopics = ['kept/#']\n\
         [types.down]\ntopics = ['down']\nsilent_after = '1s'\nsink = {{ kind = 'http', url = 'http://127.0.0.1:{}' }}",
        free_port()
    ));
    output(Command::new("python3").arg(repository("tests/scripts/dashboard.py")).args([
        &daemon.url("admin", "/"),
        &daemon.address("mqtt").port().to_string(),
        &daemon.process.id().to_string(),
        env!("CARGO_TARGET_TMPDIR"),
    ]));
}
