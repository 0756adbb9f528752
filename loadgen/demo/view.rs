//! The demo's rows, and its chart.

use std::time::Duration;

use tandemd::model::Stage;
use tandemd::plan::plot::{Figure, Panel, Series};
use tandemd::tune;

use crate::admin::Metrics;
use crate::report::text::{count, rate};

/// Threads that a bar has room for.
const BAR: usize = 6;
const COLUMNS: usize = 79;

#[derive(Default)]
struct Row {
    seconds: f64,
    /// Readings so far, and their rates since the row before.
    totals: [f64; 2],
    rates: [f64; 2],
    backlog: f64,
    /// Each type's completion pool.
    threads: Vec<(String, usize)>,
}

#[derive(Default)]
pub struct View {
    rows: Vec<Row>,
    last_decision: Option<u64>,
}

impl View {
    pub const HEADING: &str =
        "  time    in/s   out/s backlog  each sink's batch interval and threads";

    /// Returns the text of a new row, with the reason for the latest resize since the last one.
    pub fn add(&mut self, time: Duration, metrics: &Metrics, tuning: &tune::Report) -> String {
        let (seconds, start) = (time.as_secs_f64(), Row::default());
        let before = self.rows.last().unwrap_or(&start);
        let totals = ["acknowledged", "delivered"].map(|outcome| metrics.readings(outcome));
        let pools = tuning.pools.iter().filter(|pool| pool.stage == Stage::Completion);
        let row = Row {
            seconds,
            totals,
            rates: [0, 1].map(|at| (totals[at] - before.totals[at]) / (seconds - before.seconds)),
            backlog: metrics.total("backlog_readings"),
            threads: pools
                .clone()
                .map(|pool| (pool.type_name.clone().unwrap_or_default(), pool.threads))
                .collect(),
        };
        let [acknowledged, delivered] = row.rates.map(|value| rate(value.round()));
        let mut text = format!(
            "{seconds:4.0} s {acknowledged:>7} {delivered:>7} {:>7}",
            count(row.backlog as u64)
        );
        for ((name, threads), pool) in row.threads.iter().zip(pools) {
            let interval = 1e3 * pool.batches.and_then(|of| of.interval).unwrap_or(0.0);
            text += &format!(
                "  {name:.6} {interval:3.0}ms {threads:2} {:BAR$}",
                "#".repeat(BAR.min(*threads))
            );
        }
        text = format!("{}\n", text.trim_end());
        if let Some(decision) =
            tuning.decisions.last().filter(|new| Some(new.id) != self.last_decision)
        {
            self.last_decision = Some(decision.id);
            text += &wrapped(&decision.sentence);
        }
        self.rows.push(row);
        text
    }

    /// The mean and the peak of all completion threads.
    pub fn threads(&self) -> (f64, usize) {
        let totals =
            || self.rows.iter().map(|row| row.threads.iter().map(|pool| pool.1).sum::<usize>());
        (
            totals().sum::<usize>() as f64 / self.rows.len().max(1) as f64,
            totals().max().unwrap_or(0),
        )
    }

    pub fn figure(&self) -> Figure {
        let over_time = |name: &str, value: &dyn Fn(&Row) -> f64| {
            Series::line(name, self.rows.iter().map(|row| (row.seconds, value(row))))
        };
        let types = self.rows.first().map_or(&[][..], |row| &row.threads).iter().enumerate();
        let threads = types.map(|(at, (name, _))| over_time(name, &|row| row.threads[at].1 as f64));
        let panels = vec![
            Panel::new("Load", "time (s)", "readings a second")
                .with(over_time("acknowledged", &|row| row.rates[0]))
                .with(over_time("delivered", &|row| row.rates[1])),
            Panel::new("Completion pools", "time (s)", "threads").with_all(threads),
            Panel::new("Backlog", "time (s)", "readings").with(over_time("", &|row| row.backlog)),
        ];
        Figure::new("tandemd under a changing load", panels)
    }
}

/// Indented lines that fit a terminal.
fn wrapped(sentence: &str) -> String {
    let mut lines = Vec::<String>::new();
    for word in sentence.split(' ') {
        match lines.last_mut().filter(|line| line.chars().count() + word.chars().count() < COLUMNS)
        {
            Some(line) => line.extend([" ", word]),
            None => lines.push(format!("        {word}")),
        }
    }
    lines.join("\n") + "\n"
}
