//! Subscribes to another broker on a lasting session. A message is acknowledged only once our
//! journal has synced it, so the broker keeps whatever we have not.

mod retained;
mod subscriber;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use prometheus::IntGauge;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;

use crate::config::{self, Config, Endpoint, MqttVersion};
use crate::edge::connection::{Connection, End, Stream, close};
use crate::edge::intake::Intake;
use crate::net::backoff::Backoff;
use crate::net::mqtt::encode::{DISCONNECT, Style};
use crate::net::mqtt::filter::unshare;
use crate::net::mqtt::packet::Response;
use crate::net::mqtt::wire::{self, Version};
use crate::net::{tls, websocket};
use crate::store::bridges::BridgeState;
use crate::store::database::OpenError;
use subscriber::Subscriber;

const KEEP_ALIVE: u16 = 30;
/// AWS IoT takes no more in one SUBSCRIBE or UNSUBSCRIBE.
const FILTERS_AT_ONCE: usize = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct Bridge {
    name: String,
    endpoint: Endpoint,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    style: Style,
    client_id: String,
    /// The user name and the password.
    login: [Option<String>; 2],
    topics: Vec<String>,
}

impl Bridge {
    pub fn new(name: &str, bridge: &config::Bridge) -> Result<Self, String> {
        let endpoint = bridge.endpoint()?;
        let tls = endpoint.has_tls.then(|| {
            let server = ServerName::try_from(endpoint.host.clone())
                .map_err(|_| "the `url` has no valid host")?;
            let mut config = tls::client(bridge.ca_file.as_deref())?;
            config.alpn_protocols = bridge.alpn.iter().map(|name| name.as_bytes().into()).collect();
            if let Some((cert, key)) = bridge.cert.as_ref().zip(bridge.key.as_ref()) {
                config.client_auth_cert_resolver = tls::identity(cert, key)?;
            }
            Ok::<_, String>((Arc::new(config).into(), server))
        });
        let style = Style::plain(if bridge.version == MqttVersion::V5 {
            Version::V5
        } else {
            Version::V311
        });
        let password = bridge.password.as_ref().map(config::Secret::read).transpose()?;
        let client_id = bridge.client_id.clone().unwrap_or_else(|| format!("tandemd-{name}"));
        let login = [bridge.username.clone(), password];
        if login.iter().flatten().chain([&client_id]).any(|text| text.len() > u16::MAX.into()) {
            return Err("a client id, user name or password is over 65535 bytes".into());
        }
        Ok(Self {
            name: name.into(),
            tls: tls.transpose()?,
            endpoint,
            style,
            client_id,
            login,
            topics: bridge.topics.clone(),
        })
    }

    /// Reads what an earlier run knew. Only a newer format stops the start.
    pub(in crate::edge) fn load(&self, config: &Config) -> anyhow::Result<BridgeState> {
        let path = config.data_dir.join("bridges").join(format!("{}.db", self.name));
        let session = format!("{}@{}:{}", self.client_id, self.endpoint.host, self.endpoint.port);
        let mut state = BridgeState::new(path.clone(), session);
        match state.load() {
            Ok(()) => {}
            Err(error @ OpenError::Newer(_)) => bail!("cannot open {}: {error}", path.display()),
            Err(error) => tracing::warn!(
                file = %path.display(),
                cause = error.to_string(),
                "cannot read the bridge's state; retained messages will be stored again"
            ),
        }
        Ok(state)
    }

    /// It blocks, which holds up no one else: a bridge has a thread to itself.
    fn save(&self, state: &mut BridgeState) {
        if let Err(error) = state.save() {
            tracing::warn!(
                bridge = self.name,
                cause = error.to_string(),
                "cannot save the bridge's state; retained messages may be stored again"
            );
        }
    }

    pub(in crate::edge) async fn run(
        &self,
        intake: &Rc<Intake>,
        mut state: BridgeState,
        up: &IntGauge,
    ) {
        let mut backoff = Backoff::up_to(LONGEST_WAIT);
        while !intake.shared.is_closing() {
            let (began, mut subscriber) =
                (Instant::now(), Subscriber::new(self, intake, &mut state, up));
            let cause = match self.connect().await {
                Ok(stream) => match self.follow(stream, intake, &mut subscriber).await {
                    End::Stopped(cause) => cause,
                    End::Gone => "the broker closed the connection".into(),
                    End::Idle | End::Slow => "the broker stopped answering".into(),
                    End::Closing => return,
                },
                Err(cause) => cause,
            };
            // Two bridges with one client id connect and drop at once, and must still back off.
            if subscriber.resumed.is_some() && began.elapsed() > Duration::from_secs(1) {
                backoff = Backoff::up_to(LONGEST_WAIT);
            }
            up.set(0);
            tracing::warn!(bridge = self.name, cause, "the bridge is down; will retry");
            sleep(backoff.next_wait()).await;
        }
    }

    async fn connect(&self) -> Result<Stream, String> {
        let Endpoint { host, port, websocket, .. } = &self.endpoint;
        let connecting = async {
            let stream = TcpStream::connect((host.as_str(), *port)).await?;
            stream.set_nodelay(true)?;
            let stream: Stream = match &self.tls {
                Some((connector, server)) => {
                    Box::new(connector.connect(server.clone(), stream).await?)
                }
                None => Box::new(stream),
            };
            std::io::Result::<Stream>::Ok(match websocket {
                Some(url) => Box::new(websocket::connect(stream, url).await?),
                None => stream,
            })
        };
        timeout(CONNECT_TIMEOUT, connecting)
            .await
            .map_err(|_| format!("{host}:{port} did not answer within {CONNECT_TIMEOUT:?}"))?
            .map_err(|error| format!("cannot reach {host}:{port}: {}", tls::explain(&error)))
    }

    fn greet(&self, out: &mut Vec<u8>, client_id: &str, clean_start: bool) {
        let login = self.login.each_ref().map(Option::as_deref);
        self.style.connect(out, client_id, login, KEEP_ALIVE, clean_start);
    }

    async fn follow(
        &self,
        stream: Stream,
        intake: &Rc<Intake>,
        subscriber: &mut Subscriber<'_>,
    ) -> End<String> {
        // The daemon stops only once this is dropped, with the state saved.
        let unanswered = intake.shared.linger();
        let mut connection = Connection::new(intake, stream);
        self.greet(&mut connection.out, &self.client_id, false);
        connection.deadline.set_idle(Duration::from_secs(KEEP_ALIVE.into()));
        let end = connection.run(subscriber).await;
        subscriber.save_topics();
        connection.out.extend_from_slice(&DISCONNECT);
        drop(unanswered);
        connection.close().await;
        end
    }

    /// Tries the login and the filters in a passing session of its own, so that it takes nothing
    /// from a running daemon.
    pub async fn check(&self) -> anyhow::Result<String> {
        let mut stream = self.connect().await.map_err(anyhow::Error::msg)?;
        let codes = timeout(CONNECT_TIMEOUT, self.try_filters(&mut stream)).await;
        let codes = codes.context("the broker stopped answering")??;
        close(stream, &DISCONNECT).await;
        match self.topics.iter().zip(codes).find(|(_, code)| !matches!(code, 1 | 2)) {
            None => Ok("the broker grants every filter".into()),
            Some((topic, 0)) => {
                bail!("the broker grants {topic:?} only QoS 0, which can lose messages")
            }
            Some((topic, code)) => bail!("the broker refuses {topic:?} with code {code:#04x}"),
        }
    }

    async fn try_filters(&self, stream: &mut Stream) -> anyhow::Result<Vec<u8>> {
        // A member of a shared subscription would be given messages.
        let plain =
            self.topics.iter().map(|filter| unshare(filter.trim_start_matches("$queue/")).1);
        let filters: Vec<_> = plain.map(|filter| (filter, false)).collect();
        let (mut out, mut came, mut granted, mut packets) =
            (Vec::new(), Vec::new(), Vec::new(), filters.chunks(FILTERS_AT_ONCE));
        let client_id = &self.client_id[..self.client_id.floor_char_boundary(1000)];
        self.greet(&mut out, &format!("{client_id}-check"), true);
        loop {
            stream.write_all(&std::mem::take(&mut out)).await?;
            stream.flush().await?;
            if stream.read_buf(&mut came).await? == 0 {
                bail!("the broker closed the connection");
            }
            let mut rest = &came[..];
            while let Some(frame) =
                wire::frame(&mut rest, usize::MAX).map_err(|fault| anyhow!(fault.1))?
            {
                match Response::parse(frame, self.style.version)
                    .map_err(|fault| anyhow!(fault.1))?
                {
                    Response::Connected { code: 0, .. } => {}
                    Response::Connected { code, .. } => bail!(refusal(code)),
                    Response::Subscribed(_, codes) => granted.extend_from_slice(codes),
                    _ => continue,
                }
                let Some(next) = packets.next() else { return Ok(granted) };
                self.style.subscribe(&mut out, 1, next);
            }
            came = rest.into();
        }
    }
}

fn refusal(code: u8) -> String {
    match code {
        4 | 5 | 0x86 | 0x87 => "the broker refused the login".into(),
        _ => format!("the broker refused the connection with code {code:#04x}"),
    }
}
