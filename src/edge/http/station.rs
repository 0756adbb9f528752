//! What weather stations and other fixed firmware expect of a server.

use hyper::{StatusCode, Uri};

use super::{Response, influx, respond};
use crate::config::{Format, Type};
use crate::edge::access::Login;
use crate::edge::routes::Routes;

/// The keys of a login in a query: InfluxDB's, and Weather Underground's.
const LOGINS: [[&str; 2]; 2] = [["u", "p"], ["ID", "PASSWORD"]];

/// Some stations join their pairs to the path with `&`, and send no `?`.
pub(super) fn split(path: &str) -> (&str, &str) {
    path.split_once('&').unwrap_or((path, ""))
}

/// The type that has this path, or that `/ingest/TYPE` names.
pub(super) fn route(path: &str, routes: &Routes) -> Option<usize> {
    let path = split(path).0;
    routes
        .for_path(path)
        .or_else(|| routes.named(path.trim_end_matches('/').strip_prefix("/ingest/")?))
}

/// Others add a `?` of their own to a path that has one.
fn pairs(uri: &Uri) -> impl Iterator<Item = (&str, &str)> {
    let pairs = [split(uri.path()).1, uri.query().unwrap_or_default()]
        .into_iter()
        .flat_map(|part| part.split(['&', '?']));
    pairs.filter(|pair| !pair.is_empty()).map(|pair| (pair.split('=').next().unwrap_or(pair), pair))
}

pub(super) fn login(uri: &Uri) -> Login {
    let value = |key: &str| {
        let (_, pair) = pairs(uri).find(|(name, _)| *name == key)?;
        form_urlencoded::parse(pair.as_bytes())
            .next()
            .map(|(_, value)| value.into_owned())
            .filter(|value| !value.is_empty())
    };
    let [user, secret] = LOGINS
        .into_iter()
        .find(|[_, secret]| value(secret).is_some())
        .unwrap_or(LOGINS[0])
        .map(value);
    Login { user, secret: secret.map(String::into_bytes), certificate: None }
}

/// The form in a URL, without its login. `p` alone may be a pressure, so it goes only if it let the sender in.
pub(super) fn form(uri: &Uri, logged_in: bool) -> String {
    let is_login = |key: &str| key == "PASSWORD" || logged_in && LOGINS[0].contains(&key);
    pairs(uri).filter(|(key, _)| !is_login(key)).map(|(_, pair)| pair).collect::<Vec<_>>().join("&")
}

/// Such firmware takes 204 for a failure, and some looks for the word.
pub(super) fn success(of: &Type, uri: &Uri) -> Response {
    let is_station = of.format == Format::Form || !uri.path().starts_with("/ingest/");
    match of.reply.clone().or_else(|| is_station.then(|| "success\n".into())) {
        Some(reply) => respond(StatusCode::OK, "text/plain; charset=utf-8", reply),
        None => influx::no_content(),
    }
}
