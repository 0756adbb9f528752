//! Logs, metrics and status.

pub mod tuning;
