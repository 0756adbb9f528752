//! The numbers by which the edge knows the types, and which reloads do not change.

use std::collections::VecDeque;

/// How many more types than at the start can run at once.
pub const SPARE_IDS: usize = 1024;

pub(super) struct Ids {
    /// Each id's name.
    names: Vec<String>,
    /// The ids of the types that the daemon started with stay theirs, since a source may hold one.
    permanent: usize,
    /// The ids of types that were removed, the longest ago first.
    released: VecDeque<usize>,
}

impl Ids {
    pub fn new(names: Vec<String>) -> Self {
        Self { permanent: names.len(), names, released: VecDeque::new() }
    }

    /// A name gets its old id back. Another's is reused as late as possible, since a message for
    /// that type may still be on its way.
    pub fn take(&mut self, name: &str) -> Option<usize> {
        if let Some(id) = self.names.iter().position(|known| known == name) {
            self.released.retain(|released| *released != id);
            return Some(id);
        }
        if self.names.len() < self.permanent + SPARE_IDS {
            self.names.push(name.into());
            return Some(self.names.len() - 1);
        }
        let id = self.released.pop_front()?;
        self.names[id] = name.into();
        Some(id)
    }

    pub fn release(&mut self, name: &str) {
        let id = self.names.iter().position(|known| known == name);
        self.released.extend(id.filter(|id| *id >= self.permanent));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_can_be_renamed_for_ever_and_never_takes_a_running_ones_id() {
        let mut ids = Ids::new(vec!["first".into()]);
        let kept = ids.take("kept").unwrap();
        ids.release("first");
        for number in 0..3 * SPARE_IDS {
            let name = format!("t{number}");
            let id = ids.take(&name).unwrap();
            assert!(id != 0 && id != kept && id <= SPARE_IDS);
            ids.release(&name);
        }
        assert_eq!(ids.take("first"), Some(0));
    }
}
