//! Finds the subscriptions that match a topic, one level at a time.

use foldhash::HashMap;

use super::SessionId;
use crate::net::mqtt::filter::{Options, levels, unshare};

/// A filter has a bounded number of levels, and so the recursion here has.
#[derive(Default)]
pub(super) struct Tree {
    exact: HashMap<Box<[u8]>, Tree>,
    /// Under `+`, and under `#`.
    wild: [Option<Box<Tree>>; 2],
    groups: Vec<Group>,
}

/// The members of one shared subscription, or with no name those that share nothing.
#[derive(Default)]
pub(super) struct Group {
    pub name: Box<str>,
    pub members: Vec<(SessionId, Options)>,
    pub turn: usize,
}

/// The most memory that a subscription takes.
pub(super) fn size(filter: &str) -> usize {
    2 * filter.len() + 256 + levels(filter.as_bytes()).count() * size_of::<Tree>()
}

fn wildcard(level: &[u8]) -> Option<usize> {
    [b"+", b"#"].iter().position(|mark| level == *mark)
}

impl Tree {
    /// With no options, it removes the subscription.
    pub fn set(&mut self, filter: &str, session: SessionId, options: Option<Options>) {
        let (group, filter) = unshare(filter);
        self.change(levels(filter.as_bytes()), |groups| {
            let at = groups.iter().position(|own| *own.name == *group).unwrap_or_else(|| {
                groups.reserve_exact(1);
                groups.push(Group { name: group.into(), ..Group::default() });
                groups.len() - 1
            });
            let members = &mut groups[at].members;
            let place = members.binary_search_by_key(&session, |(id, _)| *id);
            let replaced = place.map_or_else(|at| at..at, |at| at..at + 1);
            members.splice(replaced, options.map(|options| (session, options)));
            groups.retain(|group| !group.members.is_empty());
        });
    }

    /// Returns whether it is left empty.
    fn change<'a>(
        &mut self,
        mut path: impl Iterator<Item = &'a [u8]>,
        edit: impl FnOnce(&mut Vec<Group>),
    ) -> bool {
        match path.next().map(|level| (level, wildcard(level))) {
            None => edit(&mut self.groups),
            Some((_, Some(at))) => {
                if self.wild[at].get_or_insert_default().change(path, edit) {
                    self.wild[at] = None;
                }
            }
            Some((level, None)) => {
                if self.exact.entry(level.into()).or_default().change(path, edit) {
                    self.exact.remove(level);
                }
            }
        }
        self.groups.is_empty() && self.exact.is_empty() && self.wild.iter().all(Option::is_none)
    }

    #[inline]
    pub fn visit(&mut self, topic: &[u8], visit: &mut impl FnMut(&mut Group)) {
        self.descend(Some(topic), !topic.starts_with(b"$"), visit);
    }

    fn descend(
        &mut self,
        rest: Option<&[u8]>,
        takes_wild: bool,
        visit: &mut impl FnMut(&mut Group),
    ) {
        let [any, all] =
            self.wild.each_mut().map(|tree| tree.as_deref_mut().filter(|_| takes_wild));
        all.into_iter().flat_map(|tree| &mut tree.groups).for_each(&mut *visit);
        let Some(rest) = rest else { return self.groups.iter_mut().for_each(visit) };
        if any.is_none() && self.exact.is_empty() {
            return;
        }
        let end = rest.iter().position(|byte| *byte == b'/').unwrap_or(rest.len());
        for tree in any.into_iter().chain(self.exact.get_mut(&rest[..end])) {
            tree.descend(rest.get(end + 1..), true, visit);
        }
    }
}
