//! Readings as `export` prints them, each with the types and the time that it had.

use super::json_parser::{Json, Kind};
use super::keys;
use super::output::Output;
use crate::reading::Value;
use crate::reading::text::excerpt;
use crate::reading::time::{self, Precision};

const KEYS: [&str; 5] = ["type", "measurement", "tags", "fields", "time"];

#[inline]
pub(super) fn looks_like(value: Json<'_>) -> bool {
    let is_object = |key| value.get(key).is_some_and(|member| member.kind() == Kind::Object);
    is_object("fields")
        && is_object("tags")
        && KEYS.iter().all(|key| value.get(key).is_some())
        && value.members().count() == KEYS.len()
}

pub(super) fn decode(reading: Json<'_>, out: &mut Output<'_>) -> Result<(), String> {
    let fields = reading.get("fields").filter(|fields| fields.kind() == Kind::Object);
    let fields = fields.ok_or("it has no object `fields`, so `export` did not print it")?;
    if let Some((key, _)) = reading.members().find(|(key, _)| !KEYS.contains(&&**key)) {
        return Err(format!("a reading has no key {}", excerpt(&key)));
    }
    if let Some(name) = reading.get("measurement").map(Json::text).filter(|name| !name.is_empty()) {
        out.draft.set_measurement(&name);
    }
    for (key, value) in reading.get("tags").into_iter().flat_map(Json::members) {
        out.tag(&key, &value.text());
        out.check_size()?;
    }
    for (key, value) in fields.members() {
        let text = value.text();
        let whole =
            || text.parse().map(Value::Integer).or_else(|_| text.parse().map(Value::Unsigned));
        let value = match value.kind() {
            Kind::Null => continue,
            Kind::Array | Kind::Object => {
                return Err(format!("the field {} is nested", excerpt(&key)));
            }
            Kind::Boolean(boolean) => Value::Boolean(boolean),
            Kind::Number => whole().unwrap_or_else(|_| keys::number(&text, out)),
            Kind::NotFinite => Value::Float(f64::NAN),
            Kind::String => Value::String(text.as_bytes()),
        };
        out.field(&key, value)?;
    }
    let times = &out.options.times;
    let unit = out.payload.framing.precision.or(times.unit).or(Some(Precision::Nanoseconds));
    match reading.get("time") {
        Some(time) => out.emit_exact(time::parse(&time.text(), unit, times.zone.as_ref())?),
        None => out.emit(out.arrival()),
    }
}
