//! Where load goes: the URL, the credentials and TLS.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use base64::Engine;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Mqtt,
    Http,
    Tcp,
    Udp,
}

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Credentials and TLS")]
pub struct Access {
    /// The user name, for MQTT or HTTP
    #[arg(long, value_name = "NAME")]
    pub username: Option<String>,
    /// The user's password
    #[arg(long, env = "TANDEMD_LOADGEN_PASSWORD", hide_env_values = true)]
    pub password: Option<String>,
    /// A token: HTTP's `Authorization: Token`, or MQTT's password
    #[arg(long, env = "TANDEMD_LOADGEN_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// The authority that signed the server's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "key")]
    pub cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
}

impl Access {
    /// The value of HTTP's `Authorization` header.
    pub fn authorization(&self) -> Option<String> {
        let basic = |name| {
            let login = format!("{name}:{}", self.password.as_deref().unwrap_or_default());
            format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(login))
        };
        let token = self.token.as_ref().map(|token| format!("Token {token}"));
        token.or_else(|| self.username.as_ref().map(basic))
    }

    fn check(&self) -> anyhow::Result<()> {
        let given = [("username", &self.username), ("password", &self.password)];
        for (option, text) in given.into_iter().chain([("token", &self.token)]) {
            let plain = |text: &String| text.len() <= 8192 && !text.contains(char::is_control);
            ensure!(
                text.as_ref().is_none_or(plain),
                "--{option} has a control character or is over 8,192 bytes"
            );
        }
        ensure!(self.password.is_none() || self.username.is_some(), "a password needs --username");
        Ok(())
    }

    fn tls(&self) -> anyhow::Result<rustls::ClientConfig> {
        let mut config =
            tandemd::net::tls::client(self.ca_file.as_deref()).map_err(anyhow::Error::msg)?;
        if let (Some(cert), Some(key)) = (&self.cert, &self.key) {
            let chain = CertificateDer::pem_file_iter(cert)
                .and_then(Iterator::collect)
                .with_context(|| format!("cannot read certificates from {}", cert.display()))?;
            // The parser's own error may quote the key.
            let secret = PrivateKeyDer::from_pem_file(key)
                .map_err(|_| anyhow!("cannot read a private key in PEM from {}", key.display()))?;
            let identity = CertifiedKey::from_der(chain, secret, config.crypto_provider())
                .context("--cert and --key do not work together")?;
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        }
        Ok(config)
    }
}

/// A server. It prints without its path, which may hold a password.
#[derive(Clone)]
pub struct Target {
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// The host and port as given.
    pub authority: String,
    pub tls: Option<(Arc<rustls::ClientConfig>, ServerName<'static>)>,
    pub access: Access,
    scheme: String,
    /// MQTT's topic or HTTP's path and query, in which `{type}` stands for a type's name.
    route: String,
}

impl Target {
    pub fn new(url: &str, access: Access) -> anyhow::Result<Self> {
        const USAGE: &str = "write the URL like mqtt://127.0.0.1:1883; \
                             the schemes are mqtt, mqtts, http, https, tcp, tls and udp";
        access.check()?;
        let (scheme, rest) = url.trim().split_once("://").context(USAGE)?;
        let scheme = scheme.to_ascii_lowercase();
        let (protocol, secure, usual_port) = match scheme.as_str() {
            "mqtt" => (Protocol::Mqtt, false, Some(1883)),
            "mqtts" => (Protocol::Mqtt, true, Some(8883)),
            "http" => (Protocol::Http, false, Some(80)),
            "https" => (Protocol::Http, true, Some(443)),
            "tcp" => (Protocol::Tcp, false, None),
            "tls" => (Protocol::Tcp, true, None),
            "udp" => (Protocol::Udp, false, None),
            _ => bail!(USAGE),
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        ensure!(!authority.contains('@'), "give the login as --username and --password");
        let parsed: ureq::http::uri::Authority = authority.parse().ok().context(USAGE)?;
        let host = parsed.host().trim_matches(['[', ']']);
        let port = parsed.port_u16().or(usual_port.filter(|_| parsed.host() == authority));
        let port = port.context("the URL needs a port from 1 to 65535")?;
        let address = ((host, port).to_socket_addrs().ok())
            .and_then(|found| found.min_by_key(SocketAddr::is_ipv6))
            .with_context(|| format!("cannot find the host {host:?}"))?;

        ensure!(
            secure || (access.ca_file.is_none() && access.cert.is_none()),
            "--ca-file and --cert need a URL with TLS: mqtts, https or tls"
        );
        ensure!(
            matches!(protocol, Protocol::Mqtt | Protocol::Http) || access.authorization().is_none(),
            "{scheme} has no login; use tls:// with --cert and --key"
        );
        let tls = || anyhow::Ok((Arc::new(access.tls()?), host.to_owned().try_into()?));
        let tls = secure.then(tls).transpose()?;
        let route = route(protocol, path.strip_prefix('/').unwrap_or(path))?;
        Ok(Self { protocol, address, authority: authority.into(), tls, access, scheme, route })
    }

    pub fn route(&self, type_name: &str) -> String {
        self.route.replace("{type}", type_name)
    }

    pub fn tells_types_apart(&self) -> bool {
        self.route.contains("{type}")
    }

    /// The URL of `path` on the same server.
    pub fn sibling(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.authority)
    }

    /// A server's words, fit to print.
    pub fn redact(&self, text: &str) -> String {
        let query = self.route.split_once('?').map_or("", |(_, query)| query);
        let in_query = query.split('&').filter_map(|pair| pair.split_once('='));
        let in_query = in_query.filter(|(key, _)| !matches!(*key, "db" | "rp" | "bucket" | "org"));
        let header = self.access.authorization();
        let secrets = [&self.access.password, &self.access.token, &header];
        let secrets = secrets.into_iter().flatten().filter_map(|text| text.rsplit(' ').next());
        (secrets.chain(in_query.map(|(_, value)| value)).filter(|secret| secret.len() >= 4))
            .fold(text.to_owned(), |text, secret| text.replace(secret, "<secret>"))
            .chars()
            .filter(|c| !c.is_control())
            .take(200)
            .collect()
    }
}

fn route(protocol: Protocol, path: &str) -> anyhow::Result<String> {
    ensure!(path.len() <= 4096, "the URL's path is over 4,096 bytes");
    Ok(match (protocol, path) {
        (Protocol::Mqtt, "") => "{type}/load".into(),
        (Protocol::Mqtt, topic) => {
            ensure!(!topic.contains(['#', '+']), "a topic to publish to has no `#` or `+`");
            topic.into()
        }
        (Protocol::Http, "") => "/write?db={type}".into(),
        (Protocol::Http, path) => {
            let plain = path.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(plain, "percent-encode the spaces and other such characters in the URL");
            format!("/{path}")
        }
        (Protocol::Tcp | Protocol::Udp, path) => {
            ensure!(path.is_empty(), "a tcp, tls or udp URL has no path");
            String::new()
        }
    })
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sibling(""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(url: &str) -> anyhow::Result<Target> {
        Target::new(url, Access::default())
    }

    #[test]
    fn routes_and_ports() {
        for (url, port, route) in [
            ("mqtt://127.0.0.1", 1883, "a/load"),
            ("MQTT://[::1]:5/s/{type}/1", 5, "s/a/1"),
            ("http://127.0.0.1:8086/", 8086, "/write?db=a"),
            ("http://127.0.0.1/ingest/{type}", 80, "/ingest/a"),
        ] {
            let target = target(url).unwrap();
            assert_eq!((target.address.port(), target.route("a").as_str()), (port, route));
        }
        for bad in ["127.0.0.1:1", "tcp://127.0.0.1", "mqtt://127.0.0.1:99999", "mqtt://[::1]/#"] {
            assert!(target(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn secrets_are_never_printed() {
        let error = target("http://me:hunter2@127.0.0.1").err().unwrap();
        assert!(!format!("{error:#}").contains("hunter2"));
        let target = target("http://127.0.0.1:1/write?db=plant&p=hunter2").unwrap();
        assert_eq!(target.to_string(), "http://127.0.0.1:1");
        assert_eq!(target.redact("plant: hunter2\n"), "plant: <secret>");
    }
}
