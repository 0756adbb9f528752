//! A search's trials and result, as text, JSON and a chart.

use std::fmt;

use serde::Serialize;
use tandemd::plan::plot::{Figure, Panel, Series};

use super::inside::Inside;
use crate::report::text::{millis, rate};

#[derive(Debug, Serialize)]
pub struct Trial {
    pub rate: f64,
    pub achieved_rate: f64,
    pub p99_ms: Option<f64>,
    /// The share of messages that were refused, lost, unanswered or unsent.
    pub refusals: f64,
    pub generator_was_bottleneck: bool,
    pub daemon: Option<Inside>,
    /// The first target that it broke. `None` if all held.
    pub broke: Option<String>,
}

impl Trial {
    pub const HEADING: &str =
        "        rate        p99   refused   utilization     model's capacity";

    fn utilization(&self) -> Option<f64> {
        Some(self.daemon.as_ref()?.utilization.as_ref()?.share)
    }

    pub fn predicted_rate(&self) -> Option<f64> {
        self.daemon.as_ref()?.predicted_rate
    }

    fn prediction(&self) -> Option<String> {
        let bound = if self.daemon.as_ref()?.predicted_at_least { "at least " } else { "" };
        Some(format!("{bound}{}", rate(self.predicted_rate()?)))
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:>12} {:>10} {:>8.2}% {:>13} {:>20}   {}",
            rate(self.rate),
            self.p99_ms.map_or("-".into(), millis),
            self.refusals * 100.0,
            self.utilization().map_or("-".into(), |share| format!("{share:.2}")),
            self.prediction().unwrap_or("-".into()),
            self.broke.as_deref().unwrap_or("holds")
        )
    }
}

/// Rates count messages a second.
#[derive(Debug, Serialize)]
pub struct Findings {
    pub target: String,
    /// The highest rate that held every target.
    pub capacity: Option<f64>,
    /// The lowest that did not.
    pub failed_rate: Option<f64>,
    /// The model's capacity at the lowest rate that held, so made before the answer was known.
    pub predicted_rate: Option<f64>,
    pub max_p99_ms: f64,
    pub max_refusals: f64,
    pub max_utilization: Option<f64>,
    /// False if the search was cut short.
    pub finished: bool,
    pub trials: Vec<Trial>,
}

impl Findings {
    fn trial_at(&self, rate: Option<f64>) -> Option<&Trial> {
        self.trials.iter().rfind(|trial| Some(trial.rate) == rate)
    }

    pub fn figure(&self) -> Figure {
        let panel = |title: &str, y: &str, value: fn(&Trial) -> Option<f64>| {
            let trials = |name, held| {
                let chosen = self.trials.iter().filter(|trial| trial.broke.is_none() == held);
                Series::points(name, chosen.filter_map(|trial| Some((trial.rate, value(trial)?))))
            };
            Panel::new(title, "offered rate (messages a second)", y)
                .with_all([trials("held", true), trials("failed", false)])
        };
        let latency = panel("Latency", "99th percentile (ms)", |trial| trial.p99_ms);
        let mut panels = vec![latency.log_y_from(0.01).limit("target", self.max_p99_ms)];
        panels.push(match self.max_utilization {
            Some(limit) => {
                panel("Busiest pool that cannot grow", "utilization", Trial::utilization)
                    .limit("limit", limit)
            }
            None => {
                panel("Refusals", "share of messages (%)", |trial| Some(trial.refusals * 100.0))
                    .limit("target", self.max_refusals * 100.0)
            }
        });
        let found = self.capacity.map_or("none".into(), rate);
        let model = self.predicted_rate.map(|predicted| format!(", predicted {}", rate(predicted)));
        Figure::new(
            format!("Capacity of {}: {found}{}", self.target, model.unwrap_or_default()),
            panels,
        )
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, text: String| writeln!(f, "{label:<10} {text}");
        let failure = self.trial_at(self.failed_rate);
        let bound = if failure.is_none() || !self.finished { "at least " } else { "" };
        let found = self.capacity.map(|capacity| format!("{bound}{}", rate(capacity)));
        row("capacity", found.unwrap_or("no rate held the targets".into()))?;
        if let Some(trial) = failure {
            let cause = trial.broke.as_deref().unwrap_or_default();
            row("limit", format!("at {}, {cause}", rate(trial.rate)))?;
        }
        if let Some((predicted, capacity)) = self.predicted_rate.zip(self.capacity) {
            let error = (predicted / capacity - 1.0) * 100.0;
            let last = self.trial_at(self.capacity).and_then(Trial::prediction);
            let last = last.map(|last| format!("; {last} from the heaviest"));
            let first = self
                .trials
                .iter()
                .filter(|trial| trial.broke.is_none())
                .find_map(Trial::prediction);
            let first =
                format!("{} ({error:+.0}%) from the lightest trial", first.unwrap_or_default());
            row("predicted", first + &last.unwrap_or_default())?;
        }
        if failure.is_some_and(|trial| trial.generator_was_bottleneck) {
            row("warning", "the generator was the bottleneck, so the server may take more".into())?;
        }
        if self.max_utilization.is_none() {
            let hint = "this is the rate acknowledged; for the rate that tandemd's sink keeps up \
                        with, and the model's prediction, add --admin";
            row("note", hint.into())?;
        }
        Ok(())
    }
}
