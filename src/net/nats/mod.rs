//! The connection to a NATS JetStream stream, and the headers of our messages there.

mod inspect;

use std::path::Path;
use std::time::Duration;

use async_nats::{ConnectOptions, HeaderMap, ServerAddr};

pub use inspect::covers;

use crate::reading::Identity;

const VERSION: &str = "1";
const FORMAT_HEADER: &str = "Tandemd-Format";

/// A stream, and how to reach it. The sink and the source share this.
#[derive(Clone)]
pub struct Stream {
    servers: Vec<ServerAddr>,
    credentials: Option<String>,
    tls: Option<rustls::ClientConfig>,
    pub name: String,
    pub subject: String,
    /// Of a stream that a sink creates.
    pub replicas: Option<usize>,
    /// Whether a sink may use a stream that drops old messages when it is full.
    pub allow_discard: bool,
}

impl Stream {
    pub fn new(
        type_name: &str,
        url: &str,
        [name, subject]: [Option<&str>; 2],
        [credentials_file, ca_file]: [Option<&Path>; 2],
    ) -> Result<Self, String> {
        let servers: Result<_, _> = url.split(',').map(|server| server.trim().parse()).collect();
        let servers =
            servers.map_err(|_| "the `url` must be like \"nats://a:4222,nats://b:4222\"")?;
        let read = |path: &Path| {
            std::fs::read_to_string(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        let name = name.unwrap_or("tandemd");
        let subject = subject.map_or_else(|| format!("{name}.{type_name}"), String::from);
        check_name("stream", name)?;
        subject.split('.').try_for_each(|token| check_name("subject", token))?;
        Ok(Self {
            servers,
            credentials: credentials_file.map(read).transpose()?,
            tls: ca_file.map(|ca| crate::net::tls::client(Some(ca))).transpose()?,
            name: name.into(),
            subject,
            replicas: None,
            allow_discard: false,
        })
    }

    pub fn is_same_subject(&self, other: &Self) -> bool {
        self.subject == other.subject && self.servers.iter().any(|one| other.servers.contains(one))
    }

    /// The client reconnects by itself once this has succeeded.
    pub async fn connect(&self, timeout: Duration) -> anyhow::Result<async_nats::Client> {
        let mut options = ConnectOptions::new()
            .name("tandemd")
            .connection_timeout(timeout)
            .ping_interval(Duration::from_secs(10));
        if let Some(server) = self.servers.iter().find(|server| server.username().is_some()) {
            let user = super::http::unescape(server.username().unwrap_or_default());
            options = match server.password() {
                Some(password) => options.user_and_password(user, super::http::unescape(password)),
                None => options.token(user),
            };
        }
        if let Some(credentials) = &self.credentials {
            options = options.credentials(credentials)?;
        }
        if let Some(tls) = &self.tls {
            options = options.tls_client_config(tls.clone()).require_tls(true);
        }
        let connected = options.connect(&self.servers[..]).await;
        connected.map_err(|error| anyhow::Error::msg(super::tls::explain(&error)))
    }
}

pub fn check_name(key: &str, name: &str) -> Result<(), String> {
    let plain = !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if plain { Ok(()) } else { Err(format!("write the `{key}` with letters, digits, `_` and `-`")) }
}

/// The headers of a message on `subject` with `count` readings.
pub fn headers(Identity { origin, first }: Identity, count: u32, subject: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    // A stream has one window for all its subjects, and a relay may use two.
    headers.insert("Nats-Msg-Id", format!("{origin}-{first}-{count}@{subject}"));
    headers.insert(FORMAT_HEADER, VERSION);
    headers
}

/// The identity and the count of readings in a message's headers. An error means a newer format.
pub fn identity(headers: Option<&HeaderMap>) -> Result<Option<(Identity, usize)>, String> {
    let header = |name| headers?.get(name).map(|value| value.as_str());
    match header(FORMAT_HEADER) {
        Some(VERSION) => {}
        Some(other) => {
            return Err(format!(
                "a message has format {other:?}, which only a newer tandemd reads"
            ));
        }
        None => return Ok(None),
    }
    let id = header("Nats-Msg-Id").and_then(|id| id.split('@').next()).unwrap_or_default();
    Ok(match id.split('-').map(str::parse).collect::<Result<Vec<u64>, _>>().as_deref() {
        Ok(&[origin, first, count]) => {
            Some((Identity { origin, first }, count.min(1 << 20) as usize))
        }
        _ => None,
    })
}
