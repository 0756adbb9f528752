//! Reads the TLS files at each handshake, as libpq does.
//!
//! A renewed certificate or revocation list then needs no reload. A file that cannot be used fails
//! only the handshake, so it does not matter to a connection without TLS.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio_postgres::Socket;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::files::Files;

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;

#[derive(Clone)]
pub(super) struct Connector(pub Arc<Files>);

/// The driver asks for one before it knows whether the connection will have TLS.
pub(super) struct Handshake {
    files: Arc<Files>,
    host: String,
}

impl MakeTlsConnect<Socket> for Connector {
    type Stream = Stream;
    type TlsConnect = Handshake;
    type Error = Infallible;

    fn make_tls_connect(&mut self, host: &str) -> Result<Handshake, Infallible> {
        Ok(Handshake { files: Arc::clone(&self.0), host: host.into() })
    }
}

impl TlsConnect<Socket> for Handshake {
    type Stream = Stream;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Stream>>;

    fn connect(self, socket: Socket) -> Self::Future {
        Box::pin(async move {
            let config = self.files.load().map_err(io::Error::other)?;
            let has_certificate = config.client_auth_cert_resolver.has_certs();
            let mut rustls = MakeRustlsConnect::new(config);
            let Ok(handshake) = MakeTlsConnect::<Socket>::make_tls_connect(&mut rustls, &self.host);
            match handshake.connect(socket).await {
                // A server that refuses the certificate may hang up before its alert has been read.
                Err(error) if has_certificate && is_hang_up(&error) => {
                    Err(io::Error::other(format!(
                        "the server hung up, perhaps refusing our certificate; its log says why ({error})"
                    )))
                }
                outcome => outcome,
            }
        })
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
}
