//! The ways in: listeners, bridges, and who may use them.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Secret;
use super::units::Parsed;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Mqtt,
    Http,
    Tcp,
    Udp,
    Admin,
}

impl Protocol {
    pub const ALL: [Self; 5] = [Self::Mqtt, Self::Http, Self::Tcp, Self::Udp, Self::Admin];

    pub fn name(self) -> &'static str {
        ["mqtt", "http", "tcp", "udp", "admin"][self as usize]
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    mqtt: Listeners,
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
        let lists = [&self.mqtt, &self.http, &self.tcp, &self.udp, &self.admin];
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
}

impl ListenerConfig {
    fn plain(address: SocketAddr) -> Self {
        Self { address, tls: None, allow_anonymous: None, type_name: None }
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
        !self.address.ip().to_canonical().is_loopback()
            && self.tls.as_ref().is_none_or(|tls| tls.client_ca.is_none())
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerTls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// With this, each client must show a certificate that it signed.
    pub client_ca: Option<PathBuf>,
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
    #[serde(default)]
    pub version: MqttVersion,
}

impl Bridge {
    /// The host, the port, and whether to use TLS.
    pub fn endpoint(&self) -> Result<(String, u16, bool), &'static str> {
        let usage = "write it as \"mqtt://host:1883\" or \"mqtts://host:8883\", with any login in `username` and `password`";
        let url: hyper::Uri = self.url.parse().map_err(|_| usage)?;
        let (port, tls) = match url.scheme_str() {
            _ if self.url.contains('@') => return Err(usage),
            Some("mqtt" | "tcp") => (1883, false),
            Some("mqtts" | "ssl") => (8883, true),
            _ => return Err(usage),
        };
        Ok((
            url.host().ok_or(usage)?.trim_matches(['[', ']']).into(),
            url.port_u16().unwrap_or(port),
            tls,
        ))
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
