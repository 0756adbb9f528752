//! The agent that sizes `tandemd`'s thread pools, for use in other servers.
//!
//! - [`model`] holds the queueing mathematics.
//! - [`tune`] turns measurements into pool sizes, with a reason for each.
//! - [`pool`] is a thread pool that measures itself and resizes live.
//!
//! Only these three modules are public API. The hidden ones serve the package's own binaries,
//! tests and benchmarks, and may change in any release.

pub mod model;
pub mod pool;
pub mod tune;

#[doc(hidden)]
pub mod backoff;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod database;
#[doc(hidden)]
pub mod dead_letters;
#[doc(hidden)]
pub mod decode;
#[doc(hidden)]
pub mod edge;
#[doc(hidden)]
pub mod journal;
#[doc(hidden)]
pub mod observe;
#[doc(hidden)]
pub mod pipeline;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod plot;
#[doc(hidden)]
pub mod reading;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod sink;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod trace;
