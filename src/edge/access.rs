//! Who may write which types, and who may see the admin port.

use std::sync::Arc;

use base64::Engine;
use subtle::{Choice, ConstantTimeEq};

use crate::config::file::ConfigError;
use crate::config::{Config, ListenerConfig, Secret};

/// What a client showed.
#[derive(Clone, Default)]
pub struct Login {
    pub user: Option<String>,
    pub secret: Option<Vec<u8>>,
}

impl Login {
    /// Reads `Basic`, `Token` or `Bearer`. InfluxDB 1's token is `user:password`.
    pub fn from_header(value: &[u8]) -> Self {
        let at = memchr::memchr(b' ', value).unwrap_or(value.len());
        let (scheme, rest) = (&value[..at], value[at..].trim_ascii());
        if !scheme.eq_ignore_ascii_case(b"basic") {
            return Self { user: None, secret: Some(rest.into()) };
        }
        let pair = base64::engine::general_purpose::STANDARD.decode(rest).unwrap_or_default();
        Self::from_pair(&pair).unwrap_or(Self { user: None, secret: Some(pair) })
    }

    fn from_pair(pair: &[u8]) -> Option<Self> {
        let at = memchr::memchr(b':', pair)?;
        Some(Self {
            user: Some(String::from_utf8_lossy(&pair[..at]).into()),
            secret: Some(pair[at + 1..].into()),
        })
    }

    fn is_empty(&self) -> bool {
        self.user.as_ref().is_none_or(String::is_empty)
            && self.secret.as_ref().is_none_or(Vec::is_empty)
    }
}

/// What a client may do.
#[derive(Debug, Default)]
pub struct Grant {
    /// Empty for an anonymous client.
    pub name: String,
    /// `None` allows every type.
    types: Option<Vec<String>>,
    pub sensors: bool,
}

impl Grant {
    /// Only an unlimited client may send what matches no type.
    pub fn allows(&self, type_name: Option<&str>) -> bool {
        self.types
            .as_ref()
            .is_none_or(|types| types.iter().any(|name| Some(name.as_str()) == type_name))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Write,
    Admin,
}

struct Key {
    password: Option<String>,
    token: Option<String>,
    writes: bool,
    admin: bool,
    grant: Arc<Grant>,
}

pub struct Keyring {
    keys: Vec<Key>,
    anonymous: Arc<Grant>,
}

impl Keyring {
    pub fn load(config: &Config) -> Result<Self, ConfigError> {
        let mut keys = Vec::new();
        for (name, credential) in &config.credentials {
            let read = |key, secret: &Option<Secret>| {
                secret
                    .as_ref()
                    .map(Secret::read)
                    .transpose()
                    .map_err(|cause| config.error(&["credentials", name, key], cause))
            };
            keys.push(Key {
                password: read("password", &credential.password)?,
                token: read("token", &credential.token)?,
                writes: credential.writes(),
                admin: credential.admin,
                grant: Arc::new(Grant {
                    name: name.clone(),
                    types: credential.types.clone(),
                    sensors: credential.sensors,
                }),
            });
        }
        Ok(Self { keys, anonymous: Arc::default() })
    }

    pub fn admit(
        &self,
        login: &Login,
        listener: &ListenerConfig,
        purpose: Purpose,
    ) -> Option<Arc<Grant>> {
        let keys = || {
            self.keys
                .iter()
                .filter(|key| if purpose == Purpose::Admin { key.admin } else { key.writes })
        };
        // With no credentials set, whatever stock firmware sends is let in. But a reload that
        // removes the last one must not open a listener that strangers can reach.
        let unguarded = keys().next().is_none();
        if unguarded || login.is_empty() {
            let open = listener.allows_anonymous() || unguarded && !listener.is_exposed();
            return open.then(|| Arc::clone(&self.anonymous));
        }
        let pair =
            login.secret.as_deref().filter(|_| login.user.is_none()).and_then(Login::from_pair);
        let mut found = None;
        for key in keys() {
            // Devices that have one box for a token put it in either.
            let token = login
                .secret
                .as_deref()
                .filter(|secret| !secret.is_empty())
                .or(login.user.as_deref().map(str::as_bytes));
            let named = pair.as_ref().unwrap_or(login);
            let by_name = same(named.user.as_deref().map(str::as_bytes), Some(&key.grant.name))
                & same(named.secret.as_deref(), key.password.as_deref());
            if (by_name | same(token, key.token.as_deref())).into() {
                found = found.or(Some(&key.grant));
            }
        }
        found.cloned()
    }
}

/// Takes a time that depends only on the length of what was given.
fn same(given: Option<&[u8]>, secret: Option<&str>) -> Choice {
    let (Some(given), Some(secret)) = (given, secret) else { return Choice::from(0) };
    let lengths = given.len().ct_eq(&secret.len());
    given
        .iter()
        .zip(secret.bytes().cycle())
        .fold(lengths, |same, (given, secret)| same & given.ct_eq(&secret))
}
