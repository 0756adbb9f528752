//! Logs, metrics and status.

pub mod client;
pub mod tuning;
