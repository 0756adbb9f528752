//! The keys of a type that say how its payloads become readings.

use std::time::Duration;

use serde::Deserialize;

use super::named::Named;
use super::units;

/// The way from a JSON document to its records, as in `data.tags.{mac}`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct RecordPath(pub Vec<Step>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    Key(String),
    /// Every key, each of which becomes this tag.
    Capture(String),
}

impl TryFrom<String> for RecordPath {
    type Error = String;

    fn try_from(path: String) -> Result<Self, String> {
        let step = |part: &str| {
            let name = part.strip_prefix('{').and_then(|part| part.strip_suffix('}'));
            let text = name.unwrap_or(part).replace('\0', ".");
            if text.is_empty() || text.contains(['{', '}', '[', ']', '*']) {
                return Err(format!(
                    "{path:?} is not a path; write keys and {{name}} between dots, as in \
                     \"data.tags.{{mac}}\", and leave arrays unnamed"
                ));
            }
            Ok(if name.is_some() { Step::Capture(text) } else { Step::Key(text) })
        };
        path.replace("\\.", "\0").split('.').map(step).collect::<Result<_, _>>().map(Self)
    }
}

/// The keys of an object that is one name and its value.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pivot {
    pub name: String,
    pub value: String,
}

/// A key, in which `*` stands for any text.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub struct Pattern(pub String);

impl Pattern {
    pub fn matches(&self, key: &str) -> bool {
        let Some((first, rest)) = self.0.split_once('*') else { return self.0 == key };
        let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
        let inner = key.strip_prefix(first).and_then(|key| key.strip_suffix(last));
        let found = inner.and_then(|inner| {
            middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))
        });
        found.is_some()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FieldType {
    Float,
    Integer,
    Boolean,
    String,
}

/// In file order, since the first match wins.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "Named<FieldType>")]
pub struct FieldTypes(pub Vec<(Pattern, FieldType)>);

impl FieldTypes {
    #[inline]
    pub fn of(&self, key: &str) -> Option<FieldType> {
        self.0.iter().find(|(pattern, _)| pattern.matches(key)).map(|(_, wanted)| *wanted)
    }
}

impl From<Named<FieldType>> for FieldTypes {
    fn from(Named(rules): Named<FieldType>) -> Self {
        Self(rules.into_iter().map(|(pattern, wanted)| (Pattern(pattern), wanted)).collect())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum DecimalMark {
    #[serde(rename = ".")]
    Point,
    #[serde(rename = ",")]
    Comma,
}

/// How far from its arrival a payload's own time is believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TimeWindow {
    /// Without it, only a clock that was never set is doubted.
    #[serde(deserialize_with = "units::optional_age")]
    pub past: Option<Duration>,
    #[serde(deserialize_with = "units::age")]
    pub future: Duration,
    pub otherwise: Otherwise,
}

impl Default for TimeWindow {
    fn default() -> Self {
        Self {
            past: None,
            future: Duration::from_secs(365 * 86_400),
            otherwise: Otherwise::Arrival,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Otherwise {
    Arrival,
    Reject,
    Keep,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_is_any_text() {
        let matches = |pattern: &str, key| Pattern(pattern.into()).matches(key);
        assert!(["*", "ab*", "*ba", "a*a", "a*b*a", "**", "aba"].iter().all(|p| matches(p, "aba")));
        assert!(!["ab", "ab*ba", "*c*", "A*", "*b*b*"].iter().any(|p| matches(p, "aba")));
    }

    #[test]
    fn a_path_has_keys_and_captures() {
        let path = RecordPath::try_from(r"a\.b.{c}".to_owned()).unwrap();
        assert_eq!(path.0, [Step::Key("a.b".into()), Step::Capture("c".into())]);
        for bad in ["", "a..b", "a[*]", "{}", "x{a}"] {
            assert!(RecordPath::try_from(bad.to_owned()).is_err(), "{bad}");
        }
    }
}
