//! The broker's bounds, and the rules that say which topics a client may use.

use serde::Deserialize;

use super::topic::Filter;
use super::units::Size;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Broker {
    pub queue_size: Size,
    pub all_queues_size: Size,
    pub retained_size: Size,
    pub anonymous: Anonymous,
}

impl Default for Broker {
    fn default() -> Self {
        Self {
            queue_size: Size::mib(8),
            all_queues_size: Size::mib(64),
            retained_size: Size::mib(32),
            anonymous: Anonymous::default(),
        }
    }
}

/// The rules for clients that have no credential.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Anonymous {
    pub publish: Option<Vec<Rule>>,
    pub subscribe: Option<Vec<Rule>>,
}

/// An MQTT filter in which `{user}` and `{client}` stand for a client's names.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Rule(String);

impl Rule {
    /// `None` if it needs a name that is empty, or that would reach into others' topics.
    pub fn fill(&self, user: &str, client: &str) -> Option<String> {
        let is_safe = |mark, name: &str| {
            !self.0.contains(mark) || !name.is_empty() && !name.contains(['/', '+', '#'])
        };
        let parts = self.0.split("{user}").map(|part| part.replace("{client}", client));
        (is_safe("{user}", user) && is_safe("{client}", client))
            .then(|| parts.collect::<Vec<_>>().join(user))
    }
}

impl TryFrom<String> for Rule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let plain = text.replace("{user}", "user").replace("{client}", "client");
        if plain.contains(['{', '}']) || plain.split('/').any(|level| matches!(level, "%u" | "%c"))
        {
            return Err(format!("in {text:?}, write a client's names as {{user}} or {{client}}"));
        } else if plain.starts_with("$share/") {
            return Err(format!(
                "in {text:?}, leave out $share and its name; a rule covers shared subscriptions too"
            ));
        }
        Filter::try_from(plain).map(|_| Self(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_never_a_wildcard_a_level_or_a_mark() {
        let rule = Rule::try_from("a/{user}/x-{client}".to_owned()).unwrap();
        assert_eq!(rule.fill("{client}", "{user}").unwrap(), "a/{client}/x-{user}");
        assert!(
            ["", "+", "#", "b/c"]
                .iter()
                .all(|name| rule.fill(name, "c").or(rule.fill("u", name)).is_none())
        );
        assert!(
            ["a/{name}", "a/%u", "a/#/b", "$share/g/a"]
                .iter()
                .all(|bad| Rule::try_from(bad.to_string()).is_err())
        );
    }
}
