//! rustls configurations from PEM files.

mod identity;
mod legacy;
mod list;
mod revocation;
mod verify;

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig, crypto};

pub use identity::{Identity, revoked};
pub use list::RevocationList;
pub use verify::Check;

use crate::config::{Protocol, ServerTls};
use verify::{Clients, Servers};

const VERSIONS: &str = "the provider has ciphers for TLS 1.2 and 1.3";

pub fn server(tls: &ServerTls, protocol: Protocol) -> Result<Arc<ServerConfig>, String> {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect(VERSIONS);
    let builder = match &tls.client_ca {
        None => builder.with_no_client_auth(),
        Some(ca) => {
            let verifier = Clients::new(certificates(ca)?);
            builder.with_client_cert_verifier(Arc::new(
                verifier.map_err(|error| format!("{}: {error}", ca.display()))?,
            ))
        }
    };
    let mut config = builder.with_cert_resolver(identity(&tls.cert, &tls.key)?);
    if protocol == Protocol::Tcp {
        // A sender of lines never reads. Closing with a ticket unread would reset its connection,
        // and its kernel would drop the lines that it had yet to send.
        config.send_tls13_tickets = 0;
    }
    Ok(Arc::new(config))
}

/// A certificate and its key.
pub fn identity(cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, String> {
    // The parser's own error may quote the key.
    let secret = PrivateKeyDer::from_pem_slice(pem(key)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted private key in PEM", key.display()))?;
    pair(cert, key, secret)
}

/// A certificate and its key, which may be in DER too.
pub fn identity_with_any_key(cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, String> {
    let name = key.display();
    let bytes = std::fs::read(key).map_err(|error| format!("cannot read {name}: {error}"))?;
    let text = crate::reading::text::decode(&bytes, None).unwrap_or_default();
    // These mark an encrypted key in PKCS #8, and in OpenSSL's older form.
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!(
            "the key {name} is encrypted, which is not supported; decrypt it with \
             `openssl pkey -in {name} -out NEW.key`"
        ));
    }
    // Either parser's own error may quote the key.
    let secret = PrivateKeyDer::from_pem_slice(text.as_bytes())
        .or_else(|_| PrivateKeyDer::try_from(bytes.clone()))
        .map_err(|_| {
            format!("{name} holds no unencrypted private key in PEM or DER; name a file that does")
        })?;
    pair(cert, key, secret)
}

/// Joins the certificates in `cert` with the `secret` that was read from `key`.
fn pair(
    cert: &Path,
    key: &Path,
    secret: PrivateKeyDer<'static>,
) -> Result<Arc<SingleCertAndKey>, String> {
    let chain = certificates(cert)?;
    let pair = provider().key_provider.load_private_key(secret).and_then(|secret| {
        let pair = CertifiedKey::new(chain, secret);
        pair.keys_match().or_else(|error| legacy::keys_match(&pair).then_some(()).ok_or(error))?;
        Ok(Arc::new(pair.into()))
    });
    pair.map_err(|error| {
        let remedy = "name the key that the file's first certificate was issued for";
        format!("{} and {} do not work together: {error}; {remedy}", cert.display(), key.display())
    })
}

/// Trusts `ca_file`, or else the system's authorities.
pub fn client(ca_file: Option<&Path>) -> Result<ClientConfig, String> {
    client_that_checks(Check::Name, ca_file, None)
}

/// With `lists`, each certificate of a server's chain needs a current one that does not revoke it.
pub fn client_that_checks(
    check: Check,
    ca_file: Option<&Path>,
    lists: Option<Vec<RevocationList>>,
) -> Result<ClientConfig, String> {
    let trusted = if check == Check::Nothing { Vec::new() } else { authorities(ca_file)? };
    let verifier = Servers::new(check, trusted, ca_file.is_some(), lists);
    Ok(ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect(VERSIONS)
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}

pub(super) fn authorities(ca_file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, String> {
    ca_file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)
}

/// An error as text, with the remedy if it is about a certificate. It goes by the text, since
/// each client library wraps the cause in its own way.
pub fn explain(error: &impl std::fmt::Display) -> String {
    const REISSUE: &str = "reissue it with `openssl x509 -req … -sha256 -extfile FILE`, where FILE \
                           has the line subjectAltName=DNS:HOST or subjectAltName=IP:ADDRESS";
    const TRUST: &str = "name the authority's certificate in ca_file, client_ca or sslrootcert";
    const CAUSES: [(&str, &str, &str); 8] = [
        ("UnsupportedCertVersion", "is of X.509 version 1, which cannot be verified here", REISSUE),
        ("CaUsedAsEndEntity", "is an authority's, which cannot also be a host's here", REISSUE),
        ("UnsupportedSignatureAlgorithm", "has a weak or unknown signature", REISSUE),
        ("not valid for name", "does not name this host", REISSUE),
        ("NotValidForName", "does not name this host", REISSUE),
        ("UnknownIssuer", "is not signed by a trusted authority", TRUST),
        ("BadSignature", "is signed by another key than the trusted one, or a weak one", TRUST),
        ("xpired", "has expired", "renew it, or set this host's clock"),
    ];
    // What a peer's alert says of the certificate that we showed it.
    const ALERTS: [(&str, &str); 4] = [
        (
            "UnknownCA",
            "does not trust the issuer of our certificate; add the issuer there, or show another",
        ),
        (
            "DecryptError",
            "cannot verify a signature, perhaps that on our certificate; check that it trusts the \
             issuer itself, and not another of the same name",
        ),
        ("CertificateRevoked", "says that our certificate is revoked; get a new one"),
        ("CertificateExpired", "says that our certificate has expired; renew it"),
    ];
    let text = format!("{error:#}");
    // rustls puts these words before a fault of revocation, which has its remedy already.
    if let Some(fault) = text.strip_prefix("other error: ") {
        return fault.into();
    }
    let alert = ALERTS.iter().find(|(name, _)| text.contains(&format!("fatal alert: {name}")));
    if let Some((_, complaint)) = alert {
        return format!("the peer {complaint} ({text})");
    }
    match CAUSES.iter().find(|(sign, ..)| text.contains("peer certificate") && text.contains(sign))
    {
        Some((_, cause, remedy)) => format!("the certificate {cause}; {remedy} ({text})"),
        None => text,
    }
}

pub(super) fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::aws_lc_rs::default_provider())
}

fn pem(path: &Path) -> Result<String, String> {
    let bytes =
        std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let text = crate::reading::text::decode(&bytes, None)
        .map_err(|_| format!("{} is not PEM; convert it from DER", path.display()))?;
    Ok(text.into_owned())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem(path)?.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{} holds no certificate in PEM", path.display()))
}
