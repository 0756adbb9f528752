//! Who may write which types, use which topics, and see the admin port.

mod grant;
mod login;
mod passwords;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use subtle::ConstantTimeEq;

pub use grant::{Grant, Pass};
pub use login::Login;

use crate::broker::Principal;
use crate::config::file::ConfigError;
use crate::config::{Config, Credential, ListenerConfig, Secret};
use crate::net::tls;
use passwords::{Hashed, fingerprint};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Write,
    Admin,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Denial {
    Wrong,
    /// Too many passwords were waiting to be hashed.
    Busy,
}

/// Secrets are kept and compared as digests, so the time taken says nothing of them.
#[derive(Clone)]
enum Password {
    Plain([u8; 32]),
    Hashed(Arc<Hashed>),
}

/// The credentials for one purpose.
#[derive(Default)]
struct Directory {
    grants: HashMap<String, Arc<Grant>>,
    users: HashMap<String, (Password, Arc<Grant>)>,
    tokens: HashMap<[u8; 32], Arc<Grant>>,
    certificates: HashMap<String, Arc<Grant>>,
}

pub struct Keyring {
    directories: [Directory; 2],
    /// For a client that is not local, and for one that is.
    anonymous: [Arc<Grant>; 2],
    revoked: HashSet<u64>,
}

/// A password that must be hashed before its client can be judged.
type Unverified = (Arc<Hashed>, Vec<u8>);

impl Keyring {
    pub fn load(config: &Config) -> Result<Self, ConfigError> {
        let rules = config.broker.clone().unwrap_or_default().anonymous;
        let anonymous = [false, true].map(|is_local| {
            let is_open = is_local && !config.credentials.values().any(Credential::connects);
            let subscribe = rules.subscribe.clone().or((!is_open).then(Vec::new));
            Arc::new(Grant { publish: rules.publish.clone(), subscribe, ..Grant::default() })
        });
        let mut keyring =
            Self { directories: Default::default(), anonymous, revoked: HashSet::new() };
        for (name, credential) in &config.credentials {
            keyring
                .add(name, credential)
                .map_err(|(key, cause)| config.error(&["credentials", name, key], cause))?;
        }
        for (protocol, listener) in config.listen.all() {
            let listed =
                listener.tls.and_then(|tls| tls.crl).as_deref().map(tls::revoked).transpose();
            keyring.revoked.extend(
                listed
                    .map_err(|cause| config.error(&["listen", protocol.name(), "tls"], cause))?
                    .into_iter()
                    .flatten(),
            );
        }
        Ok(keyring)
    }

    /// An error names the key at fault.
    fn add(&mut self, name: &str, credential: &Credential) -> Result<(), (&'static str, String)> {
        let read = |key, secret: &Option<Secret>| {
            secret
                .as_ref()
                .map(|secret| {
                    Ok(fingerprint(secret.read().map_err(|cause| (key, cause))?.as_bytes()))
                })
                .transpose()
        };
        let (password, token) =
            (read("password", &credential.password)?, read("token", &credential.token)?);
        let listed = credential
            .password_file
            .as_deref()
            .map(passwords::read)
            .transpose()
            .map_err(|cause| ("password_file", cause))?;
        let listed = listed
            .into_iter()
            .flatten()
            .map(|(user, hashed)| (user, Password::Hashed(hashed.into())));
        let users: Vec<_> = password
            .map(|own| (name.into(), Password::Plain(own)))
            .into_iter()
            .chain(listed)
            .collect();
        let grant = Arc::new(Grant {
            name: name.into(),
            types: credential.types.clone().or(credential.admin.then(Vec::new)),
            publish: credential.publish.clone(),
            subscribe: Some(credential.subscribe.clone().unwrap_or_default()),
            sensors: credential.sensors,
        });
        for (directory, _) in self
            .directories
            .iter_mut()
            .zip([credential.connects(), credential.admin])
            .filter(|(_, is_in)| *is_in)
        {
            directory.grants.insert(name.into(), Arc::clone(&grant));
            token.map(|token| directory.tokens.entry(token).or_insert_with(|| Arc::clone(&grant)));
            for (user, password) in &users {
                if let Some((_, other)) =
                    directory.users.insert(user.clone(), (password.clone(), Arc::clone(&grant)))
                {
                    return Err((
                        "password_file",
                        format!(
                            "the user {user:?} is already in the credential {:?}; keep one",
                            other.name
                        ),
                    ));
                }
            }
            for common_name in &credential.certificates {
                if let Some(other) =
                    directory.certificates.insert(common_name.clone(), Arc::clone(&grant))
                {
                    return Err((
                        "certificates",
                        format!(
                            "{common_name:?} is already in the credential {:?}; keep one",
                            other.name
                        ),
                    ));
                }
            }
        }
        Ok(())
    }

    /// Keeps what `old` has verified, so that a reload hashes nothing again.
    pub(super) fn inherit(&mut self, old: &Self) {
        for (own, old) in self.directories.iter_mut().zip(&old.directories) {
            for (user, (password, _)) in &mut own.users {
                if let (Password::Hashed(new), Some((Password::Hashed(known), _))) =
                    (password, old.users.get(user))
                    && new.is_same(known)
                {
                    *new = Arc::clone(known);
                }
            }
        }
    }

    pub async fn admit(
        &self,
        login: &Login,
        listener: &ListenerConfig,
        purpose: Purpose,
    ) -> Result<Pass, Denial> {
        match self.judge(login, listener, purpose) {
            Ok(pass) => pass,
            Err((hashed, password)) => {
                Box::pin(hashed.verify(password)).await.ok_or(Denial::Busy)?;
                self.readmit(login, listener, purpose)
            }
        }
        .ok_or(Denial::Wrong)
    }

    /// For a client that has been admitted before. A hash that has changed since shuts it out.
    pub fn readmit(
        &self,
        login: &Login,
        listener: &ListenerConfig,
        purpose: Purpose,
    ) -> Option<Pass> {
        self.judge(login, listener, purpose).ok().flatten()
    }

    pub fn is_revoked(&self, serials: &[u64]) -> bool {
        serials.iter().any(|serial| self.revoked.contains(serial))
    }

    /// What a client that is absent may do now.
    pub fn grant_of(
        &self,
        Principal { credential, user, certificate, is_local }: &Principal,
    ) -> Option<&Arc<Grant>> {
        let directory = &self.directories[Purpose::Write as usize];
        let found = match user {
            _ if credential.is_empty() => return Some(&self.anonymous[usize::from(*is_local)]),
            _ if user.is_empty() => directory.by_certificate(certificate),
            _ if user == credential => directory.grants.get(credential),
            _ => directory.users.get(user).map(|(_, grant)| grant),
        };
        found.filter(|grant| grant.name == *credential)
    }

    fn judge(
        &self,
        login: &Login,
        listener: &ListenerConfig,
        purpose: Purpose,
    ) -> Result<Option<Pass>, Unverified> {
        let (directory, certificate) =
            (&self.directories[purpose as usize], login.certificate.as_deref());
        let pass = |grant: &Arc<Grant>, user: &str| {
            let (credential, certificate) =
                (grant.name.clone(), certificate.map(|own| own.name.clone()).unwrap_or_default());
            let is_local = credential.is_empty() && listener.is_loopback();
            Pass {
                grant: Arc::clone(grant),
                principal: Principal { credential, user: user.into(), certificate, is_local },
            }
        };
        if certificate.is_some_and(|own| self.is_revoked(&own.serials)) {
            return Ok(None);
        }
        // With no credentials set, whatever stock firmware sends is let in. But a reload that
        // removes the last one must not open a listener that strangers can reach.
        let unguarded = directory.grants.is_empty();
        if !unguarded
            && !login.is_empty()
            && let Some((grant, user)) = directory.by_login(login)?
        {
            return Ok(Some(pass(grant, user)));
        } else if let Some(grant) = certificate.and_then(|own| directory.by_certificate(&own.name))
        {
            return Ok(Some(pass(grant, "")));
        }
        let is_open = listener.allows_anonymous() && (unguarded || login.is_empty())
            || unguarded && !listener.is_exposed();
        Ok(is_open.then(|| pass(&self.anonymous[usize::from(listener.is_loopback())], "")))
    }
}

impl Directory {
    fn by_certificate(&self, name: &str) -> Option<&Arc<Grant>> {
        self.certificates.get(name).or_else(|| self.certificates.get("*"))
    }

    /// The grant and the user's name.
    fn by_login(&self, login: &Login) -> Result<Option<(&Arc<Grant>, &str)>, Unverified> {
        // Devices that have one box for a token put it in either.
        let token = login
            .secret
            .as_deref()
            .filter(|secret| !secret.is_empty())
            .or(login.user.as_deref().map(str::as_bytes));
        let by_token =
            || self.tokens.get(&fingerprint(token?)).map(|grant| (grant, grant.name.as_str()));
        let pair =
            login.secret.as_deref().filter(|_| login.user.is_none()).and_then(Login::from_pair);
        let Login { user: Some(user), secret: Some(secret), .. } = pair.as_ref().unwrap_or(login)
        else {
            return Ok(by_token());
        };
        let Some((user, (password, grant))) = self.users.get_key_value(user) else {
            return Ok(by_token());
        };
        let is_right = match password {
            Password::Plain(own) => own.ct_eq(&fingerprint(secret)).into(),
            Password::Hashed(hashed) => match hashed.recognizes(secret) {
                None => {
                    return by_token()
                        .map(Some)
                        .ok_or_else(|| (Arc::clone(hashed), secret.clone()));
                }
                Some(is_right) => is_right,
            },
        };
        Ok(if is_right { Some((grant, user)) } else { by_token() })
    }
}
