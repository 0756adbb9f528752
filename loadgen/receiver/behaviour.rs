//! How the receiver serves, and when it fails.

use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use rand::Rng;
use tandemd::config::Delay;
use tandemd::config::units::parse_duration;

use crate::clock::{Nanos, nanos};

#[derive(Debug, Clone, clap::Args)]
pub struct Behaviour {
    /// A request's service time: fixed:5ms, exp:5ms, or lognormal:5ms:4 with a squared
    /// coefficient of variation of 4
    #[arg(long, default_value = "fixed:0", value_name = "KIND:MEAN")]
    pub service: Service,
    /// More service time for each reading in the request
    #[arg(long, value_parser = parse_duration, default_value = "0", value_name = "TIME")]
    pub per_reading: Duration,
    /// Serve at most this many requests at once; the others queue [default: no limit]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..), value_name = "N")]
    pub slots: Option<u32>,
    /// Answer 503 when this many requests already wait [default: no limit]
    #[arg(long, value_name = "N", requires = "slots")]
    pub queue: Option<usize>,
    /// Serve most with this many requests at once; with n, each takes 1 + (n/N)² times as long
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..), value_name = "N")]
    pub peak: Option<u32>,
    /// Let the speed wander by about this share, such as 0.25, over a few seconds
    #[arg(long, value_parser = parse_drift, default_value_t = 0.0, value_name = "SHARE")]
    pub drift: f64,
    /// An outage, timed from the start, as refuse:10s+5s; may be repeated
    ///
    /// refuse closes the port and every connection, error answers 503, and hang takes requests
    /// and answers none until the outage is over.
    #[arg(long = "outage", value_name = "KIND:START+LENGTH")]
    pub outages: Vec<Outage>,
    /// The same seed gives the same service times
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
}

fn parse_drift(text: &str) -> Result<f64, String> {
    let drift = text.parse().ok().filter(|drift| (0.0..=1.0).contains(drift));
    drift.ok_or("write it as a share from 0 to 1, such as 0.25".into())
}

/// The seconds in which the wandering of the speed forgets where it was.
const DRIFT_SECONDS: f64 = 4.0;

/// Where the wandering of the speed has got to.
#[derive(Debug, Default)]
pub struct Wander {
    at: Nanos,
    /// The logarithm of the factor on service times.
    offset: f64,
}

impl Behaviour {
    /// The factor on the time of a request that begins `now`, as one of `at_once`.
    pub fn slowdown(
        &self,
        now: Nanos,
        at_once: usize,
        wander: &mut Wander,
        random: &mut impl Rng,
    ) -> f64 {
        if self.drift > 0.0 {
            let seconds = now.saturating_sub(wander.at) as f64 / 1e9;
            let kept = (-seconds / DRIFT_SECONDS).exp();
            let step: f64 = random.sample(rand_distr::StandardNormal);
            wander.offset = kept * wander.offset + self.drift * (1.0 - kept * kept).sqrt() * step;
            wander.at = now;
        }
        let crowding = self.peak.map_or(0.0, |peak| at_once as f64 / f64::from(peak));
        (1.0 + crowding * crowding) * wander.offset.exp()
    }

    pub fn fault_at(&self, now: Nanos) -> Option<Fault> {
        self.outages.iter().find(|outage| outage.during.contains(&now)).map(|outage| outage.fault)
    }

    /// When an outage next starts or ends.
    pub fn next_change(&self, now: Nanos) -> Nanos {
        let edges = self.outages.iter().flat_map(|outage| [outage.during.start, outage.during.end]);
        edges.filter(|edge| *edge > now).min().unwrap_or(Nanos::MAX)
    }

    pub fn service_time(&self, readings: u64, random: &mut impl Rng) -> Nanos {
        let base = match self.service {
            Service::Plain(delay) => nanos(delay.sample(random)),
            Service::LogNormal(nanoseconds) => random.sample(nanoseconds) as Nanos,
        };
        base.saturating_add(nanos(self.per_reading).saturating_mul(readings))
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Service {
    Plain(Delay),
    LogNormal(rand_distr::LogNormal<f64>),
}

impl FromStr for Service {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split(':').collect::<Vec<_>>()[..] {
            ["fixed" | "exp", _] => Delay::try_from(text.to_owned()).map(Self::Plain),
            ["lognormal", mean, variability] => {
                let mean = nanos(parse_duration(mean)?) as f64;
                (variability.parse::<f64>().ok().filter(|value| (0.0..=1e4).contains(value)))
                    .and_then(|value| rand_distr::LogNormal::from_mean_cv(mean, value.sqrt()).ok())
                    .map(Self::LogNormal)
                    .ok_or(
                        "lognormal needs a mean above 0 and a variability from 0 to 10000".into(),
                    )
            }
            _ => Err("write it as fixed:5ms, exp:5ms or lognormal:5ms:4".into()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Refuse,
    Error,
    Hang,
}

#[derive(Debug, Clone)]
pub struct Outage {
    fault: Fault,
    during: Range<Nanos>,
}

impl Outage {
    pub fn new(fault: Fault, start: Duration, length: Duration) -> Self {
        Self { fault, during: nanos(start)..nanos(start + length) }
    }
}

impl FromStr for Outage {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let usage = "write it as refuse:10s+5s, error:10s+5s or hang:10s+5s";
        let (fault, times) = match text.split_once(':') {
            Some(("refuse", times)) => (Fault::Refuse, times),
            Some(("error", times)) => (Fault::Error, times),
            Some(("hang", times)) => (Fault::Hang, times),
            _ => return Err(usage.into()),
        };
        let (start, length) = times.split_once('+').ok_or(usage)?;
        Ok(Self::new(fault, parse_duration(start)?, parse_duration(length)?))
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn behaviour(service: &str, outages: &[&str]) -> Behaviour {
        Behaviour {
            service: service.parse().unwrap(),
            per_reading: Duration::ZERO,
            slots: None,
            queue: None,
            peak: None,
            drift: 0.0,
            outages: outages.iter().map(|outage| outage.parse().unwrap()).collect(),
            seed: 1,
        }
    }

    #[test]
    fn service_times_have_their_mean_and_variability() {
        for (service, expected) in [("fixed:5ms", 0.0), ("exp:5ms", 1.0), ("lognormal:5ms:2", 2.0)]
        {
            let (behaviour, mut random) =
                (behaviour(service, &[]), rand::rngs::SmallRng::seed_from_u64(1));
            let draw = |_| behaviour.service_time(1, &mut random) as f64 / 5e6;
            let times: Vec<f64> = (0..400_000).map(draw).collect();
            let moment = |power| times.iter().map(|time| time.powi(power)).sum::<f64>() / 4e5;
            assert!((moment(1) - 1.0).abs() < 0.01, "{service}: {}", moment(1));
            assert!((moment(2) - 1.0 - expected).abs() < 0.1, "{service}: {}", moment(2));
        }
    }

    #[test]
    fn it_slows_with_a_crowd_and_wanders_by_the_share_given() {
        let mut random = rand::rngs::SmallRng::seed_from_u64(1);
        let mut wander = Wander::default();
        let crowded = Behaviour { peak: Some(4), ..behaviour("fixed:0", &[]) };
        assert_eq!(crowded.slowdown(0, 8, &mut wander, &mut random), 5.0);

        let drifting = Behaviour { drift: 0.25, ..behaviour("fixed:0", &[]) };
        let offset = |second: u64| {
            drifting.slowdown(second * 1_000_000_000, 8, &mut wander, &mut random).ln()
        };
        let variance = (0..100_000).map(offset).map(|offset| offset * offset).sum::<f64>() / 1e5;
        assert!((variance.sqrt() - 0.25).abs() < 0.01, "{variance}");
    }

    #[test]
    fn outages_start_and_end_on_time() {
        let behaviour = behaviour("fixed:0", &["hang:30ns+5ns", "refuse:10ns+5ns"]);
        let faults = [9, 10, 14, 15, 30].map(|now| behaviour.fault_at(now));
        assert_eq!(
            faults,
            [None, Some(Fault::Refuse), Some(Fault::Refuse), None, Some(Fault::Hang)]
        );
        assert_eq!([0, 10, 15, 35].map(|now| behaviour.next_change(now)), [10, 15, 30, Nanos::MAX]);
    }
}
