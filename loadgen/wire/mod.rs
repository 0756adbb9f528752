//! The protocols as bytes: messages out, replies in. Nothing here does I/O.

pub mod http;
mod mqtt;

use anyhow::{Context, ensure};
use tandemd::net::mqtt::encode;

use crate::readings::{Readings, Writer};
use crate::senders::Senders;
use crate::target::{Protocol, Target};

const LARGEST_MESSAGE: usize = 64 << 20;
const ALL_MESSAGES: usize = 1 << 30;
const LARGEST_DATAGRAM: usize = 65_507;

#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    /// The server accepted the connection.
    Welcome,
    /// The MQTT message with this packet identifier is acknowledged.
    Acknowledged(u16),
    /// The answer to the oldest HTTP request.
    Answered {
        status: u16,
        body: Vec<u8>,
        closes: bool,
    },
    Other,
}

pub struct Wire {
    target: Target,
    run: String,
    /// What precedes the body of each type's messages.
    headers: Vec<Vec<u8>>,
    acknowledges: bool,
    writer: Writer,
}

impl Wire {
    pub fn new(senders: &Senders, readings: &Readings) -> anyhow::Result<Self> {
        let Senders { target, types, qos, .. } = senders;
        let writer = Writer::new(readings);
        let length = writer.body_length();
        let most =
            if target.protocol == Protocol::Udp { LARGEST_DATAGRAM } else { LARGEST_MESSAGE };
        ensure!(length <= most, "a message would take {length} bytes, over {most}; lower --batch");
        ensure!(
            length * senders.connections.iter().sum::<usize>() <= ALL_MESSAGES,
            "a message on every connection would take over 1 GiB; lower --batch or --connections"
        );
        let header = |name: &String| match target.protocol {
            Protocol::Mqtt => encode::publish_header(&target.route(name), *qos, length)
                .context("the topic is too long"),
            Protocol::Http => Ok(http::post_header(target, name, readings.format, length)),
            Protocol::Tcp | Protocol::Udp => Ok(Vec::new()),
        };
        Ok(Self {
            target: target.clone(),
            run: readings.run.clone(),
            headers: types.iter().map(header).collect::<anyhow::Result<_>>()?,
            acknowledges: senders.acknowledged(),
            writer,
        })
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// Whether the server answers each message.
    pub fn acknowledges(&self) -> bool {
        self.acknowledges
    }

    /// What a new connection says, if it must wait for a `Welcome`.
    pub fn greeting(&self, connection: usize) -> Option<Vec<u8>> {
        (self.target.protocol == Protocol::Mqtt)
            .then(|| mqtt::connect(&format!("load{}n{connection}", self.run), &self.target.access))
    }

    pub fn farewell(&self) -> &'static [u8] {
        if self.target.protocol == Protocol::Mqtt { &encode::DISCONNECT } else { &[] }
    }

    pub fn write(&self, type_index: usize, message: u64, packet: u16, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.headers[type_index]);
        if self.acknowledges && self.target.protocol == Protocol::Mqtt {
            out.extend_from_slice(&packet.to_be_bytes());
        }
        self.writer.write_body(message, out);
    }

    /// The first reply in `bytes` and its length, once it is whole.
    pub fn read(&self, bytes: &[u8]) -> Result<Option<(Reply, usize)>, String> {
        match self.target.protocol {
            _ if bytes.is_empty() => Ok(None),
            Protocol::Mqtt => mqtt::reply(bytes),
            Protocol::Http => http::reply(bytes),
            Protocol::Tcp | Protocol::Udp => Ok(Some((Reply::Other, bytes.len()))),
        }
    }
}
