//! Reads one request to the receiver.

use std::io::Read;

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

const LARGEST_BODY: usize = 64 << 20;

/// Its body, and the readings in it.
pub async fn read(request: hyper::Request<Incoming>) -> Result<(Vec<u8>, u64), String> {
    let encoding = request.headers().get(hyper::header::CONTENT_ENCODING);
    let gzip = encoding.is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"gzip"));
    let body = Limited::new(request.into_body(), LARGEST_BODY).collect().await;
    let body = body.map_err(|error| format!("cannot read the body: {error}"))?.to_bytes();
    let body = if gzip { inflate(&body)? } else { body.into() };
    count_readings(&body).map(|readings| (body, readings))
}

fn inflate(bytes: &[u8]) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    let mut reader = flate2::bufread::MultiGzDecoder::new(bytes).take(LARGEST_BODY as u64 + 1);
    match reader.read_to_end(&mut body) {
        Ok(..=LARGEST_BODY) => Ok(body),
        Ok(_) => Err("the body inflates past 64 MiB".into()),
        Err(error) => Err(format!("not gzip: {error}")),
    }
}

/// The items of a JSON array, or else the lines.
fn count_readings(body: &[u8]) -> Result<u64, String> {
    let body = body.trim_ascii();
    if body.starts_with(b"[") {
        let items: Result<Vec<serde::de::IgnoredAny>, _> = serde_json::from_slice(body);
        return items.map(|items| items.len() as u64).map_err(|error| format!("not JSON: {error}"));
    }
    Ok(memchr::memchr_iter(b'\n', body).count() as u64 + u64::from(!body.is_empty()))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn readings_are_counted_in_every_form() {
        assert_eq!(count_readings(b""), Ok(0));
        assert_eq!(count_readings(b"a v=1\nb v=2\n"), Ok(2));
        assert_eq!(count_readings(b"[{\"a\":[1,2]},\n{},{}]"), Ok(3));
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(b"a v=1\nb v=2").unwrap();
        assert_eq!(count_readings(&inflate(&gzip.finish().unwrap()).unwrap()), Ok(2));
        assert!(inflate(b"a v=1").is_err());
    }
}
