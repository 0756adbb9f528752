//! A non-blocking socket: TCP, TLS or UDP.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr};
use std::time::Instant;

use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Registry, Token};
use rustls::ClientConnection;

use crate::target::{Protocol, Target};

pub enum Stream {
    Tcp(TcpStream),
    Tls(TcpStream, Box<ClientConnection>),
    Udp(UdpSocket),
}

/// Turns "would block" into `None`.
pub fn ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

impl Stream {
    pub fn open(target: &Target, registry: &Registry, token: Token) -> io::Result<Self> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        if target.protocol == Protocol::Udp {
            let any: SocketAddr = match target.address {
                SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
                SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
            };
            let mut socket = UdpSocket::bind(any)?;
            socket.connect(target.address)?;
            registry.register(&mut socket, token, interest)?;
            return Ok(Self::Udp(socket));
        }
        let mut socket = TcpStream::connect(target.address)?;
        socket.set_nodelay(true)?;
        registry.register(&mut socket, token, interest)?;
        let Some((config, name)) = &target.tls else { return Ok(Self::Tcp(socket)) };
        let session = ClientConnection::new(config.clone(), name.clone());
        Ok(Self::Tls(socket, Box::new(session.map_err(io::Error::other)?)))
    }

    /// Whether the server has taken the connection, which is then at least ready for TLS.
    pub fn is_connected(&self) -> io::Result<bool> {
        let (Self::Tcp(socket) | Self::Tls(socket, _)) = self else { return Ok(true) };
        if let Some(error) = socket.take_error()? {
            return Err(error);
        }
        let Ok(peer) = socket.peer_addr() else { return Ok(false) };
        // While nothing listens on a local port, the kernel may pick it for our own end.
        if peer == socket.local_addr()? {
            Err(ErrorKind::ConnectionRefused.into())
        } else {
            Ok(true)
        }
    }

    pub fn is_handshaking(&self) -> bool {
        matches!(self, Self::Tls(_, session) if session.is_handshaking())
    }

    /// Whether a read that did not fill its buffer has emptied the socket.
    pub fn short_read_drains(&self) -> bool {
        matches!(self, Self::Tcp(_))
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        match self {
            Self::Tcp(socket) => ready(socket.read(buffer)),
            Self::Udp(socket) => ready(socket.recv(buffer)),
            Self::Tls(socket, session) => loop {
                match session.reader().read(buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(Some(0)),
                    other => return other.map(Some),
                }
                if ready(session.read_tls(socket))?.is_none() {
                    return Ok(None);
                }
                session
                    .process_new_packets()
                    .map_err(|error| io::Error::other(format!("TLS: {error}")))?;
            },
        }
    }

    /// Takes some of `bytes`. For UDP they are one datagram.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        if !self.flush()? {
            return Ok(None);
        }
        match self {
            Self::Tcp(socket) => ready(socket.write(bytes)),
            Self::Udp(socket) => ready(socket.send(bytes)),
            Self::Tls(_, session) => Ok(Some(session.writer().write(bytes)?).filter(|n| *n > 0)),
        }
    }

    /// Whether all that was taken has reached the kernel.
    pub fn flush(&mut self) -> io::Result<bool> {
        while let Self::Tls(socket, session) = self
            && session.wants_write()
        {
            if ready(session.write_tls(socket))?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Ends our side in good order, as far as that takes no waiting.
    pub fn close(mut self, farewell: &[u8]) -> Option<Closing> {
        if !farewell.is_empty() {
            let _ = self.write(farewell);
        }
        if let Self::Tls(_, session) = &mut self {
            session.send_close_notify();
        }
        let _ = self.flush();
        let (Self::Tcp(socket) | Self::Tls(socket, _)) = self else { return None };
        socket.shutdown(Shutdown::Write).ok().map(|()| Closing(socket.into()))
    }
}

/// A connection whose other side may still be reading.
pub struct Closing(std::net::TcpStream);

impl Closing {
    /// Discards what the server says until it closes too. Anything that reached a closed socket,
    /// such as a TLS ticket, would reset it, and the kernel would drop what it had yet to send.
    pub fn linger(mut self, deadline: Instant) -> io::Result<()> {
        self.0.set_nonblocking(false)?;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Err(ErrorKind::TimedOut.into());
            }
            self.0.set_read_timeout(Some(left))?;
            if self.0.read(&mut [0; 4096])? == 0 {
                return Ok(());
            }
        }
    }
}
