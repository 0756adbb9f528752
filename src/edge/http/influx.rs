//! What InfluxDB's clients expect beside writing: its probes, its errors, and a little of /query.

use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use hyper::header::{self, HeaderValue};
use serde_json::json;

use super::{Request, Response, parameter, respond, station};
use crate::edge::Client;
use crate::edge::access::{Denial, Pass, Purpose};

/// The release whose API has both write routes. Some clients choose their behaviour by it.
const VERSION: &str = "1.8.10";
const JSON: &str = "application/json";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Api {
    V1,
    V2,
    V3,
    /// A route of this type.
    Type(usize),
    /// `/ingest/` with a name that no type has.
    Ingest,
}

pub(super) struct Problem {
    status: StatusCode,
    message: String,
}

impl Problem {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn response(self, api: Api) -> Response {
        let Self { status, message } = self;
        let code = match status.as_u16() {
            401 => "unauthorized",
            403 => "forbidden",
            404 => "not found",
            405 => "method not allowed",
            413 => "request too large",
            415 => "unsupported media type",
            503 => "unavailable",
            _ => "invalid",
        };
        let body = if api == Api::V2 {
            json!({ "code": code, "message": message })
        } else {
            json!({ "error": message })
        };
        let mut response = respond(status, JSON, format!("{body}\n"));
        let extra = match status.as_u16() {
            401 => Some((header::WWW_AUTHENTICATE, "Basic realm=\"tandemd\"")),
            405 => Some((header::ALLOW, "POST, PUT")),
            503 => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(extra.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

pub(super) fn signed(mut response: Response) -> Response {
    const NAME: header::HeaderName = header::HeaderName::from_static("x-influxdb-version");
    response.headers_mut().insert(NAME, const { HeaderValue::from_static(VERSION) });
    response
}

pub(super) fn no_content() -> Response {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    response
}

pub(super) async fn authenticate(request: &Request, client: &Client) -> Result<Pass, Problem> {
    let mut login = super::login(request).unwrap_or_else(|| station::login(request.uri()));
    login.certificate = client.certificate.clone();
    let keyring = client.intake.shared.keys.current();
    match keyring.admit(&login, &client.listener.config, Purpose::Write).await {
        Ok(pass) if pass.grant.is_held_to_topics() => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "these credentials are held to topics, so they work only over MQTT",
        )),
        Ok(pass) => Ok(pass),
        Err(Denial::Busy) => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "too many passwords are waiting to be checked",
        )),
        Err(Denial::Wrong) => {
            tracing::warn!(from = %client.from, "refused a request whose credentials are missing or wrong");
            Err(Problem::new(StatusCode::UNAUTHORIZED, "authorization failed"))
        }
    }
}

pub(super) fn ping(request: &Request) -> Response {
    match parameter(request.uri(), "verbose").as_deref() {
        None | Some("0" | "false") => no_content(),
        Some(_) => respond(StatusCode::OK, JSON, json!({ "version": VERSION }).to_string()),
    }
}

pub(super) fn health(as_ready: bool) -> Response {
    let body = if as_ready {
        json!({ "status": "ready" })
    } else {
        json!({ "name": "influxdb", "message": "ready for writes", "status": "pass", "checks": [], "version": VERSION })
    };
    respond(StatusCode::OK, JSON, body.to_string())
}

/// Answers the statements that clients send before they write.
pub(super) async fn query(request: Request, client: &Client) -> Result<Response, Problem> {
    let grant = authenticate(&request, client).await?.grant;
    let bad = |message| Problem::new(StatusCode::BAD_REQUEST, message);
    let in_url = parameter(request.uri(), "q").map(String::from);
    let form = Limited::new(request.into_body(), 64 << 10)
        .collect()
        .await
        .map_err(|_| bad("the query is over 64 KiB"))?
        .to_bytes();
    let text = in_url.or_else(|| {
        form_urlencoded::parse(&form).find(|(key, _)| key == "q").map(|(_, text)| text.into())
    });
    let text = text.ok_or_else(|| bad("missing required parameter \"q\""))?.to_ascii_uppercase();
    let mut results = Vec::new();
    for (id, statement) in
        text.split(';').filter(|statement| !statement.trim().is_empty()).enumerate().take(100)
    {
        results.push(match statement.split_whitespace().collect::<Vec<_>>()[..] {
            ["CREATE", "DATABASE", _, ..] | ["CREATE" | "ALTER", "RETENTION", "POLICY", _, ..] => json!({ "statement_id": id }),
            ["SHOW", "DATABASES"] => {
                let routes = client.intake.routes();
                let types = routes.config.types.iter().filter(|of| grant.allows(Some(&of.name)));
                let values: Vec<_> = types.flat_map(|of| &of.databases).map(|name| [name]).collect();
                json!({ "statement_id": id, "series": [{ "name": "databases", "columns": ["name"], "values": values }] })
            }
            _ => return Err(bad("tandemd only takes writes; query the database that it delivers to")),
        });
    }
    Ok(respond(StatusCode::OK, JSON, json!({ "results": results }).to_string()))
}
