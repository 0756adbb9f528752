//! Opens every secret and certificate that a configuration names.

use crate::config::Config;
use crate::config::file::ConfigError;
use crate::edge::access::Keyring;
use crate::edge::{Bridge, NatsSource};
use crate::net::tls;
use crate::sink;

pub fn check_files(config: &Config) -> Result<(), ConfigError> {
    Keyring::load(config)?;
    for (protocol, listener) in config.listen.all() {
        let server = listener.tls.as_ref().map(tls::server).transpose();
        server.map_err(|cause| config.error(&["listen", protocol.name(), "tls"], cause))?;
    }
    for (name, bridge) in &config.bridges {
        Bridge::new(name, bridge).map_err(|cause| config.error(&["bridges", name], cause))?;
    }
    for of in config.types.iter() {
        sink::configure(config, of)?;
        NatsSource::new(of).map_err(|cause| config.error(&["types", &of.name, "source"], cause))?;
    }
    Ok(())
}
