//! A client's side of HTTP/1.1, as bytes: one thread pipelines on thousands of connections.

use std::borrow::Cow;

use httparse::{Header, Status};

use super::Reply;
use crate::readings::Format;
use crate::target::Target;

const MOST_HEADERS: usize = 64;
const LARGEST_HEAD: usize = 64 << 10;
const LARGEST_ANSWER: usize = 1 << 20;

pub fn post_header(target: &Target, type_name: &str, format: Format, length: usize) -> Vec<u8> {
    let content = if format == Format::Json { "application/x-ndjson" } else { "text/plain" };
    let login = target.access.authorization().map(|value| format!("Authorization: {value}\r\n"));
    format!(
        "POST {} HTTP/1.1\r\nHost: {}\r\n{}Content-Type: {content}\r\nContent-Length: {length}\r\n\r\n",
        target.route(type_name),
        target.authority,
        login.unwrap_or_default()
    )
    .into_bytes()
}

pub fn reply(bytes: &[u8]) -> Result<Option<(Reply, usize)>, String> {
    let mut headers = [const { std::mem::MaybeUninit::uninit() }; MOST_HEADERS];
    let mut response = httparse::Response::new(&mut []);
    let parser = httparse::ParserConfig::default();
    let head = match parser.parse_response_with_uninit_headers(&mut response, bytes, &mut headers) {
        Ok(Status::Complete(head)) => head,
        Ok(Status::Partial) if bytes.len() <= LARGEST_HEAD => return Ok(None),
        _ => return Err("the answer is not HTTP; check the port and the scheme".into()),
    };
    let status = response.code.unwrap_or_default();
    if status < 200 {
        return Ok(Some((Reply::Other, head)));
    }
    let framing = if status == 204 { Some(Framing::Length(0)) } else { framing(response.headers)? };
    // With no framing the body runs to the end of the connection, and the status is enough.
    let closes = framing.is_none() || closes(response.version, response.headers);
    let framing = framing.unwrap_or(Framing::Length(bytes.len() - head));
    Ok(framing.body(&bytes[head..], LARGEST_ANSWER)?.map(|(body, length)| {
        let body = if status < 300 { Vec::new() } else { body.into_owned() };
        (Reply::Answered { status, body, closes }, head + length)
    }))
}

fn has_header(headers: &[Header<'_>], name: &str, value: &str) -> bool {
    header(headers, name).is_some_and(|found| found.eq_ignore_ascii_case(value.as_bytes()))
}

fn header<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a [u8]> {
    let found = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    found.map(|header| header.value.trim_ascii())
}

/// Whether the connection ends after this exchange.
fn closes(minor_version: Option<u8>, headers: &[Header<'_>]) -> bool {
    match minor_version {
        Some(0) => !has_header(headers, "connection", "keep-alive"),
        _ => has_header(headers, "connection", "close"),
    }
}

#[derive(Debug, Clone, Copy)]
enum Framing {
    Length(usize),
    Chunked,
}

fn framing(headers: &[Header<'_>]) -> Result<Option<Framing>, String> {
    if has_header(headers, "transfer-encoding", "chunked") {
        return Ok(Some(Framing::Chunked));
    }
    let length = |text| str::from_utf8(text).ok()?.parse().ok().map(Framing::Length);
    header(headers, "content-length")
        .map(|text| length(text).ok_or_else(|| "Content-Length is not a number".into()))
        .transpose()
}

/// A body, and the bytes that it took with its framing.
type Body<'a> = (Cow<'a, [u8]>, usize);

impl Framing {
    /// The body at the start of `bytes`, once it is whole.
    fn body(self, bytes: &[u8], most: usize) -> Result<Option<Body<'_>>, String> {
        let too_large = || format!("an HTTP body is over {most} bytes");
        if let Self::Length(length) = self {
            let body = bytes.get(..length).map(|body| (body.into(), length));
            return if length <= most { Ok(body) } else { Err(too_large()) };
        }
        let incomplete = || if bytes.len() <= most { Ok(None) } else { Err(too_large()) };
        let (mut chunks, mut at) = (Vec::<&[u8]>::new(), 0);
        loop {
            let (start, size) = match httparse::parse_chunk_size(&bytes[at..]) {
                Ok(Status::Complete((_, size))) if size > most as u64 => return Err(too_large()),
                Ok(Status::Complete((line, size))) => (at + line, size as usize),
                Ok(Status::Partial) => return incomplete(),
                Err(_) => return Err("an HTTP chunk has no size".into()),
            };
            if size == 0 {
                // Trailers may follow, up to an empty line.
                let end = memchr::memmem::find(&bytes[start - 2..], b"\r\n\r\n");
                let whole = |end| Ok(Some((Cow::Owned(chunks.concat()), start + end + 2)));
                return end.map_or_else(incomplete, whole);
            }
            at = start + size + 2;
            if at > bytes.len() {
                return incomplete();
            }
            chunks.push(&bytes[start..start + size]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str, status: u16, body: &str, closes: bool) {
        for cut in 0..text.len() {
            assert_eq!(reply(&text.as_bytes()[..cut]), Ok(None), "{cut} bytes of {text:?}");
        }
        let expected = Reply::Answered { status, body: body.into(), closes };
        assert_eq!(reply(text.as_bytes()), Ok(Some((expected, text.len()))));
    }

    #[test]
    fn every_framing_of_an_answer() {
        check("HTTP/1.1 204 No Content\r\n\r\n", 204, "", false);
        check(
            "HTTP/1.1 503 x\r\nConnection: Close\r\ncontent-length: 2\r\n\r\nno",
            503,
            "no",
            true,
        );
        check("HTTP/1.0 200 OK\r\n\r\n", 200, "", true);
        let chunked =
            "HTTP/1.1 400 x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n2\r\nbc\r\n0\r\n";
        check(&format!("{chunked}\r\n"), 400, "abc", false);
        check(&format!("{chunked}Trailer: 1\r\n\r\n"), 400, "abc", false);
    }

    #[test]
    fn nonsense_is_an_error() {
        for bad in [
            "SSH-2.0\r\n",
            "HTTP/1.1 200 OK\r\nContent-Length: x\r\n\r\n",
            "HTTP/1.1 200 OK\r\nContent-Length: 99999999\r\n\r\n",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n",
        ] {
            assert!(reply(bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
