//! What the benchmark asks of each server.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use crate::common::daemon::Daemon;
use crate::common::loadgen::loadgen;
use crate::common::peers::{Peer, Program};
use crate::common::process::Process;

/// VictoriaMetrics keeps a row for each field.
const FIELDS: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Tandemd,
    Mosquitto,
    Nats,
    /// NATS with `sync_interval: always`
    NatsSync,
    Influxdb,
    VictoriaMetrics,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["tandemd", "Mosquitto", "NATS", "NATS, syncing", "InfluxDB", "VictoriaMetrics"]
            [self as usize]
    }

    pub fn acknowledgement(self) -> &'static str {
        match self {
            Self::Tandemd => "synced to its journal",
            Self::Mosquitto => "received; it stores nothing",
            Self::Nats => "taken by JetStream, unsynced; it keeps messages only for subscribers",
            Self::NatsSync => "the same, with a sync for each write",
            Self::Influxdb => "synced to its log, and queryable",
            Self::VictoriaMetrics => "received; it answers before storing",
        }
    }

    fn peer(self) -> Option<Program> {
        match self {
            Self::Tandemd => None,
            Self::Mosquitto => Some(Program::Mosquitto),
            Self::Nats | Self::NatsSync => Some(Program::Nats { syncs: self == Self::NatsSync }),
            Self::Influxdb => Some(Program::Influxdb),
            Self::VictoriaMetrics => Some(Program::VictoriaMetrics),
        }
    }

    pub fn is_installed(self) -> bool {
        self.peer().is_none_or(|peer| peer.path().is_some())
    }

    pub fn start(self, parent: &Path) -> anyhow::Result<Box<dyn Server>> {
        Ok(match self.peer() {
            None => Box::new(tandemd("", parent)?),
            Some(peer) => Box::new(Peer::start(peer, tempfile::tempdir_in(parent)?)),
        })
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

impl Server for Peer {
    fn process(&self) -> &Process {
        &self.process
    }

    fn port(&self, _: &str) -> u16 {
        self.port
    }

    fn wait_until_stored(&self, readings: f64) -> anyhow::Result<Stored> {
        match self.program {
            Program::Mosquitto | Program::Nats { .. } => Ok(Stored::Never),
            Program::Influxdb => Ok(Stored::ByItsAnswers),
            Program::VictoriaMetrics => {
                let rows = |line: &str| {
                    line.strip_prefix("vm_rows{type=\"storage/")?
                        .rsplit(' ')
                        .next()?
                        .parse::<f64>()
                        .ok()
                };
                wait_for(readings * FIELDS, || {
                    self.post("/internal/force_flush");
                    self.post("/metrics").lines().filter_map(rows).sum()
                })?;
                Ok(Stored::ByNow)
            }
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
