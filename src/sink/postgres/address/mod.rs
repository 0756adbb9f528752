//! How to reach a server: a connection string, with libpq's meanings for TLS.

mod connector;
mod files;
mod options;

use std::error::Error as _;
use std::path::Path;
use std::sync::Arc;

use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, Error};

use crate::net::tls::{self, Check};
use connector::Connector;
use files::{Files, Roots};
use options::TlsOptions;

const MODES: [&str; 6] = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];

#[derive(Clone)]
pub(super) struct Address {
    config: Config,
    connector: Connector,
    /// What to try when a server that answers will not have the first way.
    otherwise: Option<SslMode>,
}

/// What an `sslmode` asks for.
struct Mode {
    first: SslMode,
    otherwise: Option<SslMode>,
    /// What is checked of the server if there are roots to check it against.
    check: Check,
    roots: Roots,
}

impl Address {
    pub fn new(url: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        let (url, options) = TlsOptions::take_from(url)?;
        let mut config: Config =
            (url.parse().ok()).filter(|config: &Config| !config.get_hosts().is_empty()).ok_or(
                "the `url` must be like \"postgres://user:password@host/database?sslmode=require\"",
            )?;
        if config.get_application_name().is_none() {
            config.application_name("tandemd");
        }
        let mode = Mode::choose(&options, ca_file)?;
        config.ssl_mode(mode.first);
        let files = Files { check: mode.check, roots: mode.roots, options };
        if mode.first == SslMode::Require {
            files.try_named()?;
        }
        Ok(Self { config, connector: Connector(Arc::new(files)), otherwise: mode.otherwise })
    }

    pub async fn connect(&self) -> Result<Client, Error> {
        match (self.connect_with(self.config.get_ssl_mode()).await, self.otherwise) {
            (Err(error), Some(mode)) if is_about_tls(&error) => self.fall_back(mode, error).await,
            (connected, _) => connected,
        }
    }

    /// Tries the second way. If that fails too, the error of the attempt with TLS says the most.
    async fn fall_back(&self, mode: SslMode, first_error: Error) -> Result<Client, Error> {
        let is_encrypted = mode != SslMode::Disable;
        match self.connect_with(mode).await {
            Ok(client) => {
                if !is_encrypted
                    && first_error.code().is_none()
                    && let Some(cause) = first_error.source()
                {
                    let cause = tls::explain(&cause);
                    tracing::warn!(cause, "TLS failed, so sslmode=prefer connected without it");
                }
                Ok(client)
            }
            Err(error) if is_encrypted && !has_no_tls(&error) => Err(error),
            Err(_) => Err(first_error),
        }
    }

    async fn connect_with(&self, mode: SslMode) -> Result<Client, Error> {
        let mut config = self.config.clone();
        let (client, connection) = config.ssl_mode(mode).connect(self.connector.clone()).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

impl Mode {
    fn choose(options: &TlsOptions, ca_file: Option<&Path>) -> Result<Self, String> {
        let required =
            |check, roots| Self { first: SslMode::Require, otherwise: None, check, roots };
        let name = options.mode.as_deref();
        if name.is_some_and(|name| !MODES.contains(&name)) {
            return Err(format!("sslmode must be one of {}", MODES.join(", ")));
        }

        if let Some(ca_file) = ca_file {
            let check = if name == Some("verify-ca") { Check::Authority } else { Check::Name };
            return Ok(required(check, Roots::File(ca_file.into())));
        }
        if options.root_certificate.as_deref() == Some(Path::new("system")) {
            return match name {
                None | Some("verify-ca" | "verify-full") => {
                    Ok(required(Check::Name, Roots::System))
                }
                Some(_) => Err("sslrootcert=system needs sslmode=verify-full".into()),
            };
        }

        let place = options.root_certificate.clone().or_else(|| files::usual("root.crt"));
        let optional = |first, otherwise| Self {
            first,
            otherwise,
            check: Check::Authority,
            roots: Roots::FileIfPresent(place.clone()),
        };
        // Where TLS is required, a named file counts even if it is missing, and so is an error.
        let is_named = options.root_certificate.is_some();
        let root_file = place.clone().filter(|file| is_named || file.is_file());
        Ok(match (name, root_file) {
            (Some("disable"), _) => optional(SslMode::Disable, None),
            (Some("allow"), _) => optional(SslMode::Disable, Some(SslMode::Require)),
            (Some("prefer") | None, _) => optional(SslMode::Prefer, Some(SslMode::Disable)),
            (Some("require"), None) => optional(SslMode::Require, None),
            (Some("require" | "verify-ca"), Some(file)) => {
                required(Check::Authority, Roots::File(file))
            }
            (Some(_), Some(file)) => required(Check::Name, Roots::File(file)),
            // Anyone can have a certificate from a public authority, so there the name counts too.
            (Some(_), None) => required(Check::Name, Roots::System),
        })
    }
}

/// A failed handshake, or `pg_hba.conf` having no line for this way of connecting.
fn is_about_tls(error: &Error) -> bool {
    match error.code() {
        Some(code) => *code == SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
        None => error.to_string().contains("TLS"),
    }
}

/// The driver tells this case apart only in words.
fn has_no_tls(error: &Error) -> bool {
    error.source().is_some_and(|cause| cause.to_string() == "server does not support TLS")
}
