//! The options that describe a load.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::value_parser;

use super::process::Chain;
use super::{Load, Pace, Process, Schedule, Shape};
use crate::parse;

const USUAL_RATE: f64 = 1000.0;
const USUAL_DURATION: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// Independent senders
    Poisson,
    /// Equal gaps
    Constant,
    /// Bursts from an ON/OFF Markov chain
    OnOff,
    /// All sensors report in the same part of each period
    Sync,
    /// Each message comes several times, late and out of order
    Relay,
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Arrivals")]
pub struct Arrivals {
    /// How messages are spread in time
    #[arg(long, value_enum, default_value = "poisson", value_name = "KIND")]
    arrivals: Kind,
    /// on-off: the mean messages in a burst; one length, or one for each type [default: 8]
    #[arg(long, value_delimiter = ',', value_name = "LENGTH,...")]
    burst: Option<Vec<f64>>,
    /// on-off: the share of time spent in bursts [default: 0.2]
    #[arg(long, value_parser = parse::share, value_name = "SHARE")]
    duty: Option<f64>,
    /// sync: the time between reports [default: 1s]
    #[arg(long, value_parser = parse::span, value_name = "TIME")]
    period: Option<Duration>,
    /// sync: the part of each period in which all report [default: a tenth of it]
    #[arg(long, value_parser = parse::span, value_name = "TIME")]
    spread: Option<Duration>,
    /// relay: the copies of each message; the rate counts every copy [default: 3]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1000), value_name = "N")]
    copies: Option<u32>,
    /// relay: the mean delay of a copy [default: 1s]
    #[arg(long, value_parser = parse::span, value_name = "TIME")]
    relay_delay: Option<Duration>,
    /// Replay the arrival times in a CSV file, scaled to the rate if one is given
    #[arg(long, value_name = "FILE", conflicts_with = "arrivals")]
    trace: Option<PathBuf>,
    /// The same seed gives the same arrivals
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
}

/// A trace's own pace.
struct Recorded {
    rate: f64,
    messages: usize,
}

impl Arrivals {
    pub fn process(&self, shares: &[f64]) -> anyhow::Result<Process> {
        Ok(self.read(shares)?.0)
    }

    fn read(&self, shares: &[f64]) -> anyhow::Result<(Process, Option<Recorded>)> {
        for (given, kind, message) in [
            (
                self.burst.is_some() || self.duty.is_some(),
                Kind::OnOff,
                "--burst and --duty need --arrivals on-off",
            ),
            (
                self.period.or(self.spread).is_some(),
                Kind::Sync,
                "--period and --spread need --arrivals sync",
            ),
            (
                self.copies.is_some() || self.relay_delay.is_some(),
                Kind::Relay,
                "--copies and --relay-delay need --arrivals relay",
            ),
        ] {
            ensure!(!given || self.arrivals == kind, message);
        }
        if let Some(path) = &self.trace {
            let (gaps, recorded) = replay(&tandemd::sim::trace::read(path)?)
                .with_context(|| format!("{} needs two different times", path.display()))?;
            return Ok((Process::Trace(gaps.into()), Some(recorded)));
        }
        let second = Duration::from_secs(1);
        let process = match self.arrivals {
            Kind::Poisson => Process::Poisson,
            Kind::Constant => Process::Constant,
            Kind::OnOff => {
                let bursts = self.burst.as_deref().unwrap_or(&[8.0]);
                Process::OnOff(Chain::new(self.duty.unwrap_or(0.2), shares, bursts)?)
            }
            Kind::Sync => {
                let period = self.period.unwrap_or(second);
                let window = self.spread.unwrap_or(period / 10);
                ensure!(window <= period, "--spread cannot be longer than --period");
                Process::Synchronised { period, window }
            }
            Kind::Relay => Process::Relayed {
                copies: self.copies.unwrap_or(3),
                delay: self.relay_delay.unwrap_or(second),
            },
        };
        Ok((process, None))
    }
}

/// The gap before each of `times`, in units of the mean gap. The first is the mean, so that a
/// loop has the trace's own rate.
fn replay(times: &[f64]) -> Option<(Vec<f64>, Recorded)> {
    let span = Some(times.last()? - times.first()?).filter(|span| *span > 0.0)?;
    let rate = (times.len() - 1) as f64 / span;
    let gaps = times.windows(2).map(|pair| (pair[1] - pair[0]) * rate);
    Some(([1.0].into_iter().chain(gaps).collect(), Recorded { rate, messages: times.len() }))
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Load")]
pub struct Amount {
    /// Messages a second over all types, as 2500 or 2.5k; 0 holds idle connections [default: 1000]
    #[arg(short, long, value_parser = parse::rate)]
    rate: Option<f64>,
    /// How long to send [default: 10s, or as long as the steps, the day, the trace or the count]
    #[arg(short, long, value_parser = parse::span, value_name = "TIME")]
    duration: Option<Duration>,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_parser = value_parser!(u64).range(1..), value_name = "N")]
    count: Option<u64>,
    /// Rates to hold in turn, as 500:10s,2k:10s
    #[arg(long, value_parser = step, value_delimiter = ',', value_name = "RATE:TIME,...", group = "shape", conflicts_with = "rate")]
    steps: Vec<(f64, Duration)>,
    /// Move evenly from --rate to this rate
    #[arg(long, value_parser = parse::rate, value_name = "RATE", group = "shape")]
    ramp_to: Option<f64>,
    /// Rise and fall around --rate, in a day of this length
    #[arg(long, value_parser = parse::span, value_name = "TIME", group = "shape")]
    daily: Option<Duration>,
    /// How far the day's peak and trough are from the mean
    #[arg(long, value_parser = parse::share, default_value = "0.8", value_name = "SHARE", requires = "daily")]
    swing: f64,
    /// Send as fast as the server answers, with N messages in flight on each connection
    #[arg(long, value_parser = value_parser!(u16).range(1..=60_000), value_name = "N",
          conflicts_with_all = ["rate", "shape", "window", "Arrivals"])]
    closed_loop: Option<u16>,
}

fn step(text: &str) -> Result<(f64, Duration), String> {
    let (rate, length) =
        text.split_once(':').ok_or("write each step as RATE:TIME, like 500:10s")?;
    Ok((parse::rate(rate)?, parse::span(length)?))
}

impl Amount {
    pub fn load(&self, arrivals: &Arrivals, shares: &[f64]) -> anyhow::Result<Load> {
        let (process, recorded) = arrivals.read(shares)?;
        let rate = self.rate.or(recorded.as_ref().map(|trace| trace.rate)).unwrap_or(USUAL_RATE);
        ensure!(
            rate <= parse::HIGHEST_RATE,
            "the trace has over 20M arrivals a second; set --rate"
        );

        let stepped = (!self.steps.is_empty()).then(|| self.steps.iter().map(|step| step.1).sum());
        // Half a gap more than one pass, so that rounding cannot cut off its last message.
        let one_pass = recorded.filter(|_| rate > 0.0).map(|trace| {
            Duration::try_from_secs_f64((trace.messages as f64 + 0.5) / rate)
                .unwrap_or(Duration::MAX)
        });
        let counted =
            self.count.filter(|_| self.ramp_to.is_none()).map(|_| Duration::from_secs(3600));
        let duration = (self.duration.or(stepped).or(self.daily).or(one_pass).or(counted))
            .unwrap_or(USUAL_DURATION);
        ensure!(duration <= parse::LONGEST_RUN, "the run would take over 7 days; set --duration");

        let shape = match (stepped, self.ramp_to, self.daily) {
            (Some(_), ..) => Shape::steps(&self.steps),
            (_, Some(to), _) => Shape::ramp(rate, to, duration),
            (.., Some(day)) => Shape::daily(rate, self.swing, day),
            _ => Shape::steady(rate),
        };
        let pace = match self.closed_loop {
            Some(in_flight) => Pace::Closed(in_flight.into()),
            None => Pace::Open(Box::new(Schedule::new(process, shape, shares, arrivals.seed)?)),
        };
        Ok(Load { pace, duration, count: self.count.unwrap_or(u64::MAX) })
    }
}
