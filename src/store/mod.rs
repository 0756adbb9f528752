//! What the daemon keeps on its own disk.

pub mod backup;
pub mod births;
pub mod bridges;
pub mod clock;
pub mod database;
pub mod dead_letters;
pub mod journal;
pub mod privacy;
pub mod sensors;
pub mod sessions;
