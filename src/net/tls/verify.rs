//! Decides whether to trust a peer. rustls decides, but for the cases in [`legacy`].

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use super::revocation::Path;
use super::{RevocationList, legacy, provider};

/// How much a client checks of its server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    /// Encrypts for whoever answers.
    Nothing,
    /// A trusted authority signed its certificate.
    Authority,
    /// The certificate also names the host.
    Name,
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

fn store(certificates: &[CertificateDer<'_>]) -> RootCertStore {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates.iter().cloned());
    store
}

#[derive(Debug)]
pub(super) struct Servers {
    check: Check,
    roots: RootCertStore,
    /// The certificates that the user named. The system's authorities get no leniency.
    own: Vec<CertificateDer<'static>>,
    /// `None` if revocation is not checked. With an empty set of lists, no server passes.
    lists: Option<Vec<RevocationList>>,
}

impl Servers {
    pub fn new(
        check: Check,
        trusted: Vec<CertificateDer<'static>>,
        are_own: bool,
        lists: Option<Vec<RevocationList>>,
    ) -> Self {
        let roots = store(&trusted);
        let own = if are_own { trusted } else { Vec::new() };
        Self { check, roots, own, lists }
    }

    fn verify_revocation(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let Some(lists) = &self.lists else { return Ok(()) };
        let path = Path::trace(leaf, chain, &self.own, now, algorithms().all)?;
        // This very path must be valid. Otherwise a server could show one path that is valid and
        // revoked, and another that is neither.
        let root = [path.root()];
        verify_authority(leaf, &path.intermediates(), &root, &store(&root), now)?;
        path.check(lists, now, algorithms().all)
    }
}

/// Whether a server's certificate descends from one of `roots`, of which the user named `own`.
fn verify_authority(
    leaf: &CertificateDer<'_>,
    chain: &[CertificateDer<'_>],
    own: &[CertificateDer<'_>],
    roots: &RootCertStore,
    now: UnixTime,
) -> Result<(), Error> {
    let all = algorithms().all;
    legacy::verify(leaf, chain, own, now, all).unwrap_or_else(|| {
        let parsed = ParsedCertificate::try_from(leaf)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, all)
    })
}

/// Both sides check a handshake's signature alike.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            match legacy::version_1(certificate) {
                Some(old) => {
                    legacy::verify_tls12_signature(message, &old, signature, &algorithms())
                }
                None => {
                    crypto::verify_tls12_signature(message, certificate, signature, &algorithms())
                }
            }
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            match legacy::version_1(certificate).and_then(|old| legacy::public_key(&old)) {
                Some(key) => crypto::verify_tls13_signature_with_raw_key(
                    message,
                    &key,
                    signature,
                    &algorithms(),
                ),
                None => {
                    crypto::verify_tls13_signature(message, certificate, signature, &algorithms())
                }
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

impl ServerCertVerifier for Servers {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.check != Check::Nothing {
            verify_authority(leaf, chain, &self.own, &self.roots, now)?;
            self.verify_revocation(leaf, chain, now)?;
        }
        if self.check == Check::Name {
            let issuers = self.own.iter().chain(chain);
            match (!self.own.is_empty()).then(|| legacy::verify_common_name(leaf, issuers, name)) {
                Some(Some(verdict)) => verdict?,
                _ => verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?,
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

#[derive(Debug)]
pub(super) struct Clients {
    modern: Arc<dyn ClientCertVerifier>,
    own: Vec<CertificateDer<'static>>,
}

impl Clients {
    pub fn new(own: Vec<CertificateDer<'static>>) -> Result<Self, VerifierBuilderError> {
        let modern = WebPkiClientVerifier::builder_with_provider(store(&own).into(), provider());
        Ok(Self { modern: modern.build()?, own })
    }
}

impl ClientCertVerifier for Clients {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.modern.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match legacy::verify(leaf, chain, &self.own, now, algorithms().all) {
            Some(verdict) => verdict.map(|()| ClientCertVerified::assertion()),
            None => self.modern.verify_client_cert(leaf, chain, now),
        }
    }

    handshake_signatures!();
}
