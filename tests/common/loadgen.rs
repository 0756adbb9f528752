//! The load generator, and its receiver as a sink.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::NamedTempFile;

use super::process::Process;

/// `words` are split at spaces, and `more` are taken whole.
pub fn loadgen(words: &str, more: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tandemd-loadgen"));
    command.args(words.split_whitespace()).args(more);
    command
}

/// What a command printed with `--json`.
#[track_caller]
pub fn report(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

/// The report of a `run` that must succeed.
#[track_caller]
pub fn run(words: &str, more: &[&str]) -> Value {
    let output = loadgen(&format!("run --json --timeout 30s {words}"), more).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    report(&output)
}

#[track_caller]
pub fn number(value: &Value, pointer: &str) -> f64 {
    value.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{pointer} in {value}"))
}

pub struct Receiver {
    pub url: String,
    process: Process,
    _log: NamedTempFile,
}

impl Receiver {
    pub fn start(words: &str, more: &[&str]) -> Self {
        let log = NamedTempFile::new().unwrap();
        let words = format!("receiver --json --listen 127.0.0.1:0 --duration 15m {words}");
        let mut process = Process::spawn(&mut loadgen(&words, more), log.path());
        process
            .wait_until("it is ready", || fs::read_to_string(&log).unwrap().contains("\nready\n"));
        let url = process.log().lines().next().unwrap().replace("http   ", "http://");
        Self { url, process, _log: log }
    }

    /// Stops it, and returns its counts.
    pub fn finish(mut self) -> Value {
        self.process.terminate();
        serde_json::from_str(self.process.log().lines().last().unwrap()).unwrap()
    }
}
