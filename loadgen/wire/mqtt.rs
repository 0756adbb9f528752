//! A publisher's side of MQTT 3.1.1.

use tandemd::net::mqtt::encode::Style;
use tandemd::net::mqtt::packet::Response;
use tandemd::net::mqtt::wire::{Version, frame};

use super::Reply;
use crate::target::Access;

/// The longest there is, so that idle connections need no pings. Some brokers refuse zero.
const KEEP_ALIVE_SECONDS: u16 = u16::MAX;

pub fn connect(client_id: &str, access: &Access) -> Vec<u8> {
    let password = access.token.as_deref().or(access.password.as_deref());
    // The protocol allows no password without a name.
    let username = access.username.as_deref().or(password.map(|_| "token"));
    let (mut out, login) = (Vec::new(), [username, password]);
    Style::plain(Version::V311).connect(&mut out, client_id, login, KEEP_ALIVE_SECONDS, true);
    out
}

pub fn reply(bytes: &[u8]) -> Result<Option<(Reply, usize)>, String> {
    let foreign = |_| "the answer is not MQTT; check the port and the scheme";
    // A publisher that never subscribes is sent nothing longer.
    let Some(frame) = frame(&mut { bytes }, 4).map_err(foreign)? else { return Ok(None) };
    let reply = match Response::parse(frame, Version::V311).map_err(foreign)? {
        Response::Acknowledged(packet) => Reply::Acknowledged(packet),
        Response::Connected { code: 0, .. } => Reply::Welcome,
        Response::Connected { code, .. } => {
            return Err(match code {
                1 => "the broker does not speak MQTT 3.1.1".into(),
                2 => "the broker refused the client identifier".into(),
                3 => "the broker is unavailable".into(),
                4 | 5 => "the broker refused the login; check --username and --password".into(),
                _ => format!("the broker refused the connection with code {code}"),
            });
        }
        _ => Reply::Other,
    };
    Ok(Some((reply, 2 + frame.body.len())))
}

#[cfg(test)]
mod tests {
    use tandemd::net::mqtt::encode::publish_header;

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
