//! MQTT 3.1, 3.1.1 and 5: a server for publishers, and a bridge that subscribes to a broker.

mod bridge;
mod handshake;
mod server;
mod sessions;

pub use bridge::Bridge;
pub(super) use handshake::serve;
pub(super) use sessions::Sessions;
