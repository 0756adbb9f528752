//! What scripts, dashboards and configurations were written against. Names may be added.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tandemd::config::Config;
use tandemd::config::file::Source;
use tandemd::pipeline::Setup;

use crate::common::daemon::{Daemon, request};
use crate::common::process::output;
use crate::common::wait_until;
use crate::{Release, plants, releases, releases_after_the_first};

type Names = BTreeSet<String>;

#[track_caller]
fn assert_kept(released: &str, now: &str, names: fn(&str) -> Names) {
    let (released, now) = (names(released), names(now));
    assert!(!released.is_empty());
    let lost: Vec<_> = released.difference(&now).collect();
    assert!(lost.is_empty(), "a release had these: {lost:#?}");
}

fn program(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_BIN_EXE_tandemd")).with_file_name(name))
}

/// Flags, their variables, and the values that they take.
fn options(help: &str) -> Names {
    let mut names = Names::new();
    for line in help.lines().map(str::trim) {
        let flags = line.split(' ').take_while(|word| word.len() > 1 && word.starts_with('-'));
        names.extend(flags.map(|flag| flag.trim_end_matches(',').into()));
        names.extend(
            line.strip_prefix("- ").and_then(|rest| rest.split(':').next()).map(Into::into),
        );
    }
    let text = help.split_whitespace().collect::<Vec<_>>().join(" ");
    for list in ["[possible values: ", "[env: "].iter().flat_map(|start| text.split(start).skip(1))
    {
        names.extend(list.split([']', '=']).next().unwrap().split(", ").map(Into::into));
    }
    names
}

#[test]
fn every_command_keeps_its_options() {
    for release in releases() {
        for page in format!("\n{}", release.read("help.txt")).split("\n$ ").skip(1) {
            let (command, help) = page.split_once('\n').unwrap();
            let words: Vec<_> = command.split(' ').collect();
            assert_kept(help, &output(program(words[0]).args(&words[1..]).arg("--help")), options);
        }
    }
}

#[test]
fn configurations_plans_and_scenarios_are_still_read() {
    for release in releases() {
        let reference = release.read("config/tandemd.toml");
        let uncommented = reference.lines().map(|line| {
            line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
        });
        let every_key = uncommented.collect::<Vec<_>>().join("\n");
        for text in [&reference, &every_key, &release.read("config/paper.toml")] {
            Setup::resolve(Config::parse(Source::new("released.toml", text)).unwrap()).unwrap();
        }

        for file in release.files("config/plans") {
            let path = release.0.join("config/plans").join(file);
            let reads = |kind: &&str| {
                program("tandemd")
                    .args(["plan", kind])
                    .arg(&path)
                    .output()
                    .unwrap()
                    .status
                    .success()
            };
            let kinds = ["consolidation", "network", "bursts", "relay", "transient"];
            assert!(kinds.iter().any(reads), "{}", path.display());
        }
        for file in release.files("config/scenarios") {
            let path = release.0.join("config/scenarios").join(file);
            if let Err(error) = tandemd::sim::Scenario::load(&path, None) {
                assert!(error.is::<tandemd::sim::MissingTrace>(), "{error}");
            }
        }
    }
}

#[test]
fn the_debian_packages_configuration_is_still_read() {
    for release in releases_after_the_first() {
        let path = release.0.join("config/debian/tandemd.toml");
        output(program("tandemd").args(["check", "--config"]).arg(path));
    }
}

/// Each metric's kind, and each series with its labels.
fn series(metrics: &str) -> Names {
    let name = |line: &str| match line.split_once(' ')? {
        ("#", rest) => rest.starts_with("TYPE").then(|| rest.into()),
        _ if line.starts_with("tandemd_build_info") => line.split('=').next().map(Into::into),
        (series, _) => Some(series.into()),
    };
    metrics.lines().filter_map(name).collect()
}

/// The path of each key. Whether it holds a number or null depends on the moment.
fn keys(json: &str) -> Names {
    let mut open = vec![(String::new(), serde_json::from_str(json).unwrap())];
    let mut names = Names::new();
    while let Some((path, value)) = open.pop() {
        match value {
            Value::Object(entries) => open
                .extend(entries.into_iter().map(|(key, value)| (format!("{path}/{key}"), value))),
            Value::Array(items) => open.extend(items.into_iter().map(|item| (path.clone(), item))),
            _ => {}
        }
        names.insert(path);
    }
    names
}

/// Asks each route that the release was asked, and expects the same status.
fn assert_routes_kept(release: &Release, daemon: &Daemon) {
    for route in release.read("routes.txt").lines() {
        let [port, method, path, status] = route.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{route}")
        };
        let body = if method == "GET" { "" } else { "air t=1" };
        let answer = request(method, &daemon.url(port, path), &[], body.as_bytes()).unwrap();
        assert_eq!(answer.status.to_string(), status, "{route}");
    }
}

fn assert_metrics_and_keys_kept(release: &Release, daemon: &Daemon) {
    assert_kept(&release.read("metrics.txt"), &daemon.admin("/metrics").body, series);
    assert_kept(&release.read("status.json"), &daemon.admin("/api/status").body, keys);
    assert_kept(&release.read("history.json"), &daemon.admin("/api/history").body, keys);

    // A program may keep a report, and a newer `tandemd status` may ask an older daemon.
    let status: Value = serde_json::from_str(&release.read("status.json")).unwrap();
    serde_json::from_value::<tandemd::tune::Report>(status["tuning"].clone()).unwrap();
}

#[test]
fn routes_metrics_and_status_keys_stay() {
    for release in releases() {
        let daemon = Daemon::start_in(release.site(), &release.read("site.toml"));
        assert_routes_kept(&release, &daemon);
        daemon.wait_for_readings("delivered", 6);
        let since = daemon.status()["uptime_seconds"].as_f64().unwrap();
        wait_until("the controller has seen it all", || {
            let tuning = &daemon.status()["tuning"];
            tuning["at"].as_f64() > Some(since + 0.1) && tuning["decisions"][0].is_object()
        });
        assert_metrics_and_keys_kept(&release, &daemon);
    }
}

#[test]
fn the_routes_metrics_and_keys_of_the_broker_named_sinks_and_sensors_stay() {
    for plant in plants() {
        let daemon = Daemon::start_in(plant.site(), &plant.read("site.toml"));
        assert_routes_kept(&plant, &daemon);
        daemon.drain();
        let since = daemon.status()["uptime_seconds"].as_f64().unwrap();
        wait_until("the controller has seen it all", || {
            daemon.status()["tuning"]["at"].as_f64() > Some(since + 0.1)
        });
        assert_metrics_and_keys_kept(&plant, &daemon);
        assert_kept(&plant.read("sensors.json"), &daemon.admin("/api/sensors").body, keys);
        assert_kept(&plant.read("sensors.json"), &daemon.run(&["sensors", "--json"]), keys);
    }
}
