//! The agent that sizes `tandemd`'s thread pools, for use in other servers.
//!
//! - [`model`] holds the queueing mathematics.
//! - [`tune`] turns measurements into pool sizes, with a reason for each.
//! - [`pool`] is a thread pool that measures itself and resizes live.
//!
//! Only these three modules are public API. The hidden ones serve the package's own binaries,
//! tests and benchmarks, and may change in any release. They come with the default feature, `daemon`;
//! without it, the crate is the agent alone.

// Some of the agent's private parts serve only the daemon and the planner.
#![cfg_attr(not(feature = "daemon"), allow(dead_code, unused_imports))]

pub mod model;
pub mod pool;
pub mod tune;

#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod admin;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod broker;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod config;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod decode;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod edge;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod metrics;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod net;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod pipeline;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod plan;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod reading;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod sim;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod sink;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod store;
