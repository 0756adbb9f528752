//! The places that stored readings are read back from.

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};

use super::stored::Stored;
use crate::readings::{FIELDS, MEASUREMENT, Readings};
use crate::target::Target;

const LONGEST_LINE: u64 = 1 << 20;
const QUERY_TIMEOUT: Duration = Duration::from_secs(600);

pub enum Store {
    /// `tandemd export`, with this configuration file.
    Export(Option<PathBuf>),
    /// InfluxDB 1's query route, with the databases to ask.
    Influx(Box<Target>, Vec<String>),
    /// A shell command that prints readings.
    Shell(String),
}

/// The daemon that was installed beside this program, or else the one on the path.
pub fn tandemd() -> Command {
    let beside = std::env::current_exe().ok().map(|own| own.with_file_name("tandemd"));
    Command::new(beside.filter(|path| path.is_file()).unwrap_or_else(|| "tandemd".into()))
}

impl Store {
    /// Visits each stored reading of the run. One that cannot be read is `None`.
    pub fn scan(
        &self,
        readings: &Readings,
        visit: &mut dyn FnMut(Option<Stored>),
    ) -> anyhow::Result<()> {
        let (mut command, name) = match self {
            Self::Influx(target, databases) => {
                return databases.iter().try_for_each(|database| {
                    let answer = query(target, database, &readings.run)?;
                    own_lines(answer, &readings.run, |line| visit(Stored::csv(line)))
                });
            }
            Self::Export(config) => {
                let mut command = tandemd();
                // The server's clock may be a little behind ours.
                let since = (readings.first_time / 1_000_000_000).saturating_sub(60);
                command.args(["export", "--format", "line", "--since", &since.to_string()]);
                command
                    .args(config.iter().flat_map(|path| ["--config".as_ref(), path.as_os_str()]));
                (command, "`tandemd export`")
            }
            Self::Shell(script) => {
                let mut command = Command::new("sh");
                command.args(["-c", script]);
                (command, "--verify-command")
            }
        };
        let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot start {name}"))?;
        let output = child.stdout.take().context("the command has no output")?;
        let read = own_lines(output, &readings.run, |line| visit(Stored::parse(line)));
        let status = child.wait()?;
        ensure!(status.success(), "{name} failed ({status})");
        read
    }
}

fn query(target: &Target, database: &str, run: &str) -> anyhow::Result<impl Read + use<>> {
    let url = target.sibling("/query").parse()?;
    let client = tandemd::net::http::client(&url, target.access.ca_file.as_deref(), QUERY_TIMEOUT);
    let fields = FIELDS.join(",");
    let select = format!("SELECT node,run,{fields} FROM {MEASUREMENT} WHERE run='{run}'");
    let mut request = (client.map_err(anyhow::Error::msg)?.new_agent().get(&url))
        .query_pairs([("db", database), ("q", &select), ("epoch", "ns"), ("chunked", "true")])
        .header("accept", "application/csv");
    if let Some(login) = target.access.authorization() {
        request = request.header("authorization", login);
    }
    let response = request.call().with_context(|| format!("cannot query {target}"))?;
    let status = response.status();
    ensure!(
        status.is_success(),
        "{target} answered the query with HTTP {status}; is it InfluxDB 1?"
    );
    Ok(response.into_body().into_reader())
}

/// Visits the lines that name the run.
fn own_lines(from: impl Read, run: &str, mut visit: impl FnMut(&str)) -> anyhow::Result<()> {
    let mut reader = BufReader::with_capacity(256 << 10, from);
    let (finder, mut line) = (memchr::memmem::Finder::new(run), Vec::new());
    while reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 {
        if finder.find(&line).is_some() {
            visit(str::from_utf8(&line).unwrap_or_default());
        }
        line.clear();
    }
    Ok(())
}
