//! Which rate to try next: double until one fails, then bisect.

/// The search gives up below this many messages a second.
const LOWEST: f64 = 1.0;

#[derive(Debug)]
pub struct Bracket {
    /// The highest rate that held, and the lowest that failed.
    pub held: Option<f64>,
    pub failed: Option<f64>,
    start: f64,
    most: f64,
    precision: f64,
}

impl Bracket {
    pub fn new(start: f64, most: f64, precision: f64) -> Self {
        Self { held: None, failed: None, start, most, precision }
    }

    pub fn next_rate(&self) -> Option<f64> {
        match (self.held, self.failed) {
            (None, None) => Some(self.start),
            (Some(held), None) => (held < self.most).then(|| (held * 2.0).min(self.most)),
            (None, Some(failed)) => Some(failed / 4.0).filter(|rate| *rate >= LOWEST),
            (Some(held), Some(failed)) => {
                (failed > held * (1.0 + self.precision)).then(|| (held * failed).sqrt())
            }
        }
    }

    pub fn record(&mut self, rate: f64, held: bool) {
        *(if held { &mut self.held } else { &mut self.failed }) = Some(rate);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(capacity: f64) -> (Option<f64>, usize) {
        let (mut bracket, mut trials) = (Bracket::new(1000.0, 1e6, 0.05), 0);
        while let Some(rate) = bracket.next_rate() {
            bracket.record(rate, rate <= capacity);
            trials += 1;
        }
        (bracket.held, trials)
    }

    #[test]
    fn it_closes_on_the_capacity_from_either_side() {
        for capacity in [7.0, 999.0, 1000.0, 1234.0, 999_999.0] {
            let (found, trials) = search(capacity);
            assert!(
                (capacity / 1.05..=capacity).contains(&found.unwrap()),
                "{capacity}: {found:?}"
            );
            assert!(trials <= 15, "{capacity}: {trials}");
        }
    }

    #[test]
    fn it_stops_at_its_limits() {
        assert_eq!(search(0.0), (None, 5));
        assert_eq!(search(f64::INFINITY), (Some(1e6), 11));
    }
}
