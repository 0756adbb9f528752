//! Tables and numbers for a terminal.

use super::models::{Delay, rounded};
use super::simulation::{Effort, Estimate};
pub(super) use crate::tune::{Table, count as counted};

pub(super) const DELAY_HEADINGS: [&str; 5] = ["mean", "jitter", "p50", "p95", "p99"];
/// The label of a row that belongs to the one above.
pub(super) const SIMULATED: &str = "  simulated";

impl Table {
    /// A row of the [`DELAY_HEADINGS`], with the simulation's under it.
    pub(super) fn delays(
        &mut self,
        label: &str,
        model: &Delay,
        simulated: Option<&Delay<Estimate>>,
    ) {
        self.row(label, delay_cells(model));
        if let Some(simulated) = simulated {
            self.row(SIMULATED, delay_cells(simulated));
        }
    }
}

/// A model's figure, or a simulation's with its margin.
pub(super) trait Quantity: Copy {
    fn value(self) -> f64;
    /// The figure in multiples of `unit`.
    fn digits(self, unit: f64) -> String;

    fn number(self) -> String {
        self.digits(1.0)
    }

    fn percent(self) -> String {
        self.digits(0.01) + "%"
    }

    fn time(self) -> String {
        let (unit, name) = time_unit(self.value());
        format!("{} {name}", self.digits(unit))
    }
}

impl Quantity for f64 {
    fn value(self) -> f64 {
        self
    }

    fn digits(self, unit: f64) -> String {
        if 0.0 < self && self / unit < 1e-12 { "<1e-12".into() } else { rounded(self / unit) }
    }
}

impl Quantity for Estimate {
    fn value(self) -> f64 {
        self.value
    }

    fn digits(self, unit: f64) -> String {
        let (value, margin) = (rounded(self.value / unit), self.margin / unit);
        let decimals = value.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        match margin {
            0.0 => value,
            _ if value.contains('e') => format!("{value}±{margin:.0e}"),
            // Rounded up, so that an interval never looks exact.
            _ => {
                let digit = 10f64.powi(-(decimals as i32));
                format!("{value}±{:.decimals$}", (margin / digit).ceil() * digit)
            }
        }
    }
}

/// The unit in which `seconds` reads best, and its name.
pub(super) fn time_unit(seconds: f64) -> (f64, &'static str) {
    match seconds {
        7200.0.. => (3600.0, "h"),
        600.0.. => (60.0, "min"),
        0.0 | 0.9995.. => (1.0, "s"),
        0.0001.. => (1e-3, "ms"),
        _ => (1e-6, "µs"),
    }
}

pub(super) fn delay_cells<T: Quantity>(delay: &Delay<T>) -> [String; 5] {
    [delay.mean, delay.jitter, delay.p50, delay.p95, delay.p99].map(T::time)
}

pub(super) fn optional<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map(show).unwrap_or_default()
}

pub(super) fn simulation_note(effort: Option<Effort>) -> String {
    optional(effort, |Effort { seed, .. }| {
        format!("Simulated in 10 runs from seed {seed}; ± is the 95% confidence interval.")
    })
}

/// Joins the parts that hold something, with a blank line between them.
pub(super) fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    let parts = parts.into_iter().filter(|part| !part.is_empty());
    parts.map(|part| part.trim_end().to_owned() + "\n").collect::<Vec<_>>().join("\n")
}
