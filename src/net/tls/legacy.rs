//! The certificates that the manuals of PostgreSQL and Mosquitto make, which OpenSSL accepts and
//! rustls does not: X.509 version 1, self-signed, or with the host only in the common name.
//!
//! They are accepted only under authorities that the user named, and only where that is safe
//! without a full path validator. An issuer with name constraints, or with a critical extension
//! that is not understood here, vouches for none.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, Error};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

use super::identity::common_name;

pub(super) type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

/// Issuers looked at in a peer's chain.
const MOST_ISSUERS: usize = 4;

pub(super) fn version_1(der: &CertificateDer<'_>) -> Option<Certificate> {
    let is_old = |one: &Certificate| {
        one.tbs_certificate.version == Version::V1 && one.tbs_certificate.extensions.is_none()
    };
    Certificate::from_der(der).ok().filter(is_old)
}

pub(super) fn public_key(of: &Certificate) -> Option<SubjectPublicKeyInfoDer<'static>> {
    of.tbs_certificate.subject_public_key_info.to_der().ok().map(Into::into)
}

pub(super) fn keys_match(pair: &CertifiedKey) -> bool {
    let stated = pair.cert.first().and_then(version_1).and_then(|old| public_key(&old));
    stated.is_some() && stated == pair.key.public_key()
}

/// Verifies a certificate that is itself among the `trusted`, or is of version 1. `None` leaves
/// any other to rustls.
pub(super) fn verify(
    leaf: &CertificateDer<'_>,
    chain: &[CertificateDer<'_>],
    trusted: &[CertificateDer<'_>],
    now: UnixTime,
    algorithms: Algorithms,
) -> Option<Result<(), Error>> {
    if trusted.contains(leaf) {
        return Some(check_dates(&Certificate::from_der(leaf).ok()?, now));
    }
    let leaf = version_1(leaf).filter(|_| !trusted.is_empty())?;
    let parse = |all: &[CertificateDer<'_>]| -> Vec<_> {
        all.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()
    };
    let (trusted, chain) = (parse(trusted), parse(&chain[..chain.len().min(MOST_ISSUERS)]));
    Some(climb(&leaf, &chain, &trusted, now, algorithms))
}

/// Follows the signatures from `leaf` up to a trusted certificate.
fn climb(
    leaf: &Certificate,
    chain: &[Certificate],
    trusted: &[Certificate],
    now: UnixTime,
    algorithms: Algorithms,
) -> Result<(), Error> {
    let mut subject = leaf;
    for below in 0..=MOST_ISSUERS {
        check_dates(subject, now)?;
        let named = trusted.iter().chain(chain);
        let named =
            named.filter(|one| one.tbs_certificate.subject == subject.tbs_certificate.issuer);
        let mut found = Err(CertificateError::UnknownIssuer.into());
        for issuer in named {
            found = check_issuer(issuer, trusted.contains(issuer), below)
                .and_then(|()| check_signature(subject, issuer, algorithms))
                .map(|()| issuer);
            if found.is_ok() {
                break;
            }
        }
        subject = found?;
        if trusted.contains(subject) {
            return check_dates(subject, now);
        }
    }
    Err(CertificateError::UnknownIssuer.into())
}

pub(super) fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        Err(CertificateError::NotValidYet.into())
    } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        Err(CertificateError::Expired.into())
    } else {
        Ok(())
    }
}

/// Whether it may sign a path with `below` authorities under it.
fn check_issuer(issuer: &Certificate, is_trusted: bool, below: usize) -> Result<(), Error> {
    let tbs = &issuer.tbs_certificate;
    let is_authority = match tbs.get::<BasicConstraints>() {
        Ok(Some((_, basic))) => {
            basic.ca && basic.path_len_constraint.is_none_or(|most| below <= most.into())
        }
        Ok(None) => is_trusted && tbs.version == Version::V1,
        Err(_) => false,
    };
    let signs =
        tbs.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, u)| u.key_cert_sign()));
    let is_understood = tbs.extensions.iter().flatten().all(|extension| {
        let is_known = [BasicConstraints::OID, KeyUsage::OID].contains(&extension.extn_id);
        is_known || !extension.critical && extension.extn_id != NameConstraints::OID
    });
    match (is_authority && signs, is_understood) {
        (false, _) => Err(CertificateError::UnknownIssuer.into()),
        (true, false) => Err(Error::General(
            "invalid peer certificate: UnsupportedCertVersion under a constrained authority".into(),
        )),
        (true, true) => Ok(()),
    }
}

pub(super) fn check_signature(
    subject: &Certificate,
    issuer: &Certificate,
    all: Algorithms,
) -> Result<(), Error> {
    let content = &subject.tbs_certificate;
    let signed = content.to_der().map_err(|_| CertificateError::BadEncoding)?;
    check_signed(issuer, &signed, &content.signature, subject.signature.raw_bytes(), all)
}

/// Checks an issuer's signature on the content of a certificate or of a revocation list.
pub(super) fn check_signed(
    issuer: &Certificate,
    signed: &[u8],
    algorithm: &AlgorithmIdentifierOwned,
    signature: &[u8],
    all: Algorithms,
) -> Result<(), Error> {
    let wanted = contents(algorithm);
    let mut known =
        all.iter().filter(|one| wanted.as_deref() == Some(&one.signature_alg_id())).peekable();
    if known.peek().is_none() {
        return Err(Error::General(
            "invalid peer certificate: UnsupportedSignatureAlgorithm".into(),
        ));
    }
    is_signed(issuer, signed, signature, known)
}

pub(super) fn verify_tls12_signature(
    message: &[u8],
    by: &Certificate,
    signature: &DigitallySignedStruct,
    supported: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let chosen = supported.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
    is_signed(by, message, signature.signature(), chosen.flat_map(|(_, all)| *all))
        .map(|()| HandshakeSignatureValid::assertion())
}

fn is_signed(
    by: &Certificate,
    message: &[u8],
    signature: &[u8],
    mut algorithms: impl Iterator<Item = &'static &'static dyn SignatureVerificationAlgorithm>,
) -> Result<(), Error> {
    let key = &by.tbs_certificate.subject_public_key_info;
    let (kind, key) = (contents(&key.algorithm), key.subject_public_key.raw_bytes());
    let holds = algorithms.any(|one| {
        kind.as_deref() == Some(&one.public_key_alg_id())
            && one.verify_signature(key, message, signature).is_ok()
    });
    holds.then_some(()).ok_or(CertificateError::BadSignature.into())
}

/// An algorithm's identifier without its outer header, as rustls holds them.
fn contents(algorithm: &AlgorithmIdentifierOwned) -> Option<Vec<u8>> {
    Some(AnyRef::from_der(&algorithm.to_der().ok()?).ok()?.value().into())
}

/// Matches the host with the common name, as libpq does. `None` if that must not count: the
/// certificate has alternative names, or an issuer constrains names.
pub(super) fn verify_common_name<'a>(
    leaf: &CertificateDer<'_>,
    mut issuers: impl Iterator<Item = &'a CertificateDer<'a>>,
    host: &ServerName<'_>,
) -> Option<Result<(), Error>> {
    let has = |one: &Certificate, id| {
        one.tbs_certificate.extensions.iter().flatten().any(|extension| extension.extn_id == id)
    };
    let leaf = Certificate::from_der(leaf).ok().filter(|leaf| !has(leaf, SubjectAltName::OID))?;
    if !issuers
        .all(|der| Certificate::from_der(der).is_ok_and(|one| !has(&one, NameConstraints::OID)))
    {
        return None;
    }
    let name = common_name(&leaf.tbs_certificate).unwrap_or_default();
    let text = host.to_str();
    let matches = match (name.strip_prefix(b"*."), host) {
        (Some(parent), ServerName::DnsName(_)) => text
            .split_once('.')
            .is_some_and(|(_, rest)| parent.eq_ignore_ascii_case(rest.as_bytes())),
        _ => name.eq_ignore_ascii_case(text.as_bytes()),
    };
    Some(matches.then_some(()).ok_or(CertificateError::NotValidForName.into()))
}
