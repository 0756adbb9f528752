//! Topic filters as clients send them.

use serde::{Deserialize, Serialize};

use super::wire::{Violation, malformed, name};

const MOST_LEVELS: usize = 128;

/// What a subscriber asked for beside its filter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    pub qos: u8,
    pub no_local: bool,
    pub retain_as_published: bool,
    pub identifier: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendRetained {
    Always,
    IfNew,
    Never,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Subscription {
    pub filter: String,
    pub options: Options,
    pub retained: SendRetained,
}

pub(super) fn check(bytes: &[u8]) -> Result<&str, Violation> {
    let text = name(bytes).ok_or(malformed("a filter is not plain text"))?;
    let (group, filter) = unshare(text);
    if filter.is_empty()
        || group.is_empty() && text.starts_with("$share/")
        || group.contains(['+', '#'])
    {
        return Err(malformed("a filter or its share name is empty, or that name has a wildcard"));
    }
    let is_whole = |level: &str| level.len() == 1 || !level.contains(['+', '#']);
    if !filter.split('/').all(is_whole) || filter.find('#').is_some_and(|at| at + 1 < filter.len())
    {
        return Err(malformed("a filter's wildcard is not a whole level, or its # is not last"));
    } else if filter.split('/').count() > MOST_LEVELS {
        return Err(malformed("a filter has over 128 levels"));
    }
    Ok(text)
}

/// The group of a shared subscription, which is otherwise empty, and the filter proper.
pub fn unshare(filter: &str) -> (&str, &str) {
    filter.strip_prefix("$share/").and_then(|rest| rest.split_once('/')).unwrap_or(("", filter))
}

pub fn levels(topic: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    topic.split(|byte| *byte == b'/')
}

/// Whether some topic matches both. A topic is a filter that matches only itself.
pub fn overlap(one: &[u8], other: &[u8]) -> bool {
    if let ([b'$', ..], [b'+' | b'#', ..]) | ([b'+' | b'#', ..], [b'$', ..]) = (one, other) {
        return false;
    }
    let (mut one, mut other) = (levels(one), levels(other));
    loop {
        match (one.next(), other.next()) {
            (Some(b"#"), _) | (_, Some(b"#")) | (None, None) => return true,
            (Some(a), Some(b)) if a == b || a == b"+" || b == b"+" => {}
            _ => return false,
        }
    }
}

/// The topics that a client may use.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Topics {
    All,
    Only(Box<[String]>),
}

impl Default for Topics {
    fn default() -> Self {
        Self::Only(Box::default())
    }
}

impl Topics {
    /// Whether it has this topic, or any that this filter matches.
    #[inline]
    pub fn allow(&self, topic: &[u8]) -> bool {
        match self {
            Self::All => true,
            Self::Only(filters) => filters.iter().any(|filter| overlap(filter.as_bytes(), topic)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sound_filters_pass() {
        for good in ["#", "+", "a/+/#", "/", "$share/g/#", "$share", "é/+"] {
            assert_eq!(check(good.as_bytes()), Ok(good));
        }
        for bad in [
            "",
            "a#",
            "#/a",
            "a/+b",
            "$share/g",
            "$share//a",
            "$share/+/a",
            "$share/g/",
            &"/".repeat(128),
        ] {
            assert!(check(bad.as_bytes()).is_err(), "{bad}");
        }
    }

    #[test]
    fn wildcards_match_as_the_specification_says() {
        let meet = |(one, other): (&str, &str)| overlap(one.as_bytes(), other.as_bytes());
        assert!(
            [("a/#", "a"), ("+/+", "/a"), ("a/+", "a/"), ("$s/#", "$s/a"), ("+/b", "a/+")]
                .into_iter()
                .all(meet)
        );
        assert!(
            ![("a/+", "a"), ("+", "/a"), ("#", "$s"), ("+/a", "$s/a"), ("a/#", "b/#")]
                .into_iter()
                .any(meet)
        );
    }
}
