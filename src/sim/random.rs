//! Scenarios drawn from a seed, on which nothing was tuned one by one.

use std::fmt::{self, Write};
use std::ops::Range;
use std::path::Path;

use rand::prelude::*;
use rand::rngs::StdRng;

use super::compare::in_parallel;
use super::{Comparison, Scenario, compare, summary};
use crate::config::file::Source;

/// The file of scenario `number`. Odd ones are meant to run with batching on.
pub fn text(number: u64) -> String {
    let mut random = StdRng::seed_from_u64(number);
    // Evenly on a logarithmic scale.
    let mut draw = |least: f64, most: f64| least * (most / least).powf(random.random());
    let mut random = StdRng::seed_from_u64(!number);
    let batching = number % 2 == 1;

    let (rate, threads) = (draw(30.0, 400.0), draw(0.5, 12.0));
    let most = *[20.0, 200.0, 5000.0].choose(&mut random).unwrap_or(&1.0);
    let (service, per_reading) = match batching {
        true => (draw(0.005, 0.5), draw(0.001, 0.5)),
        false => (threads / rate, 0.0),
    };
    // A sink times out, so a full batch takes at most ten seconds.
    let most = f64::min(most, (1.0 + (10.0 / service - 1.0) / per_reading).floor());
    let variability = *[0.0, 0.25, 1.0, 1.0, 4.0].choose(&mut random).unwrap_or(&1.0);
    let busy = if batching { rate * service * (1.0 / most + per_reading) } else { threads };
    let service = service * (12.0 / busy).min(1.0);
    let slots = (busy.min(12.0) * draw(1.5, 6.0)).ceil();
    let sink = match random.random_range(0..10) {
        0 => format!(", slots = {slots}"),
        1 => format!(", slots = {slots}, refuses = true"),
        2 => format!(", peak = {}", 2.0 * slots),
        _ => String::new(),
    };
    let mut text = format!(
        "[types.a]\narrival_rate = {rate:.1}\nbatch.max_readings = {most}\n\
         completion = {{ service_rate = {:.3}, per_reading = {per_reading:.4}, service_variability = {variability:.2}, \
         service_distribution = '{}', queue = 64, keep_overflow = true{sink} }}\n",
        1.0 / service,
        if variability > 1.0 { "lognormal" } else { "gamma" },
    );
    let mut add = |line: fmt::Arguments<'_>| _ = writeln!(text, "{line}");
    if random.random_bool(0.25) {
        let slowest = service * (1.0 + 4.0 * f64::sqrt(variability));
        add(format_args!("latency_target = '{:.1}ms'", 1e3 * slowest * draw(1.5, 6.0)));
    }
    let period = draw(5.0, 60.0).round();
    match random.random_range(0..10) {
        0 => add(format_args!(
            "synchronised = {{ period = '{:.0}s', spread = '{:.0}ms' }}",
            period / 5.0,
            period * draw(20.0, 100.0)
        )),
        1 => add(format_args!(
            "surges = {{ period = '{period}s', length = '3s', load = {:.1} }}",
            draw(2.0, 10.0)
        )),
        _ => {}
    }
    let mut load = 1.0;
    for phase in 0..random.random_range(1..=4) {
        add(format_args!("[[phases]]\nduration = '{:.0}s'\nload = {load:.2}", draw(40.0, 120.0)));
        match random.random_range(0..6) {
            0 => add(format_args!("ramp_to = {:.2}", draw(0.3, 3.0))),
            1 if phase > 0 => add(format_args!("slowdown = {:.2}", draw(0.5, 4.0))),
            2 if random.random() => {
                let state = if random.random() { "down" } else { "hung" };
                add(format_args!(
                    "[[phases]]\nduration = '{:.0}s'\nload = {load:.2}\nsink = '{state}'",
                    draw(2.0, 10.0)
                ));
                add(format_args!("[[phases]]\nduration = '40s'\nload = {load:.2}"));
            }
            _ => {}
        }
        load = draw(0.3, 3.0);
    }
    text
}

pub fn scenario(number: u64) -> anyhow::Result<Scenario> {
    let name = format!("random-{number}");
    let scenario = Scenario::parse(&name, &Source::new(&name, text(number)), Path::new(""))?;
    let scenario = Scenario { about: format!("\n{}", text(number)), ..scenario };
    Ok(scenario.with_batching().filter(|_| number % 2 == 1).unwrap_or(scenario))
}

/// Many random scenarios, each run once. Its `Display` sums them up and lists the losses.
pub struct Survey(pub Vec<Comparison>);

impl Survey {
    pub fn run(numbers: Range<u64>) -> anyhow::Result<Self> {
        let scenarios = numbers.map(scenario).collect::<anyhow::Result<Vec<_>>>()?;
        Ok(Self(in_parallel(&scenarios, |scenario| compare(scenario, 1..2))))
    }

    /// The cost over hindsight's that this share of the scenarios stay within.
    pub fn cost(&self, share: f64) -> f64 {
        let mut costs: Vec<f64> = self.0.iter().map(|one| one.controller.cost).collect();
        costs.sort_by(f64::total_cmp);
        costs
            .get(((share * costs.len() as f64).ceil() as usize).saturating_sub(1))
            .copied()
            .unwrap_or(0.0)
    }

    pub fn losses(&self) -> Vec<Comparison> {
        self.0.iter().filter(|one| !one.winners().is_empty()).cloned().collect()
    }
}

impl fmt::Display for Survey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (losses, [median, high]) = (self.losses(), [0.5, 0.95].map(|share| self.cost(share)));
        writeln!(
            f,
            "Over {} random scenarios the median cost is {median:.2}, its 95th percentile is {high:.2}, and a baseline wins in {}.\n",
            self.0.len(),
            losses.len()
        )?;
        if losses.is_empty() { Ok(()) } else { f.write_str(&summary(&losses)) }
    }
}
