//! What differs in a newer file, and which of that a reload can apply.

use std::collections::BTreeSet;

use toml::Value;

use super::{Config, PoolConfig};

impl Config {
    /// What is in force once `newer` has been loaded.
    pub fn reloaded(&self, newer: Self) -> Self {
        let Self { types, credentials, tuning, demux, source, .. } = newer;
        let demux =
            PoolConfig { queue: self.demux.queue, inject_delay: self.demux.inject_delay, ..demux };
        Self { types, credentials, tuning, demux, source, ..self.clone() }
    }

    /// The configuration whose credentials apply while the types of `self` give way to those of
    /// `newer`, if those differ from the credentials of `newer`.
    ///
    /// A credential that moves from one type to another may write to both until its topics have
    /// moved too. Otherwise a rename would turn its devices away for a moment.
    pub fn during_change_to(&self, newer: &Self) -> Option<Self> {
        let mut interim = newer.clone();
        let mut differs = false;
        for (name, credential) in &mut interim.credentials {
            let earlier = self.credentials.get(name).and_then(|earlier| earlier.types.as_ref());
            if let (Some(earlier), Some(allowed)) = (earlier, &mut credential.types)
                && allowed.iter().any(|type_name| !earlier.contains(type_name))
            {
                allowed.extend(earlier.iter().cloned());
                differs = true;
            }
        }
        differs.then_some(interim)
    }

    /// The keys that differ in `newer` and that a reload cannot apply.
    pub fn needs_restart(&self, newer: &Self) -> Vec<String> {
        let is_fixed = |keys: &[&str]| match keys {
            ["tuning" | "credentials", ..] | ["broker", "anonymous", ..] => false,
            ["types", _, "source", ..] => true,
            ["types", name, "handlers", "queue"] => {
                [self, newer].iter().all(|config| config.types.position(name).is_some())
            }
            ["types", ..] => false,
            keys => !is_tuning(keys),
        };
        let broker = (self.broker.is_some() != newer.broker.is_some()).then(|| "broker".into());
        broker.into_iter().chain(self.differences(newer, is_fixed)).collect()
    }

    /// Whether a type's decoder, journal and sinks must start afresh.
    pub fn changes_type(&self, newer: &Self, name: &str) -> bool {
        let matters =
            |keys: &[&str]| matches!(keys, ["types", own, ..] if *own == name) && !is_tuning(keys);
        let sinks = |config: &Self| {
            let of = &config.types[config.types.position(name)?];
            Some(of.sinks.0.iter().map(|(name, _)| name.clone()).collect::<Vec<_>>())
        };
        !self.differences(newer, matters).is_empty() || sinks(self) != sinks(newer)
    }

    fn differences(&self, newer: &Self, counts: impl Fn(&[&str]) -> bool) -> Vec<String> {
        let [old, new] = [self, newer].map(|config| config.source.parse().ok().map(Value::Table));
        let (mut open, mut found) = (vec![(Vec::new(), old.as_ref(), new.as_ref())], Vec::new());
        while let Some((keys, old, new)) = open.pop() {
            if old.iter().chain(&new).all(|value| value.is_table()) {
                let tables = old.into_iter().chain(new).filter_map(Value::as_table);
                for key in
                    tables.flat_map(toml::Table::keys).collect::<BTreeSet<_>>().into_iter().rev()
                {
                    let [old, new] = [old, new].map(|table| table?.get(key));
                    open.push(([&keys[..], &[key.as_str()]].concat(), old, new));
                }
            } else if old != new && counts(&keys) {
                found.push(keys.join("."));
            }
        }
        found
    }
}

/// Whether only the controller reads the key.
fn is_tuning(keys: &[&str]) -> bool {
    matches!(
        keys,
        ["types", _, "latency_target"]
            | ["types", _, "sinks", _, "latency_target"]
            | [.., "demux" | "handlers" | "completion", "threads" | "min_threads" | "max_threads"]
    )
}
