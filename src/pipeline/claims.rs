//! Makes sure that no sink writes or deletes in a file that is not its own.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};

use super::{Setup, TypeSetup};
use crate::config::Config;
use crate::config::file::ConfigError;
use crate::config::roster::Roster;
use crate::sink::Description;

/// The files and folders that the daemon keeps in its data folder for itself.
const OWN_FILES: [&str; 9] = [
    "_dead-letters.db",
    "bridges",
    "clock",
    "imports",
    "journal",
    "lock",
    "mqtt.sessions",
    "sensors",
    "sparkplug",
];

/// Two sinks on one file would wait for each other, and one's retention would delete the other's rows.
pub(super) fn check_overlaps(setup: &Setup) -> Result<(), ConfigError> {
    let config = &setup.config;
    let own_files = OWN_FILES.map(|name| real_path(&config.data_dir.join(name)));
    let mut claimed = HashSet::new();
    for sink in setup.sinks() {
        let refusal = |remedy: &str| config.sink_error(sink.config(), "path", remedy.into());
        for claim in sink.properties.local_files.iter().flat_map(|files| &files.claims) {
            let claim = real_path(claim);
            if own_files.contains(&claim) {
                return Err(refusal("the daemon keeps its own data there; name another file"));
            }
            if !claimed.insert(claim) {
                return Err(refusal(
                    "another sink writes this file; give each its own, so that neither waits for the other",
                ));
            }
        }
    }
    Ok(())
}

/// The default file of `sink` passes to the first of `sinks`, and back. Where another sink could as
/// well have been meant to have it, a sink that deletes does not get it by that rule.
pub(super) fn check_inheritance(
    config: &Config,
    sensor_type: &TypeSetup,
    roster: Option<&Roster>,
) -> Result<(), ConfigError> {
    let first = &sensor_type.sinks[0];
    let Some(files) = &first.properties.local_files else { return Ok(()) };
    let table = first.config();
    if !files.is_pruned || !files.live.exists() {
        return Ok(());
    }
    // Where a sink's file would be under another name, or if it did not inherit.
    let file_of = |sink: &Description, name: Option<&String>| {
        let mut table = sink.config().clone();
        table.name = name.cloned().or(table.name);
        let description =
            Description::resolve(config, table, false, &sensor_type.config.field_types);
        description.ok()?.properties.local_files.map(|files| files.live)
    };
    let is_in_doubt = match (&table.name, roster) {
        // Several sinks become one, and another of them had a file of this kind.
        (None, Some(roster)) => roster.others.iter().any(|name| {
            file_of(first, Some(name)).is_some_and(|file| file != files.live && file.exists())
        }),
        // One sink becomes several, or the record of which one inherited is lost.
        (Some(_), None) => {
            let own = file_of(first, None).filter(|own| *own != files.live);
            let is_new_rival = |sink: &Description| {
                sink.config().kind == table.kind
                    && file_of(sink, None).is_some_and(|file| !file.exists())
            };
            own.is_some_and(|own| {
                own.exists() || sensor_type.sinks[1..].iter().any(|sink| is_new_rival(sink))
            })
        }
        _ => false,
    };
    if !is_in_doubt {
        return Ok(());
    }
    let remedy = format!(
        "this sink would take over {} and delete from it, though that may be another sink's file; \
         set `path` to say which is meant",
        files.live.display()
    );
    Err(config.sink_error(table, "path", remedy))
}

/// One spelling for a path, whether or not its file exists yet.
fn real_path(path: &Path) -> PathBuf {
    let mut real = PathBuf::new();
    for component in std::path::absolute(path).unwrap_or_else(|_| path.into()).components() {
        match component {
            Component::ParentDir => _ = real.pop(),
            other => real.push(other),
        }
        if let Ok(resolved) = real.canonicalize() {
            real = resolved;
        }
    }
    real
}
