//! `receiver`: an HTTP sink that is as slow, as narrow and as unreliable as asked.

mod behaviour;
mod request;
mod server;

use std::fmt;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::Serialize;

pub use behaviour::{Behaviour, Fault, Outage, Service};
pub use server::Server;

use crate::report::text::{self, count};

const EXAMPLES: &str = "\
Examples:
  A sink that takes 5 ms a request on average, 8 at a time:
    tandemd-loadgen receiver --service exp:5ms --slots 8
  One that is gone from 10 s to 15 s, and hangs from 30 s to 40 s:
    tandemd-loadgen receiver --outage refuse:10s+5s --outage hang:30s+10s --duration 1m

Any POST is answered with 204. GET /stats gives the counts so far.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to listen; port 0 takes a free one
    #[arg(long, default_value = "127.0.0.1:8428", value_name = "ADDRESS")]
    listen: SocketAddr,
    #[command(flatten)]
    behaviour: Behaviour,
    /// Append each accepted body to this file
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after this long [default: at Ctrl-C or SIGTERM]
    #[arg(short, long, value_parser = crate::parse::span, value_name = "TIME")]
    duration: Option<Duration>,
    /// Print the final counts as one line of JSON
    #[arg(long)]
    json: bool,
}

pub fn command(args: &Args, stop: &AtomicBool) -> anyhow::Result<ExitCode> {
    let server = Server::bind(args.listen, args.behaviour.clone(), args.output.as_deref())?;
    writeln!(std::io::stdout(), "http   {}\nready", server.address)?;
    text::print(&server.serve(args.duration, stop)?, args.json)?;
    Ok(ExitCode::SUCCESS)
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Received {
    pub seconds: f64,
    /// Requests that were accepted, with their readings and bytes.
    pub requests: u64,
    pub readings: u64,
    pub bytes: u64,
    /// Requests answered with 503, in an outage or because the queue was full.
    pub refused: u64,
    /// Requests whose connection ended before their answer.
    pub abandoned: u64,
    pub malformed: u64,
    /// Slot-seconds of service given.
    pub busy_seconds: f64,
    pub most_in_service: usize,
    pub most_queued: usize,
}

impl fmt::Display for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [requests, readings, bytes, refused, abandoned, malformed] = [
            self.requests,
            self.readings,
            self.bytes,
            self.refused,
            self.abandoned,
            self.malformed,
        ]
        .map(count);
        let seconds = self.seconds.max(1e-9);
        writeln!(
            f,
            "accepted   {requests} requests in {seconds:.1} s: {readings} readings, {bytes} bytes"
        )?;
        writeln!(f, "others     {refused} refused, {abandoned} abandoned, {malformed} malformed")?;
        writeln!(
            f,
            "in service {:.1} on average, {} at most, with at most {} queued",
            self.busy_seconds / seconds,
            self.most_in_service,
            self.most_queued
        )
    }
}
