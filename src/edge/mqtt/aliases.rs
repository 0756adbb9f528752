//! The topics behind one connection's aliases.

use crate::net::mqtt::packet::Publish;
use crate::net::mqtt::wire::{self, Reason, Violation, forbidden};

pub(super) const TOPIC_ALIASES: u16 = 64;
const MOST_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Aliases(Vec<String>);

impl Aliases {
    /// A message's topic, checked.
    pub fn resolve<'a>(
        &'a mut self,
        &Publish { topic, alias, .. }: &Publish<'a>,
    ) -> Result<&'a str, Violation> {
        match alias.map(usize::from) {
            None if topic.is_empty() => Err(forbidden("PUBLISH has no topic")),
            None => wire::topic(topic),
            Some(alias) if alias == 0 || alias > TOPIC_ALIASES.into() => {
                Err(Violation(Reason::BadTopicAlias, "a topic alias is out of range"))
            }
            Some(alias) if topic.is_empty() => {
                let known = self.0.get(alias).filter(|topic| !topic.is_empty());
                known.map(String::as_str).ok_or(forbidden("a topic alias was never set"))
            }
            Some(alias) => {
                self.0.resize(self.0.len().max(alias + 1), String::new());
                self.0[alias] = wire::topic(topic)?.into();
                if self.0.iter().map(String::len).sum::<usize>() > MOST_BYTES {
                    return Err(Violation(
                        Reason::QuotaExceeded,
                        "its aliased topics take over 16 KiB",
                    ));
                }
                Ok(&self.0[alias])
            }
        }
    }
}
