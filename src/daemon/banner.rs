//! What the daemon prints at start: its addresses, and a command that sends a first reading.

use std::fmt::Write;
use std::sync::Arc;

use crate::config::{Config, Format, ListenerConfig, Protocol, Type};
use crate::edge::Listener;

pub(super) fn text(config: &Config, listeners: &[Arc<Listener>]) -> String {
    let mut text = format!("tandemd {}\n", env!("CARGO_PKG_VERSION"));
    for listener in listeners {
        let _ = writeln!(text, "{:6} {}", listener.protocol.name(), listener.address);
    }
    let _ = writeln!(text, "data   {}", config.data_dir.display());
    let find = |protocol| listeners.iter().find(|listener| listener.protocol == protocol);
    if let Some(listener) = find(Protocol::Admin) {
        let _ = writeln!(text, "The dashboard is at {}/", listener.config.url(listener.address));
    }
    let (of, has_login) =
        (&config.types[0], config.credentials.values().any(|credential| credential.writes()));
    let command = match (example(of), find(Protocol::Http), find(Protocol::Mqtt)) {
        (Some(payload), Some(listener), _) => {
            let login = if has_login { " -u USER:PASSWORD" } else { "" };
            Some(format!(
                "curl{login} {}/ingest/{} -d '{payload}'",
                listener.config.url(listener.address),
                of.name
            ))
        }
        (Some(payload), _, Some(listener)) => {
            let (address, login) = (
                ListenerConfig::reachable(listener.address),
                if has_login { " -u USER -P PASSWORD" } else { "" },
            );
            let topic = of
                .topics
                .first()
                .map_or("sensors/test".into(), |filter| filter.example())
                .replace('\'', r"'\''");
            Some(format!(
                "mosquitto_pub{login} -h {} -p {} -q 1 -t '{topic}' -m '{payload}'",
                address.ip(),
                address.port()
            ))
        }
        _ => None,
    };
    if let Some(command) = command {
        let _ = writeln!(text, "Send a first reading with:\n  {command}");
    }
    text + "ready\n"
}

fn example(of: &Type) -> Option<&'static str> {
    if of.script.is_some() || !of.records.0.is_empty() {
        return None;
    }
    Some(match of.format {
        Format::Auto | Format::Json => r#"{"temperature":21.5}"#,
        Format::Line => "climate temperature=21.5",
        Format::Value => "21.5",
        Format::Senml => r#"[{"n":"temperature","u":"Cel","v":21.5}]"#,
        Format::Chirpstack => r#"{"deviceInfo":{"devEui":"01"},"object":{"temperature":21.5}}"#,
        Format::Tts => {
            r#"{"end_device_ids":{"device_id":"a"},"uplink_message":{"decoded_payload":{"temperature":21.5}}}"#
        }
        Format::Form => "temperature=21.5",
        Format::Readings => r#"{"measurement":"climate","fields":{"temperature":21.5}}"#,
        Format::SenmlCbor | Format::Csv | Format::Sparkplug => return None,
    })
}
