//! What the benchmark asks of each server.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use crate::common::daemon::Daemon;
use crate::common::loadgen::loadgen;
use crate::common::process::{Process, output};
use crate::common::{free_port, servers};

/// VictoriaMetrics keeps a row for each field.
const FIELDS: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Tandemd,
    /// tandemd with the sink `discard`
    Discard,
    Flashmq,
    Mosquitto,
    Nats,
    /// NATS with `sync_interval: always`
    NatsSync,
    Influxdb,
    VictoriaMetrics,
}

impl Kind {
    pub fn name(self) -> &'static str {
        [
            "tandemd",
            "tandemd, discarding",
            "FlashMQ",
            "Mosquitto",
            "NATS",
            "NATS, syncing",
            "InfluxDB",
            "VictoriaMetrics",
        ][self as usize]
    }

    pub fn acknowledgement(self) -> &'static str {
        match self {
            Self::Tandemd | Self::Discard => "synced to its journal",
            Self::Flashmq | Self::Mosquitto => "received; it stores nothing",
            Self::Nats => "taken by JetStream, unsynced; it keeps messages only for subscribers",
            Self::NatsSync => "the same, with a sync for each write",
            Self::Influxdb => "synced to its log, and queryable",
            Self::VictoriaMetrics => "received; it answers before storing",
        }
    }

    pub fn is_installed(self) -> bool {
        let program = match self {
            Self::Tandemd | Self::Discard => return true,
            Self::Flashmq => "flashmq",
            Self::Mosquitto => "mosquitto",
            Self::Nats | Self::NatsSync => "nats-server",
            Self::Influxdb => "influxd",
            Self::VictoriaMetrics => "victoria-metrics",
        };
        // NATS has `sync_interval` from 2.10 on.
        let is_too_old = |path: &PathBuf| {
            self == Self::NatsSync && output(Command::new(path).arg("--version")).contains("v2.9.")
        };
        servers::program(program).is_some_and(|path| !is_too_old(&path))
    }

    pub fn start(self, parent: &Path) -> anyhow::Result<Box<dyn Server>> {
        let folder = tempfile::tempdir_in(parent)?;
        let server = match self {
            Self::Tandemd => return Ok(Box::new(Daemon::start_in(folder, ""))),
            Self::Discard => {
                return Ok(Box::new(Discarding(Daemon::start_in(
                    folder,
                    "types.default.sink.kind = 'discard'",
                ))));
            }
            Self::Flashmq => {
                let port = free_port();
                let config = format!(
                    "allow_anonymous true\nquiet true\nlisten {{\nprotocol mqtt\ninet_protocol ip4\ninet4_bind_address 127.0.0.1\nport {port}\n}}\n"
                );
                servers::Server::start(folder, "flashmq", "-c config", &config, port, None)
            }
            Self::Mosquitto => servers::Server::mosquitto(folder, ""),
            Self::Influxdb => servers::Server::influxdb(folder, "default"),
            Self::VictoriaMetrics => servers::Server::victoria_metrics(folder),
            Self::Nats | Self::NatsSync => {
                let (port, spare) = (free_port(), free_port());
                let sync = if self == Self::NatsSync { ", sync_interval: always" } else { "" };
                let config = format!(
                    "server_name: peer\nlisten: 127.0.0.1:{spare}\n\
                     mqtt {{ listen: \"127.0.0.1:{port}\" }}\njetstream {{ store_dir: data{sync} }}\n"
                );
                servers::Server::start(folder, "nats-server", "-c config", &config, port, None)
            }
        };
        Ok(Box::new(Peer { kind: self, server }))
    }
}

/// With an empty `config` it has its defaults, but for its ports.
pub fn tandemd(config: &str, parent: &Path) -> anyhow::Result<Daemon> {
    Ok(Daemon::start_in(tempfile::tempdir_in(parent)?, config))
}

/// When a server had stored everything.
pub enum Stored {
    Never,
    ByItsAnswers,
    ByNow,
}

/// A running server, which stops when dropped.
pub trait Server {
    fn process(&self) -> &Process;

    fn port(&self, scheme: &str) -> u16;

    /// Returns once it holds all that it acknowledged.
    fn wait_until_stored(&self, readings: f64) -> anyhow::Result<Stored>;

    /// Checks each reading in the generator's ledger, where that is possible.
    fn verify(&self, _ledger: &Path) -> anyhow::Result<()> {
        Ok(())
    }
}

impl Server for Daemon {
    fn process(&self) -> &Process {
        &self.process
    }

    fn port(&self, scheme: &str) -> u16 {
        self.address(scheme).port()
    }

    fn wait_until_stored(&self, readings: f64) -> anyhow::Result<Stored> {
        wait_for(readings, || self.metric("readings_total", &["delivered"]))?;
        Ok(Stored::ByNow)
    }

    fn verify(&self, ledger: &Path) -> anyhow::Result<()> {
        let mut command = loadgen("verify --config tandemd.toml --verify-wait 1ms", &[]);
        let output = command.arg(ledger).current_dir(self.folder()).output().context("verify")?;
        let said = [output.stdout, output.stderr].concat();
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&said));
        Ok(())
    }
}

struct Discarding(Daemon);

impl Server for Discarding {
    fn process(&self) -> &Process {
        &self.0.process
    }

    fn port(&self, scheme: &str) -> u16 {
        self.0.port(scheme)
    }

    fn wait_until_stored(&self, _: f64) -> anyhow::Result<Stored> {
        Ok(Stored::Never)
    }
}

pub struct Peer {
    pub kind: Kind,
    pub server: servers::Server,
}

impl Server for Peer {
    fn process(&self) -> &Process {
        &self.server.process
    }

    fn port(&self, _: &str) -> u16 {
        self.server.port
    }

    fn wait_until_stored(&self, readings: f64) -> anyhow::Result<Stored> {
        match self.kind {
            Kind::Influxdb => Ok(Stored::ByItsAnswers),
            Kind::VictoriaMetrics => {
                let rows = |line: &str| {
                    line.strip_prefix("vm_rows{type=\"storage/")?
                        .rsplit(' ')
                        .next()?
                        .parse::<f64>()
                        .ok()
                };
                wait_for(readings * FIELDS, || {
                    self.server.ask("/internal/force_flush");
                    self.server.ask("/metrics").lines().filter_map(rows).sum()
                })?;
                Ok(Stored::ByNow)
            }
            _ => Ok(Stored::Never),
        }
    }
}

/// Polls until `count` reaches `goal`. It fails when the count has stood still for 30 s.
fn wait_for(goal: f64, count: impl Fn() -> f64) -> anyhow::Result<()> {
    let (mut most, mut since) = (0.0, Instant::now());
    loop {
        let now = count();
        if now >= goal {
            return Ok(());
        } else if now > most {
            (most, since) = (now, Instant::now());
        } else if since.elapsed() > Duration::from_secs(30) {
            bail!("it stored only {now} of {goal}");
        }
        std::thread::sleep(Duration::from_millis(25));
    }
}
