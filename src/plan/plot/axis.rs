//! An axis with round ticks, linear or logarithmic.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

/// Values beyond this are not drawn, so that no span overflows.
const LARGEST: f64 = 1e100;

#[derive(Debug, Clone)]
pub(super) struct Axis {
    low: f64,
    high: f64,
    log: bool,
    ticks: Vec<f64>,
}

impl Axis {
    pub fn can_show(value: f64, log: bool) -> bool {
        value.abs() < LARGEST && (!log || value > 1.0 / LARGEST)
    }

    /// The smallest axis that holds `values`. A `rounded` one ends on ticks.
    pub fn fitting(values: impl Iterator<Item = f64>, log: bool, rounded: bool) -> Self {
        let (mut low, mut high, mut whole) = (f64::MAX, f64::MIN, true);
        for value in values.filter(|value| Self::can_show(*value, log)) {
            (low, high, whole) = (low.min(value), high.max(value), whole && value.fract() == 0.0);
        }
        if low > high {
            (low, high) = (f64::from(u8::from(log)), 1.0);
        }
        if log { Self::logarithmic(low, high) } else { Self::linear(low, high, whole, rounded) }
    }

    fn linear(low: f64, high: f64, whole: bool, rounded: bool) -> Self {
        let least_span = (high.abs() * 1e-6).max(1.0 / LARGEST);
        let high = if high - low < least_span { low + high.abs().max(1.0) } else { high };
        let rough = ((high - low) / 7.0).max(if whole { 1.0 } else { 0.0 });
        let decade = 10f64.powf(rough.log10().floor());
        let step =
            decade * [1.0, 2.0, 5.0].into_iter().find(|m| m * decade >= rough).unwrap_or(10.0);
        let (low, high) = match rounded {
            true => ((low / step).floor() * step, (high / step + 0.05).ceil() * step),
            false => (low, high),
        };
        let ticks = (low / step - 1e-9).ceil() as i64..=(high / step + 1e-9).floor() as i64;
        Self { low, high, log: false, ticks: ticks.map(|tick| tick as f64 * step).collect() }
    }

    fn logarithmic(low: f64, high: f64) -> Self {
        let first = (low.log10() + 1e-9).floor() as i32;
        let last = ((high.log10() - 1e-9).ceil() as i32).max(first + 1);
        let within: &[f64] = if last - first <= 2 { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let high = 10f64.powi(last);
        let ticks = (first..=last)
            .rev()
            .step_by(((last - first) as usize).div_ceil(8))
            .flat_map(|power| within.iter().map(move |times| times * 10f64.powi(power)))
            .filter(|tick| *tick <= high);
        Self { low: 10f64.powi(first), high, log: true, ticks: ticks.collect() }
    }

    /// Adds room at both ends, and no ticks.
    pub fn padded(self, room: f64) -> Self {
        let low = if self.log { self.low } else { self.low - room };
        Self { low, high: self.high + room, ..self }
    }

    pub fn label(&self, tick: f64) -> String {
        // Rounding to 9 digits removes what binary fractions add to a multiple of 0.1.
        let tick: f64 = format!("{tick:.8e}").parse().unwrap_or(tick);
        let plain = if self.log && self.low < 1e-3 { 0.5..1e7 } else { 1e-4..1e7 };
        if tick == 0.0 || plain.contains(&tick.abs()) {
            format!("{}", tick + 0.0)
        } else {
            format!("{tick:e}")
        }
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        let place = |value: f64| if self.log { value.ln() } else { value };
        let value = value.clamp(self.low, self.high);
        let share = (place(value) - place(self.low)) / (place(self.high) - place(self.low));
        start + (f64::from(end - start) * share).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}
