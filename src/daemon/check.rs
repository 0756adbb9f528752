//! Opens every secret and certificate that a configuration names, and tries its servers.

use crate::config::Config;
use crate::config::file::ConfigError;
use crate::edge::access::Keyring;
use crate::edge::{Bridge, NatsSource};
use crate::net::tls;
use crate::pipeline::Decoding;
use crate::sink;

pub fn check_files(config: &Config) -> Result<(), ConfigError> {
    Keyring::load(config)?;
    for (protocol, listener) in config.listen.all() {
        let server = listener.tls.as_ref().map(|own| tls::server(own, protocol)).transpose();
        server.map_err(|cause| config.error(&["listen", protocol.name(), "tls"], cause))?;
    }
    for (name, bridge) in &config.bridges {
        Bridge::new(name, bridge).map_err(|cause| config.error(&["bridges", name], cause))?;
    }
    for of in config.types.iter() {
        Decoding::options(config, of)?;
        of.branches().iter().try_for_each(|branch| sink::configure(config, branch).map(drop))?;
        NatsSource::new(of).map_err(|cause| config.error(&["types", &of.name, "source"], cause))?;
    }
    Ok(())
}

/// Tries every sink, source and bridge at once. Returns what was found of each, by its name.
pub fn try_peers(config: &Config) -> Vec<(String, anyhow::Result<String>)> {
    type Trial<'a> = Box<dyn FnOnce() -> anyhow::Result<String> + Send + 'a>;
    fn run(check: impl Future<Output = anyhow::Result<String>>) -> anyhow::Result<String> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(check)
    }
    let mut trials: Vec<(String, Trial<'_>)> = Vec::new();
    for of in config.types.iter() {
        for branch in of.branches() {
            let name = format!("sink   {}", branch.label());
            trials.push((name, Box::new(move || Ok(sink::configure(config, &branch)?.check()?))));
        }
        if let Ok(Some(source)) = NatsSource::new(of) {
            trials.push((format!("source {}", of.name), Box::new(move || run(source.check()))));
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
