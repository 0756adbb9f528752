//! Checks that each acknowledged reading was stored, once and unchanged.

mod store;
mod stored;

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde::Serialize;

use crate::ledger::{Ledger, Numbers};
use crate::readings::Readings;
use crate::report::text::{self, count};
use crate::senders::Senders;
use crate::target::Protocol;
use store::Store;
pub use store::tandemd;

use stored::Stored;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tandemd-loadgen run --ledger run.json
  tandemd-loadgen verify run.json --config tandemd.toml")]
pub struct Args {
    /// The file that `run --ledger` wrote
    ledger: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: Options,
}

pub fn command(args: &Args, stop: &AtomicBool) -> anyhow::Result<ExitCode> {
    let ledger = Ledger::load(&args.ledger)?;
    let verification = args.options.verifier().check(&ledger, stop)?;
    text::print(&verification, args.json)?;
    Ok(if verification.passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

#[derive(clap::Args)]
#[group(id = "verification")]
#[command(next_help_heading = "Verification")]
pub struct Options {
    /// The daemon's configuration file, for `tandemd export`
    #[arg(long, value_name = "FILE", conflicts_with = "verify_command")]
    config: Option<PathBuf>,
    /// Read back with this shell command, which prints line protocol or JSON lines
    #[arg(long, value_name = "COMMAND")]
    verify_command: Option<String>,
    /// How long to keep looking after the last new reading appeared
    #[arg(long, value_parser = crate::parse::span, default_value = "5s", value_name = "TIME")]
    verify_wait: Duration,
}

impl Options {
    /// Whether they say where to read back from.
    pub fn names_a_store(&self) -> bool {
        self.config.is_some() || self.verify_command.is_some()
    }

    pub fn verifier(&self) -> Verifier {
        let shell = self.verify_command.clone().map(Store::Shell);
        let store = shell.unwrap_or_else(|| Store::Export(self.config.clone()));
        Verifier { store, patience: self.verify_wait }
    }

    /// Reads back from the InfluxDB that `senders` write to.
    pub fn influx_verifier(&self, senders: &Senders) -> anyhow::Result<Verifier> {
        let target = &senders.target;
        ensure!(target.protocol == Protocol::Http, "--verify-influx needs an http or https URL");
        let database = |name: &String| {
            let route = target.route(name);
            let mut pairs = form_urlencoded::parse(route.split_once('?')?.1.as_bytes());
            Some(pairs.find(|(key, _)| key == "db" || key == "bucket")?.1.into_owned())
        };
        let databases: Option<Vec<_>> = senders.types.iter().map(database).collect();
        let mut databases = databases.context("--verify-influx needs a `db` in the URL")?;
        databases.dedup();
        let store = Store::Influx(Box::new(target.clone()), databases);
        Ok(Verifier { store, patience: self.verify_wait })
    }
}

pub struct Verifier {
    store: Store,
    patience: Duration,
}

impl Verifier {
    /// A sink may still be catching up, so this reads again for as long as more keeps coming.
    pub fn check(&self, ledger: &Ledger, stop: &AtomicBool) -> anyhow::Result<Verification> {
        let (mut most, mut last_progress) = (0, Instant::now());
        loop {
            let started = Instant::now();
            let mut audit = Audit::new(ledger)?;
            self.store.scan(&ledger.readings, &mut |stored| audit.visit(stored))?;
            let found = audit.finish();
            if found.stored > most {
                (most, last_progress) = (found.stored, Instant::now());
            }
            let waited = started.saturating_duration_since(last_progress) >= self.patience;
            if found.missing == 0 || waited || stop.load(Ordering::Relaxed) {
                return Ok(found);
            }
            // Reading competes with the sink, so leave the sink at least half the time.
            std::thread::sleep(
                started.elapsed().max(Duration::from_millis(100)).min(self.patience),
            );
        }
    }
}

/// Counts of readings.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Verification {
    /// Acknowledged; or written, where the protocol has no acknowledgement.
    pub expected: u64,
    /// Of those, the ones found as they were sent.
    pub stored: u64,
    pub missing: u64,
    /// Each finding of a reading after its first.
    pub duplicates: u64,
    /// Found with a time, node or value that was not sent.
    pub altered: u64,
    /// Stored although no acknowledgement came, which is allowed.
    pub unacknowledged: u64,
    pub passed: bool,
}

struct Audit<'a> {
    ledger: &'a Ledger,
    seen: Numbers,
    /// Readings that were in flight at the end may lie beyond the ledger. These are they.
    beyond: std::collections::HashSet<u64>,
    bound: u64,
    found: Verification,
}

impl<'a> Audit<'a> {
    fn new(ledger: &'a Ledger) -> anyhow::Result<Self> {
        let bound = ledger.reading_bound()?;
        let expected = ledger.messages.len() * u64::from(ledger.readings.batch.get());
        let found = Verification { expected, ..Verification::default() };
        Ok(Self { ledger, seen: Numbers::default(), beyond: Default::default(), bound, found })
    }

    fn visit(&mut self, stored: Option<Stored>) {
        let readings = &self.ledger.readings;
        let number = stored.and_then(|stored| {
            readings.number_at(stored.time).filter(|&number| {
                stored.node == readings.node(number) && stored.values == Readings::values(number)
            })
        });
        let Some(number) = number else { return self.found.altered += 1 };
        let new =
            if number < self.bound { self.seen.insert(number) } else { self.beyond.insert(number) };
        if !new {
            self.found.duplicates += 1;
        } else if self.ledger.messages.contains(number / u64::from(readings.batch.get())) {
            self.found.stored += 1;
        } else {
            self.found.unacknowledged += 1;
        }
    }

    fn finish(self) -> Verification {
        let Self { found, ledger, .. } = self;
        let missing = found.expected - found.stored;
        // No message is ever sent again, so only relayed copies excuse a duplicate.
        let copies =
            (found.stored + found.unacknowledged) * u64::from(ledger.copies.saturating_sub(1));
        let passed = missing == 0 && found.altered == 0 && found.duplicates <= copies;
        Verification { missing, passed, ..found }
    }
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed { "verified" } else { "NOT VERIFIED" };
        let [stored, expected, missing, duplicates, altered] =
            [self.stored, self.expected, self.missing, self.duplicates, self.altered].map(count);
        write!(
            f,
            "{verdict:<13} {stored} of {expected} readings stored: \
             {missing} missing, {duplicates} duplicates, {altered} altered"
        )?;
        if self.unacknowledged > 0 {
            write!(f, "; {} more stored without an acknowledgement", count(self.unacknowledged))?;
        }
        writeln!(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::readings::Format;
    use crate::readings::tests::{body, example};

    /// Messages 0 and 2 were acknowledged. Returns missing, duplicates, altered, unacknowledged.
    fn audit(copies: u32, stored: &[u64], edit: (&str, &str)) -> ([u64; 4], bool) {
        let mut ledger = Ledger::new(example(Format::Line), true, copies);
        ledger.insert(0);
        ledger.insert(2);
        let mut audit = Audit::new(&ledger).unwrap();
        let text: String = stored.iter().map(|message| body(&ledger.readings, *message)).collect();
        text.replacen(edit.0, edit.1, 1).lines().for_each(|line| audit.visit(Stored::parse(line)));
        let found = audit.finish();
        ([found.missing, found.duplicates, found.altered, found.unacknowledged], found.passed)
    }

    #[test]
    fn each_fault_is_counted() {
        let unchanged = ("", "");
        assert_eq!(audit(1, &[2, 0], unchanged), ([0, 0, 0, 0], true));
        assert_eq!(audit(1, &[0, 1, 2, 900], unchanged), ([0, 0, 0, 4], true));
        assert_eq!(audit(1, &[0, 1], unchanged), ([2, 0, 0, 2], false));
        assert_eq!(audit(1, &[0, 2, 2], unchanged), ([0, 2, 0, 0], false));
        assert_eq!(audit(2, &[0, 2, 2], unchanged), ([0, 2, 0, 0], true));
        assert_eq!(audit(1, &[0, 2], ("temp=15", "temp=16")), ([1, 0, 1, 0], false));
        assert_eq!(audit(1, &[0, 2], ("node=001", "node=002")), ([1, 0, 1, 0], false));
    }
}
