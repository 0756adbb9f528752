//! MQTT topic filters, in which a `{name}` level is a wildcard that becomes a tag.

use serde::Deserialize;

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Filter(Vec<Level>);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Level {
    Exact(String),
    Any,
    Tag(String),
    Rest,
}

impl Filter {
    pub fn matches(&self, topic: &str) -> bool {
        let mut parts = topic.split('/');
        for level in &self.0 {
            match (level, parts.next()) {
                (Level::Rest, _) => return true,
                (Level::Exact(exact), Some(part)) if exact == part => {}
                (Level::Any | Level::Tag(_), Some(_)) => {}
                _ => return false,
            }
        }
        parts.next().is_none()
    }

    /// The tags that a matching topic gives.
    pub fn tags<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().zip(topic.split('/')).filter_map(|(level, part)| match level {
            Level::Tag(name) => Some((name.as_str(), part)),
            _ => None,
        })
    }

    /// A topic that matches.
    pub fn example(&self) -> String {
        let parts = self.0.iter().map(|level| match level {
            Level::Exact(text) | Level::Tag(text) => text,
            Level::Any | Level::Rest => "test",
        });
        parts.collect::<Vec<_>>().join("/")
    }
}

impl TryFrom<String> for Filter {
    type Error = String;

    fn try_from(filter: String) -> Result<Self, String> {
        let mut levels = Vec::new();
        for part in filter.split('/') {
            let name = part.strip_prefix('{').and_then(|part| part.strip_suffix('}'));
            let level = match (part, name) {
                _ if filter.is_empty() => {
                    return Err("a topic filter cannot be empty; \"#\" matches every topic".into());
                }
                _ if levels.last() == Some(&Level::Rest) => {
                    return Err(format!("in {filter:?}, `#` must be last"));
                }
                ("#", _) => Level::Rest,
                ("+", _) => Level::Any,
                (_, Some(name)) if !name.is_empty() && !name.contains(['{', '}']) => {
                    Level::Tag(name.into())
                }
                _ if part.contains(['#', '+', '{', '}']) => {
                    return Err(format!(
                        "in {filter:?}, `+`, `#` and `{{name}}` must each be a whole level"
                    ));
                }
                _ => Level::Exact(part.into()),
            };
            if matches!(level, Level::Tag(_)) && levels.contains(&level) {
                return Err(format!("in {filter:?}, {part} stands twice; rename one"));
            }
            levels.push(level);
        }
        Ok(Self(levels))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filter(text: &str) -> Result<Filter, String> {
        text.to_owned().try_into()
    }

    #[test]
    fn matching() {
        for (pattern, topic, expected) in [
            ("a/#", "a", true),
            ("a/#", "a/b/c", true),
            ("a/+", "a", false),
            ("a/+", "a/", true),
            ("a/{x}", "a/b/c", false),
            ("a", "A", false),
        ] {
            assert_eq!(filter(pattern).unwrap().matches(topic), expected, "{pattern} {topic}");
        }
        let tagged = filter("s/{site}/+/{node}").unwrap();
        assert_eq!(tagged.tags("s/x/y/z").collect::<Vec<_>>(), [("site", "x"), ("node", "z")]);
    }

    #[test]
    fn malformed_filters() {
        for bad in ["", "#/a", "a+", "{}", "{a}/{a}", "x{a}"] {
            assert!(filter(bad).is_err(), "{bad}");
        }
    }
}
