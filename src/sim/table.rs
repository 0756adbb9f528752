//! Comparisons as Markdown tables.

use super::{Comparison, Row};
use crate::tune::Table;

/// One line a scenario, with the baseline that was out of target least.
pub fn summary(comparisons: &[Comparison]) -> String {
    let mut table = Table::new([
        "Scenario",
        "Cost",
        "Met",
        "Out",
        "Resizes",
        "Reaction",
        "Baseline least out",
        "Its cost",
        "Its out",
        "Beaten by",
    ]);
    for comparison in comparisons {
        let ours = &comparison.controller;
        let order = |a: &&Row, b: &&Row| {
            a.out_of_target.total_cmp(&b.out_of_target).then(a.cost.total_cmp(&b.cost))
        };
        let rival = comparison.baselines.iter().min_by(order).unwrap_or(ours);
        let winners = comparison.winners();
        let cells = [
            format!("{:.2}", ours.cost),
            percent(ours.met),
            percent(Some(ours.out_of_target)),
            ours.resizes.to_string(),
            seconds(ours.reaction),
            rival.policy.into(),
            format!("{:.2}", rival.cost),
            percent(Some(rival.out_of_target)),
            if winners.is_empty() { "none".into() } else { winners.join("; ") },
        ];
        table.row(&comparison.scenario, cells);
    }
    table.markdown()
}

/// One line a policy.
pub fn details(comparison: &Comparison) -> String {
    let mut table =
        Table::new(["Policy", "Threads", "Cost", "Met", "Out", "Overflow", "Resizes", "Reaction"]);
    for row in
        [&comparison.controller, &comparison.hindsight].into_iter().chain(&comparison.baselines)
    {
        let cells = [
            format!("{:.1}", row.threads),
            format!("{:.2}", row.cost),
            percent(row.met),
            percent(Some(row.out_of_target)),
            format!("{:.3}%", 100.0 * row.overflow),
            row.resizes.to_string(),
            seconds(row.reaction),
        ];
        table.row(row.policy, cells);
    }
    table.markdown()
}

fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

fn seconds(time: Option<f64>) -> String {
    time.map_or("-".into(), |time| format!("{time:.1} s"))
}
