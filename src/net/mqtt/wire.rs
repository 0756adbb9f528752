//! MQTT's framing and its primitive types.

/// The protocol level that a CONNECT names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V31 = 3,
    V311 = 4,
    V5 = 5,
}

/// MQTT 5's reason codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Success = 0x00,
    NoMatchingSubscribers = 0x10,
    NoSubscription = 0x11,
    Malformed = 0x81,
    ProtocolError = 0x82,
    UnsupportedVersion = 0x84,
    BadClientId = 0x85,
    BadLogin = 0x86,
    NotAuthorized = 0x87,
    ServerBusy = 0x89,
    ShuttingDown = 0x8B,
    BadAuthenticationMethod = 0x8C,
    KeepAliveTimeout = 0x8D,
    TakenOver = 0x8E,
    UnknownPacketId = 0x92,
    ReceiveMaximumExceeded = 0x93,
    BadTopicAlias = 0x94,
    TooLarge = 0x95,
    QuotaExceeded = 0x97,
    BadPayload = 0x99,
}

/// A packet that ends the connection: the code for the client, and the cause for the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Violation(pub Reason, pub &'static str);

pub const fn malformed(cause: &'static str) -> Violation {
    Violation(Reason::Malformed, cause)
}

pub const fn forbidden(cause: &'static str) -> Violation {
    Violation(Reason::ProtocolError, cause)
}

pub(super) const SHORT: Violation = malformed("a packet ends too soon");

/// One packet, unparsed.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    /// Its type and flags.
    pub first: u8,
    pub body: &'a [u8],
}

/// Takes a frame from the front of `bytes`, if it is whole. One that would be too large is
/// refused as soon as its length is known.
#[inline]
pub fn frame<'a>(bytes: &mut &'a [u8], most_bytes: usize) -> Result<Option<Frame<'a>>, Violation> {
    let mut reader = Reader(bytes);
    let (first, length) = match reader.byte().and_then(|first| Ok((first, reader.varint()?))) {
        Err(SHORT) => return Ok(None),
        header => header?,
    };
    if bytes.len() - reader.0.len() + length > most_bytes {
        return Err(Violation(Reason::TooLarge, "a packet is too large (limits.message_size)"));
    }
    let Ok(body) = reader.take(length) else { return Ok(None) };
    *bytes = reader.0;
    Ok(Some(Frame { first, body }))
}

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Violation> {
        self.0.split_off(..length).ok_or(SHORT)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Violation> {
        self.0.split_off_first().copied().ok_or(SHORT)
    }

    #[inline]
    pub fn two(&mut self) -> Result<u16, Violation> {
        Ok(u16::from_be_bytes([self.byte()?, self.byte()?]))
    }

    pub fn four(&mut self) -> Result<u32, Violation> {
        Ok(u32::from(self.two()?) << 16 | u32::from(self.two()?))
    }

    #[inline]
    pub fn varint(&mut self) -> Result<usize, Violation> {
        let mut value = 0;
        for shift in [0, 7, 14, 21] {
            let byte = self.byte()?;
            value |= usize::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(malformed("a length has more than four bytes"))
    }

    #[inline]
    pub fn binary(&mut self) -> Result<&'a [u8], Violation> {
        let length = self.two()?;
        self.take(length.into())
    }

    pub fn text(&mut self) -> Result<&'a str, Violation> {
        let text = str::from_utf8(self.binary()?).ok().filter(|text| !text.contains('\0'));
        text.ok_or(malformed("a string is not UTF-8, or holds NUL"))
    }

    #[inline]
    pub fn packet_id(&mut self) -> Result<u16, Violation> {
        Some(self.two()?).filter(|id| *id != 0).ok_or(forbidden("a packet identifier is 0"))
    }

    pub fn end(&self) -> Result<(), Violation> {
        if self.0.is_empty() { Ok(()) } else { Err(malformed("a packet has bytes left over")) }
    }
}

/// A topic, client id or user name. The specification lets a server refuse control characters
/// and non-characters, and no honest name has one.
pub fn name(bytes: &[u8]) -> Option<&str> {
    let is_odd = |c: char| {
        c.is_control() || ('\u{FDD0}'..='\u{FDEF}').contains(&c) || u32::from(c) & 0xFFFE == 0xFFFE
    };
    let is_plain = bytes.iter().all(|byte| (0x20..0x7F).contains(byte));
    str::from_utf8(bytes).ok().filter(|text| is_plain || !text.contains(is_odd))
}

pub fn topic(bytes: &[u8]) -> Result<&str, Violation> {
    let topic =
        name(bytes).filter(|_| !bytes.is_empty() && memchr::memchr2(b'+', b'#', bytes).is_none());
    topic.ok_or(malformed(
        "a topic is empty, is not UTF-8, or holds a wildcard or a control character",
    ))
}
