//! Compressed payloads.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::bufread::MultiGzDecoder;
use flate2::write::GzEncoder;

use super::Report;

/// A larger remainder is compressed again, or one small body could evict many dead letters.
const MOST_PLAIN_REMAINDER: usize = 4 << 20;

#[derive(Debug)]
pub enum NotInflated {
    TooLarge,
    Invalid(io::Error),
}

pub fn inflate(bytes: &[u8], most: usize) -> Result<Vec<u8>, NotInflated> {
    // The trailer states the size. It is the sender's word, but untouched memory costs nothing.
    let stated = bytes.last_chunk().map_or(0, |size| u32::from_le_bytes(*size) as usize);
    let mut inflated =
        Vec::with_capacity(stated.min(most).min(bytes.len().saturating_mul(1100)) + 64);
    match MultiGzDecoder::new(bytes).take(most as u64 + 1).read_to_end(&mut inflated) {
        Ok(length) if length <= most => Ok(inflated),
        Ok(_) => Err(NotInflated::TooLarge),
        Err(error) => Err(NotInflated::Invalid(error)),
    }
}

pub(super) fn decode(bytes: &[u8], most: usize, plain: impl FnOnce(&[u8]) -> Report) -> Report {
    let (cause, too_large) = match inflate(bytes, most) {
        Ok(inflated) => return compress_remainder(plain(&inflated)),
        Err(NotInflated::TooLarge) => {
            (format!("the body inflates past {most} bytes (limits.inflated_size)"), true)
        }
        Err(NotInflated::Invalid(error)) => (format!("the body is not valid gzip: {error}"), false),
    };
    let mut report = Report::rejected(cause, bytes);
    if let Some(rejection) = &mut report.rejection {
        (rejection.too_large, rejection.gzip) = (too_large, true);
    }
    report
}

fn compress_remainder(mut report: Report) -> Report {
    if let Some(rejection) = &mut report.rejection
        && rejection.remainder.len() > MOST_PLAIN_REMAINDER
    {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        if let Ok(compressed) =
            encoder.write_all(&rejection.remainder).and_then(|()| encoder.finish())
        {
            (rejection.remainder, rejection.gzip) = (compressed, true);
        }
    }
    report
}
