//! The `tandemd` program, driven from outside. Tests that need other programs or the public
//! test data are ignored by default, and `.ci/run` runs them.

#[path = "../common/mod.rs"]
mod common;

mod access;
mod altered;
mod altered_postgres;
mod branches;
mod bridge;
mod broker;
mod broker_clients;
mod certificates;
mod clients;
mod columns;
mod commands;
mod conformance;
mod delivery;
mod docs;
mod endurance;
mod files;
mod flood;
mod http;
mod identity;
mod limits;
mod local_data;
mod mqtt;
mod nats;
mod neighbours;
mod observe;
mod packed;
mod payloads;
mod postgres;
mod reloads;
mod retention;
mod sinks;
mod site;
mod slow_links;
mod syncs;
mod webhook;

use serde_json::Value;

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir().unwrap()
}

/// A file of the repository.
fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// One part of each object, by JSON pointer.
fn pluck(objects: &[Value], pointer: &str) -> Value {
    objects.iter().map(|object| object.pointer(pointer).cloned().unwrap_or_default()).collect()
}
