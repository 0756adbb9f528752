//! MQTT 3.1, 3.1.1 and 5: a server for publishers, and a bridge that subscribes to a broker.
//!
//! The codec is ours because it borrows each PUBLISH from the read buffer, where the published
//! ones allocate for every packet.

mod bridge;
pub mod encode;
mod handshake;
pub mod packet;
mod properties;
mod server;
mod sessions;
pub mod wire;

pub use bridge::Bridge;
pub(super) use handshake::serve;
pub(super) use sessions::Sessions;
