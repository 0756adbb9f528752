//! How a sink slows down as it is given more jobs at once.

use super::{Belief, MAX_THREADS};

/// The candidates' best sizes run from 1 to 1,024, with this many to each doubling.
const STEPS: u32 = 8;
const DOUBLINGS: u32 = 10;

/// A curve of a job's time against the jobs in service. Each holds the number that serves best.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Crowding {
    /// The rest wait, or are refused.
    Slots(f64),
    /// Throughput levels off slowly, as where cores are shared, and is then within 5% of its limit.
    Plateau(f64),
    /// Throughput falls again, as by the coherency term of Gunther's scalability law.
    Peak(f64),
    Unlimited,
}

impl Crowding {
    /// Half of all sinks have no limit, and most limits are slots.
    pub fn prior() -> Belief<Self> {
        let sizes = (0..=STEPS * DOUBLINGS).map(|step| (f64::from(step) / f64::from(STEPS)).exp2());
        let curves = sizes
            .flat_map(|n| [(Self::Slots(n), 0.6), (Self::Plateau(n), 0.2), (Self::Peak(n), 0.2)]);
        Belief::new(curves.chain([(Self::Unlimited, f64::from(STEPS * DOUBLINGS))]))
    }

    pub fn best(self) -> usize {
        match self {
            Self::Slots(n) | Self::Plateau(n) | Self::Peak(n) => n.ceil() as usize,
            Self::Unlimited => MAX_THREADS,
        }
    }

    /// A job's time among `jobs`, as a multiple of its time in an empty sink.
    pub fn slowdown(self, jobs: usize) -> f64 {
        let jobs = jobs as f64;
        match self {
            Self::Slots(n) => (jobs / n).max(1.0),
            Self::Plateau(n) => (3.0 * jobs / n).hypot(1.0),
            Self::Peak(n) => 1.0 + (jobs / n).powi(2),
            Self::Unlimited => 1.0,
        }
    }
}
