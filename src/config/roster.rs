//! Which sinks a type's journal has served, and which of them inherits from the unnamed one.
//!
//! That one keeps the file and the checkpoint that `sink` had, whatever is later put before it.

use std::path::Path;

pub const FILE: &str = "sinks";
const HEADING: &str = "tandemd sinks 1";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster {
    pub heir: String,
    pub others: Vec<String>,
}

impl Roster {
    pub fn read(journal: &Path) -> Option<Self> {
        Self::parse(&std::fs::read(journal.join(FILE)).ok()?)
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut lines =
            str::from_utf8(bytes).ok()?.strip_prefix(HEADING)?.strip_prefix('\n')?.lines();
        Some(Self { heir: lines.next()?.into(), others: lines.map(String::from).collect() })
    }

    pub fn text(&self) -> String {
        self.others
            .iter()
            .fold(format!("{HEADING}\n{}\n", self.heir), |text, name| text + name + "\n")
    }
}
