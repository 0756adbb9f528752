//! Sums that neither overflow nor cancel.

/// ln(eᵃ + eᵇ).
pub(super) fn log_add(a: f64, b: f64) -> f64 {
    let (high, low) = if a > b { (a, b) } else { (b, a) };
    if low == f64::NEG_INFINITY { high } else { high + (low - high).exp().ln_1p() }
}

/// The weights e^(j · `log_ratio`) for j from 0 to `terms` − 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Geometric {
    pub log_ratio: f64,
    pub terms: f64,
}

impl Geometric {
    /// The logarithm of their sum.
    pub fn log_sum(self) -> f64 {
        let Self { log_ratio, terms } = self;
        if terms == 0.0 || log_ratio == 0.0 {
            return terms.ln();
        }
        // Counted from the largest weight, the series always falls.
        let fall = -log_ratio.abs();
        log_ratio.max(0.0) * (terms - 1.0) + ((terms * fall).exp_m1() / fall.exp_m1()).ln()
    }

    /// The weighted mean of j.
    pub fn mean(self) -> f64 {
        let (x, terms) = (-self.log_ratio, self.terms);
        if terms <= 1.0 {
            0.0
        } else if x.abs() > SERIES_BELOW {
            1.0 / x.exp_m1() - terms / (terms * x).exp_m1()
        } else {
            without_pole(x) - terms * without_pole(terms * x)
        }
    }

    /// The weighted variance of j.
    pub fn variance(self) -> f64 {
        let (x, terms) = (self.log_ratio, self.terms);
        if (terms * x).abs() < 1e-3 {
            return (terms * terms - 1.0).max(0.0) / 12.0;
        }
        let unbounded = |x: f64| (2.0 * (x / 2.0).sinh()).powi(-2);
        (unbounded(x) - terms * terms * unbounded(terms * x)).max(0.0)
    }

    /// The share of the weight at j ≥ `first`.
    pub fn share_from(self, first: f64) -> f64 {
        if first >= self.terms {
            return 0.0;
        }
        let (fall, rest) = (-self.log_ratio.abs(), self.terms - first);
        if fall == 0.0 {
            return rest / self.terms;
        }
        (self.log_ratio.min(0.0) * first).exp() * (rest * fall).exp_m1()
            / (self.terms * fall).exp_m1()
    }
}

const SERIES_BELOW: f64 = 0.05;

/// 1/(eˣ − 1) − 1/x.
fn without_pole(x: f64) -> f64 {
    if x.abs() > SERIES_BELOW {
        1.0 / x.exp_m1() - 1.0 / x
    } else {
        -0.5 + x / 12.0 - x.powi(3) / 720.0 + x.powi(5) / 30_240.0
    }
}

/// The mean of `value` over a Poisson count, in a bounded number of steps.
pub(super) fn poisson_mean(mean: f64, value: impl Fn(f64) -> f64) -> f64 {
    const MOST_STEPS: f64 = 2048.0;
    if mean <= 0.0 {
        return value(0.0);
    }
    let reach = 8.0 * mean.sqrt() + 16.0;
    let first = (mean - reach).max(0.0).floor();
    let stride = (2.0 * reach / MOST_STEPS).ceil();
    let (mut weight, mut total, mut sum) = (1.0, 0.0, 0.0);
    for step in 0..=(2.0 * reach / stride) as usize {
        let count = first + step as f64 * stride;
        total += weight;
        sum += weight * value(count);
        weight *= (mean / (count + (stride + 1.0) / 2.0)).powf(stride);
    }
    sum / total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closed_forms_match_plain_sums() {
        for log_ratio in [-9.0, -0.3, -0.04, -1e-9, 0.0, 1e-9, 0.04, 0.3, 2.0] {
            let series = Geometric { log_ratio, terms: 40.0 };
            let sum = |value: &dyn Fn(f64) -> f64| -> f64 {
                (0..40).map(f64::from).map(|j| value(j) * (j * log_ratio).exp()).sum()
            };
            let total = sum(&|_| 1.0);
            let mean = sum(&|j| j) / total;
            for (closed, plain) in [
                (series.log_sum().exp(), total),
                (series.mean(), mean),
                (series.variance(), sum(&|j| (j - mean).powi(2)) / total),
                (series.share_from(3.0), sum(&|j| f64::from(j >= 3.0)) / total),
            ] {
                assert!((closed / plain - 1.0).abs() < 1e-9, "{log_ratio}: {closed} != {plain}");
            }
        }
    }

    #[test]
    fn poisson_mean_holds_when_it_takes_strides() {
        for mean in [0.01, 3.0, 1e4, 1e9] {
            let variance = poisson_mean(mean, |count| (count - mean).powi(2));
            assert!((variance / mean - 1.0).abs() < 1e-5, "{mean}: {variance}");
        }
    }
}
