//! InfluxDB's write API, `/ingest/TYPE`, and the paths that types choose.

pub(crate) mod connection;
mod influx;
mod station;
mod write;

use std::borrow::Cow;
use std::time::Duration;

use hyper::header::{self, HeaderValue};
use hyper::{Method, StatusCode};

use super::Client;
use super::access::Login;
use super::connection::Stream;
use crate::config::Format;
use crate::reading::text::excerpt;
use connection::Turn;
pub use connection::{Request, Response};
use influx::{Api, Problem};

pub(super) async fn serve(stream: Stream, client: &Client) {
    let turn = Turn::new(&client.intake.shared.config.limits);
    let served = connection::serve(stream, &turn, async |request| {
        client.intake.reads.record(1, 1, Duration::ZERO);
        let mut response = route(request, client, &turn).await;
        client.listener.metrics.answered(response.status().as_u16());
        if client.intake.shared.is_closing() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    });
    if let Err((closure, cause)) = served.await {
        client.closed(closure, &cause);
    }
}

async fn route(request: Request, client: &Client, turn: &Turn) -> Response {
    let (routes, whole) = (client.intake.routes(), request.uri().path());
    let path = whole.trim_end_matches('/');
    let api = match path {
        "/write" => Some(Api::V1),
        "/api/v2/write" => Some(Api::V2),
        "/api/v3/write_lp" => Some(Api::V3),
        _ => station::route(whole, &routes)
            .map(Api::Type)
            .or_else(|| path.starts_with("/ingest/").then_some(Api::Ingest)),
    };
    let takes_get = |api| matches!(api, Api::Type(id) if routes.lane(Some(id)).is_some_and(|lane| lane.of.format == Format::Form));
    let outcome = match (path, api, request.method()) {
        ("/ping" | "/api/v2/ping", ..) => Ok(influx::ping(&request)),
        ("/health" | "/ready", ..) => Ok(influx::health(path == "/ready")),
        ("/query", ..) => Box::pin(influx::query(request, client)).await,
        (_, None, _) => {
            tracing::warn!(from = %client.from, path = excerpt(station::split(whole).0), "no type has this path");
            Err(Problem::new(
                StatusCode::NOT_FOUND,
                "send readings to /write, /api/v2/write or /ingest/TYPE, or add this path to a type's `paths`",
            ))
        }
        (_, Some(api), &Method::POST | &Method::PUT) => {
            write::write(request, api, client, turn).await
        }
        (_, Some(api), &Method::GET) if takes_get(api) => {
            write::write(request, api, client, turn).await
        }
        _ => Err(Problem::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "send readings with POST; only a form may come by GET",
        )),
    };
    influx::signed(outcome.unwrap_or_else(|problem| problem.response(api.unwrap_or(Api::V1))))
}

pub fn respond(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<bytes::Bytes>,
) -> Response {
    let mut response = Response::new(body.into().into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// The credentials in the `Authorization` header.
pub fn login<B>(request: &hyper::Request<B>) -> Option<Login> {
    request.headers().get(header::AUTHORIZATION).map(|value| Login::from_header(value.as_bytes()))
}

/// The first value of a key in the URL, unless it is empty.
fn parameter<'a>(uri: &'a hyper::Uri, key: &str) -> Option<Cow<'a, str>> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(name, _)| name == key).map(|(_, value)| value).filter(|value| !value.is_empty())
}
