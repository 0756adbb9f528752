//! The controller.

#![allow(dead_code)]

mod sample;

pub use sample::{Moments, Sample};
