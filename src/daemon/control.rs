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
use crate::pipeline::{Changes, Pipeline, Setup};
use crate::pool::Agent;

pub(super) fn start_agent(
    setup: &Setup,
    pipeline: &Pipeline,
    edge: &Edge,
) -> std::io::Result<Agent> {
    let agent = Agent::builder(setup.config.tuning.settings());
    edge.enrol(pipeline.enrol(agent, setup.pool_specs())).spawn()
}

/// `first` is the configuration that the daemon started with.
pub(super) fn reload(
    running: &Running,
    first: &Config,
    collector: &TuningCollector,
    path: Option<&Path>,
) {
    let outcome = try_reload(running, first, collector, path);
    let error = outcome.as_ref().map_or_else(Some, |changes| changes.failures.first());
    running.metrics.reloaded.set(error.is_none().into());
    running.in_force.lock().reload_error = error.map(|error| format!("{error:#}"));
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
    let needs_restart = first.needs_restart(&newer);
    let keyring = Keyring::load(&newer)?;
    let old = running.config();
    let interim_keyring = old.during_change_to(&newer).as_ref().map(Keyring::load).transpose()?;
    let certificates =
        listeners.iter().map(|listener| listener.load_tls()).collect::<anyhow::Result<Vec<_>>>()?;
    let setup = Setup::resolve(first.reloaded(newer))?;
    let prepared = pipeline.prepare(&old, &setup)?;

    // Access comes first, since a type may take seconds to stop and a revocation must not wait.
    let mut last_keyring = None;
    match interim_keyring {
        Some(interim) => {
            edge.authorize(interim);
            last_keyring = Some(keyring);
        }
        None => edge.authorize(keyring),
    }
    listeners.iter().zip(certificates).for_each(|(listener, tls)| listener.set_tls(tls));
    let config = &setup.config;
    let mut changes = pipeline.commit(prepared, || edge.reroute(Arc::clone(config)));
    if let Some(keyring) = last_keyring {
        edge.authorize(keyring);
    }

    let orphans = super::data_dir::orphans(config);
    let in_force = &mut *in_force.lock();
    in_force.config = Arc::clone(config);
    in_force.orphans = orphans;
    in_force.needs_restart = needs_restart;
    if changes.types.is_empty() {
        in_force.agent.reconfigure(config.tuning.settings(), setup.pool_specs());
    } else if let Err(error) = replace_agent(&mut in_force.agent, &setup, running) {
        changes.failures.push(anyhow::Error::new(error).context("cannot start the tuner"));
    } else {
        collector.follow(&in_force.agent);
    }
    Ok(changes)
}

/// The old agent goes before the new one starts, since it takes the pools' alarms with it.
fn replace_agent(agent: &mut Agent, setup: &Setup, running: &Running) -> std::io::Result<()> {
    *agent = Agent::builder(setup.config.tuning.settings()).spawn()?;
    *agent = start_agent(setup, &running.pipeline, &running.edge)?;
    Ok(())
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
