//! The admin port. It has a thread of its own, so it answers during recovery and under overload.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use socket2::Socket;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::spawn_local;

use super::Running;
use crate::config::Limits;
use crate::edge::access::{Login, Purpose};
use crate::edge::http::connection::{self, Turn};
use crate::edge::http::{self, Request, Response, respond};
use crate::edge::{Keys, Listener};

pub const MOST_CONNECTIONS: usize = 64;
const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

const ASSETS: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("dashboard/index.html")),
    ("/dashboard.css", "text/css; charset=utf-8", include_str!("dashboard/dashboard.css")),
    ("/dashboard.js", SCRIPT, include_str!("dashboard/dashboard.js")),
    ("/sensors", "text/html; charset=utf-8", include_str!("dashboard/sensors.html")),
    ("/sensors.js", SCRIPT, include_str!("dashboard/sensors.js")),
    ("/chart.js", SCRIPT, include_str!("dashboard/chart.js")),
    ("/format.js", SCRIPT, include_str!("dashboard/format.js")),
    ("/tandem.js", SCRIPT, include_str!("dashboard/tandem.js")),
    ("/verdicts.js", SCRIPT, include_str!("dashboard/verdicts.js")),
];

pub struct Admin {
    pub keys: Arc<Keys>,
    pub limits: Limits,
    /// Set when recovery is over.
    pub running: Arc<OnceLock<Running>>,
}

impl Admin {
    pub fn start(self, listeners: Vec<(Arc<Listener>, Socket)>) -> io::Result<()> {
        crate::edge::spawn_loop("admin".into(), async move || {
            let (admin, places) = (Rc::new(self), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
            let listeners = listeners
                .into_iter()
                .map(|(listener, socket)| Rc::clone(&admin).listen(listener, socket, &places));
            if let Err(error) = futures_util::future::try_join_all(listeners).await {
                tracing::error!(cause = error.to_string(), "the admin port failed");
            }
        })
    }

    async fn listen(
        self: Rc<Self>,
        listener: Arc<Listener>,
        socket: Socket,
        places: &Arc<Semaphore>,
    ) -> io::Result<()> {
        let socket = TcpListener::from_std(socket.into())?;
        loop {
            let (stream, from, place) = listener.accept(&socket, places).await;
            let (admin, listener) = (Rc::clone(&self), Arc::clone(&listener));
            spawn_local(async move {
                let _place = place;
                let Some((stream, certificate)) =
                    listener.secure(stream, from, admin.limits.slow_timeout).await
                else {
                    return;
                };
                // There are few places, so none is held for long.
                let turn = Turn::new(&Limits {
                    idle_timeout: 4 * admin.limits.slow_timeout,
                    ..admin.limits.clone()
                });
                if let Err((closure, cause)) = connection::serve(stream, &turn, async |request| {
                    let login = Login {
                        certificate: certificate.clone(),
                        ..http::login(&request).unwrap_or_default()
                    };
                    admin.answer(&request, &login, &listener).await
                })
                .await
                {
                    listener.closed(closure, from, &cause);
                }
            });
        }
    }

    async fn answer(&self, request: &Request, login: &Login, listener: &Listener) -> Response {
        let mut response = self.route(request, login, listener).await.unwrap_or_else(|error| {
            respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error:#}\n"))
        });
        let challenge = (response.status() == StatusCode::UNAUTHORIZED)
            .then_some((header::WWW_AUTHENTICATE, "Basic realm=\"tandemd\""));
        let always = [
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        response.headers_mut().extend(
            always
                .into_iter()
                .chain(challenge)
                .map(|(name, value)| (name, HeaderValue::from_static(value))),
        );
        response
    }

    /// Runs what may wait for a file on another thread, so that probes are still answered.
    async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Running) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let running = Arc::clone(&self.running);
        tokio::task::spawn_blocking(move || work(running.wait())).await?
    }

    async fn route(
        &self,
        request: &Request,
        login: &Login,
        listener: &Listener,
    ) -> anyhow::Result<Response> {
        let (path, running) = (request.uri().path(), self.running.get());
        let unavailable =
            |cause: &str| respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{cause}\n"));
        let json = |body: Vec<u8>| respond(StatusCode::OK, "application/json", body);
        let grant = self
            .keys
            .current()
            .admit(login, &listener.config, Purpose::Admin)
            .await
            .ok()
            .map(|pass| pass.grant);
        let is_admin = || grant.is_some();
        Ok(match (path, running) {
            _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
                respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n")
            }
            // Probes carry no credentials, and learn nothing but the status.
            ("/healthz", _) => respond(StatusCode::OK, TEXT, "ok\n"),
            ("/readyz", Some(running)) => match running.not_ready() {
                None => respond(StatusCode::OK, TEXT, "ready\n"),
                Some(cause) => unavailable(if is_admin() { &cause } else { "not ready" }),
            },
            ("/readyz", None) => unavailable("recovering"),
            _ if !is_admin() => respond(
                StatusCode::UNAUTHORIZED,
                TEXT,
                "this needs a credential with `admin = true`\n",
            ),
            ("/metrics", Some(_)) => {
                let text = self.aside(|running| {
                    // Two scrapes must not reset each other's gauges.
                    static TURN: Mutex<()> = Mutex::new(());
                    let _turn = TURN.lock();
                    running.refresh_gauges();
                    Ok(running.metrics.text()?)
                });
                respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text.await?)
            }
            ("/api/sensors" | "/api/sensors/readings", Some(_)) => {
                if !grant.is_some_and(|grant| {
                    grant.sensors || grant.name.is_empty() && is_local(request, listener)
                }) {
                    return Ok(respond(
                        StatusCode::FORBIDDEN,
                        TEXT,
                        "readings are shown only to a credential with `sensors = true`, or on loopback\n",
                    ));
                }
                let (is_list, query) =
                    (path == "/api/sensors", request.uri().query().unwrap_or_default().to_owned());
                match self
                    .aside(move |running| {
                        if is_list {
                            running.sensors(&query)
                        } else {
                            running.sensor_readings(&query)
                        }
                    })
                    .await?
                {
                    Some(found) => json(serde_json::to_vec(&found)?),
                    None => {
                        respond(StatusCode::NOT_FOUND, TEXT, "there is no such type or sensor\n")
                    }
                }
            }
            ("/api/status", Some(running)) => json(serde_json::to_vec(&running.status())?),
            ("/api/history", Some(running)) => json(serde_json::to_vec(&*running.history.lock())?),
            (path, None) if path == "/metrics" || path.starts_with("/api/") => {
                unavailable("recovering")
            }
            _ => match ASSETS.iter().find(|(name, ..)| *name == path) {
                Some((_, content_type, body)) => respond(StatusCode::OK, content_type, *body),
                None => respond(
                    StatusCode::NOT_FOUND,
                    TEXT,
                    "try /, /metrics, /api/status, /healthz or /readyz\n",
                ),
            },
        })
    }
}

/// A page that has pointed its own name at this host, or a proxy, names another host.
fn is_local(request: &Request, listener: &Listener) -> bool {
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_loopback = |host: &str| {
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    let is_forwarded =
        ["forwarded", "x-forwarded-for"].iter().any(|name| request.headers().contains_key(*name));
    listener.address.ip().to_canonical().is_loopback()
        && host.is_some_and(|host| is_loopback(host.host()))
        && !is_forwarded
}
