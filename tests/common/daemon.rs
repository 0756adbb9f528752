//! The daemon in a folder of its own.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::process::{Process, output};
use super::{PATIENCE, wait_until};

const LISTEN: &str =
    "\n[listen]\nmqtt = \"127.0.0.1:0\"\nhttp = \"127.0.0.1:0\"\nadmin = \"127.0.0.1:0\"\n";

pub struct Daemon {
    pub process: Process,
    banner: String,
    folder: TempDir,
}

/// The program, to be run in `folder` on the configuration there.
pub fn tandemd(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tandemd"));
    command.current_dir(folder).env("TANDEMD_CONFIG", "tandemd.toml");
    command
}

/// Without a `[listen]` table, the daemon gets free ports for MQTT, HTTP and admin.
pub fn configure(folder: &Path, config: &str) {
    let listen = if config.contains("[listen]") { "" } else { LISTEN };
    fs::write(folder.join("tandemd.toml"), format!("{config}{listen}")).unwrap();
}

impl Daemon {
    pub fn start(config: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), config)
    }

    pub fn start_in(folder: TempDir, config: &str) -> Self {
        configure(folder.path(), config);
        let command = tandemd(folder.path());
        Self::start_with(folder, command)
    }

    pub fn start_with(folder: TempDir, mut command: Command) -> Self {
        let (process, banner) = launch(folder.path(), &mut command);
        Self { process, banner, folder }
    }

    /// Kills it if it is running, and starts it again on the same folder.
    pub fn restart(&mut self) {
        self.process.kill();
        (self.process, self.banner) = launch(self.folder(), &mut tandemd(self.folder()));
    }

    pub fn restart_with(&mut self, config: &str) {
        configure(self.folder(), config);
        self.restart();
    }

    pub fn reload(&mut self, config: &str) {
        let reloads = |daemon: &Self| daemon.process.log().matches("reload").count();
        let before = reloads(self);
        configure(self.folder(), config);
        self.process.signal(Signal::HUP);
        wait_until("it has reloaded", || reloads(self) > before);
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn address(&self, protocol: &str) -> SocketAddr {
        let listed = |line: &str| line.strip_prefix(protocol)?.trim().parse().ok();
        self.banner.lines().find_map(listed).unwrap_or_else(|| panic!("no {protocol} listener"))
    }

    pub fn url(&self, protocol: &str, path: &str) -> String {
        format!("http://{}{path}", self.address(protocol))
    }

    pub fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Answer {
        request("POST", &self.url("http", path), &[], body.as_ref()).unwrap()
    }

    /// Posts what must be acknowledged.
    #[track_caller]
    pub fn write(&self, path: &str, body: impl AsRef<[u8]>) {
        let answer = self.post(path, body);
        assert_eq!(answer.status, 204, "{}", answer.body);
    }

    pub fn admin(&self, path: &str) -> Answer {
        request("GET", &self.url("admin", path), &[], b"").unwrap()
    }

    pub fn status(&self) -> Value {
        self.admin("/api/status").json()
    }

    /// The sum of the series of `tandemd_{name}` whose labels hold each of `labels`.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (text, name) = (self.admin("/metrics").body, format!("tandemd_{name}"));
        let is_chosen = |line: &&str| {
            line.split(['{', ' ']).next() == Some(&name)
                && labels.iter().all(|label| line.contains(&format!("\"{label}\"")))
        };
        let values = text
            .lines()
            .filter(is_chosen)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no series {name} with {labels:?}"))
    }

    pub fn wait_for_readings(&self, outcome: &str, count: usize) {
        wait_until(&format!("{count} readings are {outcome}"), || {
            self.metric("readings_total", &[outcome]) >= count as f64
        });
    }

    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || self.process.log().contains(text));
    }

    pub fn wait_for_sink_error(&self, text: &str) {
        wait_until(&format!("the sink fails with {text:?}"), || {
            self.status()["types"][0]["sink_error"]
                .as_str()
                .is_some_and(|error| error.contains(text))
        });
    }

    pub fn drain(&self) {
        wait_until("the backlog is delivered", || self.metric("backlog_readings", &[]) == 0.0);
    }

    /// Runs a command of the program in the daemon's folder.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        output(tandemd(self.folder()).args(arguments))
    }

    /// Everything acknowledged so far, once it is in SQLite.
    pub fn stored(&self) -> Vec<Value> {
        self.drain();
        json_lines(&self.run(&["export"]))
    }

    pub fn dead_letters(&self) -> Vec<Value> {
        json_lines(&self.run(&["dead-letters", "list", "--json"]))
    }
}

/// Whether `tandemd check --connect` passes on a configuration, and what it prints.
pub fn check_connect(config: &str) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    configure(folder.path(), config);
    let done = tandemd(folder.path()).args(["check", "--connect"]).output().unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "it created a file");
    (done.status.success(), String::from_utf8([done.stdout, done.stderr].concat()).unwrap())
}

fn launch(folder: &Path, command: &mut Command) -> (Process, String) {
    let log = folder.join("log");
    let _ = fs::remove_file(&log);
    let mut process = Process::spawn(command, &log);
    process.wait_until("the daemon is ready", || {
        fs::read_to_string(&log).is_ok_and(|text| text.contains("\nready\n"))
    });
    let banner = process.log();
    (process, banner)
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: ureq::http::HeaderMap,
    pub body: String,
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

pub fn request(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Result<Answer, ureq::Error> {
    let mut request = ureq::http::Request::builder().method(method).uri(url);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let request = request.body(body).unwrap();
    let agent = tandemd::net::http::client(request.uri(), None, PATIENCE).unwrap().new_agent();
    let (head, mut body) = agent.run(request)?.into_parts();
    let body = body.with_config().limit(1 << 30).read_to_string()?;
    Ok(Answer { status: head.status.as_u16(), headers: head.headers, body })
}
