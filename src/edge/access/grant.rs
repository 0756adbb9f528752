//! What a client may do.

use std::sync::Arc;

use crate::broker::{ClientKey, Principal};
use crate::config::Rule;
use crate::net::mqtt::filter::Topics;

#[derive(Debug, Default)]
pub struct Grant {
    /// Empty for an anonymous client.
    pub name: String,
    /// `None` allows all, as it does for the topics.
    pub(super) types: Option<Vec<String>>,
    pub(super) publish: Option<Vec<Rule>>,
    pub(super) subscribe: Option<Vec<Rule>>,
    pub sensors: bool,
}

/// A client that has been let in.
#[derive(Debug)]
pub struct Pass {
    pub grant: Arc<Grant>,
    pub principal: Principal,
}

fn fill(rules: Option<&[Rule]>, ClientKey { principal, id }: &ClientKey) -> Topics {
    let user = if principal.user.is_empty() { &principal.certificate } else { &principal.user };
    rules.map_or(Topics::All, |rules| {
        Topics::Only(rules.iter().filter_map(|rule| rule.fill(user, id)).collect())
    })
}

impl Grant {
    /// Only an unlimited client may send what matches no type.
    pub fn allows(&self, type_name: Option<&str>) -> bool {
        self.types
            .as_ref()
            .is_none_or(|types| types.iter().any(|name| Some(name.as_str()) == type_name))
    }

    /// HTTP has no topics, so there such a client could write as any other.
    pub fn is_held_to_topics(&self) -> bool {
        self.publish.is_some()
    }

    /// `writable` is its own, and `type_name` that of the type which takes the topic.
    #[inline]
    pub fn allows_topic(&self, writable: &Topics, topic: &str, type_name: Option<&str>) -> bool {
        writable.allow(topic.as_bytes())
            && (self.allows(type_name) || type_name.is_none() && self.is_held_to_topics())
    }

    pub fn writable(&self, client: &ClientKey) -> Topics {
        fill(self.publish.as_deref(), client)
    }

    pub fn readable(&self, client: &ClientKey) -> Topics {
        fill(self.subscribe.as_deref(), client)
    }

    pub fn reads_nothing(&self) -> bool {
        self.subscribe.as_ref().is_some_and(Vec::is_empty)
    }
}

impl Principal {
    /// How a dead letter names it.
    pub fn label(&self) -> String {
        let own = [&self.user, &self.certificate].into_iter().find(|name| !name.is_empty());
        match own.filter(|name| **name != self.credential) {
            Some(name) if !self.credential.is_empty() => format!("{}/{name}", self.credential),
            _ => self.credential.clone(),
        }
    }
}
