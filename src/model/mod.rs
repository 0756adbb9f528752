//! Queueing models.

#[doc(hidden)]
pub mod planning;
