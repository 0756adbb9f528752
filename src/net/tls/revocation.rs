//! Checks a server's chain against revocation lists, as OpenSSL does for libpq.
//!
//! Every certificate up to the self-signed root, and the root too, needs a current list that its
//! issuer signed. rustls has such a check, but not for certificates or lists of version 1.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, Error, OtherError};
use x509_cert::der::oid::db::rfc5280::{
    ID_CE_AUTHORITY_KEY_IDENTIFIER, ID_CE_DELTA_CRL_INDICATOR, ID_CE_ISSUING_DISTRIBUTION_POINT,
};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::DistributionPointName;
use x509_cert::ext::pkix::{
    BasicConstraints, CrlDistributionPoints, IssuingDistributionPoint, KeyUsage,
};
use x509_cert::{Certificate, TbsCertificate};

use super::RevocationList;
use super::legacy::{self, Algorithms};

/// The most certificates in a path, which ends a search among issuers that sign each other.
const LONGEST_PATH: usize = 8;

/// Each holds the subject of the certificate that fails.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("the certificate {0:?} is revoked; the server needs a new one")]
    Revoked(String),
    #[error(
        "the certificate {0:?} has no usable revocation list from its issuer; add one in PEM to \
         sslcrl, or to sslcrldir and run `openssl rehash` there"
    )]
    NoList(String),
    #[error(
        "the revocation list for the certificate {0:?} has expired or is not valid yet; get a \
         current one from its issuer, or set this host's clock"
    )]
    NoCurrentList(String),
}

struct Link<'a> {
    der: &'a CertificateDer<'a>,
    certificate: Certificate,
}

/// A chain of signatures from a server's certificate to a trusted, self-signed one. Nothing but the
/// signatures has been verified.
pub(super) struct Path<'a>(Vec<Link<'a>>);

impl<'a> Path<'a> {
    pub fn trace(
        leaf: &'a CertificateDer<'a>,
        chain: &'a [CertificateDer<'a>],
        trusted: &'a [CertificateDer<'a>],
        now: UnixTime,
        algorithms: Algorithms,
    ) -> Result<Self, Error> {
        let parse = |der: &'a CertificateDer<'a>| {
            Some(Link { der, certificate: Certificate::from_der(der).ok()? })
        };
        let mut candidates: Vec<_> = trusted.iter().chain(chain).filter_map(parse).collect();
        // An authority that was renewed may be there twice, and then its current certificate counts.
        candidates.sort_by_key(|link| legacy::check_dates(&link.certificate, now).is_err());

        let mut links = Vec::new();
        let mut link = parse(leaf).ok_or(CertificateError::BadEncoding)?;
        while links.len() < LONGEST_PATH {
            let content = &link.certificate.tbs_certificate;
            if content.subject == content.issuer && trusted.contains(link.der) {
                links.push(link);
                return Ok(Self(links));
            }
            let issuer = candidates.iter().position(|candidate| {
                let issuer = &candidate.certificate;
                issuer.tbs_certificate.subject == content.issuer
                    && legacy::check_signature(&link.certificate, issuer, algorithms).is_ok()
            });
            let Some(issuer) = issuer else { break };
            links.push(link);
            link = candidates.remove(issuer);
        }
        Err(CertificateError::UnknownIssuer.into())
    }

    /// The certificates between the server's and the root.
    pub fn intermediates(&self) -> Vec<CertificateDer<'a>> {
        let between = self.0.get(1..self.0.len() - 1).unwrap_or_default();
        between.iter().map(|link| link.der.clone()).collect()
    }

    pub fn root(&self) -> CertificateDer<'a> {
        self.0[self.0.len() - 1].der.clone()
    }

    pub fn check(
        &self,
        lists: &[RevocationList],
        now: UnixTime,
        algorithms: Algorithms,
    ) -> Result<(), Error> {
        for (place, link) in self.0.iter().enumerate() {
            // The root is its own issuer.
            let issuer = &self.0.get(place + 1).unwrap_or(link).certificate;
            check_certificate(&link.certificate.tbs_certificate, issuer, lists, now, algorithms)
                .map_err(|fault| OtherError(Arc::new(fault)))?;
        }
        Ok(())
    }
}

/// Judges a certificate by the newest of its issuer's current lists.
fn check_certificate(
    certificate: &TbsCertificate,
    issuer: &Certificate,
    lists: &[RevocationList],
    now: UnixTime,
    algorithms: Algorithms,
) -> Result<(), Fault> {
    let subject = || certificate.subject.to_string();
    let usable: Vec<_> = lists
        .iter()
        .filter(|list| is_issued_by(list, issuer, algorithms) && covers(list, certificate))
        .collect();
    if usable.is_empty() {
        return Err(Fault::NoList(subject()));
    }
    let revokes = |list: &RevocationList| {
        list.serials.iter().any(|serial| serial == certificate.serial_number.as_bytes())
    };
    // Of two lists that were made in the same second, one that revokes it is taken as the newer.
    let current = usable.into_iter().filter(|list| is_current(list, now));
    match current.max_by_key(|list| (list.this_update, revokes(list))) {
        None => Err(Fault::NoCurrentList(subject())),
        Some(newest) if revokes(newest) => Err(Fault::Revoked(subject())),
        Some(_) => Ok(()),
    }
}

fn is_issued_by(list: &RevocationList, issuer: &Certificate, algorithms: Algorithms) -> bool {
    let content = &issuer.tbs_certificate;
    let may_sign_lists = match content.get::<KeyUsage>() {
        Ok(Some((_, usage))) => usage.crl_sign(),
        Ok(None) => true,
        Err(_) => false,
    };
    may_sign_lists
        && content.subject.to_der().is_ok_and(|name| name == list.issuer)
        && legacy::check_signed(issuer, &list.signed, &list.algorithm, &list.signature, algorithms)
            .is_ok()
}

fn is_current(list: &RevocationList, now: UnixTime) -> bool {
    list.this_update.as_secs() <= now.as_secs()
        && list.next_update.is_none_or(|next| now.as_secs() < next.as_secs())
}

/// Whether a certificate that the list leaves out is known not to be revoked. That is not so if
/// the list holds only changes, is about other certificates, or has a meaning that is unknown here.
fn covers(list: &RevocationList, certificate: &TbsCertificate) -> bool {
    list.is_understood
        && list.extensions.iter().all(|extension| match extension.extn_id {
            ID_CE_DELTA_CRL_INDICATOR => false,
            ID_CE_AUTHORITY_KEY_IDENTIFIER => true,
            ID_CE_ISSUING_DISTRIBUTION_POINT => {
                IssuingDistributionPoint::from_der(extension.extn_value.as_bytes())
                    .is_ok_and(|scope| is_in_scope(certificate, &scope))
            }
            _ => !extension.critical,
        })
}

fn is_in_scope(certificate: &TbsCertificate, scope: &IssuingDistributionPoint) -> bool {
    let is_authority =
        matches!(certificate.get::<BasicConstraints>(), Ok(Some((_, basic))) if basic.ca);
    let is_for_others = scope.only_contains_attribute_certs
        || if is_authority { scope.only_contains_user_certs } else { scope.only_contains_ca_certs };
    if is_for_others || scope.indirect_crl || scope.only_some_reasons.is_some() {
        return false;
    }
    // An authority that splits its list names the part in the list and in the certificate.
    let Some(part) = &scope.distribution_point else { return true };
    let Ok(Some((_, points))) = certificate.get::<CrlDistributionPoints>() else { return false };
    let mut named = points.0.iter().filter_map(|point| point.distribution_point.as_ref());
    named.any(|name| match (name, part) {
        (DistributionPointName::FullName(names), DistributionPointName::FullName(part_names)) => {
            names.iter().any(|name| part_names.contains(name))
        }
        _ => name == part,
    })
}
