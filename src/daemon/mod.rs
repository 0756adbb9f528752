//! The daemon's life: start, recovery, reload and shutdown.

mod banner;
mod data_dir;
mod running;

use std::io::Write;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

pub use data_dir::is_in_use;
pub use running::Running;

use crate::config::{Config, Protocol};
use crate::dead_letters::DeadLetters;
use crate::edge::access::Keyring;
use crate::edge::{Door, Edge, Inputs, Keys};
use crate::observe::admin::{self, Admin};
use crate::observe::log::Log;
use crate::observe::metrics::Metrics;
use crate::pipeline::{Parts, Pipeline};

const TICK: Duration = Duration::from_secs(1);

/// Serves until SIGTERM or SIGINT.
pub fn serve(path: Option<&Path>) -> anyhow::Result<()> {
    let config = Arc::new(Config::load(path)?);
    config.check_files()?;
    let signals = signals()?;
    let mut log = Log::start(&config.log)?;
    let _lock = data_dir::lock(&config.data_dir)?;
    let (metrics, keys) = (Arc::new(Metrics::new()?), Keys::new(Keyring::load(&config)?));
    let most_connections = most_connections(&config);

    let bound =
        config.listen.all().map(|(protocol, listener)| Door::bind(protocol, listener, &metrics));
    let bound = bound.collect::<anyhow::Result<Vec<_>>>()?;
    let doors: Vec<_> = bound.iter().map(|(door, _)| Arc::clone(door)).collect();
    let (admin, ingest) = bound.into_iter().partition(|(door, _)| door.protocol == Protocol::Admin);
    let shown = Arc::new(OnceLock::new());
    Admin {
        metrics: Arc::clone(&metrics),
        keys: Arc::clone(&keys),
        limits: config.limits.clone(),
        running: Arc::clone(&shown),
    }
    .start(admin)?;

    let orphans = data_dir::orphans(&config)?;
    let letters = DeadLetters::new(&config);
    // A newer format must stop the start, not the first bad payload.
    letters.totals()?;
    let pipeline = Arc::new(Pipeline::start(&config, &metrics, letters.into(), |of| {
        Parts::open(&config, of)
    })?);
    let inputs = Inputs {
        config: Arc::clone(&config),
        pipeline: Arc::clone(&pipeline),
        keys: Arc::clone(&keys),
        doors: ingest,
        most_connections,
    };
    let agent = running::start_agent(&config, &pipeline, &metrics)?;
    let edge = Edge::start(inputs, &metrics)?;
    let running = shown.get_or_init(|| {
        Running::new(running::Parts {
            config: Arc::clone(&config),
            metrics,
            keys,
            doors,
            pipeline,
            edge,
            agent,
            orphans,
        })
    });

    // Whoever started us may have closed the pipe.
    let _ = std::io::stdout().write_all(banner::text(&config, running.doors()).as_bytes());
    notify(&[NotifyState::Ready]);
    loop {
        running.record_history();
        log.report_suppressed();
        match signals.recv_timeout(TICK) {
            Err(RecvTimeoutError::Timeout) => {}
            Ok(SIGHUP) => {
                notify(
                    &[NotifyState::Reloading]
                        .into_iter()
                        .chain(NotifyState::monotonic_usec_now())
                        .collect::<Vec<_>>(),
                );
                running.reload(path);
                notify(&[NotifyState::Ready]);
            }
            _ => break,
        }
    }
    notify(&[NotifyState::Stopping]);
    running.shutdown(Instant::now() + config.shutdown_timeout);
    Ok(())
}

/// A second request to stop is obeyed at once. Nothing acknowledged is lost by that.
fn signals() -> std::io::Result<Receiver<i32>> {
    // Left alone, SIGXFSZ would kill the process where a write should fail.
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM, SIGXFSZ])?;
    let (sender, receiver) = crossbeam_channel::bounded(16);
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        let mut stopping = false;
        for signal in signals.forever().filter(|signal| *signal != SIGXFSZ) {
            if signal != SIGHUP && std::mem::replace(&mut stopping, true) {
                std::process::exit(128 + signal);
            }
            let _ = sender.send(signal);
        }
    })?;
    Ok(receiver)
}

/// Raises the limit on open files, and keeps some from senders for the journals and the sinks.
fn most_connections(config: &Config) -> usize {
    let hard = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });
    let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
    let kept = (512 + admin::MOST_CONNECTIONS + 8 * config.types.len()).min(files / 4 * 3);
    if files - kept < config.limits.connections {
        tracing::warn!(
            files,
            connections = files - kept,
            "the limit on open files allows fewer than limits.connections"
        );
    }
    config.limits.connections.min(files - kept)
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        tracing::warn!(cause = error.to_string(), "cannot notify systemd");
    }
}
