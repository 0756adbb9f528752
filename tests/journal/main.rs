//! The journal and the pipeline on a simulated disk, since `kill -9` cannot show a missing sync.

#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod damage;
mod disk;
mod pipeline;
