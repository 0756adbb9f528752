//! Bayes's rule over a list of candidates.

/// A miss of more variances than this is put down to a change in what is measured.
pub(crate) const SURPRISE: f64 = 12.0;
/// No candidate is ruled out beyond this log-likelihood, so that a change is soon believed.
const MOST_DOUBT: f64 = 12.0;

#[derive(Debug, Clone)]
pub(crate) struct Belief<T> {
    /// Each with its prior weight, and how far its log-likelihood is below the best.
    candidates: Vec<(T, f64, f64)>,
}

impl<T> Belief<T> {
    /// The candidates come in rising order, each with its weight. There must be one.
    pub fn new(candidates: impl IntoIterator<Item = (T, f64)>) -> Self {
        Self { candidates: candidates.into_iter().map(|(of, prior)| (of, prior, 0.0)).collect() }
    }

    pub fn candidates(&mut self) -> impl Iterator<Item = &mut T> {
        self.candidates.iter_mut().map(|(candidate, ..)| candidate)
    }

    /// Takes an observation. `miss` gives each candidate's squared error, in variances.
    pub fn weigh(&mut self, mut miss: impl FnMut(&mut T) -> f64) {
        let mut least = f64::INFINITY;
        for (candidate, _, doubt) in &mut self.candidates {
            *doubt += miss(candidate).min(SURPRISE) / 2.0;
            least = least.min(*doubt);
        }
        self.candidates
            .iter_mut()
            .for_each(|(.., doubt)| *doubt = (*doubt - least).min(MOST_DOUBT));
    }

    /// The candidate that the true one does not pass, with this probability.
    pub fn quantile(&self, probability: f64) -> &T {
        let weight = |(_, prior, doubt): &(T, f64, f64)| prior * (-doubt).exp();
        let mut left = probability * self.candidates.iter().map(weight).sum::<f64>();
        let reached = self.candidates.iter().position(|candidate| {
            left -= weight(candidate);
            left <= 0.0
        });
        &self.candidates[reached.unwrap_or(self.candidates.len() - 1)].0
    }
}
