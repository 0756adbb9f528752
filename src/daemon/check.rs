//! Opens every secret and certificate that a configuration names, and tries its servers.

use crate::config::file::ConfigError;
use crate::edge::access::Keyring;
use crate::edge::{Bridge, NatsSource};
use crate::net::tls;
use crate::pipeline::{Parts, Setup};
use crate::sink::{self, Obstacle};

pub fn check_files(setup: &Setup) -> Result<(), ConfigError> {
    let config = &*setup.config;
    Keyring::load(config)?;
    for (protocol, listener) in config.listen.all() {
        let server = listener.tls.as_ref().map(|own| tls::server(own, protocol)).transpose();
        server.map_err(|cause| config.error(&["listen", protocol.name(), "tls"], cause))?;
    }
    for (name, bridge) in &config.bridges {
        Bridge::new(name, bridge).map_err(|cause| config.error(&["bridges", name], cause))?;
    }
    for sensor_type in &setup.types {
        let sinks = Parts::build(config, sensor_type)?.sinks;
        let fault = |cause| config.error(&["types", &sensor_type.config.name, "source"], cause);
        if let Some(source) = NatsSource::new(&sensor_type.config).map_err(fault)?
            && sinks.iter().any(|sink| sink.feeds(source.stream()))
        {
            let remedy = "the sink publishes to the same subject; give one another `subject`";
            return Err(fault(remedy.into()));
        }
    }
    Ok(())
}

/// Looks for what would keep the daemon from using its sinks' files on this host, and changes
/// nothing. Returns the warnings.
pub fn check_local_files(setup: &Setup) -> Result<Vec<String>, ConfigError> {
    let config = &*setup.config;
    // Someone who cannot write to the data folder is not the user that the daemon runs as.
    let is_daemons_user = sink::probe_folder(&config.data_dir).is_ok();
    let mut warnings = Vec::new();
    for description in setup.sinks() {
        let table = description.config();
        match description.build(config)?.probe() {
            Ok(()) => {}
            Err(Obstacle::Damaged(cause)) => warnings.push(cause),
            Err(Obstacle::Forbidden(cause)) if !is_daemons_user => {
                warnings.push(format!("{cause}; to check that, run this as the daemon's user"));
            }
            Err(obstacle) => return Err(config.sink_error(table, "path", obstacle.to_string())),
        }
    }
    Ok(warnings)
}

/// Tries every sink, source and bridge at once. Returns what was found of each, by its name.
pub fn try_peers(setup: &Setup) -> Vec<(String, anyhow::Result<String>)> {
    type Trial<'a> = Box<dyn FnOnce() -> anyhow::Result<String> + Send + 'a>;
    fn run(check: impl Future<Output = anyhow::Result<String>>) -> anyhow::Result<String> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(check)
    }
    let mut trials: Vec<(String, Trial<'_>)> = Vec::new();
    let config = &*setup.config;
    for sensor_type in &setup.types {
        for sink in &sensor_type.sinks {
            let name = format!("sink   {}", sink.config().label());
            trials.push((name, Box::new(move || Ok(sink.build(config)?.check()?))));
        }
        if let Ok(Some(source)) = NatsSource::new(&sensor_type.config) {
            let name = format!("source {}", sensor_type.config.name);
            trials.push((name, Box::new(move || run(source.check()))));
        }
    }
    for (name, bridge) in &config.bridges {
        let bridge = move || run(Bridge::new(name, bridge).map_err(anyhow::Error::msg)?.check());
        trials.push((format!("bridge {name}"), Box::new(bridge)));
    }
    std::thread::scope(|scope| {
        let running: Vec<_> =
            trials.into_iter().map(|(what, trial)| (what, scope.spawn(trial))).collect();
        let panicked = |_| Err(anyhow::anyhow!("the check panicked; this is a bug in tandemd"));
        running
            .into_iter()
            .map(|(what, trial)| (what, trial.join().unwrap_or_else(panicked)))
            .collect()
    })
}
