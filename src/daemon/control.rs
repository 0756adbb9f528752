//! Starts the tuner, reloads, and stops.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use crate::admin::Running;
use crate::config::Config;
use crate::edge::Edge;
use crate::edge::access::Keyring;
use crate::metrics::Metrics;
use crate::metrics::tuning::TuningCollector;
use crate::pipeline::Pipeline;
use crate::pool::Agent;

pub(super) fn start_agent(
    config: &Config,
    pipeline: &Pipeline,
    edge: &Edge,
    metrics: &Metrics,
) -> anyhow::Result<Agent> {
    let agent = pipeline.enrol(Agent::builder(config.tuning.settings()), config.pool_specs(config));
    let agent = edge.enrol(agent).spawn()?;
    metrics.registry.register(Box::new(TuningCollector::new(&agent)))?;
    Ok(agent)
}

pub(super) fn reload(running: &Running, path: Option<&Path>) {
    let outcome = try_reload(running, path);
    running.metrics.reloaded.set(outcome.is_ok().into());
    match outcome {
        Err(error) => tracing::error!(
            cause = format!("{error:#}"),
            "the reload failed, and the old settings stand"
        ),
        Ok(keys) if keys.is_empty() => {
            tracing::info!("reloaded tuning limits, credentials and certificates")
        }
        Ok(keys) => {
            tracing::warn!(keys = keys.join(", "), "reloaded, but these changes need a restart")
        }
    }
}

/// Everything that can fail comes first, so a reload applies whole or not at all.
fn try_reload(running: &Running, path: Option<&Path>) -> anyhow::Result<Vec<String>> {
    let Running { config, keys, listeners, agent, .. } = running;
    let newer = Config::load(path)?;
    let keyring = Keyring::load(&newer)?;
    let certificates =
        listeners.iter().map(|listener| listener.load_tls()).collect::<anyhow::Result<Vec<_>>>()?;
    keys.replace(keyring);
    listeners.iter().zip(certificates).for_each(|(listener, tls)| listener.set_tls(tls));
    agent.reconfigure(newer.tuning.settings(), config.pool_specs(&newer));
    Ok(config.needs_restart(&newer))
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
