//! The ways in: listeners, bridges, and who may use them.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::units::Parsed;
use super::{Rule, Secret};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Mqtt,
    Websocket,
    Http,
    Tcp,
    Udp,
    Admin,
}

impl Protocol {
    pub const ALL: [Self; 6] =
        [Self::Mqtt, Self::Websocket, Self::Http, Self::Tcp, Self::Udp, Self::Admin];

    pub fn name(self) -> &'static str {
        ["mqtt", "websocket", "http", "tcp", "udp", "admin"][self as usize]
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    mqtt: Listeners,
    websocket: Listeners,
    http: Listeners,
    tcp: Listeners,
    udp: Listeners,
    admin: Listeners,
    /// For each listener that does not say.
    allow_anonymous: bool,
}

impl Listen {
    pub(super) fn loopback() -> Self {
        let on = |port| Listeners(vec![ListenerConfig::plain(([127, 0, 0, 1], port).into())]);
        Self { mqtt: on(1883), http: on(8086), admin: on(9464), ..Self::default() }
    }

    pub fn all(&self) -> impl Iterator<Item = (Protocol, ListenerConfig)> {
        let lists = [&self.mqtt, &self.websocket, &self.http, &self.tcp, &self.udp, &self.admin];
        Protocol::ALL.into_iter().zip(lists).flat_map(move |(protocol, list)| {
            list.0.iter().map(move |listener| {
                let allow_anonymous = listener.allow_anonymous.or(Some(self.allow_anonymous));
                (protocol, ListenerConfig { allow_anonymous, ..listener.clone() })
            })
        })
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListenerConfig {
    #[serde(deserialize_with = "address")]
    pub address: SocketAddr,
    pub tls: Option<ServerTls>,
    allow_anonymous: Option<bool>,
    /// Where a TCP or UDP listener's lines go.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// The web pages that may use a WebSocket listener.
    #[serde(default)]
    pub origins: Vec<String>,
}

impl ListenerConfig {
    fn plain(address: SocketAddr) -> Self {
        Self { address, tls: None, allow_anonymous: None, type_name: None, origins: Vec::new() }
    }

    /// How a client on this host reaches it over HTTP, once it is bound to `address`.
    pub fn url(&self, address: SocketAddr) -> String {
        format!("http{}://{}", if self.tls.is_some() { "s" } else { "" }, Self::reachable(address))
    }

    pub fn reachable(address: SocketAddr) -> SocketAddr {
        if address.ip().is_unspecified() {
            ([127, 0, 0, 1], address.port()).into()
        } else {
            address
        }
    }

    pub fn allows_anonymous(&self) -> bool {
        self.allow_anonymous == Some(true)
    }

    /// Whether strangers can reach it: it is beyond loopback, and asks for no certificate.
    pub fn is_exposed(&self) -> bool {
        !self.is_loopback() && !self.asks_for_certificates()
    }

    pub fn is_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    pub fn asks_for_certificates(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some())
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerTls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// With this, each client must show a certificate that it signed.
    pub client_ca: Option<PathBuf>,
    /// Lists of revoked certificates.
    pub crl: Option<PathBuf>,
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let addresses: Vec<_> = text.trim().to_socket_addrs().into_iter().flatten().collect();
    (addresses.into_iter().min_by_key(SocketAddr::is_ipv6)).ok_or_else(|| {
        format!("{text:?} is not an address and port; write it as \"127.0.0.1:1883\"")
    })
}

fn address<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    from.deserialize_str(Parsed("an address and port in quotes", parse_address))
}

/// An address, a table, or a list of either.
#[derive(Debug, Clone, Default)]
struct Listeners(Vec<ListenerConfig>);

impl<'de> Deserialize<'de> for Listeners {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Listeners {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "an address such as \"127.0.0.1:1883\", a table with `address`, or a list of them",
        )
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(vec![ListenerConfig::plain(parse_address(text).map_err(E::custom)?)]))
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self, A::Error> {
        Ok(Self(vec![ListenerConfig::deserialize(MapAccessDeserializer::new(table))?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Self(more)) = list.next_element()? {
            self.0.extend(more);
        }
        Ok(self)
    }
}

/// Its table's name is the user name.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Credential {
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    /// Many users, as `mosquitto_passwd` writes them.
    pub password_file: Option<PathBuf>,
    /// The common names of the client certificates that need no login, or `*`.
    pub certificates: Vec<String>,
    /// Every topic unless set.
    pub publish: Option<Vec<Rule>>,
    /// None unless set.
    pub subscribe: Option<Vec<Rule>>,
    /// Unless set: every type, or none for an admin.
    pub types: Option<Vec<String>>,
    pub admin: bool,
    /// An admin may also see the sensors and their readings.
    pub sensors: bool,
}

impl Credential {
    pub fn writes(&self) -> bool {
        self.types.as_ref().map_or(!self.admin, |types| !types.is_empty())
    }

    /// Whether it is for the MQTT and HTTP listeners.
    pub fn connects(&self) -> bool {
        self.writes() || self.subscribe.is_some()
    }
}

/// A subscription to another broker.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bridge {
    pub url: String,
    pub topics: Vec<String>,
    /// `tandemd-NAME` unless set.
    pub client_id: Option<String>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    #[serde(default)]
    pub alpn: Vec<String>,
    #[serde(default)]
    pub version: MqttVersion,
}

pub struct Endpoint {
    pub host: String,
    pub port: u16,
    pub has_tls: bool,
    /// The URL to ask for, if it is a WebSocket's. Its query may hold a secret.
    pub websocket: Option<hyper::Uri>,
}

impl Bridge {
    pub fn endpoint(&self) -> Result<Endpoint, &'static str> {
        let usage = "write it as \"mqtt://host:1883\", \"mqtts://host:8883\", \"ws://host/mqtt\" or \"wss://host/mqtt\", with any login in `username` and `password`";
        let url: hyper::Uri = self.url.parse().map_err(|_| usage)?;
        let (port, has_tls, is_websocket) = match url.scheme_str() {
            _ if self.url.contains('@') => return Err(usage),
            Some("mqtt" | "tcp") => (1883, false, false),
            Some("mqtts" | "ssl") => (8883, true, false),
            Some("ws") => (80, false, true),
            Some("wss") => (443, true, true),
            _ => return Err(usage),
        };
        Ok(Endpoint {
            host: url.host().ok_or(usage)?.trim_matches(['[', ']']).into(),
            port: url.port_u16().unwrap_or(port),
            has_tls,
            websocket: is_websocket.then_some(url),
        })
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub enum MqttVersion {
    #[default]
    #[serde(rename = "3.1.1")]
    V3,
    #[serde(rename = "5")]
    V5,
}
