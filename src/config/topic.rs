//! MQTT topic filters, in which a `{name}` level is a wildcard that becomes a tag.
//! `{name...}` takes one level or more.

use serde::Deserialize;

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Filter(Vec<Level>);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Level {
    Exact(String),
    Any,
    Tag(String),
    /// Takes all but this many levels, which the rest of the filter matches.
    Tags(String, usize),
    Rest,
}

impl Filter {
    pub fn matches(&self, topic: &str) -> bool {
        let mut rest = Some(topic);
        for level in &self.0 {
            match (level, level.take(&mut rest)) {
                (Level::Rest, _) => return true,
                (Level::Exact(exact), Some(part)) if exact == part => {}
                (Level::Any | Level::Tag(_) | Level::Tags(..), Some(_)) => {}
                _ => return false,
            }
        }
        rest.is_none()
    }

    /// The tags that a matching topic gives.
    pub fn tags<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let mut rest = Some(topic);
        self.0.iter().filter_map(move |level| match (level, level.take(&mut rest)?) {
            (Level::Tag(name) | Level::Tags(name, _), part) => Some((name.as_str(), part)),
            _ => None,
        })
    }

    /// Whether it surely matches every topic that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let mut theirs = other.0.iter();
        for level in &self.0 {
            match (level, theirs.next()) {
                (Level::Rest, _) => return true,
                (_, None | Some(Level::Rest)) => return false,
                (Level::Tags(_, 0), _) => return true,
                (Level::Tags(_, own), Some(Level::Tags(_, their))) if own == their => {}
                (_, Some(Level::Tags(..))) => return false,
                (Level::Exact(_), Some(their)) if level != their => return false,
                _ => {}
            }
        }
        theirs.next().is_none()
    }

    /// A topic that matches.
    pub fn example(&self) -> String {
        let parts = self.0.iter().map(|level| match level {
            Level::Exact(text) | Level::Tag(text) | Level::Tags(text, _) => text,
            Level::Any | Level::Rest => "test",
        });
        parts.collect::<Vec<_>>().join("/")
    }
}

impl Level {
    /// Takes its part from the front of what is left of a topic.
    fn take<'a>(&self, rest: &mut Option<&'a str>) -> Option<&'a str> {
        let text = rest.take()?;
        let end = match self {
            Self::Tags(_, 0) => None,
            Self::Tags(_, after) => Some(text.rmatch_indices('/').nth(after - 1)?.0),
            _ => text.find('/'),
        };
        *rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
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
                    match name.strip_suffix("...").filter(|name| !name.is_empty()) {
                        Some(name) => {
                            Level::Tags(name.into(), filter.matches('/').count() - levels.len())
                        }
                        None => Level::Tag(name.into()),
                    }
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
            let is_long = |level: &Level| matches!(level, Level::Tags(..) | Level::Rest);
            if is_long(&level) && levels.iter().any(is_long) {
                return Err(format!("in {filter:?}, only one level may be `#` or `{{name...}}`"));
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
            ("a/{x...}", "a", false),
            ("a/{x...}", "a/b/c", true),
            ("a/{x...}/set", "a/set", false),
            ("a/{x...}/set", "a/b/c/set", true),
            ("a/{x...}/set", "a/b/set/c", false),
        ] {
            assert_eq!(filter(pattern).unwrap().matches(topic), expected, "{pattern} {topic}");
        }
        let tagged = filter("s/{site}/+/{node}").unwrap();
        assert_eq!(tagged.tags("s/x/y/z").collect::<Vec<_>>(), [("site", "x"), ("node", "z")]);
        let long = filter("{a...}/+/{b}").unwrap();
        assert_eq!(long.tags("w/x/y/z").collect::<Vec<_>>(), [("a", "w/x"), ("b", "z")]);
    }

    #[test]
    fn covering() {
        let covers = |(one, other)| filter(one).unwrap().covers(&filter(other).unwrap());
        assert!(
            [("a/#", "a/{x}/b"), ("a/+", "a/{x}"), ("#", "#"), ("a/{x...}", "a/b/+")]
                .into_iter()
                .all(covers)
        );
        assert!(
            ![("a/+", "a/#"), ("a/b", "a/+"), ("a/+", "a/{x...}"), ("a", "a/b")]
                .into_iter()
                .any(covers)
        );
    }

    #[test]
    fn malformed_filters() {
        for bad in ["", "#/a", "a+", "{}", "{a}/{a}", "x{a}", "{a...}/#"] {
            assert!(filter(bad).is_err(), "{bad}");
        }
    }
}
