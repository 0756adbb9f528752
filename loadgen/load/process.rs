//! Arrival processes, each with a mean of one message a unit of work.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use rand::Rng;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;
use rand_distr::Exp1;

#[derive(Debug, Clone)]
pub enum Process {
    Constant,
    Poisson,
    OnOff(Chain),
    /// Each period's messages all fall in its first `window`.
    Synchronised {
        period: Duration,
        window: Duration,
    },
    /// Poisson messages, each copy of which comes after an exponential time of mean `delay`.
    Relayed {
        copies: u32,
        delay: Duration,
    },
    /// These gaps, in a loop.
    Trace(Arc<[f64]>),
}

impl Process {
    /// The work at which message `number` comes, after one at `last`, and its type if the
    /// process decides that.
    pub(super) fn advance(
        &mut self,
        number: u64,
        last: f64,
        random: &mut SmallRng,
    ) -> (f64, Option<usize>) {
        let work = match self {
            Self::Constant => number as f64,
            Self::Poisson => last + random.sample::<f64, _>(Exp1),
            Self::OnOff(chain) => {
                let (gap, type_index) = chain.step(random);
                return (last + gap, Some(type_index));
            }
            // Every sensor reports once a period, so the count is exact and only the moment varies.
            Self::Synchronised { .. } => number as f64 + random.random::<f64>(),
            Self::Relayed { copies, .. } => {
                last + f64::from(*copies) * random.sample::<f64, _>(Exp1)
            }
            Self::Trace(gaps) => last + gaps[number as usize % gaps.len()],
        };
        (work, None)
    }
}

/// A slotted Markov chain with one OFF state, and an ON state for each type. An ON slot is one
/// message. A type with load λ and mean burst B stays ON with probability 1 − 1/B, and turns ON
/// with probability λ / (B·(1 − Σλ)).
#[derive(Debug, Clone)]
pub struct Chain {
    /// Σλ, the share of slots that are ON. It is also a slot's length in work.
    duty: f64,
    bursts: Vec<f64>,
    /// The probability of leaving OFF, and for which type.
    wake: f64,
    next_type: WeightedIndex<f64>,
    on: Option<usize>,
}

impl Chain {
    /// `shares` add up to one.
    pub fn new(duty: f64, shares: &[f64], bursts: &[f64]) -> anyhow::Result<Self> {
        ensure!((1e-6..1.0).contains(&duty), "--duty must be above 0 and below 1");
        ensure!(bursts.iter().all(|b| (1.0..=1e9).contains(b)), "--burst must be from 1 to 1e9");
        ensure!(
            bursts.len() == 1 || bursts.len() == shares.len(),
            "give --burst one length, or one for each of the {} types",
            shares.len()
        );
        let bursts: Vec<f64> = bursts.iter().copied().cycle().take(shares.len()).collect();
        let entry = |(share, burst): (&f64, &f64)| duty * share / (burst * (1.0 - duty));
        let entries: Vec<f64> = shares.iter().zip(&bursts).map(entry).collect();
        let wake: f64 = entries.iter().sum();
        ensure!(
            wake <= 1.0 + 1e-12,
            "bursts this short leave no room for a pause between them; \
             raise --burst or lower --duty"
        );
        let next_type = WeightedIndex::new(entries)?;
        Ok(Self { duty, bursts, wake: wake.min(1.0), next_type, on: None })
    }

    fn step(&mut self, random: &mut SmallRng) -> (f64, usize) {
        if let Some(on) = self.on.filter(|&on| random.random::<f64>() * self.bursts[on] >= 1.0) {
            return (self.duty, on);
        }
        // A geometric count of OFF slots, at least one.
        let off = 1.0 + (random.sample::<f64, _>(Exp1) / -(-self.wake).ln_1p()).floor();
        let on = *self.on.insert(random.sample(&self.next_type));
        ((off + 1.0) * self.duty, on)
    }
}
