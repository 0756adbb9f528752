//! Writes the packets that we send.

use super::properties as id;
use super::wire::{Reason, Version};

pub const PUBACK: u8 = 0x40;
pub const PUBREC: u8 = 0x50;
pub const PUBREL: u8 = 0x62;
pub const PUBCOMP: u8 = 0x70;
pub const DISCONNECT: [u8; 2] = [0xE0, 0];
pub const PINGREQ: [u8; 2] = [0xC0, 0];
pub const PINGRESP: [u8; 2] = [0xD0, 0];
const MOST_REASON_BYTES: usize = 400;

/// How one client is to be answered.
#[derive(Debug, Clone, Copy)]
pub struct Style {
    pub version: Version,
    /// The largest packet with a reason string that it takes; 0 if it wants none.
    pub room_for_reasons: usize,
}

/// What CONNACK tells a client of MQTT 5.
#[derive(Debug, Clone, Copy)]
pub struct Welcome<'a> {
    pub session_present: bool,
    pub receive_maximum: u16,
    pub topic_aliases: u16,
    pub packet_bytes: u32,
    pub assigned_id: Option<&'a str>,
}

/// A PUBLISH to a subscriber, but for its payload.
#[derive(Debug, Clone, Copy)]
pub struct Delivery<'a> {
    pub topic: &'a [u8],
    pub qos: u8,
    pub packet_id: u16,
    pub retain: bool,
    pub resent: bool,
    pub properties: &'a [u8],
    /// In seconds.
    pub expiry: Option<u32>,
    pub subscription_ids: &'a [u32],
    pub payload_bytes: usize,
}

impl Style {
    /// The size of the whole packet.
    #[inline]
    pub fn delivery_bytes(self, delivery: &Delivery<'_>) -> usize {
        let (body, _) = self.lengths(delivery);
        1 + varint_bytes(body) + body
    }

    /// Of the body, and of the properties in it.
    #[inline]
    fn lengths(self, delivery: &Delivery<'_>) -> (usize, usize) {
        let plain = 2
            + delivery.topic.len()
            + if delivery.qos > 0 { 2 } else { 0 }
            + delivery.payload_bytes;
        if self.version != Version::V5 {
            return (plain, 0);
        }
        let ids: usize =
            delivery.subscription_ids.iter().map(|id| 1 + varint_bytes(*id as usize)).sum();
        let properties = delivery.properties.len() + delivery.expiry.map_or(0, |_| 5) + ids;
        (plain + varint_bytes(properties) + properties, properties)
    }

    /// Writes all that comes before the payload.
    #[inline]
    pub fn deliver(self, out: &mut Vec<u8>, delivery: &Delivery<'_>) {
        let (body, properties) = self.lengths(delivery);
        out.push(
            0x30 | u8::from(delivery.resent) << 3 | delivery.qos << 1 | u8::from(delivery.retain),
        );
        varint(out, body);
        binary(out, delivery.topic);
        if delivery.qos > 0 {
            out.extend(delivery.packet_id.to_be_bytes());
        }
        if self.version == Version::V5 {
            varint(out, properties);
            if let Some(seconds) = delivery.expiry {
                out.push(id::MESSAGE_EXPIRY);
                out.extend(seconds.to_be_bytes());
            }
            for subscription in delivery.subscription_ids {
                out.push(id::SUBSCRIPTION_ID);
                varint(out, *subscription as usize);
            }
            out.extend_from_slice(delivery.properties);
        }
    }

    pub fn plain(version: Version) -> Self {
        Self { version, room_for_reasons: 0 }
    }

    pub fn welcome(self, out: &mut Vec<u8>, welcome: Welcome<'_>) {
        let mut properties = vec![id::TOPIC_ALIAS_MAXIMUM];
        properties.extend(welcome.topic_aliases.to_be_bytes());
        properties.push(id::MAXIMUM_PACKET_SIZE);
        properties.extend(welcome.packet_bytes.to_be_bytes());
        properties.push(id::RECEIVE_MAXIMUM);
        properties.extend(welcome.receive_maximum.to_be_bytes());
        if let Some(client_id) = welcome.assigned_id {
            properties.push(id::ASSIGNED_CLIENT_ID);
            binary(&mut properties, client_id.as_bytes());
        }
        let session_present = welcome.session_present && self.version != Version::V31;
        self.packet(out, 0x20, &[session_present.into(), 0], &properties, &[]);
    }

    /// Older versions have codes for only a few causes, and close in silence for the rest.
    pub fn refuse(self, out: &mut Vec<u8>, reason: Reason) {
        let code = match reason {
            _ if self.version == Version::V5 => reason as u8,
            Reason::UnsupportedVersion => 1,
            Reason::BadClientId => 2,
            Reason::ServerBusy => 3,
            Reason::BadLogin => 4,
            Reason::NotAuthorized => 5,
            _ => return,
        };
        self.packet(out, 0x20, &[0, code], &[], &[]);
    }

    /// PUBACK, PUBREC, PUBREL or PUBCOMP.
    #[inline]
    pub fn acknowledge(
        self,
        out: &mut Vec<u8>,
        first: u8,
        packet_id: u16,
        reason: Reason,
        text: &str,
    ) {
        let [high, low] = packet_id.to_be_bytes();
        if reason == Reason::Success || self.version != Version::V5 {
            out.extend_from_slice(&[first, 2, high, low]);
        } else {
            self.explain(out, first, &[high, low, reason as u8], text);
        }
    }

    /// Each filter's QoS, or why it was refused.
    pub fn subscribed(self, out: &mut Vec<u8>, packet_id: u16, granted: &[Result<u8, Reason>]) {
        let refusal = |reason| if self.version == Version::V5 { reason as u8 } else { 0x80 };
        let codes: Vec<_> = granted.iter().map(|qos| qos.unwrap_or_else(refusal)).collect();
        self.packet(out, 0x90, &packet_id.to_be_bytes(), &[], &codes);
    }

    pub fn unsubscribed(self, out: &mut Vec<u8>, packet_id: u16, reasons: &[Reason]) {
        let codes: Vec<_> = reasons
            .iter()
            .filter(|_| self.version == Version::V5)
            .map(|reason| *reason as u8)
            .collect();
        self.packet(out, 0xB0, &packet_id.to_be_bytes(), &[], &codes);
    }

    /// Only in MQTT 5 may a server say why it closes.
    pub fn disconnect(self, out: &mut Vec<u8>, reason: Reason) {
        if self.version == Version::V5 {
            out.extend_from_slice(&[0xE0, 1, reason as u8]);
        }
    }

    /// Without `clean_start`, the session lasts for ever.
    pub fn connect(
        self,
        out: &mut Vec<u8>,
        client_id: &str,
        login: [Option<&str>; 2],
        keep_alive: u16,
        clean_start: bool,
    ) {
        let [user, password] = login.map(|part| u8::from(part.is_some()));
        let flags = user << 7 | password << 6 | u8::from(clean_start) << 1;
        let head =
            [&b"\0\x04MQTT"[..], &[self.version as u8, flags], &keep_alive.to_be_bytes()].concat();
        let mut payload = Vec::new();
        [Some(client_id)]
            .iter()
            .chain(&login)
            .flatten()
            .for_each(|text| binary(&mut payload, text.as_bytes()));
        let never = [id::SESSION_EXPIRY, 0xFF, 0xFF, 0xFF, 0xFF];
        self.packet(out, 0x10, &head, if clean_start { &[] } else { &never }, &payload);
    }

    /// Subscribes at QoS 1. Each filter says whether to send its retained messages even if the
    /// session has it already, which MQTT 3 always does.
    pub fn subscribe(self, out: &mut Vec<u8>, packet_id: u16, filters: &[(&str, bool)]) {
        let mut payload = Vec::new();
        for (filter, with_retained) in filters {
            binary(&mut payload, filter.as_bytes());
            payload.push(if self.version == Version::V5 && !with_retained { 0x11 } else { 1 });
        }
        self.packet(out, 0x82, &packet_id.to_be_bytes(), &[], &payload);
    }

    pub fn unsubscribe(self, out: &mut Vec<u8>, packet_id: u16, filters: &[String]) {
        let mut payload = Vec::new();
        filters.iter().for_each(|filter| binary(&mut payload, filter.as_bytes()));
        self.packet(out, 0xA2, &packet_id.to_be_bytes(), &[], &payload);
    }

    fn explain(self, out: &mut Vec<u8>, first: u8, head: &[u8], text: &str) {
        let text = text[..text.floor_char_boundary(MOST_REASON_BYTES)]
            .replace(|c: char| c.is_control() || c >= '\u{FDD0}', "?");
        if text.is_empty() || text.len() + 16 > self.room_for_reasons {
            return out.extend([first, head.len() as u8].iter().chain(head));
        }
        let mut properties = vec![id::REASON_STRING];
        binary(&mut properties, text.as_bytes());
        self.packet(out, first, head, &properties, &[]);
    }

    fn packet(self, out: &mut Vec<u8>, first: u8, head: &[u8], properties: &[u8], payload: &[u8]) {
        let mut body = head.to_vec();
        if self.version == Version::V5 {
            varint(&mut body, properties.len());
            body.extend_from_slice(properties);
        }
        body.extend_from_slice(payload);
        out.push(first);
        varint(out, body.len());
        out.extend(body);
    }
}

/// A PUBLISH of MQTT 3 up to its packet identifier. `None` if the topic is too long.
pub fn publish_header(topic: &str, qos: u8, payload_bytes: usize) -> Option<Vec<u8>> {
    u16::try_from(topic.len()).ok()?;
    let mut header = vec![0x30 | qos << 1];
    varint(&mut header, 2 + topic.len() + if qos > 0 { 2 } else { 0 } + payload_bytes);
    binary(&mut header, topic.as_bytes());
    Some(header)
}

fn varint(out: &mut Vec<u8>, value: usize) {
    // MQTT's variable-length integer is LEB128.
    crate::reading::put_length(out, value);
}

fn varint_bytes(value: usize) -> usize {
    value.max(1).ilog2() as usize / 7 + 1
}

fn binary(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u16).to_be_bytes());
    out.extend_from_slice(bytes);
}
