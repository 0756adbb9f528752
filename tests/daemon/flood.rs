//! Senders that keep going while things break, and remember what was acknowledged.
//!
//! No reading is sent twice, so a duplicate in a sink is the daemon's.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;

use crate::common::daemon::{Daemon, request};
use crate::common::mqtt::{Client, Connect};
use crate::common::{free_port, wait_until};

/// Bounds a test that goes wrong.
const MOST_READINGS: u64 = 5_000_000;

/// A `[listen]` table whose ports last through restarts.
pub fn fixed_ports() -> String {
    let [mqtt, http] = [(); 2].map(|()| free_port());
    format!(
        "\n[listen]\nmqtt = '127.0.0.1:{mqtt}'\nhttp = '127.0.0.1:{http}'\nadmin = '127.0.0.1:0'\n"
    )
}

#[derive(Default)]
struct Tally {
    next: AtomicU64,
    acknowledged: Mutex<BTreeSet<u64>>,
    stop: AtomicBool,
}

pub struct Flood {
    tally: Arc<Tally>,
    senders: Vec<JoinHandle<()>>,
    /// Readings are this many nanoseconds apart. With 0, all share one time.
    spacing: u64,
    epoch: u64,
    /// Between one sender's rounds of 20 readings.
    pause: Duration,
}

impl Flood {
    pub fn new(spacing: Duration) -> Self {
        let epoch = (tandemd::reading::time::now() as u64 / 1_000_000_000 - 86_400) * 1_000_000_000;
        Self {
            tally: Arc::default(),
            senders: Vec::new(),
            spacing: spacing.as_nanos() as u64,
            epoch,
            pause: Duration::from_millis(1),
        }
    }

    pub fn starting_at(self, number: u64) -> Self {
        self.tally.next.store(number, SeqCst);
        self
    }

    pub fn with_pause(mut self, pause: Duration) -> Self {
        self.pause = pause;
        self
    }

    /// Sends to both of a daemon's ports.
    pub fn aim_at(self, daemon: &Daemon) -> Self {
        let url = daemon.url("http", "/write?db=t");
        self.over_mqtt(daemon.address("mqtt")).add(move |lines, acknowledge| {
            let lines = lines();
            let body: Vec<_> = lines.iter().map(|(_, line)| line.as_str()).collect();
            let answer = request("POST", &url, &[], body.join("\n").as_bytes()).ok()?;
            (answer.status == 204)
                .then(|| lines.iter().for_each(|(number, _)| acknowledge(*number)))
        })
    }

    pub fn over_mqtt(self, address: SocketAddr) -> Self {
        let mut kept = None;
        self.add(move |lines, acknowledge| {
            let open = || {
                TcpStream::connect(address)
                    .ok()
                    .map(|stream| Connect::default().greet(Client::over(stream)))
            };
            let (mut client, lines) = (kept.take().or_else(open)?, lines());
            let packets = lines
                .iter()
                .zip(1..)
                .flat_map(|((_, line), id)| client.publication(1, id, "t", &[], line));
            client.send(&packets.collect::<Vec<_>>());
            for ((number, _), id) in lines.iter().zip(1..) {
                assert_eq!(client.receive()?, [0x40, 0, id]);
                acknowledge(*number);
            }
            kept = Some(client);
            Some(())
        })
    }

    fn add(
        mut self,
        mut round: impl FnMut(&dyn Fn() -> Vec<(u64, String)>, &dyn Fn(u64)) -> Option<()>
        + Send
        + 'static,
    ) -> Self {
        let (tally, spacing, epoch) = (Arc::clone(&self.tally), self.spacing, self.epoch);
        let pause = self.pause;
        self.senders.push(thread::spawn(move || {
            let lines = || {
                let first = tally.next.fetch_add(20, SeqCst);
                (first..first + 20)
                    .map(|n| (n, format!("m n={n} {}", epoch + n * spacing)))
                    .collect()
            };
            while !tally.stop.load(SeqCst) && tally.next.load(SeqCst) < MOST_READINGS {
                let went_well =
                    round(&lines, &|number| tally.acknowledged.lock().extend([number])).is_some();
                thread::sleep(if went_well { pause } else { Duration::from_millis(10) });
            }
        }));
        self
    }

    pub fn wait_for_more(&self, count: usize) {
        let goal = self.tally.acknowledged.lock().len() + count;
        wait_until("more is acknowledged", || self.tally.acknowledged.lock().len() >= goal);
    }

    pub fn acknowledged(&self) -> BTreeSet<u64> {
        self.tally.acknowledged.lock().clone()
    }

    pub fn stop(mut self) -> Sent {
        self.tally.stop.store(true, SeqCst);
        self.senders.drain(..).for_each(|sender| sender.join().unwrap());
        Sent {
            acknowledged: self.tally.acknowledged.lock().clone(),
            count: self.tally.next.load(SeqCst),
        }
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        self.tally.stop.store(true, SeqCst);
    }
}

pub struct Sent {
    pub acknowledged: BTreeSet<u64>,
    count: u64,
}

impl Sent {
    pub fn is_within(&self, stored: &[u64]) -> bool {
        self.acknowledged.is_subset(&stored.iter().copied().collect())
    }

    #[track_caller]
    pub fn check_at_least_once(&self, stored: &[u64]) {
        assert!(
            self.is_within(stored),
            "{} were acknowledged, and some are not among the {} stored",
            self.acknowledged.len(),
            stored.len()
        );
        assert!(stored.iter().all(|number| *number < self.count), "a reading was invented");
    }

    #[track_caller]
    pub fn check_once(&self, stored: &[u64]) {
        self.check_at_least_once(stored);
        assert_eq!(
            stored.iter().collect::<BTreeSet<_>>().len(),
            stored.len(),
            "some readings are stored twice"
        );
    }
}

/// A line for each number, with it as the field `n`.
pub fn lines(numbers: impl IntoIterator<Item = u64>) -> String {
    numbers.into_iter().map(|n| format!("m n={n}\n")).collect()
}

pub fn sorted(mut numbers: Vec<u64>) -> Vec<u64> {
    numbers.sort_unstable();
    numbers
}

pub fn numbers(readings: &[Value]) -> Vec<u64> {
    readings.iter().map(|reading| reading["fields"]["n"].as_f64().unwrap() as u64).collect()
}

pub fn numbers_in_postgres(postgres: &crate::common::servers::Server) -> Vec<u64> {
    postgres
        .sql("SELECT (fields->'n')::bigint FROM readings")
        .lines()
        .map(|line| line.parse().unwrap())
        .collect()
}
