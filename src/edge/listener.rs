//! A bound listener: accepts connections within the limit, and wraps them in TLS.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::RwLock;
use prometheus::IntGauge;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;

use super::connection::Stream;
use crate::config::{ListenerConfig, Protocol};
use crate::metrics::{Closure, ListenerMetrics, Metrics};
use crate::net::tls::Identity;

const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";

pub struct Listener {
    pub protocol: Protocol,
    pub config: ListenerConfig,
    /// With the port that the system chose, if the configuration said 0.
    pub address: SocketAddr,
    pub metrics: ListenerMetrics,
    tls: RwLock<Option<TlsAcceptor>>,
}

/// A connection's place within the limit.
pub(crate) struct Place {
    _permit: OwnedSemaphorePermit,
    open: IntGauge,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.open.dec();
    }
}

impl Listener {
    pub fn bind(
        protocol: Protocol,
        config: ListenerConfig,
        metrics: &Metrics,
    ) -> anyhow::Result<(Arc<Self>, Socket)> {
        let wanted = config.address;
        let bind = || {
            let is_udp = protocol == Protocol::Udp;
            let socket = Socket::new(
                Domain::for_address(wanted),
                if is_udp { Type::DGRAM } else { Type::STREAM },
                None,
            )?;
            socket.set_nonblocking(true)?;
            socket.set_reuse_address(!is_udp)?;
            socket.bind(&wanted.into())?;
            // The system cuts both down to its own limits.
            if is_udp { socket.set_recv_buffer_size(8 << 20) } else { socket.listen(65_535) }?;
            std::io::Result::Ok((socket.local_addr()?.as_socket().unwrap_or(wanted), socket))
        };
        let (address, socket) = bind().map_err(|error| {
            let (key, kind) = (protocol.name(), error.kind());
            let remedy = if kind == std::io::ErrorKind::AddrInUse {
                "stop the program that has it, or change"
            } else {
                "change"
            };
            anyhow::anyhow!("cannot listen on {wanted}: {error}; {remedy} listen.{key}")
        })?;
        let listener = Self {
            protocol,
            config,
            address,
            metrics: metrics.for_listener(protocol),
            tls: RwLock::default(),
        };
        listener.set_tls(listener.load_tls()?);
        Ok((Arc::new(listener), socket))
    }

    /// Reads its certificate and key afresh.
    pub fn load_tls(&self) -> anyhow::Result<Option<TlsAcceptor>> {
        let tls = self
            .config
            .tls
            .as_ref()
            .map(|tls| crate::net::tls::server(tls, self.protocol))
            .transpose()
            .map_err(anyhow::Error::msg);
        Ok(tls
            .with_context(|| format!("listen.{}.tls", self.protocol.name()))?
            .map(TlsAcceptor::from))
    }

    pub fn set_tls(&self, tls: Option<TlsAcceptor>) {
        *self.tls.write() = tls;
    }

    pub(crate) async fn accept(
        &self,
        socket: &TcpListener,
        places: &Arc<Semaphore>,
    ) -> (TcpStream, SocketAddr, Place) {
        loop {
            match socket.accept().await {
                Ok((stream, from)) => {
                    if let Ok(permit) = Arc::clone(places).try_acquire_owned() {
                        // Answers are small and are waited for.
                        let _ = stream.set_nodelay(true);
                        self.metrics.accepted.inc();
                        self.metrics.open.inc();
                        return (
                            stream,
                            from,
                            Place { _permit: permit, open: self.metrics.open.clone() },
                        );
                    }
                    self.closed(
                        Closure::Limit,
                        from,
                        "there are too many connections (limits.connections)",
                    );
                    if matches!(
                        self.protocol,
                        Protocol::Http | Protocol::Websocket | Protocol::Admin
                    ) && self.config.tls.is_none()
                    {
                        let _ = socket2::SockRef::from(&stream).send(BUSY);
                    }
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    // Out of file descriptors, most likely. Clients wait in the backlog meanwhile.
                    tracing::warn!(listener = %self.address, cause = error.to_string(), "cannot accept; will retry");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    pub(crate) async fn secure(
        &self,
        stream: TcpStream,
        from: SocketAddr,
        timeout: Duration,
    ) -> Option<(Stream, Option<Arc<Identity>>)> {
        let Some(tls) = self.tls.read().clone() else { return Some((Box::new(stream), None)) };
        // Boxed, or every connection's task would be the size of a handshake.
        match Box::pin(tokio::time::timeout(timeout, tls.accept(stream))).await {
            Ok(Ok(stream)) => match stream.get_ref().1.peer_certificates().map(Identity::of) {
                Some(None) => self.closed(
                    Closure::Tls,
                    from,
                    "its certificate's name and serial number cannot be read",
                ),
                identity => return Some((Box::new(stream), identity.flatten().map(Arc::new))),
            },
            Ok(Err(error)) => self.closed(
                Closure::Tls,
                from,
                &format!("TLS failed: {}", crate::net::tls::explain(&error)),
            ),
            Err(_) => self.closed(
                Closure::Slow,
                from,
                "the TLS handshake took too long (limits.slow_timeout)",
            ),
        }
        None
    }

    /// Counts and logs that we ended a connection.
    pub(crate) fn closed(&self, closure: Closure, from: SocketAddr, cause: &str) {
        self.metrics.closed(closure);
        let protocol = self.protocol.name();
        if closure == Closure::Idle {
            tracing::debug!(protocol, %from, cause, "closed a connection");
        } else {
            tracing::warn!(protocol, %from, cause, "closed a connection");
        }
    }
}
