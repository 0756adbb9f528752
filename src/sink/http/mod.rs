//! POSTs each batch: line protocol for InfluxDB and VictoriaMetrics, or JSON for a webhook.

mod influxdb;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use base64::Engine;
use flate2::write::GzEncoder;
use parking_lot::Mutex;
use serde::Deserialize;
use ureq::http::{HeaderMap, HeaderName, HeaderValue, Uri, header};

use super::kind::{self, Context, KeyFault, Kind, Properties};
use super::warnings::Warnings;
use super::{DEFAULT_TIMEOUT, Run, Sink, SinkError, TextFormat, Writer};
use crate::config::{Secret, units};
use crate::net::http::unescape;
use crate::net::tls;
use crate::reading::{Block, render};

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
const MOST_ANSWER_BYTES: u64 = 64 << 10;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Keys {
    url: Option<Secret>,
    format: Option<TextFormat>,
    headers: BTreeMap<String, Secret>,
    gzip: bool,
    multiline_strings: bool,
    accept_html: bool,
    #[serde(deserialize_with = "units::optional_duration")]
    timeout: Option<Duration>,
    ca_file: Option<PathBuf>,
}

impl Kind for Keys {
    fn describe(&self, context: &Context) -> Result<Properties, KeyFault> {
        kind::check_server(context, self.url.as_ref(), self.timeout)?;
        Ok(Properties { timeout: self.timeout.or(Some(DEFAULT_TIMEOUT)), ..Properties::default() })
    }

    fn build(&self, context: &Context) -> Result<Arc<dyn Sink>, String> {
        Ok(Arc::new(Http::new(self, context)?))
    }
}

#[derive(Clone)]
struct Http {
    type_name: String,
    url: Uri,
    headers: HeaderMap,
    format: TextFormat,
    gzip: bool,
    multiline_strings: bool,
    accept_html: bool,
    client: ureq::config::Config,
    /// What a server's answer must not carry into a log.
    secrets: Vec<String>,
    /// Known once the server itself has answered.
    is_influxdb: Arc<OnceLock<bool>>,
    warnings: Warnings,
    agents: Arc<Mutex<Agents>>,
}

/// Each connection's client, so that all of them can be interrupted.
#[derive(Default)]
struct Agents {
    open: Vec<Weak<ureq::Agent>>,
    is_interrupted: bool,
}

impl Http {
    fn new(sink: &Keys, context: &Context) -> Result<Self, String> {
        let mut url: Uri = (kind::read_url(sink.url.as_ref())?.parse().ok())
            .filter(|url: &Uri| {
                matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some()
            })
            .ok_or("the `url` must be like \"http://127.0.0.1:8428/write\"")?;
        let format = sink.format.unwrap_or(TextFormat::Line);
        let mut secrets = Vec::new();
        for (key, value) in form_urlencoded::parse(url.query().unwrap_or_default().as_bytes()) {
            if key == "precision"
                && format == TextFormat::Line
                && !matches!(&*value, "n" | "ns" | "nanosecond" | "auto")
            {
                return Err(
                    "times are sent in nanoseconds; remove `precision` from the `url`".into()
                );
            } else if !matches!(
                &*key,
                "db" | "rp" | "bucket" | "org" | "precision" | "u" | "accept_partial" | "no_sync"
            ) {
                secrets.push(value.into_owned());
            }
        }

        // Left to guess, InfluxDB 3 would misread a time in the first weeks of 1970.
        let has_unit = url
            .query()
            .is_some_and(|query| query.split('&').any(|pair| pair.starts_with("precision=")));
        if url.path().ends_with("/api/v3/write_lp") && !has_unit {
            let joint = if url.query().is_some() { '&' } else { '?' };
            url = format!("{url}{joint}precision=nanosecond").parse().unwrap_or(url);
        }

        let mut headers = HeaderMap::new();
        let content = if format == TextFormat::Json {
            "application/json"
        } else {
            "text/plain; charset=utf-8"
        };
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content));
        if sink.gzip {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let mut set = |name: &str, value: String| {
            let header: HeaderName =
                name.parse().map_err(|_| format!("{name:?} is not a header's name"))?;
            headers.insert(
                header,
                value.parse().map_err(|_| format!("the header {name} has a control character"))?,
            );
            secrets.extend(value.rsplit(' ').next().map(String::from));
            Ok::<_, String>(())
        };
        if let Some((login, _)) =
            url.authority().and_then(|authority| authority.as_str().rsplit_once('@'))
        {
            set(
                "authorization",
                format!(
                    "Basic {}",
                    base64::engine::general_purpose::STANDARD.encode(unescape(login))
                ),
            )?;
        }
        for (name, secret) in &sink.headers {
            set(name, secret.read().map_err(|cause| format!("the header {name:?}: {cause}"))?)?;
        }
        secrets.retain(|secret| secret.len() >= 4);

        let timeout = sink.timeout.unwrap_or(DEFAULT_TIMEOUT);
        Ok(Self {
            type_name: context.sink.type_name.clone(),
            client: crate::net::http::client(&url, sink.ca_file.as_deref(), timeout)?,
            url,
            headers,
            format,
            gzip: sink.gzip,
            multiline_strings: sink.multiline_strings,
            accept_html: sink.accept_html,
            secrets,
            is_influxdb: Arc::default(),
            warnings: Warnings::new(&context.sink),
            agents: Arc::default(),
        })
    }

    fn body(&self, runs: &[Run<'_>]) -> Result<Vec<u8>, SinkError> {
        let mut body = Vec::with_capacity(runs.iter().map(|run| run.bytes.len() * 3 / 2).sum());
        for reading in runs.iter().flat_map(Run::readings) {
            if self.format == TextFormat::Json {
                body.push(if body.is_empty() { b'[' } else { b',' });
                render::json(&mut body, &self.type_name, reading);
            } else {
                render::line(&mut body, reading, self.multiline_strings)
                    .map_err(SinkError::never)?;
                body.push(b'\n');
            }
        }
        if self.format == TextFormat::Json {
            body.extend_from_slice(if body.is_empty() { b"[]" } else { b"]" });
        }
        if !self.gzip {
            return Ok(body);
        }
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&body).and_then(|()| encoder.finish()).map_err(SinkError::retry)
    }

    fn redact(&self, text: String) -> String {
        self.secrets
            .iter()
            .fold(text, |text, secret| text.replace(secret, "<secret>"))
            .chars()
            .take(400)
            .collect()
    }
}

impl Sink for Http {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        let mut agents = self.agents.lock();
        if agents.is_interrupted {
            return Err(SinkError::interrupted());
        }
        let agent = Arc::new(self.client.new_agent());
        agents.open.retain(|agent| agent.strong_count() > 0);
        agents.open.push(Arc::downgrade(&agent));
        Ok(Box::new(Connection { agent, sink: self.clone() }))
    }

    fn interrupt(&self) {
        let mut agents = self.agents.lock();
        agents.is_interrupted = true;
        for agent in agents.open.drain(..).filter_map(|agent| agent.upgrade()) {
            ureq::Agent::clone(&agent).shutdown();
        }
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.list()
    }

    fn check(&self) -> Result<String, SinkError> {
        // InfluxDB 2 and 3 look at the body last, so these answers mean that all else is right.
        let wants_readings = |cause: &str| {
            ["requires points", "write was empty"].iter().any(|sign| cause.contains(sign))
        };
        match self.connect()?.write(&[]) {
            Ok(()) => Ok("it accepts an empty batch".into()),
            Err(SinkError::Refused { cause }) if wants_readings(&cause) => Ok("it answers".into()),
            Err(SinkError::Refused { cause }) => {
                Err(SinkError::retry(format!("it refuses an empty batch: {cause}")))
            }
            Err(error) => Err(error),
        }
    }
}

struct Connection {
    agent: Arc<ureq::Agent>,
    sink: Http,
}

impl Writer for Connection {
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let sink = &self.sink;
        let has_reserved_key = || runs.iter().flat_map(Run::readings).any(influxdb::has_time_key);
        if sink.format == TextFormat::Json
            || sink.is_influxdb.get() == Some(&false)
            || !has_reserved_key()
            || !self.finds_influxdb()?
        {
            return self.post(runs);
        }
        sink.warnings.raise("time", influxdb::RENAMED.into());
        let mut renamed = Block::default();
        for reading in runs.iter().flat_map(Run::readings) {
            influxdb::rename_time_keys(reading, &mut renamed);
        }
        self.post(&[Run { count: renamed.count, bytes: &renamed.bytes, ..runs[0] }])
    }
}

impl Connection {
    /// Asks with an empty batch, if no earlier answer has told.
    fn finds_influxdb(&self) -> Result<bool, SinkError> {
        if self.sink.is_influxdb.get().is_none()
            && let Err(fault @ SinkError::Retry { .. }) = self.post(&[])
            && self.sink.is_influxdb.get().is_none()
        {
            return Err(fault);
        }
        Ok(self.sink.is_influxdb.get() == Some(&true))
    }

    fn post(&self, runs: &[Run<'_>]) -> Result<(), SinkError> {
        let sink = &self.sink;
        let mut request = self.agent.post(&sink.url);
        for (name, value) in &sink.headers {
            request = request.header(name, value);
        }
        let mut response = request.send(&sink.body(runs)?[..]).map_err(|error| {
            SinkError::retry(sink.redact(format!(
                "cannot reach {}: {}",
                sink.url.host().unwrap_or_default(),
                tls::explain(&error)
            )))
        })?;
        let mut answer = Vec::new();
        let _ = response.body_mut().as_reader().take(MOST_ANSWER_BYTES).read_to_end(&mut answer);
        let status = response.status();
        let answer = String::from_utf8_lossy(&answer);
        if let Some(is_influxdb) = influxdb::is_the_server(status, response.headers()) {
            sink.is_influxdb.get_or_init(|| is_influxdb);
        }
        if status.is_success() && (sink.accept_html || !is_page(&answer)) {
            return Ok(());
        } else if status.is_success() {
            return Err(SinkError::retry(format!(
                "HTTP {status} with a web page, as from a login page or an unknown path; check the \
                 `url`, or set accept_html = true if this server stores readings and answers so"
            )));
        }
        let cause = sink.redact(format!("HTTP {status}: {}", answer.trim()));
        let is_refusal =
            matches!(status.as_u16(), 400 | 413 | 422) || influxdb::has_dropped_points(&answer);
        Err(if is_refusal {
            SinkError::Refused { cause }
        } else {
            let after =
                response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
            SinkError::Retry {
                cause,
                after: after.and_then(|after| retry_after(after, jiff::Timestamp::now())),
            }
        })
    }
}

/// Goes by the body, since some frameworks label a plain "OK" as HTML, and some pages have no label.
fn is_page(answer: &str) -> bool {
    const TAGS: [&str; 9] =
        ["<!doctype html", "<html", "<head", "<body", "<meta", "<title", "<script", "<form", "<h1"];
    let answer = answer.trim_start_matches('\u{FEFF}').trim_start();
    answer.starts_with('<') && {
        let answer = answer.to_ascii_lowercase();
        let opens = |tag| answer.split(tag).skip(1).any(|rest| rest.starts_with(['>', ' ', '\n']));
        TAGS.into_iter().any(opens)
    }
}

fn retry_after(value: &str, now: jiff::Timestamp) -> Option<Duration> {
    let wait = match value.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => jiff::fmt::rfc2822::parse(value)
            .ok()?
            .timestamp()
            .duration_since(now)
            .try_into()
            .ok()?,
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_document_is_a_page() {
        let pages =
            ["<!DOCTYPE html>", "\u{FEFF}\n<HTML lang=en>", "<!-- x --><title>Log in</title>"];
        let others = ["", "OK", "{\"ok\":\"<html>\"}", "<?xml version=\"1.0\"?><header/>"];
        assert!(pages.into_iter().all(is_page) && !others.into_iter().any(is_page));
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2026-01-01T00:00:00Z".parse().unwrap();
        assert_eq!(retry_after("7", now), Some(Duration::from_secs(7)));
        assert_eq!(retry_after("Thu, 01 Jan 2026 00:00:09 GMT", now), Some(Duration::from_secs(9)));
        assert_eq!(retry_after("99999999", now), Some(LONGEST_RETRY_AFTER));
        assert_eq!(retry_after("Wed, 31 Dec 2025 00:00:00 GMT", now), None);
    }
}
