//! `plan relay`: the stability, delay and best number of copies of a relayed uplink.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::models::relay::{Direct, Limit, MOST_COPIES, Uplink};
use super::plot::{Figure, Panel, Series};
use super::simulation::relay::{self as simulation, Delays};
use super::simulation::{Effort, Estimate};
use super::table::{Quantity, Table, counted, optional, paragraphs, simulation_note, time_unit};
use super::{Options, Report, file};
use crate::config::file::Source;

/// The search ends once the end-to-end delay is this many times the best.
const HOPELESS: f64 = 3.0;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    arrival_rate: f64,
    meeting_rate: f64,
    relays: usize,
    copies: Option<usize>,
    #[serde(default)]
    direct: Direct,
}

#[derive(Debug, Clone, Serialize)]
pub struct Answer {
    #[serde(flatten)]
    pub uplink: Uplink,
    /// Whether `queueing_delay` is exact, and not an approximation.
    pub exact: bool,
    pub best_copies: usize,
    pub limit: Limit,
    pub simulated_limit: Option<Estimate>,
    pub queueing_delay: Option<f64>,
    pub simulated: Delays,
    pub by_copies: Vec<Choice>,
    pub simulation: Effort,
    #[serde(skip)]
    compare: bool,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Choice {
    pub copies: usize,
    pub limit: Limit,
    pub queueing_delay: Option<f64>,
    pub simulated: Delays,
}

pub fn answer(path: &Path, options: &Options) -> anyhow::Result<Answer> {
    let source = Source::read(path)?;
    let File { arrival_rate, meeting_rate, relays, copies, direct } = source.parse()?;
    let (arrival_rate, effort) = (arrival_rate * options.scale, options.effort);
    let given = Uplink { arrival_rate, meeting_rate, relays, copies: copies.unwrap_or(1), direct };
    given.check().map_err(|error| file::locate(&source, error))?;
    let Some(first) = Choice::of(given, effort) else {
        let message = format!(
            "{} messages a second make the source's queue grow without end; with copies = {} \
             it is sure to be stable only below {}",
            arrival_rate.number(),
            given.copies,
            given.limit().stable_below.number()
        );
        return Err(source.error(&["arrival_rate"], message).into());
    };

    let (mut by_copies, mut best) = (vec![first], first);
    let tried = std::iter::successors(Some(1), |copies| Some(copies + 1 + copies / 12));
    for copies in tried.take_while(|&copies| copies <= MOST_COPIES).filter(|&k| k != first.copies) {
        let Some(choice) = Choice::of(Uplink { copies, ..given }, effort) else { break };
        by_copies.push(choice);
        if choice.end_to_end() < best.end_to_end() {
            best = choice;
        } else if copies > best.copies && choice.end_to_end() > HOPELESS * best.end_to_end() {
            break;
        }
    }
    by_copies.sort_by_key(|choice| choice.copies);
    let chosen = if copies.is_some() { first } else { best };
    let uplink = Uplink { copies: chosen.copies, ..given };
    Ok(Answer {
        uplink,
        exact: uplink.is_exact(),
        best_copies: best.copies,
        limit: chosen.limit,
        simulated_limit: options.simulation().map(|effort| simulation::limit(&uplink, effort)),
        queueing_delay: chosen.queueing_delay,
        simulated: chosen.simulated,
        by_copies,
        simulation: effort,
        compare: options.simulate,
    })
}

impl Choice {
    /// `None` if the queue is unstable. Between the bounds, a simulation decides.
    fn of(uplink: Uplink, effort: Effort) -> Option<Self> {
        let (limit, queueing_delay) = (uplink.limit(), uplink.queueing_delay());
        let keeps_up = || {
            let Estimate { value, margin } = simulation::limit(&uplink, effort);
            uplink.arrival_rate < value - margin
        };
        let doubtful = uplink.arrival_rate < limit.unstable_above * (1.0 - 1e-9);
        (queueing_delay.is_some() || doubtful && keeps_up()).then(|| Self {
            copies: uplink.copies,
            limit,
            queueing_delay,
            simulated: simulation::delays(&uplink, effort),
        })
    }

    fn end_to_end(&self) -> f64 {
        self.simulated.end_to_end.value
    }
}

fn limit_text(Limit { stable_below, unstable_above }: Limit) -> String {
    let upper = Some(unstable_above).filter(|upper| *upper > stable_below);
    stable_below.number() + &optional(upper, |upper| format!(" to {}", upper.number()))
}

impl Answer {
    fn headline(&self) -> String {
        let (rate, relays) = (self.uplink.arrival_rate.number(), self.uplink.relays);
        format!("Relay: {rate} messages/s through {}", counted(relays, "relay"))
    }

    fn formula(&self) -> &'static str {
        if self.exact { "queueing (exact)" } else { "queueing (approximate)" }
    }
}

impl Report for Answer {
    fn text(&self) -> String {
        let summary = format!(
            "{}.\nWith copies = {}, the limit of stability is {} messages/s{}, \
             and a message arrives after {}.\nThe best number of copies is {}.",
            self.headline(),
            self.uplink.copies,
            limit_text(self.limit),
            optional(self.simulated_limit, |limit| format!(" (simulated: {})", limit.number())),
            self.simulated.end_to_end.time(),
            self.best_copies,
        );
        let simulated = ["queueing (simulated)", "delivery", "end to end"];
        let mut table =
            Table::new(["copies", "limit/s", self.formula()].into_iter().chain(simulated));
        for choice in &self.by_copies {
            let Delays { queueing, delivery, end_to_end } = choice.simulated;
            let best = if choice.copies == self.best_copies { " (best)" } else { "" };
            let cells = [
                limit_text(choice.limit),
                optional(choice.queueing_delay, f64::time),
                optional(self.compare.then_some(queueing), Estimate::time),
                delivery.time(),
                end_to_end.time(),
            ];
            table.row(format!("{}{best}", choice.copies), cells);
        }
        let note = "Delivery and end-to-end times have no formula.\n".to_owned();
        paragraphs([summary, table.to_string(), note + &simulation_note(Some(self.simulation))])
    }

    fn figure(&self) -> Figure {
        let (unit, name) = time_unit(self.simulated.end_to_end.value);
        let panel =
            |title| Panel::new(title, "copies of each message", format!("mean delay ({name})"));
        let simulated = |name: &str, delay: fn(&Delays) -> Estimate| {
            let point = |choice: &Choice| {
                let Estimate { value, margin } = delay(&choice.simulated).times(1.0 / unit);
                (choice.copies as f64, value, margin)
            };
            Series::intervals(name, self.by_copies.iter().map(point))
        };
        let formula = (self.by_copies.iter())
            .filter_map(|choice| Some((choice.copies as f64, choice.queueing_delay? / unit)));
        let arriving = panel("Until the first copy arrives (simulated)")
            .with(simulated("end to end", |delays| delays.end_to_end))
            .with(simulated("delivery", |delays| delays.delivery));
        let leaving = panel("Until the last copy leaves the source")
            .with(Series::line(self.formula(), formula))
            .with_all(self.compare.then(|| simulated("simulated", |delays| delays.queueing)));
        Figure::new(self.headline(), vec![arriving, leaving])
    }
}
