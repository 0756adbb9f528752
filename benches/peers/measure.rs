//! One run of the generator against one server.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::ensure;
use serde_json::Value;

use crate::common::loadgen::{loadgen, number, report};
use crate::servers::{Server, Stored};
use crate::system;

/// Rates count readings a second.
#[derive(Debug)]
pub struct Figures {
    pub acknowledged: f64,
    pub stored: Option<f64>,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub cpu_micros: f64,
    pub cpu_seconds: f64,
    pub peak_mib: f64,
    /// The share of messages that were not acknowledged.
    pub failed: f64,
    pub generator_was_bottleneck: bool,
    pub ledger: tempfile::TempPath,
}

pub fn generate(
    server: &dyn Server,
    scheme: &str,
    options: &str,
    more: &[&str],
) -> anyhow::Result<Value> {
    let port = server.port(scheme);
    let words = format!("run {scheme}://127.0.0.1:{port} --json --quiet --timeout 30s {options}");
    let output = loadgen(&words, more).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(report(&output))
}

pub fn peak_mib(server: &dyn Server) -> f64 {
    server.process().memory("VmHWM") as f64 / 1024.0
}

/// CPU time and the stored rate include the draining.
pub fn measure(server: &dyn Server, scheme: &str, options: &str) -> anyhow::Result<Figures> {
    let ledger = tempfile::NamedTempFile::new()?.into_temp_path();
    let cpu_before = system::cpu_seconds(server.process().id())?;
    let report = generate(server, scheme, options, &["--ledger", &ledger.to_string_lossy()])?;
    let number = |pointer| number(&report, pointer);
    let readings = number("/messages/acknowledged") * number("/batch");
    let stored = match server.wait_until_stored(readings)? {
        Stored::Never => None,
        Stored::ByItsAnswers => Some(number("/readings_rate")),
        Stored::ByNow => {
            let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs_f64();
            Some(readings / (now - number("/started")))
        }
    };
    let cpu_seconds = system::cpu_seconds(server.process().id())? - cpu_before;
    Ok(Figures {
        acknowledged: number("/readings_rate"),
        stored,
        p50_ms: number("/latency_ms/p50"),
        p99_ms: number("/latency_ms/p99"),
        cpu_micros: cpu_seconds * 1e6 / readings,
        cpu_seconds,
        peak_mib: peak_mib(server),
        failed: 1.0 - number("/messages/acknowledged") / number("/messages/offered"),
        generator_was_bottleneck: report["generator"]["bottleneck"] == true,
        ledger,
    })
}
