//! Lets a kind of sink read its own keys, with errors that still name the file's line.

use serde::de::{self, DeserializeOwned, Deserializer, Visitor};

use super::file::{ConfigError, explain};
use super::{Config, SinkConfig};

/// A misspelt key is at least this like the right one, by Jaro-Winkler similarity.
const LEAST_LIKENESS: f64 = 0.85;

impl Config {
    /// Reads the keys of `sink` that belong to its kind. `Keys` must be a plain struct.
    pub fn own_keys<Keys: DeserializeOwned>(&self, sink: &SinkConfig) -> Result<Keys, ConfigError> {
        let given = &sink.own_keys.0;
        let known = field_names::<Keys>();
        if let Some(key) = given.keys().find(|key| !known.contains(&key.as_str())) {
            return Err(self.sink_error(sink, key, no_such_key(sink, key, known)));
        }
        serde_path_to_error::deserialize(given.clone()).map_err(|error| {
            let path = error.path().to_string();
            let message = explain(error.inner().message());
            match path.as_str() {
                "." => self.error(&sink.table(), message),
                key => self.sink_error(sink, key, message),
            }
        })
    }

    /// An error about a key in the table of `sink`. A dot in `key` leads into a table.
    pub fn sink_error(&self, sink: &SinkConfig, key: &str, message: String) -> ConfigError {
        let mut path = sink.table();
        path.extend(key.split('.'));
        self.error(&path, message)
    }
}

fn no_such_key(sink: &SinkConfig, key: &str, own: &[&str]) -> String {
    let known = [own, sink.common_keys()].concat();
    let likeness = |name: &str| strsim::jaro_winkler(&key.to_lowercase(), name);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    let remedy = match nearest {
        Some(name) if likeness(name) >= LEAST_LIKENESS => format!("did you mean `{name}`?"),
        _ => "remove it or set `kind`".into(),
    };
    format!("a {} sink has no such key (it has: {}); {remedy}", sink.kind, known.join(", "))
}

/// The keys of a struct. Serde names them when it asks a deserializer for one.
fn field_names<T: DeserializeOwned>() -> &'static [&'static str] {
    let mut names: &'static [&'static str] = &[];
    let _ = T::deserialize(NameTaker(&mut names));
    names
}

/// A deserializer that notes the fields that it is asked for, and then fails.
struct NameTaker<'a>(&'a mut &'static [&'static str]);

impl<'de> Deserializer<'de> for NameTaker<'_> {
    type Error = de::value::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = fields;
        self.deserialize_any(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("only the names were wanted"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
