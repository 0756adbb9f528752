//! MQTT 5's properties: each is checked, and those that matter here are kept.

use super::wire::{Reader, Version, Violation, forbidden, malformed};

pub(super) const SESSION_EXPIRY: u8 = 0x11;
pub(super) const ASSIGNED_CLIENT_ID: u8 = 0x12;
pub(super) const REASON_STRING: u8 = 0x1F;
pub(super) const RECEIVE_MAXIMUM: u8 = 0x21;
pub(super) const TOPIC_ALIAS_MAXIMUM: u8 = 0x22;
pub(super) const MAXIMUM_PACKET_SIZE: u8 = 0x27;
const USER_PROPERTY: u8 = 0x26;
pub(super) const SUBSCRIPTION_ID: u8 = 0x0B;
pub(super) const MESSAGE_EXPIRY: u8 = 0x02;
const RESPONSE_TOPIC: u8 = 0x08;

/// The identifiers that each packet may carry, beside user properties.
pub(super) mod allowed {
    pub const CONNECT: &[u8] = &[0x11, 0x15, 0x16, 0x17, 0x19, 0x21, 0x22, 0x27];
    pub const CONNACK: &[u8] = &[
        0x11, 0x12, 0x13, 0x15, 0x16, 0x1A, 0x1C, 0x1F, 0x21, 0x22, 0x24, 0x25, 0x27, 0x28, 0x29,
        0x2A,
    ];
    pub const WILL: &[u8] = &[0x01, 0x02, 0x03, 0x08, 0x09, 0x18];
    pub const PUBLISH: &[u8] = &[0x01, 0x02, 0x03, 0x08, 0x09, 0x23];
    pub const ACKNOWLEDGEMENT: &[u8] = &[0x1F];
    pub const SUBSCRIBE: &[u8] = &[0x0B];
    pub const DISCONNECT: &[u8] = &[0x11, 0x1C, 0x1F];
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Properties {
    /// In seconds, as are the next three.
    pub session_expiry: Option<u32>,
    pub message_expiry: Option<u32>,
    pub will_delay: Option<u32>,
    pub server_keep_alive: Option<u16>,
    pub maximum_packet_size: Option<u32>,
    pub receive_maximum: Option<u16>,
    pub subscription_id: Option<u32>,
    pub topic_alias: Option<u16>,
    pub declines_reasons: bool,
    pub has_authentication_method: bool,
}

/// A message's properties as they came, once they have been checked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Raw<'a>(&'a [u8]);

impl Raw<'_> {
    pub fn bytes(self) -> usize {
        self.0.len()
    }

    /// Appends those that subscribers get unchanged.
    #[inline]
    pub fn pass_on(self, out: &mut Vec<u8>) {
        let mut reader = Reader(self.0);
        while let (from @ [_, ..], Ok((id, _))) = (reader.0, next(&mut reader)) {
            if matches!(id, 0x01 | 0x03 | RESPONSE_TOPIC | 0x09 | USER_PROPERTY) {
                out.extend_from_slice(&from[..from.len() - reader.0.len()]);
            }
        }
    }
}

/// An identifier, with its value if that is a number.
fn next(reader: &mut Reader<'_>) -> Result<(u8, u32), Violation> {
    let id = reader.byte()?;
    let number = match id {
        0x01 | 0x17 | 0x19 | 0x24 | 0x25 | 0x28..=0x2A => reader.byte()?.into(),
        0x13 | 0x21..=0x23 => reader.two()?.into(),
        MESSAGE_EXPIRY | 0x11 | 0x18 | 0x27 => reader.four()?,
        SUBSCRIPTION_ID => reader.varint()? as u32,
        RESPONSE_TOPIC => {
            reader.text().map(|topic| (!topic.is_empty() && !topic.contains(['+', '#'])).into())?
        }
        0x03 | 0x12 | 0x15 | 0x1A | 0x1C | 0x1F => reader.text().map(|_| 0)?,
        0x09 | 0x16 => reader.binary().map(|_| 0)?,
        USER_PROPERTY => reader.text().and_then(|_| reader.text()).map(|_| 0)?,
        _ => return Err(malformed("a property is unknown")),
    };
    Ok((id, number))
}

impl Properties {
    #[inline]
    pub(super) fn read(
        reader: &mut Reader<'_>,
        version: Version,
        allowed: &[u8],
    ) -> Result<Self, Violation> {
        Self::read_raw(reader, version, allowed).map(|(found, _)| found)
    }

    #[inline]
    pub(super) fn read_raw<'a>(
        reader: &mut Reader<'a>,
        version: Version,
        allowed: &[u8],
    ) -> Result<(Self, Raw<'a>), Violation> {
        let length = if version == Version::V5 { reader.varint()? } else { 0 };
        if length == 0 {
            return Ok(Default::default());
        }
        let raw = reader.take(length)?;
        Ok((Self::parse(Reader(raw), allowed)?, Raw(raw)))
    }

    fn parse(mut reader: Reader<'_>, allowed: &[u8]) -> Result<Self, Violation> {
        let (mut found, mut seen) = (Self::default(), 0u64);
        while !reader.0.is_empty() {
            let (id, number) = next(&mut reader)?;
            if id == USER_PROPERTY {
                continue;
            } else if id == SUBSCRIPTION_ID && allowed == allowed::PUBLISH {
                return Err(forbidden("only a server may publish with a subscription identifier"));
            } else if !allowed.contains(&id) {
                return Err(malformed("a property does not belong in its packet"));
            } else if seen & 1 << id != 0 {
                return Err(forbidden("a property is repeated"));
            }
            seen |= 1 << id;
            match (id, number) {
                (0x01 | 0x17 | 0x19, 2..)
                | (RECEIVE_MAXIMUM | MAXIMUM_PACKET_SIZE | SUBSCRIPTION_ID, 0) => {
                    return Err(forbidden("a property's value is out of range"));
                }
                (RESPONSE_TOPIC, 0) => {
                    return Err(forbidden("a response topic is empty, or has a wildcard"));
                }
                (MESSAGE_EXPIRY, _) => found.message_expiry = Some(number),
                (RECEIVE_MAXIMUM, _) => found.receive_maximum = Some(number as u16),
                (SUBSCRIPTION_ID, _) => found.subscription_id = Some(number),
                (SESSION_EXPIRY, _) => found.session_expiry = Some(number),
                (0x18, _) => found.will_delay = Some(number),
                (0x13, _) => found.server_keep_alive = Some(number as u16),
                (MAXIMUM_PACKET_SIZE, _) => found.maximum_packet_size = Some(number),
                (0x23, _) => found.topic_alias = Some(number as u16),
                (0x17, _) => found.declines_reasons = number == 0,
                (0x15, _) => found.has_authentication_method = true,
                _ => {}
            }
        }
        if seen & 1 << 0x16 != 0 && !found.has_authentication_method {
            return Err(forbidden("authentication data has no method"));
        }
        Ok(found)
    }
}
