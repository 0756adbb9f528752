//! A daemon under load, and ways to watch it.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use tandemd::tune::Report;

use crate::common::daemon::{Daemon, request};
use crate::common::loadgen::{Receiver, loadgen};
use crate::common::process::Process;

pub struct Rig {
    /// Declared first, so that the load stops before the daemon does.
    _load: Option<Process>,
    pub daemon: Daemon,
    started: Instant,
}

impl Rig {
    /// Starts the daemon, and then `tandemd-loadgen run` with the words of `load`, if any.
    pub fn start(config: &str, load: &str) -> Self {
        Self::sending(config, "mqtt", load)
    }

    pub fn sending(config: &str, scheme: &str, load: &str) -> Self {
        let daemon = Daemon::start(config);
        let mut command =
            loadgen(&format!("run --quiet {scheme}://{} {load}", daemon.address(scheme)), &[]);
        let log = daemon.folder().join("load");
        let _load = (!load.is_empty()).then(|| Process::spawn(&mut command, &log));
        Self { _load, daemon, started: Instant::now() }
    }

    /// Seconds since the load began.
    pub fn now(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    pub fn report(&self) -> Report {
        serde_json::from_value(self.daemon.status()["tuning"].take()).unwrap()
    }

    pub fn wait(&self, until: f64) {
        thread::sleep(Duration::from_secs_f64((until - self.now()).max(0.0)));
    }

    /// The pools' sizes five times a second, each with its time.
    pub fn watch(&self, until: f64) -> Vec<(f64, Vec<usize>)> {
        let mut seen = Vec::new();
        while self.now() < until {
            seen.push((self.now(), sizes(&self.report())));
            self.wait(until.min(self.now() + 0.2));
        }
        seen
    }

    /// Those acknowledged so far, and those delivered.
    pub fn readings(&self) -> [f64; 2] {
        let status = self.daemon.status();
        ["acknowledged", "delivered"].map(|key| status["types"][0][key].as_f64().unwrap())
    }

    /// Waits out `seconds`, and returns the readings delivered a second in them.
    pub fn delivery_rate(&self, seconds: Range<f64>) -> f64 {
        let [before, after] = [seconds.start, seconds.end].map(|at| {
            self.wait(at);
            self.readings()[1]
        });
        (after - before) / (seconds.end - seconds.start)
    }

    pub fn resizes(&self) -> f64 {
        self.daemon.metric("pool_resizes_total", &[])
    }

    pub fn show(&self) {
        if std::env::args().any(|word| word == "--verbose") {
            let report = self.report();
            eprintln!("{}\n{report}", self.daemon.process.log());
            report
                .pools
                .iter()
                .for_each(|pool| eprintln!("{:.3?} {:.2?}", pool.measured, pool.errors));
        }
    }
}

pub fn sizes(report: &Report) -> Vec<usize> {
    report.pools.iter().map(|pool| pool.threads).collect()
}

pub fn list(sizes: &[usize]) -> String {
    sizes.iter().map(usize::to_string).collect::<Vec<_>>().join(", ")
}

/// A daemon that sends `receiver` each message as a request.
pub fn feeding(receiver: &Receiver) -> String {
    batching(receiver, "batch.max_readings = 1")
}

/// A daemon that sends `receiver` batches, with these further `keys` of its type.
pub fn batching(receiver: &Receiver, keys: &str) -> String {
    format!("[types.default]\n{keys}\nsink = {{ kind = 'http', url = '{}/write' }}\n", receiver.url)
}

pub fn requests(receiver: &Receiver) -> f64 {
    let stats = request("GET", &format!("{}/stats", receiver.url), &[], b"").unwrap();
    stats.json()["requests"].as_f64().unwrap()
}

/// Runs `work` beside one spinning thread for each core.
pub fn beside_a_hog<T>(work: impl FnOnce() -> T) -> T {
    let (done, started) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            // The deadline ends the threads even if `work` panics.
            scope.spawn(|| {
                while !done.load(Relaxed) && started.elapsed().as_secs() < 60 {
                    std::hint::spin_loop()
                }
            });
        }
        let result = work();
        done.store(true, Relaxed);
        result
    })
}
