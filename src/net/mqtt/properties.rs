//! MQTT 5's properties: each is checked, and those that matter here are kept.

use super::wire::{Reader, Version, Violation, forbidden, malformed};

pub(super) const SESSION_EXPIRY: u8 = 0x11;
pub(super) const ASSIGNED_CLIENT_ID: u8 = 0x12;
pub(super) const REASON_STRING: u8 = 0x1F;
pub(super) const RECEIVE_MAXIMUM: u8 = 0x21;
pub(super) const TOPIC_ALIAS_MAXIMUM: u8 = 0x22;
pub(super) const MAXIMUM_PACKET_SIZE: u8 = 0x27;
const USER_PROPERTY: u8 = 0x26;
const SUBSCRIPTION_ID: u8 = 0x0B;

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
    /// In seconds, as are the next two.
    pub session_expiry: Option<u32>,
    pub will_delay: Option<u32>,
    pub server_keep_alive: Option<u16>,
    pub maximum_packet_size: Option<u32>,
    pub topic_alias: Option<u16>,
    pub declines_reasons: bool,
    pub has_authentication_method: bool,
}

impl Properties {
    #[inline]
    pub(super) fn read(
        reader: &mut Reader<'_>,
        version: Version,
        allowed: &[u8],
    ) -> Result<Self, Violation> {
        let length = if version == Version::V5 { reader.varint()? } else { 0 };
        if length == 0 {
            Ok(Self::default())
        } else {
            Self::parse(Reader(reader.take(length)?), allowed)
        }
    }

    fn parse(mut reader: Reader<'_>, allowed: &[u8]) -> Result<Self, Violation> {
        let (mut found, mut seen) = (Self::default(), 0u64);
        while !reader.0.is_empty() {
            let id = reader.byte()?;
            let number = match id {
                0x01 | 0x17 | 0x19 | 0x24 | 0x25 | 0x28..=0x2A => reader.byte()?.into(),
                0x13 | 0x21..=0x23 => reader.two()?.into(),
                0x02 | 0x11 | 0x18 | 0x27 => reader.four()?,
                SUBSCRIPTION_ID => reader.varint()? as u32,
                0x08 if reader.0.starts_with(&[0, 0]) => {
                    return Err(forbidden("a response topic is empty"));
                }
                0x03 | 0x08 | 0x12 | 0x15 | 0x1A | 0x1C | 0x1F => reader.text().map(|_| 0)?,
                0x09 | 0x16 => reader.binary().map(|_| 0)?,
                USER_PROPERTY => {
                    reader.text().and_then(|_| reader.text())?;
                    continue;
                }
                _ => return Err(malformed("a property is unknown")),
            };
            if !allowed.contains(&id) || seen & 1 << id != 0 {
                return Err(forbidden("a property is repeated, or does not belong in its packet"));
            }
            seen |= 1 << id;
            match (id, number) {
                (0x01 | 0x17 | 0x19, 2..)
                | (RECEIVE_MAXIMUM | MAXIMUM_PACKET_SIZE | SUBSCRIPTION_ID, 0) => {
                    return Err(forbidden("a property's value is out of range"));
                }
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
