//! Comparisons as Markdown tables.

use super::{Comparison, Row};
use crate::tune::{Table, time};

/// One line a scenario.
pub fn summary(comparisons: &[Comparison]) -> String {
    let mut table =
        Table::new(["Scenario", "Batching"].into_iter().chain(HEADINGS).chain(["Beaten by"]));
    for comparison in comparisons {
        let winners = comparison.winners();
        let winners = if winners.is_empty() { "none".into() } else { winners.join("; ") };
        let batching = if comparison.batching { "on" } else { "off" }.into();
        table.row(
            &comparison.scenario,
            [batching].into_iter().chain(cells(&comparison.controller)).chain([winners]),
        );
    }
    table.markdown()
}

/// One line a policy.
pub fn details(comparison: &Comparison) -> String {
    let mut table = Table::new(["Policy"].into_iter().chain(HEADINGS));
    for row in
        [&comparison.controller, &comparison.hindsight].into_iter().chain(&comparison.baselines)
    {
        table.row(row.policy, cells(row));
    }
    table.markdown()
}

const HEADINGS: [&str; 8] =
    ["Threads", "Cost", "Met", "Out", "Overflow", "Delay", "Resizes", "Reaction"];

fn cells(row: &Row) -> [String; HEADINGS.len()] {
    [
        format!("{:.1}", row.threads),
        format!("{:.2}", row.cost),
        percent(row.met),
        percent(Some(row.out_of_target)),
        format!("{:.3}%", 100.0 * row.overflow),
        time(row.delay_p99),
        row.resizes.to_string(),
        seconds(row.reaction),
    ]
}

fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

fn seconds(time: Option<f64>) -> String {
    time.map_or("-".into(), |time| format!("{time:.1} s"))
}
