//! What a client's certificate says of it, and the lists that revoke one.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::{Certificate, TbsCertificate};
use xxhash_rust::xxh3::xxh3_64;

use super::RevocationList;

/// Of a chain that has been verified.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// The common name, or else the first DNS name.
    pub name: String,
    /// A digest of the issuer and serial number of each certificate that it showed.
    pub serials: Vec<u64>,
}

fn serial(issuer: &[u8], number: &[u8]) -> u64 {
    xxh3_64(&[issuer, number].concat())
}

pub(super) fn common_name(of: &TbsCertificate) -> Option<&[u8]> {
    let mut attributes = of.subject.0.iter().flat_map(|names| names.0.iter());
    attributes.find(|one| one.oid == COMMON_NAME).map(|one| one.value.value())
}

impl Identity {
    /// `None` if one cannot be read, and so not be checked against the lists.
    pub fn of(chain: &[CertificateDer<'_>]) -> Option<Self> {
        let parsed =
            chain.iter().map(|der| Certificate::from_der(der).ok().map(|one| one.tbs_certificate));
        let parsed = parsed.collect::<Option<Vec<_>>>()?;
        let common = common_name(parsed.first()?);
        let alternative = || {
            parsed[0].get::<SubjectAltName>().ok()??.1.0.into_iter().find_map(|name| match name {
                GeneralName::DnsName(name) => Some(name.to_string()),
                _ => None,
            })
        };
        let name =
            common.and_then(|name| Some(str::from_utf8(name).ok()?.into())).or_else(alternative);
        let serials = parsed
            .iter()
            .map(|one| Some(serial(&one.issuer.to_der().ok()?, one.serial_number.as_bytes())));
        Some(Self { name: name.unwrap_or_default(), serials: serials.collect::<Option<_>>()? })
    }
}

/// The serials that a file of lists revokes, in PEM or DER. A list is obeyed even when it is stale,
/// and its signature is not checked: the operator gave it, and it can only shut clients out.
pub fn revoked(path: &Path) -> Result<Vec<u64>, String> {
    let bytes =
        std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let lists = match RevocationList::from_der(&bytes) {
        Some(list) => vec![list],
        None => crate::reading::text::decode(&bytes, None)
            .ok()
            .and_then(|text| RevocationList::from_pem(&text))
            .unwrap_or_default(),
    };
    if lists.is_empty() {
        return Err(format!("{} holds no revocation list in PEM or DER", path.display()));
    }
    let mut serials = Vec::new();
    for list in &lists {
        serials.extend(list.serials.iter().map(|number| serial(&list.issuer, number)));
    }
    Ok(serials)
}
