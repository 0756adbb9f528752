//! The configuration file.

pub mod file;
pub mod units;
