//! MQTT 3.1, 3.1.1 and 5: the server, which drives the broker, and a bridge that subscribes to another.

mod aliases;
mod bridge;
mod forward;
mod handshake;
mod hub;
mod outbox;
mod seats;
mod server;
mod wills;

pub use bridge::Bridge;
pub(super) use handshake::{serve, serve_websocket};
pub(super) use hub::{Hub, Save};
pub(super) use wills::tend;
