//! The ways in which a client says who it is.

use std::sync::Arc;

use base64::Engine;

use crate::net::tls::Identity;

/// What a client showed.
#[derive(Clone, Default)]
pub struct Login {
    pub user: Option<String>,
    pub secret: Option<Vec<u8>>,
    pub certificate: Option<Arc<Identity>>,
}

impl Login {
    /// Reads `Basic`, `Token` or `Bearer`. InfluxDB 1's token is `user:password`.
    pub fn from_header(value: &[u8]) -> Self {
        let at = memchr::memchr(b' ', value).unwrap_or(value.len());
        let (scheme, rest) = (&value[..at], value[at..].trim_ascii());
        if !scheme.eq_ignore_ascii_case(b"basic") {
            return Self { secret: Some(rest.into()), ..Self::default() };
        }
        let pair = base64::engine::general_purpose::STANDARD.decode(rest).unwrap_or_default();
        Self::from_pair(&pair).unwrap_or(Self { secret: Some(pair), ..Self::default() })
    }

    pub(super) fn from_pair(pair: &[u8]) -> Option<Self> {
        let at = memchr::memchr(b':', pair)?;
        Some(Self {
            user: Some(String::from_utf8_lossy(&pair[..at]).into()),
            secret: Some(pair[at + 1..].into()),
            certificate: None,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.user.as_ref().is_none_or(String::is_empty)
            && self.secret.as_ref().is_none_or(Vec::is_empty)
    }
}
