//! Gives tables and columns names that are safe and distinct.
//!
//! A sender's name is kept if it is free. Our own names start with `_`, which no sender's does.

use std::collections::HashSet;

use crate::sink::SinkError;

/// PostgreSQL's limit is 63, which leaves room for a number.
const MOST_NAME_BYTES: usize = 56;
/// Of a measurement or key as it was sent.
const MOST_KEY_BYTES: usize = 1024;
const RESERVED_STARTS: [&str; 3] = ["_", "pg_", "sqlite_"];

/// The names that are taken, in any letter case.
#[derive(Debug, Default)]
pub struct Names(HashSet<String>);

impl<Name: AsRef<str>> FromIterator<Name> for Names {
    fn from_iter<I: IntoIterator<Item = Name>>(names: I) -> Self {
        Self(names.into_iter().map(|name| name.as_ref().to_lowercase()).collect())
    }
}

impl Names {
    /// Takes the free name that is nearest to `wanted`.
    pub fn take(&mut self, wanted: &str) -> String {
        self.take_with_ending(wanted, "")
    }

    /// The same, for a name that must keep its `ending` when it is cut.
    pub fn take_with_ending(&mut self, wanted: &str, ending: &str) -> String {
        let plain = wanted.replace(char::is_control, " ");
        let folded = format!("{}_", wanted.to_lowercase());
        let is_reserved = RESERVED_STARTS.iter().any(|start| folded.starts_with(start));
        let mut base = if is_reserved { format!("x{plain}") } else { plain };
        base.truncate(base.floor_char_boundary(MOST_NAME_BYTES - ending.len()));
        base += ending;

        let mut name = base.clone();
        let mut number = 1;
        while !self.0.insert(name.to_lowercase()) {
            number += 1;
            name = format!("{base}_{number}");
        }
        name
    }
}

/// A measurement or key as the registry holds it.
pub fn key_text(key: &[u8]) -> Result<String, SinkError> {
    if key.len() > MOST_KEY_BYTES || key.contains(&0) {
        return Err(SinkError::never(format!(
            "a measurement or key has a NUL, or over {MOST_KEY_BYTES} bytes"
        )));
    }
    Ok(String::from_utf8_lossy(key).into())
}

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
