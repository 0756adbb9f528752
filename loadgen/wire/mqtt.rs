//! The part of MQTT 3.1.1 that a publisher needs.

use anyhow::Context;

use super::Reply;
use crate::target::Access;

pub const DISCONNECT: &[u8] = &[0xE0, 0];
/// The longest there is, so that idle connections need no pings. Some brokers refuse zero.
const KEEP_ALIVE_SECONDS: u16 = u16::MAX;

pub fn connect(client_id: &str, access: &Access) -> Vec<u8> {
    let password = access.token.as_deref().or(access.password.as_deref());
    // The protocol allows no password without a name.
    let username = access.username.as_deref().or(password.map(|_| "token"));
    let clean_session = 0x02;
    let flags = clean_session | username.map_or(0, |_| 0x80) | password.map_or(0, |_| 0x40);
    let mut body = [b"\0\x04MQTT\x04", &[flags][..], &KEEP_ALIVE_SECONDS.to_be_bytes()].concat();
    for text in [Some(client_id), username, password].into_iter().flatten() {
        body.extend((text.len() as u16).to_be_bytes());
        body.extend(text.as_bytes());
    }
    [fixed_header(0x10, body.len()), body].concat()
}

/// A PUBLISH up to its packet identifier.
pub fn publish_header(topic: &str, qos: u8, payload: usize) -> anyhow::Result<Vec<u8>> {
    let topic_length = u16::try_from(topic.len()).ok().context("the topic is too long")?;
    let identifier = if qos > 0 { 2 } else { 0 };
    let mut header = fixed_header(0x30 | qos << 1, 2 + topic.len() + identifier + payload);
    header.extend(topic_length.to_be_bytes());
    header.extend(topic.as_bytes());
    Ok(header)
}

fn fixed_header(first: u8, mut remaining: usize) -> Vec<u8> {
    let mut header = vec![first];
    while remaining >= 0x80 {
        header.push(remaining as u8 | 0x80);
        remaining >>= 7;
    }
    header.push(remaining as u8);
    header
}

/// A publisher that never subscribes is sent only these three packets.
pub fn reply(bytes: &[u8]) -> Result<Option<(Reply, usize)>, String> {
    match *bytes {
        [0x40, 2, high, low, ..] => {
            Ok(Some((Reply::Acknowledged(u16::from_be_bytes([high, low])), 4)))
        }
        [0x20, 2, _, 0, ..] => Ok(Some((Reply::Welcome, 4))),
        [0x20, 2, _, code, ..] => Err(match code {
            1 => "the broker does not speak MQTT 3.1.1".into(),
            2 => "the broker refused the client identifier".into(),
            3 => "the broker is unavailable".into(),
            4 | 5 => "the broker refused the login; check --username and --password".into(),
            _ => format!("the broker refused the connection with code {code}"),
        }),
        [0xD0, 0, ..] => Ok(Some((Reply::Other, 2))),
        [] | [0x20 | 0x40 | 0xD0] | [0x20 | 0x40, 2, ..] => Ok(None),
        _ => Err("the answer is not MQTT; check the port and the scheme".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_publish_has_a_two_byte_length() {
        assert_eq!(publish_header("a/b", 1, 314).unwrap(), b"\x32\xC1\x02\0\x03a/b");
        assert_eq!(publish_header("a", 0, 1).unwrap(), b"\x30\x04\0\x01a");
    }

    #[test]
    fn replies_may_come_in_pieces() {
        let puback = [0x40, 2, 1, 2];
        for cut in 0..4 {
            assert_eq!(reply(&puback[..cut]), Ok(None));
        }
        assert_eq!(reply(&puback), Ok(Some((Reply::Acknowledged(258), 4))));
        assert!(reply(&[0x20, 2, 0, 5]).unwrap_err().contains("login"));
        assert!(reply(b"HTTP/1.1 400").unwrap_err().contains("not MQTT"));
    }
}
