//! Markdown tables, and the verdict on each target.

/// "Does not grow" allows this much for the noise between runs.
pub const NOISE: f64 = 1.1;

pub fn print(title: &str, headings: &[&str], rows: &[Vec<String>]) {
    println!("\n### {title}\n\n| {} |\n|{}", headings.join(" | "), "---|".repeat(headings.len()));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let middle = |index: usize| values.get(index / 2).copied().unwrap_or(f64::NAN);
    (middle(values.len().saturating_sub(1)) + middle(values.len())) / 2.0
}

/// To three significant digits.
pub fn figure(value: f64) -> String {
    match value {
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

pub fn thousands(rate: f64) -> String {
    format!("{}k", figure(rate / 1e3))
}

/// The median of some rates, and their range.
pub fn spread(rates: &[f64]) -> String {
    let [low, high] = [f64::min, f64::max].map(|pick| rates.iter().copied().fold(f64::NAN, pick));
    let middle = thousands(median(rates.iter().copied()));
    if rates.len() > 1 {
        format!("{middle} ({}–{})", figure(low / 1e3), thousands(high))
    } else {
        middle
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

#[derive(Default)]
pub struct Targets(Vec<Vec<String>>);

impl Targets {
    /// `unit` follows each number.
    pub fn add(&mut self, what: &str, measured: Option<f64>, bound: Bound, unit: &str) {
        let (words, limit, met): (_, _, fn(&f64, &f64) -> bool) = match bound {
            Bound::AtLeast(limit) => ("at least", limit, f64::ge),
            Bound::AtMost(limit) => ("at most", limit, f64::le),
            Bound::Under(limit) => ("under", limit, f64::lt),
        };
        let (value, verdict) = match measured {
            Some(value) => {
                (figure(value) + unit, if met(&value, &limit) { "met" } else { "**missed**" })
            }
            None => ("–".into(), "not measured"),
        };
        self.0.push(vec![what.into(), format!("{words} {limit}{unit}"), value, verdict.into()]);
    }

    pub fn print(&self) {
        print("Targets", &["What", "Target", "Measured", "Verdict"], &self.0);
    }
}
