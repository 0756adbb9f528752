//! An MQTT client that sends exactly the bytes it is told to, for what real clients never do.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::PATIENCE;

pub struct Client {
    pub stream: TcpStream,
    level: u8,
    pub connack: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Delivery {
    pub first: u8,
    pub id: Vec<u8>,
    pub properties: Vec<u8>,
    /// Its topic, a space, and its payload.
    pub text: String,
}

/// A CONNECT. The default is MQTT 3.1.1 with a clean session.
#[derive(Default, Clone)]
pub struct Connect<'a> {
    pub v5: bool,
    pub id: &'a str,
    pub resume: bool,
    pub keep_alive: u16,
    pub properties: &'a [u8],
    /// Its properties, topic and payload.
    pub will: Option<(&'a [u8], &'a str, &'a str)>,
    pub login: Option<(&'a str, &'a str)>,
}

impl Connect<'_> {
    pub fn bytes(&self) -> Vec<u8> {
        let flags = u8::from(!self.resume) << 1
            | u8::from(self.will.is_some()) << 2
            | self.login.map_or(0, |_| 0xC0);
        let properties = |bytes: &[u8]| {
            if self.v5 { [&varint(bytes.len()), bytes].concat() } else { Vec::new() }
        };
        let head = [4 + u8::from(self.v5), flags];
        let mut body = [
            &text("MQTT"),
            &head[..],
            &self.keep_alive.to_be_bytes(),
            &properties(self.properties),
            &text(self.id),
        ]
        .concat();
        if let Some((own, topic, payload)) = self.will {
            body.extend([properties(own), text(topic), text(payload)].concat());
        }
        body.extend(
            self.login
                .into_iter()
                .flat_map(|(user, password)| [text(user), text(password)].concat()),
        );
        packet(0x10, &body)
    }

    pub fn open(&self, address: SocketAddr) -> Client {
        self.greet(Client::raw(address))
    }

    pub fn greet(&self, mut client: Client) -> Client {
        client.level = 4 + u8::from(self.v5);
        client.send(&self.bytes());
        client.connack = client.receive().unwrap_or_default();
        client
    }
}

impl Client {
    pub fn raw(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, level: 4, connack: Vec::new() }
    }

    /// A write to a closed connection shows as the next `receive`.
    pub fn send(&mut self, bytes: &[u8]) {
        let _ = self.stream.write_all(bytes);
    }

    pub fn publication(
        &self,
        qos: u8,
        id: u16,
        topic: &str,
        properties: &[u8],
        payload: &str,
    ) -> Vec<u8> {
        let id = if qos > 0 { &id.to_be_bytes()[..] } else { &[] };
        let properties = if self.level == 5 {
            [&varint(properties.len()), properties].concat()
        } else {
            Vec::new()
        };
        packet(0x30 | qos << 1, &[&text(topic), id, &properties, payload.as_bytes()].concat())
    }

    /// Publishes at QoS 1 or 2, and returns the answer.
    pub fn publish(&mut self, qos: u8, id: u16, topic: &str, payload: &str) -> Option<Vec<u8>> {
        self.send(&self.publication(qos, id, topic, &[], payload));
        self.receive()
    }

    /// The next packet's first byte and body, or `None` once the connection is closed.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let mut read = |length: usize| {
            let mut bytes = vec![0; length];
            match self.stream.read_exact(&mut bytes) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                    panic!("no packet came")
                }
                outcome => outcome.ok().map(|()| bytes),
            }
        };
        let (first, mut length) = (read(1)?, 0);
        for shift in [0, 7, 14, 21] {
            let byte = read(1)?[0];
            length |= usize::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                break;
            }
        }
        Some([first, read(length)?].concat())
    }

    /// Returns the code that SUBACK has for it.
    pub fn subscribe(&mut self, filter: &str, options: u8) -> u8 {
        let properties: &[u8] = if self.level == 5 { &[0] } else { &[] };
        self.send(&packet(0x82, &[&[0, 1], properties, &text(filter), &[options]].concat()));
        let answer = self.receive().unwrap();
        assert_eq!(answer[0], 0x90, "{answer:02X?}");
        *answer.last().unwrap()
    }

    pub fn retain(&mut self, topic: &str, payload: &str) {
        let mut packet = self.publication(1, 1, topic, &[], payload);
        packet[0] |= 1;
        self.send(&packet);
        assert_eq!(self.receive().unwrap(), [0x40, 0, 1]);
    }

    /// The next packet, which must be a PUBLISH. It is not acknowledged.
    pub fn delivery(&mut self) -> Delivery {
        let packet = self.receive().unwrap();
        assert_eq!(packet[0] >> 4, 3, "{packet:02X?}");
        let (topic, rest) =
            packet[3..].split_at(usize::from(packet[1]) << 8 | usize::from(packet[2]));
        let (id, rest) = rest.split_at(if packet[0] & 6 == 0 { 0 } else { 2 });
        let (properties, payload) =
            if self.level == 5 { rest[1..].split_at(rest[0].into()) } else { (&[][..], rest) };
        let text =
            format!("{} {}", String::from_utf8_lossy(topic), String::from_utf8_lossy(payload));
        Delivery { first: packet[0], id: id.into(), properties: properties.into(), text }
    }

    /// The topic and payload of the next message, which is acknowledged if it has QoS 1.
    pub fn message(&mut self) -> String {
        let Delivery { first, id, text, .. } = self.delivery();
        if first & 6 == 2 {
            self.send(&packet(0x40, &id));
        }
        text
    }

    /// Whether the server still answers, and had nothing to send before.
    pub fn ping(&mut self) -> bool {
        self.send(&[0xC0, 0]);
        self.receive() == Some(vec![0xD0])
    }
}

pub fn packet(first: u8, body: &[u8]) -> Vec<u8> {
    [&[first][..], &varint(body.len()), body].concat()
}

pub fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

pub fn varint(value: usize) -> Vec<u8> {
    if value < 128 {
        vec![value as u8]
    } else {
        [vec![value as u8 | 0x80], varint(value >> 7)].concat()
    }
}
