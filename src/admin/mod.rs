//! The admin port: status, the sensors, the metrics' route and the dashboard, and a client for them.

pub mod client;
pub mod history;
mod running;
pub mod sensors;
mod server;
pub mod status;

pub use running::{InForce, Running};
pub use server::{Admin, MOST_CONNECTIONS};
