//! Searches over conditions that change once.

/// The smallest size in `least..=most` that `holds`. The search spreads out from `guess`, so a
/// good guess costs two trials.
pub(crate) fn fewest(
    least: usize,
    most: usize,
    guess: usize,
    mut holds: impl FnMut(usize) -> bool,
) -> Option<usize> {
    // Sizes below `low` fail, and `high` holds or is past the end.
    let (mut low, mut high) = (least, most + 1);
    let (mut trial, mut stride) = (guess, 1);
    while low < high {
        trial = trial.clamp(low, high - 1);
        if holds(trial) {
            high = trial
        } else {
            low = trial + 1
        }
        trial = if high > most {
            trial + stride
        } else if low == least {
            trial.saturating_sub(stride)
        } else {
            low.midpoint(high - 1)
        };
        stride *= 2;
    }
    (high <= most).then_some(high)
}

/// The largest factor from 1e-9 to 1e9 that `holds`, within a relative `precision`, or 0.
pub(crate) fn largest(precision: f64, mut holds: impl FnMut(f64) -> bool) -> f64 {
    const END: f64 = 1e9;
    let rising = holds(1.0);
    let stride = if rising { 4.0 } else { 0.25 };
    let mut near = 1.0;
    while holds(near * stride) == rising {
        near *= stride;
        if !(1.0 / END..END).contains(&near) {
            return if rising { END } else { 0.0 };
        }
    }
    let (mut low, mut high) = if rising { (near, near * stride) } else { (near * stride, near) };
    while high > low * (1.0 + precision) {
        let middle = (low * high).sqrt();
        if holds(middle) { low = middle } else { high = middle }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fewest_finds_the_edge_from_any_guess() {
        for edge in 0..25 {
            for guess in 0..25 {
                let expected = (edge <= 20).then_some(edge.max(3));
                assert_eq!(fewest(3, 20, guess, |size| size >= edge), expected);
            }
        }
    }

    #[test]
    fn largest_finds_the_edge_on_either_side_of_one() {
        for edge in [1e-4, 0.9, 1.0, 3.2, 5e6] {
            let found = largest(1e-6, |factor| factor <= edge);
            assert!(found <= edge && found > edge * 0.99999, "{found} for {edge}");
        }
        assert_eq!(largest(1e-6, |_| false), 0.0);
    }
}
