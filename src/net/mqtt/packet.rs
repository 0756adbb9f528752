//! Parses the packets that a client sends to us, and those that a broker sends to a client.

use super::filter::{self, Options, SendRetained, Subscription};
use super::properties::{Properties, Raw, allowed};
use super::wire::{self, Frame, Reader, Reason, Version, Violation, forbidden, malformed};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Connect {
    pub version: Version,
    /// Mosquitto's mark on a bridge, which is not to be sent its own messages.
    pub is_bridge: bool,
    pub clean_start: bool,
    /// In seconds.
    pub keep_alive: u16,
    pub properties: Properties,
    pub client_id: String,
    pub will: Option<Will>,
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Will {
    pub topic: String,
    pub payload: Vec<u8>,
    pub qos: u8,
    pub retain: bool,
    /// Those that are passed on.
    pub properties: Vec<u8>,
    /// In seconds, as is the next.
    pub delay: u32,
    pub expiry: Option<u32>,
}

impl Connect {
    /// A fault comes with the version to answer in, where that is known.
    pub fn parse(frame: Frame<'_>) -> Result<Self, (Option<Version>, Violation)> {
        let mut reader = Reader(frame.body);
        let is_bridge =
            matches!(frame.body, [0, 4, _, _, _, _, 0x84, ..] | [0, 6, _, _, _, _, _, _, 0x83, ..]);
        let mut version = || match (frame.first, reader.binary()?, reader.byte()?) {
            // A bridge sets the top bit of the level. MQTT 3.1 ignores unused flags.
            (0x10..=0x1F, b"MQIsdp", 3 | 0x83) => Ok(Version::V31),
            (0x10, b"MQTT", 4 | 0x84) => Ok(Version::V311),
            (0x10, b"MQTT", 5) => Ok(Version::V5),
            (0x10, b"MQTT" | b"MQIsdp", _) => {
                Err(Violation(Reason::UnsupportedVersion, "its MQTT version is unknown"))
            }
            _ => Err(malformed("it did not start with MQTT's CONNECT")),
        };
        let version = version().map_err(|fault| {
            ((fault.0 == Reason::UnsupportedVersion).then_some(Version::V311), fault)
        })?;
        Self::rest(version, is_bridge, &mut reader).map_err(|fault| (Some(version), fault))
    }

    fn rest(version: Version, is_bridge: bool, reader: &mut Reader<'_>) -> Result<Self, Violation> {
        let flags = reader.byte()?;
        let [reserved, clean_start, has_will, _, _, retain, has_password, has_user] =
            std::array::from_fn(|bit| flags >> bit & 1 == 1);
        let will_is_sound = if has_will { flags >> 3 & 3 != 3 } else { flags >> 3 & 7 == 0 };
        if reserved && version != Version::V31
            || !will_is_sound
            || has_password && !has_user && version != Version::V5
        {
            return Err(malformed("CONNECT's flags contradict each other"));
        }
        let keep_alive = reader.two()?;
        let properties = Properties::read(reader, version, allowed::CONNECT)?;
        let reason = if version == Version::V5 { Reason::BadClientId } else { Reason::Malformed };
        let client_id = wire::name(reader.binary()?)
            .ok_or(Violation(reason, "the client id is not plain text"))?
            .to_owned();
        let mut read_will = || {
            let ((found, raw), mut properties) =
                (Properties::read_raw(reader, version, allowed::WILL)?, Vec::new());
            raw.pass_on(&mut properties);
            Ok(Will {
                qos: flags >> 3 & 3,
                retain,
                properties,
                delay: found.will_delay.unwrap_or(0),
                expiry: found.message_expiry,
                topic: wire::topic(reader.binary()?)?.into(),
                payload: reader.binary()?.into(),
            })
        };
        let will = has_will.then(&mut read_will).transpose()?;
        let mut read_user = || {
            Ok(wire::name(reader.binary()?)
                .ok_or(malformed("the user name is not plain text"))?
                .to_owned())
        };
        let user = has_user.then(&mut read_user).transpose()?;
        let password = has_password.then(|| reader.binary().map(Vec::from)).transpose()?;
        reader.end()?;
        if client_id.is_empty()
            && (version == Version::V31 || version == Version::V311 && !clean_start)
        {
            return Err(Violation(Reason::BadClientId, "a lasting session needs a client id"));
        }
        if properties.has_authentication_method {
            return Err(Violation(
                Reason::BadAuthenticationMethod,
                "it asked for enhanced authentication",
            ));
        }
        Ok(Self {
            version,
            is_bridge,
            clean_start,
            keep_alive,
            properties,
            client_id,
            will,
            user,
            password,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Qos {
    AtMostOnce,
    AtLeastOnce(u16),
    ExactlyOnce(u16),
}

impl Qos {
    pub fn level(self) -> u8 {
        match self {
            Self::AtMostOnce => 0,
            Self::AtLeastOnce(_) => 1,
            Self::ExactlyOnce(_) => 2,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Publish<'a> {
    pub qos: Qos,
    pub resent: bool,
    pub retain: bool,
    /// Not yet checked, since it is mostly the same as the last.
    pub topic: &'a [u8],
    pub alias: Option<u16>,
    /// In seconds.
    pub expiry: Option<u32>,
    pub properties: Raw<'a>,
    pub payload: &'a [u8],
}

impl<'a> Publish<'a> {
    #[inline]
    fn parse(frame: Frame<'a>, version: Version) -> Result<Self, Violation> {
        let (publish, mut reader) = Self::start(frame)?;
        if publish.resent && publish.qos == Qos::AtMostOnce {
            return Err(malformed("PUBLISH has DUP with QoS 0"));
        }
        let (found, properties) = Properties::read_raw(&mut reader, version, allowed::PUBLISH)?;
        Ok(Self {
            alias: found.topic_alias,
            expiry: found.message_expiry,
            properties,
            payload: reader.0,
            ..publish
        })
    }

    /// Brokers pass on whatever properties a third party gave, and send a refused message again
    /// for ever. So those are stepped over unread.
    #[inline]
    fn parse_forwarded(frame: Frame<'a>, version: Version) -> Result<Self, Violation> {
        let (publish, mut reader) = Self::start(frame)?;
        let properties = if version == Version::V5 { reader.varint()? } else { 0 };
        reader.take(properties)?;
        Ok(Self { payload: reader.0, ..publish })
    }

    /// The topic and identifier at the front of `bytes`, once they have come, with no payload.
    /// The length is the whole packet's.
    pub fn head(bytes: &'a [u8]) -> Result<Option<(Self, usize)>, Violation> {
        let mut reader = Reader(bytes);
        let (first, length) = (reader.byte()?, reader.varint()?);
        if first >> 4 != 3 {
            return Err(malformed("a packet that is no PUBLISH is over limits.message_size"));
        }
        match Self::start(Frame { first, body: reader.0 }) {
            Err(wire::SHORT) => Ok(None),
            start => Ok(Some((start?.0, bytes.len() - reader.0.len() + length))),
        }
    }

    #[inline]
    fn start(Frame { first, body }: Frame<'a>) -> Result<(Self, Reader<'a>), Violation> {
        let mut reader = Reader(body);
        let topic = reader.binary()?;
        let qos = match first >> 1 & 3 {
            0 => Qos::AtMostOnce,
            1 => Qos::AtLeastOnce(reader.packet_id()?),
            2 => Qos::ExactlyOnce(reader.packet_id()?),
            _ => return Err(malformed("PUBLISH has QoS 3")),
        };
        let (resent, retain) = (first & 8 != 0, first & 1 != 0);
        Ok((
            Self {
                qos,
                resent,
                retain,
                topic,
                alias: None,
                expiry: None,
                properties: Raw::default(),
                payload: &[],
            },
            reader,
        ))
    }
}

/// A subscriber's answer to a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// PUBACK.
    Acknowledged,
    /// PUBREC.
    Received,
    /// PUBREC with an error, which ends the exchange.
    Declined,
    /// PUBCOMP.
    Completed,
}

/// What a connected client may send.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request<'a> {
    Publish(Publish<'a>),
    Release(u16),
    Progress(u16, Progress),
    Subscribe(u16, Vec<Subscription>),
    Unsubscribe(u16, Vec<Subscription>),
    Ping,
    Disconnect { with_will: bool, session_expiry: Option<u32> },
}

impl<'a> Request<'a> {
    #[inline]
    pub fn parse(frame: Frame<'a>, version: Version) -> Result<Self, Violation> {
        let mut reader = Reader(frame.body);
        // MQTT 3.1 sets DUP on any packet that it sends again.
        let first = if version == Version::V31 && matches!(frame.first, 0x6A | 0x8A | 0xAA) {
            frame.first & !8
        } else {
            frame.first
        };
        let request = match first {
            0x30..=0x3F => {
                return Publish::parse(frame, version).map(Self::Publish);
            }
            0x62 => {
                let id = reader.packet_id()?;
                ending(&mut reader, version, allowed::ACKNOWLEDGEMENT)?;
                Self::Release(id)
            }
            0x82 => Self::Subscribe(reader.packet_id()?, filters(&mut reader, version, true)?),
            0xA2 => Self::Unsubscribe(reader.packet_id()?, filters(&mut reader, version, false)?),
            0x40 | 0x50 | 0x70 => {
                let id = reader.packet_id()?;
                let progress =
                    match (first, ending(&mut reader, version, allowed::ACKNOWLEDGEMENT)?.0) {
                        (0x40, _) => Progress::Acknowledged,
                        (0x50, ..0x80) => Progress::Received,
                        (0x50, _) => Progress::Declined,
                        _ => Progress::Completed,
                    };
                Self::Progress(id, progress)
            }
            0xC0 => Self::Ping,
            0xE0 => {
                let (reason, properties) = ending(&mut reader, version, allowed::DISCONNECT)?;
                Self::Disconnect {
                    with_will: reason != 0,
                    session_expiry: properties.session_expiry,
                }
            }
            _ if matches!(first >> 4, 0 | 4..=8 | 10 | 12 | 14) => {
                return Err(malformed("a packet has reserved flags set"));
            }
            _ => {
                return Err(forbidden("it sent a packet that a connected client has no use for"));
            }
        };
        reader.end().map(|()| request)
    }
}

/// What a broker may send to a client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Response<'a> {
    Connected {
        session_present: bool,
        code: u8,
        keep_alive: Option<u16>,
    },
    Publish(Publish<'a>),
    Acknowledged(u16),
    Release(u16),
    /// With a code for each filter.
    Subscribed(u16, &'a [u8]),
    Unsubscribed,
    Pong,
    Disconnect(u8),
}

impl<'a> Response<'a> {
    #[inline]
    pub fn parse(frame: Frame<'a>, version: Version) -> Result<Self, Violation> {
        let mut reader = Reader(frame.body);
        Ok(match frame.first {
            0x20 => {
                let session_present = reader.byte()? & 1 == 1;
                let code = reader.byte()?;
                // A broker that lacks MQTT 5 refuses in the older form.
                let version = if reader.0.is_empty() { Version::V311 } else { version };
                let keep_alive =
                    Properties::read(&mut reader, version, allowed::CONNACK)?.server_keep_alive;
                Self::Connected { session_present, code, keep_alive }
            }
            0x30..=0x3F => Self::Publish(Publish::parse_forwarded(frame, version)?),
            0x40 => Self::Acknowledged(reader.packet_id()?),
            0x62 => Self::Release(reader.packet_id()?),
            0x90 => {
                let id = reader.packet_id()?;
                Properties::read(&mut reader, version, allowed::ACKNOWLEDGEMENT)?;
                Self::Subscribed(id, reader.0)
            }
            0xB0 => Self::Unsubscribed,
            0xD0 => Self::Pong,
            0xE0 => Self::Disconnect(ending(&mut reader, version, allowed::DISCONNECT)?.0),
            _ => {
                return Err(forbidden("the broker sent a packet that a subscriber has no use for"));
            }
        })
    }
}

/// The reason code and properties that may end a packet of MQTT 5.
fn ending(
    reader: &mut Reader<'_>,
    version: Version,
    allowed: &[u8],
) -> Result<(u8, Properties), Violation> {
    if version != Version::V5 || reader.0.is_empty() {
        return Ok(Default::default());
    }
    let reason = reader.byte()?;
    Ok((
        reason,
        if reader.0.is_empty() {
            Properties::default()
        } else {
            Properties::read(reader, version, allowed)?
        },
    ))
}

/// Those of a SUBSCRIBE, or with no options those of an UNSUBSCRIBE.
fn filters(
    reader: &mut Reader<'_>,
    version: Version,
    with_options: bool,
) -> Result<Vec<Subscription>, Violation> {
    let allowed = if with_options { allowed::SUBSCRIBE } else { &[] };
    let (identifier, mut all) =
        (Properties::read(reader, version, allowed)?.subscription_id, Vec::new());
    while !reader.0.is_empty() {
        let filter = filter::check(reader.binary()?)?;
        let bits = if with_options { reader.byte()? } else { 0 };
        let reserved = if version == Version::V5 { 0xC0 } else { 0xFC };
        let options = Options {
            qos: bits & 3,
            no_local: bits & 4 != 0,
            retain_as_published: bits & 8 != 0,
            identifier,
        };
        if options.qos == 3 || bits & reserved != 0 {
            return Err(malformed("a filter has reserved options"));
        } else if options.no_local && filter.starts_with("$share/") {
            return Err(forbidden("a shared subscription has No Local"));
        } else if all.len() == 1024 {
            return Err(Violation(Reason::QuotaExceeded, "a subscription names over 1024 filters"));
        }
        let retained = [SendRetained::Always, SendRetained::IfNew, SendRetained::Never]
            .get(usize::from(bits >> 4));
        let retained = *retained.ok_or(forbidden("a filter's Retain Handling is 3"))?;
        all.push(Subscription { filter: filter.into(), options, retained });
    }
    Some(all).filter(|all| !all.is_empty()).ok_or(forbidden("a subscription names no filter"))
}
