//! Starts the real binaries and real servers on loopback, for tests and benchmarks.

// Each test target uses a part of this.
#![allow(dead_code)]

pub mod daemon;
pub mod loadgen;
pub mod mqtt;
pub mod process;
pub mod servers;

use std::net::TcpListener;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Long enough that only a fault reaches it.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A port for a server that must come back at the same address. It lies below the range that
/// the system hands out, so no other connection takes it meanwhile.
pub fn free_port() -> u16 {
    let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| rand::random_range(10_000..32_000)).find(is_free).unwrap()
}

/// A file or folder of the public test data.
pub fn data(path: &str) -> PathBuf {
    let folder = std::env::var_os("TANDEMD_TEST_DATA")
        .expect("set TANDEMD_TEST_DATA to the test data's folder");
    std::path::absolute(PathBuf::from(folder).join(path)).unwrap()
}
