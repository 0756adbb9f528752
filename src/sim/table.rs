//! Comparisons as Markdown tables, padded to read well in a terminal too.

use super::{Comparison, Row};

/// One line a scenario, with the baseline that was out of target least.
pub fn summary(comparisons: &[Comparison]) -> String {
    let headings = [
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
    ];
    let line = |comparison: &Comparison| {
        let ours = &comparison.controller;
        let order = |a: &&Row, b: &&Row| {
            a.out_of_target.total_cmp(&b.out_of_target).then(a.cost.total_cmp(&b.cost))
        };
        let rival = comparison.baselines.iter().min_by(order).unwrap_or(ours);
        let winners = comparison.winners();
        [
            comparison.scenario.clone(),
            format!("{:.2}", ours.cost),
            percent(ours.met),
            percent(Some(ours.out_of_target)),
            ours.resizes.to_string(),
            seconds(ours.reaction),
            rival.policy.into(),
            format!("{:.2}", rival.cost),
            percent(Some(rival.out_of_target)),
            if winners.is_empty() { "none".into() } else { winners.join("; ") },
        ]
    };
    table(headings, comparisons.iter().map(line).collect())
}

/// One line a policy.
pub fn details(comparison: &Comparison) -> String {
    let line = |row: &Row| {
        [
            row.policy.into(),
            format!("{:.1}", row.threads),
            format!("{:.2}", row.cost),
            percent(row.met),
            percent(Some(row.out_of_target)),
            format!("{:.3}%", 100.0 * row.overflow),
            row.resizes.to_string(),
            seconds(row.reaction),
        ]
    };
    let rows =
        [&comparison.controller, &comparison.hindsight].into_iter().chain(&comparison.baselines);
    table(
        ["Policy", "Threads", "Cost", "Met", "Out", "Overflow", "Resizes", "Reaction"],
        rows.map(line).collect(),
    )
}

fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

fn seconds(time: Option<f64>) -> String {
    time.map_or("-".into(), |time| format!("{time:.1} s"))
}

fn table<const N: usize>(headings: [&str; N], mut rows: Vec<[String; N]>) -> String {
    rows.insert(0, headings.map(String::from));
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    rows.insert(1, widths.map(|width| "-".repeat(width)));
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}")).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    rows.iter().map(line).collect()
}
