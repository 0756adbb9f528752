//! What the plan files have in common.

use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use crate::config::file::{ConfigError, Source};
use crate::model::ModelError;
use crate::reading::text::excerpt;

const MOST_TYPES: usize = 100;

/// Tables under names of the user's choice, in file order.
#[derive(Debug, Clone)]
pub(super) struct Named<T>(pub Vec<(String, T)>);

impl<T> Named<T> {
    pub fn check_types(&self, source: &Source) -> Result<(), ConfigError> {
        if (1..=MOST_TYPES).contains(&self.0.len()) {
            return Ok(());
        }
        let message = format!("there are {}; give from 1 to {MOST_TYPES}", self.0.len());
        Err(source.error(&["types"], message))
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Named<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Tables(PhantomData))
    }
}

pub(super) struct Tables<T>(pub PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Tables<T> {
    type Value = Named<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("tables with names")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut tables: A) -> Result<Named<T>, A::Error> {
        let mut named = Vec::new();
        while let Some(name) = tables.next_key::<String>()? {
            if !(1..=64).contains(&name.chars().count()) || name.contains(char::is_control) {
                let name = excerpt(&name);
                return Err(de::Error::custom(format!(
                    "name {name} with 1 to 64 printable letters"
                )));
            }
            named.push((name, tables.next_value()?));
        }
        Ok(Named(named))
    }
}

/// Finds the line of a model's complaint, which reads "table.name: key is …" or "key is …".
pub(super) fn locate(source: &Source, error: ModelError) -> ConfigError {
    let text = error.to_string();
    let (place, message) = text.rsplit_once(": ").unwrap_or(("", &text));
    let place = place.replace(": ", ".");
    let mut path: Vec<&str> = place.split('.').filter(|part| !part.is_empty()).collect();
    let fault = source.error(&path, message);
    path.extend(message.split(' ').next());
    ConfigError { line: source.error(&path, "").line, ..fault }
}

/// Reads the trace that `key` names, from the folder of the plan.
pub(super) fn trace(
    source: &Source,
    folder: &Path,
    key: &[&str],
    file: &Path,
) -> Result<Vec<f64>, ConfigError> {
    let times = crate::sim::trace::read(&folder.join(file))
        .map_err(|error| source.error(key, format!("{error:#}")))?;
    if times.last().is_some_and(|end| *end > 0.0) {
        Ok(times)
    } else {
        Err(source.error(key, "it needs arrivals at two different times, at least, to have a rate"))
    }
}

pub(super) fn folder(plan: &Path) -> &Path {
    plan.parent().unwrap_or(plan)
}

pub(super) fn one<T: From<u8>>() -> T {
    T::from(1)
}
