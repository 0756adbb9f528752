//! A WebSocket (RFC 6455) as a plain stream of bytes, which is all that MQTT asks of it.
//!
//! The published crates gather each frame whole. This passes bytes on as they come, so a large
//! message is held to the same bounds on memory and pace as over TCP.

mod handshake;

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub use handshake::{accept, connect};

const BINARY: u8 = 2;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
const MOST_FRAME_BYTES: usize = u16::MAX as usize;

pub struct WebSocket<S> {
    stream: S,
    frames: Frames,
}

/// Both directions' framing, with no I/O.
#[derive(Default)]
pub struct Frames {
    is_client: bool,
    /// The header of the frame that is being read, and a control frame's payload after it.
    head: Vec<u8>,
    /// Of that frame's payload, once the header is whole.
    left: Option<u64>,
    mask: [u8; 4],
    has_heard_close: bool,
    has_said_close: bool,
    out: Vec<u8>,
}

fn broken(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("a WebSocket frame {cause}"))
}

impl Frames {
    pub fn new(is_client: bool) -> Self {
        Self { is_client, ..Self::default() }
    }

    /// Moves the data in `bytes` to their front, and returns its length.
    pub fn unframe(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let (mut read, mut kept) = (0, 0);
        while read < bytes.len() && !self.has_heard_close {
            if let Some(left) = &mut self.left {
                let end = read + (*left).min((bytes.len() - read) as u64) as usize;
                bytes[read..end]
                    .iter_mut()
                    .zip(self.mask.iter().cycle())
                    .for_each(|(byte, mask)| *byte ^= mask);
                self.mask.rotate_left((end - read) % 4);
                *left -= (end - read) as u64;
                if self.head[0] & 0x0F >= CLOSE {
                    self.head.extend_from_slice(&bytes[read..end]);
                } else {
                    bytes.copy_within(read..end, kept);
                    kept += end - read;
                }
                read = end;
            } else {
                self.head.push(bytes[read]);
                self.left = self.parse_head()?;
                read += 1;
            }
            if self.left == Some(0) {
                self.end_frame();
            }
        }
        Ok(kept)
    }

    /// The payload's length, once the header is whole. Only its first byte is then kept.
    fn parse_head(&mut self) -> io::Result<Option<u64>> {
        let [first, second, ref rest @ ..] = self.head[..] else { return Ok(None) };
        let (is_masked, short) = (second >= 0x80, second & 0x7F);
        match first {
            _ if is_masked == self.is_client => return Err(broken("is wrongly masked")),
            0x00 | 0x02 | 0x80 | 0x82 => {}
            0x88..=0x8A if short < 126 => {}
            0x01 | 0x81 => return Err(broken("is text, where MQTT needs binary")),
            _ => return Err(broken("is of an unknown kind")),
        }
        let width = [0, 2, 8][usize::from(short.saturating_sub(125))];
        if rest.len() < width + 4 * usize::from(is_masked) {
            return Ok(None);
        }
        let long = rest[..width].iter().fold(0, |length, byte| length << 8 | u64::from(*byte));
        self.mask = rest[width..].try_into().unwrap_or_default();
        self.head.truncate(1);
        Ok(Some(if width == 0 { short.into() } else { long }))
    }

    fn end_frame(&mut self) {
        let head = std::mem::take(&mut self.head);
        match head[0] & 0x0F {
            CLOSE => self.has_heard_close = true,
            // A peer that pings and never reads gets no more answers.
            PING if self.out.len() < 2 * MOST_FRAME_BYTES => self.frame(PONG, &head[1..]),
            _ => {}
        }
        (self.head, self.left) = (head, None);
        self.head.clear();
    }

    fn frame(&mut self, kind: u8, payload: &[u8]) {
        let (marked, length) = (u8::from(self.is_client) << 7, payload.len() as u16);
        self.out.extend([0x80 | kind, marked | length.min(126) as u8]);
        self.out.extend(length.to_be_bytes().iter().filter(|_| length >= 126));
        if self.is_client {
            let mask: [u8; 4] = rand::random();
            self.out.extend(mask);
            self.out
                .extend(payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask));
        } else {
            self.out.extend_from_slice(payload);
        }
    }
}

impl<S: AsyncWrite + Unpin> WebSocket<S> {
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let out = &mut self.frames.out;
        while !out.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, out))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written => drop(out.drain(..written)),
            }
        }
        out.shrink_to(1024);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for WebSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        while buffer.filled().len() == start && !self.frames.has_heard_close {
            if !self.frames.out.is_empty() {
                let _ = self.as_mut().poll_flush(context)?;
            }
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            if buffer.filled().len() == start {
                break;
            }
            let kept = self.frames.unframe(&mut buffer.filled_mut()[start..])?;
            buffer.set_filled(start + kept);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WebSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(context))?;
        let taken = bytes.len().min(MOST_FRAME_BYTES);
        self.frames.frame(BINARY, &bytes[..taken]);
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !std::mem::replace(&mut self.frames.has_said_close, true) {
            self.frames.frame(CLOSE, &1000u16.to_be_bytes());
        }
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn data_comes_through_however_it_is_cut_and_pings_are_answered() {
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        for is_client in [true, false].repeat(50) {
            let (mut sender, mut reader, mut sent, mut heard) =
                (Frames::new(is_client), Frames::new(!is_client), Vec::new(), Vec::new());
            for length in [0, 1, 125, 126, 127, random.random_range(0..=MOST_FRAME_BYTES)] {
                let payload: Vec<u8> = (0..length).map(|_| random.random()).collect();
                sender.frame(BINARY, &payload);
                sender.frame(PING, b"hi");
                sent.extend(payload);
            }
            for piece in sender.out.chunks_mut(random.random_range(1..300)) {
                let kept = reader.unframe(piece).unwrap();
                heard.extend_from_slice(&piece[..kept]);
            }
            assert_eq!((heard, reader.out.len()), (sent, if is_client { 24 } else { 48 }));
        }
    }

    #[test]
    fn the_standards_masked_example_is_read_and_an_unmasked_one_refused() {
        let mut frame = [0x82, 0x85, 0x37, 0xFA, 0x21, 0x3D, 0x7F, 0x9F, 0x4D, 0x51, 0x58];
        assert_eq!(
            (Frames::new(false).unframe(&mut frame).unwrap(), &frame[..5]),
            (5, &b"Hello"[..])
        );
        assert!(Frames::new(false).unframe(&mut [0x82, 1, 0]).is_err());
    }
}
