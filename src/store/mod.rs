//! What the daemon keeps on its own disk.

pub mod database;
pub mod dead_letters;
pub mod journal;
