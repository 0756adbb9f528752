//! The controller.

#![allow(dead_code)]

mod sample;
mod settings;

pub use sample::{Moments, Sample};
pub use settings::{Bounds, Goal, Settings};
