//! How to reach a server: a connection string, with libpq's meanings for TLS.

use std::path::{Path, PathBuf};

use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::net::http::unescape;
use crate::net::tls::{self, Check};

#[derive(Clone)]
pub(super) struct Address {
    config: Config,
    tls: MakeRustlsConnect,
    /// What to try when a server that answers will not have the first way.
    otherwise: Option<SslMode>,
}

impl Address {
    pub fn new(url: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        let (url, mode) = take_option(url, "sslmode");
        let (url, root) = take_option(&url, "sslrootcert");
        let mut config: Config =
            (url.parse().ok()).filter(|config: &Config| !config.get_hosts().is_empty()).ok_or(
                "the `url` must be like \"postgres://user:password@host/database?sslmode=require\"",
            )?;
        if config.get_application_name().is_none() {
            config.application_name("tandemd");
        }
        let is_system = root.as_deref() == Some("system");
        let usual = std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
        let roots = (ca_file.map(PathBuf::from))
            .or_else(|| root.map(PathBuf::from).or(usual.filter(|file| file.is_file())))
            .filter(|_| ca_file.is_some() || !is_system);
        let (first, otherwise, check) = match mode.as_deref() {
            Some("verify-ca") if roots.is_some() => (SslMode::Require, None, Check::Authority),
            // Anyone can have a certificate from a public authority, so there the name counts too.
            Some("verify-ca" | "verify-full") => (SslMode::Require, None, Check::Name),
            None | Some("disable" | "allow" | "prefer" | "require") if ca_file.is_some() => {
                (SslMode::Require, None, Check::Name)
            }
            None if is_system => (SslMode::Require, None, Check::Name),
            Some(_) if is_system => {
                return Err("sslrootcert=system needs sslmode=verify-full".into());
            }
            Some("require") if roots.is_some() => (SslMode::Require, None, Check::Authority),
            Some("require") => (SslMode::Require, None, Check::Nothing),
            None | Some("prefer") => (SslMode::Prefer, Some(SslMode::Disable), Check::Nothing),
            Some("allow") => (SslMode::Disable, Some(SslMode::Require), Check::Nothing),
            Some("disable") => (SslMode::Disable, None, Check::Nothing),
            Some(_) => {
                return Err(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full"
                        .into(),
                );
            }
        };
        config.ssl_mode(first);
        let tls = MakeRustlsConnect::new(tls::client_that_checks(check, roots.as_deref())?);
        Ok(Self { config, tls, otherwise })
    }

    pub async fn connect(&self) -> Result<Client, tokio_postgres::Error> {
        let connected = match (self.config.connect(self.tls.clone()).await, self.otherwise) {
            (Err(error), Some(mode)) if is_about_tls(&error) => self
                .config
                .clone()
                .ssl_mode(mode)
                .connect(self.tls.clone())
                .await
                .map_err(|_| error),
            (connected, _) => connected,
        };
        let (client, connection) = connected?;
        tokio::spawn(connection);
        Ok(client)
    }
}

/// A failed handshake, or `pg_hba.conf` having no line for this way of connecting.
fn is_about_tls(error: &tokio_postgres::Error) -> bool {
    error.code().map_or_else(|| error.to_string().contains("TLS"), |code| code.code() == "28000")
}

/// Takes an option that the driver does not know out of a URL, or out of `key=value` words.
fn take_option(url: &str, key: &str) -> (String, Option<String>) {
    if let Some((address, query)) = url.split_once('?').filter(|_| url.contains("://")) {
        let (ours, others): (Vec<_>, Vec<_>) =
            query.split('&').partition(|pair| pair.split('=').next() == Some(key));
        let value =
            ours.last().and_then(|pair| pair.split_once('=')).map(|(_, value)| unescape(value));
        let rest =
            if others.is_empty() { address.into() } else { [address, &others.join("&")].join("?") };
        return (rest, value);
    }
    let starts_word = |at: &usize| url[..*at].chars().next_back().is_none_or(char::is_whitespace);
    let found = url.match_indices(key).map(|(at, _)| at).filter(starts_word).find_map(|at| {
        let value = url[at + key.len()..].trim_start().strip_prefix('=')?.trim_start();
        let (value, after) = match value.strip_prefix('\'') {
            Some(quoted) => quoted.split_once('\'')?,
            None => value.split_once(char::is_whitespace).unwrap_or((value, "")),
        };
        Some((format!("{}{after}", &url[..at]), Some(value.into())))
    });
    found.unwrap_or_else(|| (url.into(), None))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_is_taken_from_either_form() {
        for (url, rest, value) in [
            ("postgres://h/d?sslrootcert=%2Fa%20b&x=1", "postgres://h/d?x=1", Some("/a b")),
            ("postgres://h/d?sslrootcert=a", "postgres://h/d", Some("a")),
            ("postgres://u:sslrootcert=a@h/d", "postgres://u:sslrootcert=a@h/d", None),
            ("host=h sslrootcert = '/a b' user=u", "host=h  user=u", Some("/a b")),
            ("sslrootcert=a host=h", "host=h", Some("a")),
        ] {
            assert_eq!(take_option(url, "sslrootcert"), (rest.into(), value.map(String::from)));
        }
    }
}
