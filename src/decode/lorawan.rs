//! Uplinks from ChirpStack v3 and v4 and The Things Stack.
//!
//! These servers write protobuf as JSON, which leaves out any value that is zero.

use std::borrow::Cow;

use base64::Engine;

use super::json::Tools;
use super::json_parser::{self, Json, Kind, Node};
use super::keys::{self, Own};
use super::output::Output;
use super::{Options, is_padding, records, script};
use crate::config::Format;
use crate::reading::time::Notation;
use crate::reading::{Note, Value, text};

/// Whether a script's frame is inside the payload, and not the payload itself.
pub(super) fn is_event(
    bytes: &[u8],
    format: Format,
    options: &Options,
    nodes: &mut Vec<Node>,
) -> bool {
    let mut identified = || {
        let text = text::decode(bytes, options.encoding).ok()?;
        let text = Some(text.trim_start_matches(is_padding))
            .filter(|text| text.starts_with(['{', '[']))?;
        let document = json_parser::parse(text, 0, options.limits.depth, nodes).ok()?;
        identify(if document.kind() == Kind::Array {
            document.children().next()?
        } else {
            document
        })
    };
    matches!(format, Format::Chirpstack | Format::Tts)
        || format == Format::Auto && identified().is_some()
}

pub(super) fn identify(event: Json<'_>) -> Option<Format> {
    event.members().find_map(|(key, value)| match &*key {
        "end_device_ids" => value.get("device_id").map(|_| Format::Tts),
        "deviceInfo" => value.get("devEui").map(|_| Format::Chirpstack),
        "devEUI" => event.get("deviceName").map(|_| Format::Chirpstack),
        _ => None,
    })
}

pub(super) fn chirpstack(
    event: Json<'_>,
    tools: &mut Tools,
    out: &mut Output<'_>,
) -> Result<(), String> {
    let v4 = event.get("deviceInfo");
    let device = v4.unwrap_or(event);
    let eui = first(device, &["devEui", "devEUI"])
        .ok_or("not a ChirpStack event: it has neither `deviceInfo.devEui` nor `devEUI`")?;
    // A v3 join has `rxInfo` too, and a downlink's acknowledgement has `fCnt`.
    let is_uplink = first(event, &["fPort", "data", "object", "objectJSON"]).is_some()
        || event.get("rxInfo").is_some() && (v4.is_some() || event.get("fCnt").is_some());
    if !is_uplink {
        out.note(Note::OtherEvent);
        return Ok(());
    }
    out.tag("dev_eui", &hex_id(eui));
    tag(out, "device", device.get("deviceName"));
    tag(out, "application", device.get("applicationName"));
    for (name, value) in device.get("tags").into_iter().flat_map(Json::members) {
        out.tag(&name, &value.text());
        out.check_size()?;
    }

    // v3's protobuf form carries the decoded payload as JSON inside a string.
    let (mut inner_tape, inner_text) =
        (Vec::new(), event.get("objectJSON").map(Json::text).unwrap_or_default());
    let decoded = match event.get("object") {
        None if !inner_text.is_empty() => Some(
            json_parser::parse(&inner_text, 0, out.options.limits.depth, &mut inner_tape)
                .map_err(|cause| format!("objectJSON: {cause}"))?,
        ),
        object => object,
    };
    let gateways = event.get("rxInfo");
    let uplink = Uplink {
        event,
        decoded,
        raw: event.get("data"),
        gateways,
        gateway_id: |gateway| first(gateway, &["gatewayId", "gatewayID"]).map(hex_id),
        counters: [("f_cnt", event.get("fCnt")), ("f_port", event.get("fPort"))],
        radio: [
            ("frequency", event.at(&["txInfo", "frequency"])),
            (
                "spreading_factor",
                (event.at(&["txInfo", "modulation", "lora", "spreadingFactor"]))
                    .or_else(|| event.at(&["txInfo", "loRaModulationInfo", "spreadingFactor"])),
            ),
        ],
        time: first(event, &["time", "publishedAt"]).or_else(|| {
            gateways?.children().find_map(|gateway| first(gateway, &["nsTime", "time", "gwTime"]))
        }),
    };
    uplink.emit(tools, out)
}

pub(super) fn things_stack(
    event: Json<'_>,
    tools: &mut Tools,
    out: &mut Output<'_>,
) -> Result<(), String> {
    let device = event
        .get("end_device_ids")
        .ok_or("not a Things Stack message: it has no `end_device_ids`")?;
    let Some(message) = event.get("uplink_message") else {
        out.note(Note::OtherEvent);
        return Ok(());
    };
    out.tag("dev_eui", &device.get("dev_eui").map(hex_id).unwrap_or_default());
    tag(out, "device", device.get("device_id"));
    tag(out, "application", device.at(&["application_ids", "application_id"]));
    let uplink = Uplink {
        event,
        decoded: message.get("decoded_payload"),
        raw: message.get("frm_payload"),
        gateways: message.get("rx_metadata"),
        gateway_id: |gateway| gateway.at(&["gateway_ids", "gateway_id"]).map(Json::text),
        counters: [("f_cnt", message.get("f_cnt")), ("f_port", message.get("f_port"))],
        radio: [
            ("frequency", message.at(&["settings", "frequency"])),
            (
                "spreading_factor",
                message.at(&["settings", "data_rate", "lora", "spreading_factor"]),
            ),
        ],
        time: message.get("received_at").or_else(|| event.get("received_at")),
    };
    uplink.emit(tools, out)
}

/// What the servers have in common.
struct Uplink<'a> {
    event: Json<'a>,
    decoded: Option<Json<'a>>,
    raw: Option<Json<'a>>,
    gateways: Option<Json<'a>>,
    gateway_id: fn(Json<'a>) -> Option<Cow<'a, str>>,
    /// Zero when missing.
    counters: [(&'static str, Option<Json<'a>>); 2],
    /// Unknown when missing.
    radio: [(&'static str, Option<Json<'a>>); 2],
    time: Option<Json<'a>>,
}

impl Uplink<'_> {
    fn emit(self, tools: &mut Tools, out: &mut Output<'_>) -> Result<(), String> {
        let options = out.options;
        let (text, mut nodes, mut decoded) =
            (self.run_script(tools, out)?, Vec::new(), self.decoded);
        if let Some(text) = &text {
            decoded = Some(json_parser::parse(text, 0, options.limits.depth, &mut nodes)?);
        }
        let gateways = || self.gateways.into_iter().flat_map(Json::children);
        let signal = |gateway| {
            (
                number(first(gateway, &["rssi", "channel_rssi"])),
                number(first(gateway, &["snr", "loRaSNR"])),
            )
        };
        // A gateway that reports no strength is not the strongest.
        let rank = |gateway| (signal(gateway).0 != 0.0, signal(gateway));
        let best =
            gateways().reduce(|best, next| if rank(next) > rank(best) { next } else { best });
        let best = best.map(|best| (signal(best), gateways().count(), (self.gateway_id)(best)));
        let counters = self.counters.map(|(name, value)| (name, Some(number(value))));
        let radio = self.radio.map(|(name, value)| (name, value.map(|_| number(value))));
        let named = options
            .time_key
            .as_deref()
            .and_then(|key| Some(keys::time(key, &self.event.get(key)?.text(), out)));
        let named = named.transpose()?.flatten();
        let network = self.time.map_or(Ok(None), |time| Notation::default().read(&time.text(), 0));

        let mut finish = |mut own: Own, out: &mut Output<'_>| {
            for (name, value) in counters.into_iter().chain(radio) {
                value.map_or(Ok(()), |value| out.field(name, Value::Float(value)))?;
            }
            if let Some(((rssi, snr), count, id)) = &best {
                out.field("rssi", Value::Float(*rssi))?;
                out.field("snr", Value::Float(*snr))?;
                out.field("gateways", Value::Float(*count as f64))?;
                id.as_ref()
                    .map_or(Ok(()), |id| out.field("gateway", Value::String(id.as_bytes())))?;
            }
            // A record's own time is nearer than the event's.
            own.time = if options.reshapes() { own.time.or(named) } else { named.or(own.time) };
            if own.time.is_none() {
                own.time = network.clone()?;
            }
            own.emit(out)
        };
        let mut own = Own::default();
        match decoded {
            Some(decoded)
                if options.reshapes() || text.is_some() && decoded.kind() == Kind::Array =>
            {
                return records::all(decoded, &mut tools.key, out, &mut finish);
            }
            Some(decoded) => records::flatten_record(decoded, &mut tools.key, &mut own, out)?,
            None => {}
        }
        // With no codec, the raw bytes are all there is.
        if let Some(raw) = self.raw.filter(|_| out.draft.field_count() == 0) {
            out.field("data", Value::String(raw.text().as_bytes()))?;
        }
        finish(own, out)
    }

    /// The script's data, which replaces what the server decoded. Port 0 carries only MAC commands.
    fn run_script(
        &self,
        tools: &mut Tools,
        out: &mut Output<'_>,
    ) -> Result<Option<String>, String> {
        let (Some(script), Some(raw)) = (&out.options.script, self.raw) else { return Ok(None) };
        let bytes = base64::engine::general_purpose::STANDARD.decode(&*raw.text());
        let (bytes, port) =
            (bytes.map_err(|_| "its frame is not base64")?, number(self.counters[1].1));
        (!bytes.is_empty() && port != 0.0)
            .then(|| script::call(script, &bytes, port, tools, out))
            .transpose()
    }
}

fn first<'a>(object: Json<'a>, keys: &[&str]) -> Option<Json<'a>> {
    keys.iter().find_map(|key| object.get(key))
}

fn tag(out: &mut Output<'_>, key: &str, value: Option<Json<'_>>) {
    out.tag(key, &value.map(Json::text).unwrap_or_default());
}

/// Protobuf writes 64-bit numbers as strings.
fn number(value: Option<Json<'_>>) -> f64 {
    value.map_or(0.0, |value| value.text().parse().unwrap_or(f64::NAN))
}

/// An EUI in lower-case hex. ChirpStack v3 may send it as base64.
fn hex_id(id: Json<'_>) -> Cow<'_, str> {
    let text = id.text();
    match text.ends_with('=').then(|| base64::engine::general_purpose::STANDARD.decode(&*text)) {
        Some(Ok(bytes)) => {
            bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into()
        }
        _ if text.bytes().any(|byte| byte.is_ascii_uppercase()) => text.to_ascii_lowercase().into(),
        _ => text,
    }
}
