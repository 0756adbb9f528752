//! Which messages a run had acknowledged: all that a later check needs.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use crate::readings::Readings;

/// A check keeps a bit for each reading, so this is a gibibyte.
const MOST_CHECKED_READINGS: u64 = 8 << 30;
const LARGEST_FILE: u64 = 1 << 30;

/// A set of numbers that start near zero, at a bit each.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Numbers(Vec<u64>);

impl Numbers {
    /// Returns whether the number is new.
    pub fn insert(&mut self, number: u64) -> bool {
        let (word, bit) = ((number / 64) as usize, 1 << (number % 64));
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        let new = self.0[word] & bit == 0;
        self.0[word] |= bit;
        new
    }

    pub fn contains(&self, number: u64) -> bool {
        self.0.get((number / 64) as usize).is_some_and(|word| word >> (number % 64) & 1 == 1)
    }

    pub fn len(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// No member is this high.
    pub fn bound(&self) -> u64 {
        self.0.len() as u64 * 64
    }

    /// As half-open ranges.
    fn ranges(&self) -> Vec<(u64, u64)> {
        let mut ranges: Vec<(u64, u64)> = Vec::new();
        for number in (0..self.bound()).filter(|number| self.contains(*number)) {
            match ranges.last_mut() {
                Some((_, end)) if *end == number => *end += 1,
                _ => ranges.push((number, number + 1)),
            }
        }
        ranges
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    pub readings: Readings,
    /// False if the protocol has no acknowledgement, and the messages were only written.
    pub acknowledged: bool,
    /// How many times each message may have been sent.
    pub copies: u32,
    #[serde(skip)]
    pub messages: Numbers,
}

#[derive(Serialize, Deserialize)]
struct Saved<L> {
    #[serde(flatten)]
    ledger: L,
    messages: Vec<(u64, u64)>,
}

impl Ledger {
    pub fn new(readings: Readings, acknowledged: bool, copies: u32) -> Self {
        Self { readings, acknowledged, copies, messages: Numbers::default() }
    }

    pub fn insert(&mut self, message: u64) {
        self.messages.insert(message);
    }

    /// No reading of a listed message has a number this high.
    pub fn reading_bound(&self) -> anyhow::Result<u64> {
        (self.messages.bound().checked_mul(self.readings.batch.get().into()))
            .filter(|bound| *bound <= MOST_CHECKED_READINGS)
            .context("a run of over 8 billion readings is too long to verify")
    }

    pub fn save(&self, file: File) -> anyhow::Result<()> {
        let mut file = BufWriter::new(file);
        serde_json::to_writer(
            &mut file,
            &Saved { ledger: self, messages: self.messages.ranges() },
        )?;
        Ok(file.flush()?)
    }

    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let foreign = || format!("{} is not a ledger from `run --ledger`", path.display());
        let Saved::<Self> { mut ledger, messages } =
            serde_json::from_reader(BufReader::new(file.take(LARGEST_FILE)))
                .with_context(foreign)?;
        ensure!(ledger.readings.run.bytes().all(|byte| byte.is_ascii_alphanumeric()), foreign());
        let mut last = 0;
        for (start, end) in messages {
            ensure!(last <= start && start < end && end <= MOST_CHECKED_READINGS, foreign());
            (start..end).for_each(|message| ledger.insert(message));
            last = end;
        }
        Ok(ledger)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::readings::{Format, tests::example};

    #[test]
    fn a_ledger_with_gaps_survives_its_file() {
        let mut ledger = Ledger::new(example(Format::Line), true, 1);
        (0..500).filter(|message| message % 64 != 3).for_each(|message| ledger.insert(message));
        let file = tempfile::NamedTempFile::new().unwrap();
        ledger.save(file.reopen().unwrap()).unwrap();
        assert_eq!(Ledger::load(file.path()).unwrap(), ledger);
        assert_eq!(ledger.messages.len(), 492);

        std::fs::write(file.path(), "{}").unwrap();
        assert!(Ledger::load(file.path()).unwrap_err().to_string().contains("not a ledger"));
    }
}
