//! What the edge, the sinks and the generator share of the network.

pub mod backoff;
pub mod http;
pub mod mqtt;
pub mod nats;
pub mod tls;
pub mod websocket;

use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};

/// The soft limit is often 1,024. Returns the limit now in force.
pub fn raise_file_limit() -> u64 {
    let limit = getrlimit(Nofile);
    let _ = setrlimit(Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Nofile).current.unwrap_or(u64::MAX)
}
