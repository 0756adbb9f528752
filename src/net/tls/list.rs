//! Reads RFC 5280's CertificateList. The crate's own type refuses version 1, which `openssl ca` makes.

use std::path::Path;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_cert::der::asn1::{AnyRef, BitStringRef};
use x509_cert::der::{Decode, DecodeOwned, Encode, Reader, SliceReader, Tag, Tagged};
use x509_cert::ext::Extensions;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::time::Time;

/// The certificates that one authority has revoked.
#[derive(Debug)]
pub struct RevocationList {
    /// The authority's name, in DER.
    pub(super) issuer: Vec<u8>,
    /// The content of each serial number.
    pub(super) serials: Vec<Vec<u8>>,
    /// Both times are since 1970.
    pub(super) this_update: Duration,
    pub(super) next_update: Option<Duration>,
    pub(super) extensions: Extensions,
    /// False if an extension cannot be read, or an entry has a critical one. The list then still
    /// revokes its serials, but vouches for no other.
    pub(super) is_understood: bool,
    /// The bytes that `signature` covers.
    pub(super) signed: Vec<u8>,
    pub(super) algorithm: AlgorithmIdentifierOwned,
    pub(super) signature: Vec<u8>,
}

impl RevocationList {
    /// The lists in a PEM file. To OpenSSL, a file that holds only certificates is a good one too.
    pub fn all_in(path: &Path) -> Result<Vec<Self>, String> {
        let text = super::pem(path)?;
        let has_certificate = || CertificateDer::from_pem_slice(text.as_bytes()).is_ok();
        Self::from_pem(&text)
            .filter(|lists| !lists.is_empty() || has_certificate())
            .ok_or_else(|| format!("{} holds no revocation list in PEM", path.display()))
    }

    /// `None` if any is malformed.
    pub(super) fn from_pem(text: &str) -> Option<Vec<Self>> {
        let lists = CertificateRevocationListDer::pem_slice_iter(text.as_bytes());
        lists.map(|der| Self::from_der(&der.ok()?)).collect()
    }

    pub(super) fn from_der(der: &[u8]) -> Option<Self> {
        let [signed, _algorithm, signature] = members(AnyRef::from_der(der).ok()?)?[..] else {
            return None;
        };
        let mut fields = members(signed)?.into_iter().peekable();
        let _version = fields.next_if(|field| field.tag() == Tag::Integer);
        let algorithm = decode(fields.next()?)?;
        let issuer = fields.next()?.to_der().ok()?;
        let this_update = time(fields.next()?)?;
        let next_update = match fields.next_if(is_time) {
            Some(field) => Some(time(field)?),
            None => None,
        };
        let entries = match fields.next_if(|field| field.tag() == Tag::Sequence) {
            Some(field) => members(field)?,
            None => Vec::new(),
        };
        let extensions = match fields.next() {
            Some(tagged) => Extensions::from_der(tagged.value()).ok(),
            None => Some(Vec::new()),
        };

        let mut serials = Vec::new();
        let mut is_understood = extensions.is_some();
        for entry in entries {
            let [serial, _date, ref rest @ ..] = members(entry)?[..] else { return None };
            serials.push(serial.value().to_vec());
            if let Some(field) = rest.first() {
                is_understood &= decode::<Extensions>(*field)
                    .is_some_and(|own| own.iter().all(|extension| !extension.critical));
            }
        }
        Some(Self {
            issuer,
            serials,
            this_update,
            next_update,
            extensions: extensions.unwrap_or_default(),
            is_understood,
            signed: signed.to_der().ok()?,
            algorithm,
            signature: BitStringRef::try_from(signature).ok()?.raw_bytes().to_vec(),
        })
    }
}

fn members(sequence: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    if sequence.tag() != Tag::Sequence {
        return None;
    }
    let mut reader = SliceReader::new(sequence.value()).ok()?;
    let mut members = Vec::new();
    while !reader.is_finished() {
        members.push(reader.decode().ok()?);
    }
    Some(members)
}

fn decode<T: DecodeOwned>(field: AnyRef<'_>) -> Option<T> {
    T::from_der(&field.to_der().ok()?).ok()
}

fn is_time(field: &AnyRef<'_>) -> bool {
    matches!(field.tag(), Tag::UtcTime | Tag::GeneralizedTime)
}

fn time(field: AnyRef<'_>) -> Option<Duration> {
    decode(field).map(Time::to_unix_duration)
}
