//! The documentation does what it says.
//!
//! In the README and under docs, `sh`, `console` and `python` blocks are run against a daemon, and a
//! `toml` block that starts with `# tandemd.toml` restarts it with that file. A `js` block is saved
//! under the name in its first line. Commands that build,
//! install or serve are in `bash` blocks, which are not run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tandemd::config::Config;
use tandemd::config::file::{ConfigError, Source};
use tandemd::decode::Options;
use tandemd::pipeline::Setup;

use crate::common::daemon::Daemon;
use crate::common::process::output;
use crate::common::servers::Server;
use crate::common::wait_until;
use crate::{repository, scratch};

const ANNOTATED: &str = include_str!("../../config/tandemd.toml");
const DEFAULT_PORTS: &str =
    "\n[listen]\nmqtt = '127.0.0.1:1883'\nhttp = '127.0.0.1:8086'\nadmin = '127.0.0.1:9464'\n";

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension() == Some("md".as_ref()));
    let read = |path: PathBuf| (path.clone(), fs::read_to_string(path).unwrap());
    pages.chain([repository("README.md")]).map(read).collect()
}

/// Each fenced block's language and text.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn try_parse(text: &str) -> Result<Setup, ConfigError> {
    Config::parse(Source::new("example.toml", text)).and_then(Setup::resolve)
}

fn parse(text: &str) -> Setup {
    try_parse(text).unwrap_or_else(|error| panic!("{error}"))
}

fn with_examples() -> String {
    let uncomment = |line: &'static str| {
        let example = line.strip_prefix('#').filter(|rest| !rest.starts_with(' '));
        example.unwrap_or(line)
    };
    ANNOTATED.lines().map(uncomment).collect::<Vec<_>>().join("\n")
}

#[test]
fn the_annotated_configuration_sets_the_defaults() {
    let effective = |setup: Setup| {
        use tandemd::model::Stage;
        let config = &*setup.config;
        let of = &config.types[0];
        let queues = [
            of.handlers.queue(Stage::Handler),
            config.demux.queue(Stage::Demux),
            of.completion.queue(Stage::Completion),
        ];
        let listeners: Vec<_> = config.listen.all().collect();
        let Config { data_dir, shutdown_timeout, limits, journal, dead_letters, log, .. } = config;
        let general = (data_dir, shutdown_timeout, limits, journal, dead_letters, log, listeners);
        let tuning = (config.tuning.settings(), setup.pool_specs(), queues);
        let sink = &setup.types[0].sinks[0];
        let sink = (&sink.config().kind, &sink.properties);
        format!("{:#?}", (general, tuning, &of.name, Options::of(of, limits), of.batch, sink))
    };
    assert_eq!(effective(parse(ANNOTATED)), effective(parse("types.default.sink.kind = 'sqlite'")));
}

/// The parser names a table's keys when it meets an unknown one.
#[test]
fn the_annotated_configuration_shows_every_key() {
    let text = with_examples();
    parse(&text);
    let shown: toml::Value = toml::Value::Table(text.parse().unwrap());
    let tables = "listen listen.tcp listen.tcp.tls credentials.* bridges.* limits journal \
                  dead_letters log tuning types.* types.*.batch types.*.duplicates \
                  types.*.source types.*.pivot types.*.time_window demux broker broker.anonymous";
    for path in tables.split_whitespace().chain([""]) {
        let probe = format!("{}.unknown = 1", path.replace('*', "x"));
        let error = toml::from_str::<Config>(probe.trim_start_matches('.')).unwrap_err();
        let (_, known) = error.message().split_once("expected").unwrap();
        let mut found = vec![&shown];
        for step in path.split_terminator('.') {
            let children = found.iter().flat_map(|value| value.as_table()).flatten();
            found = children.filter(|(key, _)| step == "*" || *key == step).map(|x| x.1).collect();
        }
        if path == "demux" {
            found.push(&shown["types"]["warehouse"]["completion"]);
        }
        for key in known.split('`').skip(1).step_by(2) {
            assert!(found.iter().any(|table| table.get(key).is_some()), "{path}.{key} is missing");
        }
    }
}

/// A sink names its kind's keys when it meets an unknown one.
#[test]
fn the_annotated_configuration_shows_every_key_of_a_sink() {
    let shown: toml::Table = with_examples().parse().unwrap();
    let mut tables = Vec::new();
    for sensor_type in shown["types"].as_table().unwrap().values() {
        tables.extend(sensor_type.get("sink"));
        tables.extend(
            sensor_type.get("sinks").iter().flat_map(|sinks| sinks.as_table().unwrap().values()),
        );
    }
    let list_after = |config: &str, words: &str| -> Vec<String> {
        let message = try_parse(config).unwrap_err().message;
        let (list, _) = message.split_once(words).unwrap().1.split_once(')').unwrap();
        list.split(", ").map(String::from).collect()
    };
    for kind in list_after("types.t.sink.kind = 'unknown'", "known here: ") {
        for key in
            list_after(&format!("types.t.sinks.s = {{ kind = '{kind}', unknown = 1 }}"), "it has: ")
        {
            assert!(
                tables.iter().any(|table| table.get(&key).is_some()),
                "{kind}: {key} is missing"
            );
        }
    }
}

#[test]
fn configurations_load_and_links_lead_somewhere() {
    for (path, page) in pages() {
        let is_plan = path.ends_with("planning.md") || path.ends_with("simulation.md");
        for (_, text) in blocks(&page).filter(|(language, _)| *language == "toml" && !is_plan) {
            parse(text);
        }
        for link in page.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()) {
            let target = path.with_file_name(link);
            assert!(link.contains("://") || target.exists(), "{path:?} links to {link}");
        }
    }
    parse(include_str!("../../config/debian/tandemd.toml"));
}

#[test]
#[ignore = "needs curl, sqlite3, Mosquitto, influxdb-client, and the default ports"]
fn every_command_runs() {
    let mut wrong = Vec::new();
    for (_, page) in pages() {
        let mut daemon = Daemon::start(DEFAULT_PORTS);
        std::os::unix::fs::symlink(repository("config"), daemon.folder().join("config")).unwrap();
        let _broker = page.contains(":1884").then(|| {
            let config = "listener 1884 127.0.0.1\nallow_anonymous true";
            Server::start(scratch(), "mosquitto", "-c config", config, 1884, None)
        });
        for (language, text) in blocks(&page) {
            match language {
                "toml" if text.starts_with("# tandemd.toml") => {
                    daemon.restart_with(&format!("{text}{DEFAULT_PORTS}"));
                    if text.contains("[bridges.") {
                        daemon.wait_for_log("the bridge is up");
                    }
                }
                "js" => {
                    let name = text.lines().next().unwrap().trim_start_matches("// ");
                    fs::write(daemon.folder().join(name), text).unwrap();
                }
                "sh" => text.lines().for_each(|line| drop(run(&daemon, "bash", line))),
                "python" => drop(run(&daemon, "python3", text)),
                "console" => session(&daemon, text, &mut wrong),
                _ => {}
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Commands follow `$ `, and go on in lines that start with two spaces. The rest is their output.
fn session(daemon: &Daemon, text: &str, wrong: &mut Vec<String>) {
    for exchange in format!("\n{text}").split("\n$ ").skip(1) {
        let lines: Vec<_> = exchange.lines().collect();
        let more = lines[1..].iter().take_while(|line| line.starts_with("  ")).count();
        let (command, expected) = lines.split_at(1 + more);
        let command = command.join("\n");
        if command.starts_with("tandemd export") {
            wait_until("there is something to export", || {
                !run(daemon, "bash", &command).is_empty()
            });
        }
        let printed = run(daemon, "bash", &command);
        if printed.trim_end() != expected.join("\n") {
            wrong.push(format!("{command}\nprinted {printed}"));
        }
    }
}

fn run(daemon: &Daemon, interpreter: &str, script: &str) -> String {
    let programs = Path::new(env!("CARGO_BIN_EXE_tandemd")).parent().unwrap();
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let mut command = Command::new(interpreter);
    let printed =
        output(command.args(["-c", script]).env("PATH", path).current_dir(daemon.folder()));
    daemon.drain();
    printed
}
