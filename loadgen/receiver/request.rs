//! Reads one request to the receiver.

use std::io::Read;

use httparse::Status;

use crate::wire::http::{self, Framing};

pub const LARGEST_BODY: usize = 64 << 20;

pub enum Parsed {
    Incomplete { expects_continue: bool },
    Whole { request: Request, length: usize, closes: bool },
}

pub enum Request {
    Stats,
    Write { body: Vec<u8>, readings: u64 },
}

pub fn parse(bytes: &[u8]) -> Result<Parsed, String> {
    let mut headers = [httparse::EMPTY_HEADER; http::MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let head = match request.parse(bytes).map_err(|error| format!("not HTTP: {error}"))? {
        Status::Complete(head) => head,
        Status::Partial if bytes.len() <= http::LARGEST_HEAD => {
            return Ok(Parsed::Incomplete { expects_continue: false });
        }
        Status::Partial => return Err("the headers are over 64 KiB".into()),
    };
    let framing = http::framing(request.headers)?.unwrap_or(Framing::Length(0));
    let Some((body, length)) = framing.body(&bytes[head..], LARGEST_BODY)? else {
        let asked = http::has_header(request.headers, "expect", "100-continue");
        return Ok(Parsed::Incomplete { expects_continue: asked && bytes.len() == head });
    };
    let closes = http::closes(request.version, request.headers);
    let request = match request.method {
        Some("GET") => Request::Stats,
        Some("POST" | "PUT") => {
            let gzip = http::has_header(request.headers, "content-encoding", "gzip");
            let body = if gzip { inflate(&body)? } else { body.into_owned() };
            Request::Write { readings: count_readings(&body)?, body }
        }
        _ => return Err("POST readings, or GET /stats".into()),
    };
    Ok(Parsed::Whole { request, length: head + length, closes })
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

    fn readings(headers: &str, body: &[u8]) -> Result<u64, String> {
        let head = format!("POST / HTTP/1.1\r\n{headers}content-length: {}\r\n\r\n", body.len());
        match parse(&[head.as_bytes(), body].concat())? {
            Parsed::Whole { request: Request::Write { readings, .. }, .. } => Ok(readings),
            _ => panic!("not a whole write"),
        }
    }

    #[test]
    fn readings_are_counted_in_every_form() {
        assert_eq!(readings("", b""), Ok(0));
        assert_eq!(readings("", b"a v=1\nb v=2\n"), Ok(2));
        assert_eq!(readings("", b"[{\"a\":[1,2]},\n{},{}]"), Ok(3));
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(b"a v=1\nb v=2").unwrap();
        assert_eq!(readings("Content-Encoding: gzip\r\n", &gzip.finish().unwrap()), Ok(2));
        assert!(readings("Content-Encoding: gzip\r\n", b"a v=1").is_err());
    }
}
