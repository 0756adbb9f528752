//! Models that only the planner uses.

pub mod bursts;
mod delay;
pub mod network;
mod node;
pub mod pools;
pub mod relay;
pub mod schedule;

pub use delay::Delay;

/// Writes `value` to three significant digits, or as a whole number from 100 up.
pub fn rounded(value: f64) -> String {
    let size = value.abs();
    if size == 0.0 {
        "0".into()
    } else if !(1e-3..1e9).contains(&size) {
        format!("{value:.2e}")
    } else {
        let decimals = (2.0 - (size * 1.0005).log10().floor()).max(0.0) as usize;
        format!("{value:.decimals$}")
    }
}
