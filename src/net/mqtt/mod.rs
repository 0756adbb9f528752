//! The packets of MQTT 3.1, 3.1.1 and 5, for the server, the bridge and the generator.
//!
//! The codec is ours because it borrows each PUBLISH from the read buffer, where the published
//! ones allocate for every packet.

pub mod encode;
pub mod filter;
pub mod packet;
pub mod properties;
pub mod wire;
