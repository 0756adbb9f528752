//! Reads a TOML file into a type, with errors that name the file, line, key and remedy.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::DeTable;

use crate::reading::text;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A fault in a file that a user wrote. The program exits with 78.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    pub file: PathBuf,
    pub line: Option<usize>,
    /// The dotted key, or empty when the fault is the whole file's.
    pub key: String,
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        if !self.key.is_empty() {
            write!(f, ": {}", self.key)?;
        }
        write!(f, ": {}", self.message)
    }
}

/// Reads and parses `path`.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    Source::read(path)?.parse()
}

/// A file's text, kept so that a check made after parsing can still name a line.
#[derive(Clone, Default)]
pub struct Source {
    path: PathBuf,
    text: String,
}

// The text may hold secrets.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl Source {
    pub fn new(path: impl Into<PathBuf>, text: impl Into<String>) -> Self {
        Self { path: path.into(), text: text.into() }
    }

    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let fault =
            |line, message| ConfigError { file: path.into(), line, key: String::new(), message };
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| fault(None, format!("cannot read it: {error}")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(fault(None, "it is over 16 MiB; is this the right file?".into()));
        }
        let text = text::decode(&bytes, None)
            .map_err(|error| fault(error.line(), format!("{error}; save the file as UTF-8")))?;
        // Ctrl-Z ends files from DOS tools, and a bare CR ends lines from old Macs.
        let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self::new(path, text))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let mut fault = self.fault(String::new(), &error);
            fault.message = format!("not valid TOML: {}{}", fault.message, self.hint(fault.line));
            fault
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            let key = error.path().to_string();
            self.fault(if key == "." { String::new() } else { key }, error.inner())
        })
    }

    /// An error about the key at `path`, on the line of the longest part of it that the file has.
    pub fn error(&self, path: &[&str], message: impl Into<String>) -> ConfigError {
        let mut offset = None;
        if let Ok(root) = DeTable::parse(&self.text) {
            let mut table = Some(root.get_ref());
            for part in path {
                let found = table.and_then(|t| t.iter().find(|(key, _)| key.get_ref() == part));
                let Some((key, value)) = found else { break };
                offset = Some(key.span().start);
                table = value.get_ref().as_table();
            }
        }
        ConfigError {
            file: self.path.clone(),
            line: offset.map(|offset| self.line_at(offset)),
            key: path.join("."),
            message: message.into(),
        }
    }

    // The parser's own rendering quotes the line, which may hold a secret.
    fn fault(&self, key: String, error: &toml::de::Error) -> ConfigError {
        ConfigError {
            file: self.path.clone(),
            line: error.span().map(|span| self.line_at(span.start)),
            key,
            message: explain(error.message()),
        }
    }

    /// Names what word processors and spreadsheets slip in, since it looks right on screen.
    fn hint(&self, line: Option<usize>) -> &'static str {
        let line = line.and_then(|n| self.text.lines().nth(n - 1)).unwrap_or_default();
        if line.contains(['“', '”', '‘', '’', '„']) {
            "; replace the curly quotes with straight ones"
        } else if line.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{feff}']) {
            "; the line holds an invisible character, such as a no-break space"
        } else if !line.contains('=') && line.trim().contains([';', ',', '\t']) {
            "; if this is a table from a spreadsheet, write its values as key = value"
        } else if line
            .as_bytes()
            .windows(3)
            .any(|at| matches!(at, [b'0'..=b'9', b',', b'0'..=b'9']))
        {
            "; write numbers with a decimal point and no commas, as in 1234.5"
        } else {
            ""
        }
    }

    fn line_at(&self, offset: usize) -> usize {
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        memchr::memchr_iter(b'\n', before).count() + 1
    }
}

/// Rewrites one of serde's messages for the person who wrote the file.
pub fn explain(message: &str) -> String {
    with_nearest(&without_value(message.trim()))
}

/// Serde quotes a value of the wrong type, and a misplaced string may be a secret.
fn without_value(message: &str) -> String {
    let expected = message
        .strip_prefix("invalid type: string ")
        .and_then(|rest| rest.rsplit_once("\", expected "));
    match expected {
        Some((_, kind)) if kind.starts_with("struct ") => "expected a table, not a string".into(),
        Some((_, "f64" | "usize" | "u32" | "u64")) => "expected a number, without quotes".into(),
        Some((_, kind)) => format!("expected {kind}, not a string"),
        None => message.into(),
    }
}

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`" to name the nearest choice.
fn with_nearest(message: &str) -> String {
    let noun = match message {
        _ if message.starts_with("unknown field") => "key",
        _ if message.starts_with("unknown variant") => "value",
        _ => return message.replace("missing field", "missing key"),
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let given = quoted.next().unwrap_or_default();
    let known: Vec<&str> = quoted.collect();
    let likeness = |name: &str| strsim::jaro_winkler(&given.to_lowercase(), name);
    let given = given.escape_debug();
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => format!(
            "unknown {noun} `{given}`; did you mean `{nearest}`? (known here: {})",
            known.join(", ")
        ),
        None => format!("unknown {noun} `{given}`; remove it"),
    }
}
