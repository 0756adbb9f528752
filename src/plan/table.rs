//! Tables and numbers for a terminal.

use std::fmt;

use crate::model::planning::simulation::{Effort, Estimate};
use crate::model::planning::{Delay, rounded};

pub(super) const DELAY_HEADINGS: [&str; 5] = ["mean", "jitter", "p50", "p95", "p99"];
/// The label of a row that belongs to the one above.
pub(super) const SIMULATED: &str = "  simulated";

/// The first column is set left and the others right. A column with no entries is left out.
pub(super) struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<'a>(headings: impl IntoIterator<Item = &'a str>) -> Self {
        Self { rows: vec![headings.into_iter().map(String::from).collect()] }
    }

    pub fn row(&mut self, label: impl Into<String>, cells: impl IntoIterator<Item = String>) {
        let mut row: Vec<String> = [label.into()].into_iter().chain(cells).collect();
        row.resize(self.rows[0].len(), String::new());
        self.rows.push(row);
    }

    /// A row of the [`DELAY_HEADINGS`], with the simulation's under it.
    pub fn delays(&mut self, label: &str, model: &Delay, simulated: Option<&Delay<Estimate>>) {
        self.row(label, delay_cells(model));
        if let Some(simulated) = simulated {
            self.row(SIMULATED, delay_cells(simulated));
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            let used = self.rows[1..].iter().any(|row| !row[column].is_empty());
            self.rows.iter().map(|row| row[column].chars().count()).max().filter(|_| used)
        };
        let widths: Vec<Option<usize>> = (0..self.rows[0].len()).map(width).collect();
        for row in &self.rows {
            let mut line = String::new();
            for (column, (cell, width)) in row.iter().zip(&widths).enumerate() {
                match *width {
                    Some(width) if column == 0 => line += &format!("{cell:width$}"),
                    Some(width) => line += &format!("  {cell:>width$}"),
                    None => {}
                }
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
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

/// "1 thread", "4 threads".
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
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
