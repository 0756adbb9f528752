//! Logs, metrics, status and the dashboard.

pub mod admin;
pub mod client;
pub mod history;
pub mod log;
pub mod metrics;
pub mod status;
pub mod tuning;
