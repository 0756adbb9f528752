//! The admin port: status, the metrics' route and the dashboard, and a client for them.

pub mod client;
pub mod history;
mod running;
mod server;
pub mod status;

pub use running::Running;
pub use server::{Admin, MOST_CONNECTIONS};
