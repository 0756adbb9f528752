//! Starts the tuner, reloads, and stops.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use crate::admin::Running;
use crate::config::Config;
use crate::edge::Edge;
use crate::edge::access::Keyring;
use crate::metrics::tuning::TuningCollector;
use crate::pipeline::{Changes, Pipeline};
use crate::pool::Agent;

pub(super) fn start_agent(
    config: &Config,
    pipeline: &Pipeline,
    edge: &Edge,
) -> std::io::Result<Agent> {
    edge.enrol(pipeline.enrol(Agent::builder(config.tuning.settings()), config.pool_specs()))
        .spawn()
}

/// `first` is the configuration that the daemon started with.
pub(super) fn reload(
    running: &Running,
    first: &Config,
    collector: &TuningCollector,
    path: Option<&Path>,
) {
    let outcome = try_reload(running, first, collector, path);
    running
        .metrics
        .reloaded
        .set(outcome.as_ref().is_ok_and(|changes| changes.failures.is_empty()).into());
    let Changes { types, failures } = match outcome {
        Ok(changes) => changes,
        Err(error) => {
            return tracing::error!(
                cause = format!("{error:#}"),
                "the reload failed, and the old settings stand"
            );
        }
    };
    for error in failures {
        tracing::error!(
            cause = format!("{error:#}"),
            "a type could not start; mend that, and send SIGHUP again"
        );
    }
    let (types, keys) = (
        Some(types.join(", ")).filter(|list| !list.is_empty()),
        running.in_force.lock().needs_restart.join(", "),
    );
    if keys.is_empty() {
        tracing::info!(types, "reloaded");
    } else {
        tracing::warn!(keys, types, "reloaded, but these changes need a restart");
    }
}

/// All that a wrong file can make fail comes first, so that such a file changes nothing.
fn try_reload(
    running: &Running,
    first: &Config,
    collector: &TuningCollector,
    path: Option<&Path>,
) -> anyhow::Result<Changes> {
    let Running { listeners, pipeline, edge, in_force, .. } = running;
    let newer = Config::load(path)?;
    let keyring = Keyring::load(&newer)?;
    let certificates =
        listeners.iter().map(|listener| listener.load_tls()).collect::<anyhow::Result<Vec<_>>>()?;
    let (needs_restart, old) = (first.needs_restart(&newer), running.config());
    let config = Arc::new(first.reloaded(newer));
    let changes = pipeline.reload(&old, &config, || edge.reroute(Arc::clone(&config)))?;
    edge.authorize(keyring);
    listeners.iter().zip(certificates).for_each(|(listener, tls)| listener.set_tls(tls));
    let orphans = super::data_dir::orphans(&config).unwrap_or_default();
    let in_force = &mut *in_force.lock();
    (in_force.config, in_force.orphans, in_force.needs_restart) =
        (Arc::clone(&config), orphans, needs_restart);
    if changes.types.is_empty() {
        in_force.agent.reconfigure(config.tuning.settings(), config.pool_specs());
    } else {
        // The pools are others now. The old agent goes first, since it takes its alarms with it.
        in_force.agent = Agent::builder(config.tuning.settings()).spawn()?;
        in_force.agent = start_agent(&config, pipeline, edge)?;
        collector.follow(&in_force.agent);
    }
    Ok(changes)
}

pub(super) fn shutdown(running: &Running, deadline: Instant) {
    tracing::info!("draining");
    running.stopping.store(true, SeqCst);
    // Senders that wait for a full journal must leave time to deliver.
    running.edge.quiesce(deadline - deadline.saturating_duration_since(Instant::now()) / 2);
    match running.pipeline.shutdown(deadline) {
        0 => tracing::info!("stopped, with every reading delivered"),
        readings => tracing::warn!(
            readings,
            "stopped; the next start delivers what is still in the journal"
        ),
    }
}
