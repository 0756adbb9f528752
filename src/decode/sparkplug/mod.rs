//! Sparkplug B. A metric is a field under its own name, and metrics of one time share a reading.

mod births;
pub(super) mod wire;

use std::borrow::Cow;

use base64::Engine;

pub use births::Births;

use super::output::Output;
use crate::reading::text::excerpt;
use crate::reading::time::Stated;
use crate::reading::{Nanos, Note, Value};
use births::Birth;
use wire::{Metric, Wire};

pub const NAMESPACE: &str = "spBv1.0/";
const MOST_METRICS: usize = 1 << 18;
const MOST_NAME_BYTES: usize = 1024;
/// Of templates within templates.
const MOST_DEPTH: usize = 16;
/// Kept free in a reading for its tags.
const SPARE_FIELDS: usize = 16;

const UNBORN_REMEDY: &str = "replay this letter after its next birth";

/// Whether a message was rejected for want of its birth.
pub fn lacks_birth(cause: &str) -> bool {
    cause.contains(UNBORN_REMEDY)
}

/// The topic and payload of the command that has the node behind `data_topic` send its births again.
pub fn rebirth(data_topic: &str, now: Nanos) -> Option<(String, Vec<u8>)> {
    let [group, _, node, ..] =
        data_topic.strip_prefix(NAMESPACE)?.split('/').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    // Its name, the datatype Boolean, and true.
    let metric = b"\x0a\x14Node Control/Rebirth\x20\x0b\x70\x01";
    let mut payload = vec![0x08];
    crate::reading::put_length(&mut payload, (now / 1_000_000) as usize);
    payload.extend([0x12, metric.len() as u8].iter().chain(metric));
    Some((format!("{NAMESPACE}{group}/NCMD/{node}"), payload))
}

pub(super) fn decode(
    payload: &[u8],
    births: &mut Births,
    out: &mut Output<'_>,
) -> Result<(), String> {
    let topic = out.payload.tag("topic").unwrap_or_default();
    let levels: Vec<_> = topic.strip_prefix(NAMESPACE).unwrap_or_default().splitn(5, '/').collect();
    let (group, verb, node, device) = match levels[..] {
        ["STATE", _] | [_, "NCMD" | "DCMD", ..] => {
            out.note(Note::OtherEvent);
            return Ok(());
        }
        [group, verb @ ("NBIRTH" | "NDATA" | "NDEATH"), node] => (group, verb, node, ""),
        [group, verb @ ("DBIRTH" | "DDATA" | "DDEATH"), node, device] if !device.is_empty() => {
            (group, verb, node, device)
        }
        _ => {
            return Err(format!(
                "Sparkplug needs a topic like spBv1.0/GROUP/NDATA/NODE, not {}",
                excerpt(topic)
            ));
        }
    };
    let (key, arrival, replayed) =
        (format!("{group}/{node}/{device}"), out.payload.arrival, out.payload.framing.replayed);
    if verb.ends_with("BIRTH") {
        births.record(&key, arrival, payload, replayed)?;
    }
    let sent = wire::timestamp(payload)?;
    out.begin();
    [("group", group), ("node", node), ("device", device)]
        .into_iter()
        .for_each(|(key, value)| out.tag(key, value));
    // The topic names the kind of message, and would split each series by it.
    out.omit_topic();
    let message = Message { key: &key, birth: births.find(&key, arrival, replayed) };
    match verb {
        // A node's death is its will, whose time is that of its birth.
        "NDEATH" if message.ends_earlier_session(payload)? => out.note(Note::OtherEvent),
        "NDEATH" | "DDEATH" => {
            out.field("online", Value::Boolean(false))?;
            out.emit_stated(stated(sent.filter(|_| verb == "DDEATH")))?;
        }
        _ => message.readings(payload, sent, verb.ends_with("BIRTH"), out)?,
    }
    Ok(())
}

fn stated(milliseconds: Option<u64>) -> Option<Stated> {
    milliseconds.map(|time| Stated::from(time) * 1_000_000)
}

fn member_name<'a>(outer: &str, name: &'a str) -> Result<Cow<'a, str>, String> {
    match outer {
        _ if outer.len() + name.len() > MOST_NAME_BYTES => {
            Err(format!("a metric's name is over {MOST_NAME_BYTES} bytes"))
        }
        "" => Ok(name.into()),
        _ => Ok(format!("{outer}/{name}").into()),
    }
}

struct Message<'a> {
    key: &'a str,
    birth: Option<&'a Birth>,
}

impl Message<'_> {
    fn ends_earlier_session(&self, payload: &[u8]) -> Result<bool, String> {
        let Some(current) = self.birth.and_then(|birth| birth.session) else { return Ok(false) };
        wire::metrics(payload).try_fold(false, |found, metric| {
            let Metric { name, value, .. } = Metric::parse(metric?)?;
            Ok(found
                || name == Some("bdSeq")
                    && matches!(value, Some((_, Wire::Varint(session))) if session != current))
        })
    }

    fn readings(
        &self,
        payload: &[u8],
        sent: Option<u64>,
        is_birth: bool,
        out: &mut Output<'_>,
    ) -> Result<(), String> {
        // `None` stands for the field `online`.
        let mut timed = Vec::new();
        for metric in wire::metrics(payload) {
            let metric = metric?;
            timed.push((Metric::parse(metric)?.timestamp.or(sent), Some(metric)));
            if timed.len() > MOST_METRICS {
                return Err(format!("it has over {MOST_METRICS} metrics"));
            }
        }
        timed.extend(is_birth.then_some((sent, None)));
        timed.sort_by_key(|(time, _)| *time);
        let series = out.draft.mark();
        for group in timed.chunk_by(|a, b| a.0 == b.0) {
            for (position, (time, metric)) in group.iter().enumerate() {
                match metric {
                    _ if out.is_void() => return Ok(()),
                    Some(metric) => self.metric(metric, "", 0, out)?,
                    None => out.field("online", Value::Boolean(true))?,
                }
                // A large node's birth takes several readings of one time.
                let is_full = out.draft.field_count() + SPARE_FIELDS >= out.options.limits.fields;
                if is_full || position + 1 == group.len() {
                    out.emit_stated(stated(*time))?;
                    out.draft.rewind(series);
                }
            }
        }
        Ok(())
    }

    fn metric(
        &self,
        bytes: &[u8],
        outer: &str,
        depth: usize,
        out: &mut Output<'_>,
    ) -> Result<(), String> {
        let metric = Metric::parse(bytes)?;
        let by_alias = || Some(&**self.birth?.names.get(&metric.alias?)?);
        let name = metric.name.or_else(by_alias).ok_or_else(|| match metric.alias {
            Some(alias) => self.unborn(&format!("the alias {alias}")),
            None => "a metric has neither a name nor an alias".into(),
        })?;
        let name = member_name(outer, name)?;
        if let Some(members) = metric.members() {
            if depth == MOST_DEPTH {
                return Err(format!("templates are nested more than {MOST_DEPTH} deep"));
            }
            return wire::metrics(members)
                .try_for_each(|member| self.metric(member?, &name, depth + 1, out));
        }
        let Some((number, value)) = metric.value else { return Ok(()) };
        let datatype = metric.datatype.or_else(|| self.birth?.datatypes.get(&*name).copied());
        let value = match (number, value, datatype) {
            (10 | 11 | 16, _, None) => {
                return Err(self.unborn(&format!("the type of {}", excerpt(&name))));
            }
            (10 | 11, Wire::Varint(bits), Some(datatype)) => integer(bits, datatype),
            (12, Wire::Fixed32(bytes), _) => single(f32::from_le_bytes(bytes)),
            (13, Wire::Fixed64(bytes), _) => Value::Float(f64::from_le_bytes(bytes)),
            (14, Wire::Varint(flag), _) => Value::Boolean(flag != 0),
            (15, Wire::Bytes(text), _) => Value::String(wire::text(text)?.as_bytes()),
            (16, Wire::Bytes(bytes), Some(datatype @ 22..=34)) => {
                return array(&name, bytes, datatype, out);
            }
            (16, Wire::Bytes(bytes), _) => {
                return out.field(
                    &name,
                    Value::String(
                        base64::engine::general_purpose::STANDARD.encode(bytes).as_bytes(),
                    ),
                );
            }
            _ => {
                out.note(Note::Unsupported);
                return Ok(());
            }
        };
        out.field(&name, value)
    }

    fn unborn(&self, what: &str) -> String {
        let who = excerpt(self.key.trim_end_matches('/'));
        format!("no birth of {who} that names {what} has been seen; {UNBORN_REMEDY}")
    }
}

/// Signed values come in two's complement, which some senders extend to the whole field.
fn integer(bits: u64, datatype: u64) -> Value<'static> {
    match datatype {
        1 => Value::Integer((bits as i8).into()),
        2 => Value::Integer((bits as i16).into()),
        3 => Value::Integer((bits as i32).into()),
        7 => Value::Integer((bits as u32).into()),
        8 => Value::Unsigned(bits),
        _ => Value::Integer(bits as i64),
    }
}

/// The number that was meant: 0.1, and not 0.10000000149.
fn single(float: f32) -> Value<'static> {
    Value::Float(zmij::Buffer::new().format(float).parse().unwrap_or(f64::NAN))
}

/// Elements are packed little-endian, and become `NAME_0`, `NAME_1` and so on.
fn array(name: &str, bytes: &[u8], datatype: u64, out: &mut Output<'_>) -> Result<(), String> {
    if out.options.drops(name) {
        return Ok(());
    }
    let (mut position, most) = (0, out.options.limits.fields);
    let mut add = |value: Value<'_>| {
        position += 1;
        if position > most {
            return Err(format!(
                "the array {} has over {most} elements (limits.fields)",
                excerpt(name)
            ));
        }
        out.field(&format!("{name}_{}", position - 1), value)
    };
    let torn = || format!("the array {} is cut short", excerpt(name));
    let width = match datatype {
        32 => {
            let (count, flags) = bytes.split_first_chunk().ok_or_else(torn)?;
            let flag = |at: u32| Some(flags.get(at as usize / 8)? << (at % 8) >= 0x80);
            return (0..u32::from_le_bytes(*count))
                .try_for_each(|at| add(Value::Boolean(flag(at).ok_or_else(torn)?)));
        }
        33 => {
            return wire::text(bytes)?
                .split_terminator('\0')
                .try_for_each(|text| add(Value::String(text.as_bytes())));
        }
        22..=29 => 1 << ((datatype - 22) % 4),
        30 => 4,
        _ => 8,
    };
    if !bytes.len().is_multiple_of(width) {
        return Err(torn());
    }
    bytes.chunks(width).try_for_each(|element| {
        let bits = element.iter().rev().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
        add(match datatype {
            30 => single(f32::from_bits(bits as u32)),
            31 => Value::Float(f64::from_bits(bits)),
            _ => integer(bits, datatype - 21),
        })
    })
}
