//! The HTTP exchange that opens a WebSocket.

use std::io;
use std::net::IpAddr;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use httparse::{EMPTY_HEADER, Header};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Frames, WebSocket};
use crate::config::ListenerConfig;
use crate::reading::text::excerpt;

const MOST_HEAD_BYTES: usize = 16 << 10;
const UPGRADE: &str = "Upgrade: websocket\r\nConnection: Upgrade\r\n";

fn proof(key: &str) -> String {
    STANDARD.encode(digest(
        &SHA1_FOR_LEGACY_USE_ONLY,
        format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11").as_bytes(),
    ))
}

fn header<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a str> {
    let found = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    Some(str::from_utf8(found.value).unwrap_or_default().trim())
}

/// MQTT's client speaks first and only once it is answered, so no data may follow the head.
async fn read_head(
    stream: &mut (impl AsyncRead + Unpin),
    frames: &mut Frames,
) -> io::Result<Vec<u8>> {
    let mut head = Vec::with_capacity(1024);
    while stream.read_buf(&mut head).await? > 0 && head[0].is_ascii_uppercase() {
        if let Some(at) = memchr::memmem::find(&head, b"\r\n\r\n") {
            let is_upgrade = head.starts_with(b"GET") || head.starts_with(b"HTTP/1.1 101");
            if is_upgrade && frames.unframe(&mut head[at + 4..])? > 0 {
                break;
            }
            return Ok(head);
        } else if head.len() > MOST_HEAD_BYTES {
            return Err(io::Error::other("the WebSocket handshake is over 16 KiB"));
        }
    }
    Err(io::Error::other(
        "the other side made no WebSocket handshake; it may speak plain MQTT, or TLS",
    ))
}

/// A browser lets any page open a WebSocket, and says which page it is. Some other clients name
/// the server itself. A page can do that too, but only by pointing its own name at us, without TLS.
fn is_welcome(origin: &str, headers: &[Header<'_>], listener: &ListenerConfig) -> bool {
    let is_listed = |listed: &String| {
        listed == "*" || listed.trim_end_matches('/').eq_ignore_ascii_case(origin)
    };
    let host = header(headers, "host").unwrap_or_default();
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name);
    let is_own = origin.split_once("://").is_some_and(|(_, own)| own.eq_ignore_ascii_case(host));
    let is_fixed = listener.tls.is_some()
        || name == "localhost"
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    listener.origins.iter().any(is_listed)
        || is_own && (is_fixed || header(headers, "user-agent").is_none())
}

/// The headers that accept a request, or the status and the cause that refuse it.
fn judge(head: &[u8], listener: &ListenerConfig) -> Result<String, (&'static str, String)> {
    let mut headers = [EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let is_get = request.parse(head).is_ok() && request.method == Some("GET");
    let get = |name| header(request.headers, name);
    let is_upgrade =
        is_get && get("upgrade").is_some_and(|to| to.eq_ignore_ascii_case("websocket"));
    let Some(key) = get("sec-websocket-key")
        .filter(|_| is_upgrade && get("sec-websocket-version") == Some("13"))
    else {
        return Err(("426 Upgrade Required", "this port speaks only MQTT over WebSocket".into()));
    };
    if let Some(origin) =
        get("origin").filter(|origin| !is_welcome(origin, request.headers, listener))
    {
        return Err((
            "403 Forbidden",
            format!("the origin {} is not in the listener's `origins`", excerpt(origin)),
        ));
    }
    let offered = get("sec-websocket-protocol").unwrap_or_default().split(',').map(str::trim);
    let chosen = offered.filter(|name| ["mqtt", "mqttv3.1"].contains(name)).min();
    let chosen =
        chosen.map(|name| format!("Sec-WebSocket-Protocol: {name}\r\n")).unwrap_or_default();
    Ok(format!("Sec-WebSocket-Accept: {}\r\n{chosen}", proof(key)))
}

pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    listener: &ListenerConfig,
) -> io::Result<WebSocket<S>> {
    let mut frames = Frames::new(false);
    let verdict = judge(&read_head(&mut stream, &mut frames).await?, listener);
    let answer = match &verdict {
        Ok(headers) => format!("HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}{headers}\r\n"),
        Err((status, cause)) => format!(
            "HTTP/1.1 {status}\r\nSec-WebSocket-Version: 13\r\nContent-Type: text/plain\r\nX-Content-Type-Options: nosniff\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n{cause}\n",
            cause.len() + 1
        ),
    };
    stream.write_all(answer.as_bytes()).await?;
    stream.flush().await?;
    verdict.map(|_| WebSocket { stream, frames }).map_err(|(_, cause)| io::Error::other(cause))
}

pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    url: &hyper::Uri,
) -> io::Result<WebSocket<S>> {
    let (key, mut frames) = (STANDARD.encode(rand::random::<[u8; 16]>()), Frames::new(true));
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    let request = format!(
        "GET {}{query} HTTP/1.1\r\nHost: {}\r\n{UPGRADE}Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n",
        url.path(),
        url.authority().map_or("", |authority| authority.as_str())
    );
    stream.write_all(request.as_bytes()).await?;
    stream.flush().await?;
    let (head, mut headers) = (read_head(&mut stream, &mut frames).await?, [EMPTY_HEADER; 64]);
    let mut response = httparse::Response::new(&mut headers);
    response.parse(&head).map_err(io::Error::other)?;
    match response.code.unwrap_or_default() {
        101 if header(response.headers, "sec-websocket-accept") == Some(&proof(&key)) => {
            Ok(WebSocket { stream, frames })
        }
        code => Err(io::Error::other(format!(
            "it answered {code} and opened no WebSocket; check the URL's path"
        ))),
    }
}
