//! The daemon's life: start, recovery, reload and shutdown.

mod banner;
mod check;
mod control;
mod data_dir;

use std::io::Write;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

pub use check::{check_files, check_local_files, try_peers};
pub use data_dir::is_in_use;

use crate::admin::{self, Admin, InForce, Running};
use crate::config::Protocol;
use crate::edge::access::Keyring;
use crate::edge::{Edge, Inputs, Keys, Listener};
use crate::metrics::Metrics;
use crate::metrics::log::Log;
use crate::metrics::tuning::TuningCollector;
use crate::pipeline::{Parts, Pipeline, Setup};
use crate::store::clock::Clock;
use crate::store::dead_letters::DeadLetters;

const TICK: Duration = Duration::from_secs(1);

/// Serves until SIGTERM or SIGINT.
pub fn serve(path: Option<&Path>) -> anyhow::Result<()> {
    let setup = Setup::load(path)?;
    let config = Arc::clone(&setup.config);
    check_files(&setup)?;
    let signals = signals()?;
    let mut log = Log::start(&config.log)?;
    let _lock = data_dir::lock(&config.data_dir)?;
    let (metrics, keys) = (Arc::new(Metrics::new()?), Keys::new(Keyring::load(&config)?));
    let most_connections = most_connections(&setup);

    let bound = config
        .listen
        .all()
        .map(|(protocol, listener)| Listener::bind(protocol, listener, &metrics));
    let bound = bound.collect::<anyhow::Result<Vec<_>>>()?;
    let listeners: Vec<_> = bound.iter().map(|(listener, _)| Arc::clone(listener)).collect();
    let (admin, ingest) =
        bound.into_iter().partition(|(listener, _)| listener.protocol == Protocol::Admin);
    let shown = Arc::new(OnceLock::new());
    Admin { keys: Arc::clone(&keys), limits: config.limits.clone(), running: Arc::clone(&shown) }
        .start(admin)?;

    let parts = setup.types.iter().map(|sensor_type| Parts::prepare(&config, sensor_type));
    let parts = parts.collect::<anyhow::Result<_>>()?;
    let orphans = data_dir::orphans(&config);
    let letters = DeadLetters::new(&config);
    letters.recover()?;
    let clock = Arc::new(Clock::open(&config.data_dir));
    clock.tend();
    let pipeline =
        Pipeline::start(&setup, parts, Arc::clone(&metrics), letters.into(), Arc::clone(&clock))?;
    let pipeline = Arc::new(pipeline);
    let inputs = Inputs {
        config: Arc::clone(&config),
        pipeline: Arc::clone(&pipeline),
        keys: Arc::clone(&keys),
        listeners: ingest,
        most_connections,
    };
    let edge = Edge::start(inputs, &metrics)?;
    let agent = control::start_agent(&setup, &pipeline, &edge)?;
    let collector = TuningCollector::new(&agent);
    metrics.registry.register(Box::new(collector.clone()))?;
    let running = shown.get_or_init(|| Running {
        in_force: InForce {
            config: Arc::clone(&config),
            agent,
            orphans,
            needs_restart: Vec::new(),
            reload_error: None,
        }
        .into(),
        metrics,
        listeners,
        pipeline,
        edge,
        letters: DeadLetters::new(&config),
        started: Instant::now(),
        stopping: false.into(),
        history: Default::default(),
    });
    // Whoever started us may have closed the pipe.
    let _ = std::io::stdout().write_all(banner::text(&config, &running.listeners).as_bytes());
    notify(&[NotifyState::Ready]);
    loop {
        running.record_history();
        clock.tend();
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
                control::reload(running, &config, &collector, path);
                notify(&[NotifyState::Ready]);
            }
            _ => break,
        }
    }
    notify(&[NotifyState::Stopping]);
    control::shutdown(running, Instant::now() + config.shutdown_timeout);
    Ok(())
}

/// A second request to stop is obeyed at once. Nothing acknowledged is lost by that.
fn signals() -> std::io::Result<Receiver<i32>> {
    // Left alone, SIGXFSZ would kill the process where a write should fail.
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM, SIGXFSZ])?;
    let (sender, receiver) = crossbeam_channel::bounded(16);
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        let mut stopping = None::<Instant>;
        for signal in signals.forever().filter(|signal| *signal != SIGXFSZ) {
            // `timeout` and some shells send one request twice: to the process and to its group.
            if signal != SIGHUP
                && stopping.get_or_insert_with(Instant::now).elapsed() > Duration::from_millis(100)
            {
                std::process::exit(128 + signal);
            }
            let _ = sender.send(signal);
        }
    })?;
    Ok(receiver)
}

/// Raises the limit on open files, and keeps some from senders for the journals and the sinks.
fn most_connections(setup: &Setup) -> usize {
    let config = &setup.config;
    let files = crate::net::raise_file_limit() as usize;
    let kept = (512 + admin::MOST_CONNECTIONS + 8 * setup.sinks().count()).min(files / 4 * 3);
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
