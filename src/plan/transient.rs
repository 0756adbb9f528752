//! `plan transient`: one pool over time.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::models::schedule::{self, Schedule, Slice, State};
use super::plot::{Figure, Panel, Series};
use super::simulation::{self, Effort, Estimate};
use super::table::{Quantity, SIMULATED, Table, paragraphs, simulation_note, time_unit};
use super::{Options, Report, file};
use crate::config::file::Source;
use crate::config::units;
use crate::model::Queue;

/// A trace is cut into this many phases.
const TRACE_PHASES: usize = 200;
const MOST_ROWS: usize = 30;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    service_rate: f64,
    threads: usize,
    queue: usize,
    #[serde(default)]
    present: usize,
    #[serde(default = "file::one")]
    arrival_variability: f64,
    #[serde(default = "file::one")]
    service_variability: f64,
    #[serde(default)]
    phases: Vec<Change>,
    trace: Option<PathBuf>,
}

/// What a phase leaves out stays as it was.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    #[serde(deserialize_with = "units::duration")]
    duration: Duration,
    arrival_rate: Option<f64>,
    ramp_to: Option<f64>,
    service_rate: Option<f64>,
    threads: Option<usize>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Answer {
    pub arrivals: f64,
    pub overflowed: f64,
    pub peak_waiting: f64,
    pub peak_time: f64,
    pub phases: Vec<Span<schedule::Phase>>,
    pub points: Vec<Span<Slice>>,
    pub simulation: Option<Effort>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Span<T> {
    #[serde(flatten)]
    pub given: T,
    #[serde(flatten)]
    pub state: State,
    pub simulated: Option<State<Estimate>>,
}

pub fn answer(path: &Path, options: &Options) -> anyhow::Result<Answer> {
    let source = Source::read(path)?;
    let plan: File = source.parse()?;
    let locate = |error| file::locate(&source, error);
    Queue::new(0.0, plan.service_rate, plan.threads, plan.queue).map_err(locate)?;
    if plan.trace.is_some() && !plan.phases.is_empty() {
        return Err(source.error(&["trace"], "it takes the place of phases; remove one").into());
    }
    if plan.phases.first().is_some_and(|first| first.arrival_rate.is_none()) {
        return Err(source.error(&["phases"], "the first needs an arrival_rate").into());
    }
    let read = |trace: &PathBuf| file::trace(&source, file::folder(path), &["trace"], trace);
    let mut trace = plan.trace.as_ref().map(read).transpose()?;
    // A trace is scaled by playing it faster.
    trace.iter_mut().flatten().for_each(|time| *time /= options.scale);
    let schedule = plan.schedule(trace.as_deref(), options.scale);

    let (slices, states) = (schedule.slices(), schedule.solve().map_err(locate)?);
    let simulate = |effort| simulation::schedule::run(&schedule, trace.as_deref(), effort);
    let simulated = options.simulation().map(simulate).transpose()?;
    let point = |(at, (given, state))| Span {
        given,
        state,
        simulated: simulated.as_ref().map(|run| run.slices[at]),
    };
    let points: Vec<Span<Slice>> = slices.into_iter().zip(states).enumerate().map(point).collect();
    let phases = points.chunk_by(|a, b| a.given.phase == b.given.phase).map(|points| {
        let (last, (arrivals, overflowed)) = (&points[points.len() - 1], totals(points));
        Span {
            given: schedule.phases[last.given.phase],
            state: State { overflow: overflowed / arrivals.max(1e-300), ..last.state },
            simulated: simulated.as_ref().map(|run| run.phases[last.given.phase]),
        }
    });
    let (arrivals, overflowed) = totals(&points);
    let start = schedule.present.saturating_sub(schedule.phases[0].threads) as f64;
    let queues = points.iter().map(|point| (point.state.waiting, point.given.time));
    let (peak_waiting, peak_time) = queues.fold((start, 0.0), |a, b| if b.0 > a.0 { b } else { a });
    let (phases, simulation) = (phases.collect(), options.simulation());
    Ok(Answer { arrivals, overflowed, peak_waiting, peak_time, phases, points, simulation })
}

/// The jobs that arrive, and those of them that overflow.
fn totals(points: &[Span<Slice>]) -> (f64, f64) {
    points.iter().fold((0.0, 0.0), |(arrivals, overflowed), Span { given, state, .. }| {
        (arrivals + given.arrivals(), overflowed + given.arrivals() * state.overflow)
    })
}

impl File {
    fn schedule(&self, trace: Option<&[f64]>, scale: f64) -> Schedule {
        let mut phase = schedule::Phase {
            seconds: 0.0,
            arrival_rate: 0.0,
            final_rate: 0.0,
            service_rate: self.service_rate,
            threads: self.threads,
        };
        let mut phases = Vec::new();
        for change in &self.phases {
            phase.seconds = change.duration.as_secs_f64();
            phase.arrival_rate = change.arrival_rate.map_or(phase.final_rate, |rate| rate * scale);
            phase.final_rate = change.ramp_to.map_or(phase.arrival_rate, |rate| rate * scale);
            phase.service_rate = change.service_rate.unwrap_or(phase.service_rate);
            phase.threads = change.threads.unwrap_or(phase.threads);
            phases.push(phase);
        }
        if let Some(times) = trace {
            phase.seconds = times[times.len() - 1] / TRACE_PHASES as f64;
            let mut rates = [0.0; TRACE_PHASES];
            for time in times {
                rates[((time / phase.seconds) as usize).min(TRACE_PHASES - 1)] +=
                    1.0 / phase.seconds;
            }
            let at = |rate| schedule::Phase { arrival_rate: rate, final_rate: rate, ..phase };
            phases.extend(rates.map(at));
        }
        Schedule {
            phases,
            queue: self.queue,
            present: self.present,
            arrival_variability: self.arrival_variability,
            service_variability: self.service_variability,
        }
    }
}

impl Answer {
    fn headline(&self) -> String {
        let (overflowed, arrivals) = (self.overflowed.number(), self.arrivals.number());
        format!("Transient: {overflowed} of {arrivals} jobs overflow")
    }

    /// Of many phases, those with the most overflow and then the longest queues.
    fn listed(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.phases.len()).collect();
        order.sort_by(|&a, &b| {
            let (a, b) = (self.phases[a].state, self.phases[b].state);
            b.overflow.total_cmp(&a.overflow).then(b.waiting.total_cmp(&a.waiting))
        });
        order.truncate(MOST_ROWS);
        order.sort_unstable();
        order
    }
}

fn cells<T: Quantity>(state: State<T>) -> [String; 3] {
    [state.present, state.waiting, state.overflow].map(T::number)
}

impl Report for Answer {
    fn text(&self) -> String {
        let mut table =
            Table::new(["until", "jobs/s", "threads", "present", "waiting", "overflow in phase"]);
        for index in self.listed() {
            let Span { given, state, simulated } = &self.phases[index];
            let end: f64 = self.phases[..=index].iter().map(|phase| phase.given.seconds).sum();
            let mut rate = given.arrival_rate.number();
            if given.final_rate != given.arrival_rate {
                rate = format!("{rate} → {}", given.final_rate.number());
            }
            table.row(
                end.time(),
                [rate, given.threads.to_string()].into_iter().chain(cells(*state)),
            );
            if let Some(state) = *simulated {
                table
                    .row(SIMULATED, [String::new(), String::new()].into_iter().chain(cells(state)));
            }
        }
        let mut summary = format!("{}.", self.headline());
        if self.peak_waiting > 0.0 {
            let (jobs, time) = (self.peak_waiting.number(), self.peak_time.time());
            summary += &format!("\nThe queue is longest at {time}, with a mean of {jobs} waiting.");
        }
        if self.phases.len() > MOST_ROWS {
            summary += &format!("\nThe {MOST_ROWS} worst of {} phases:", self.phases.len());
        }
        paragraphs([summary, table.to_string(), simulation_note(self.simulation)])
    }

    fn figure(&self) -> Figure {
        let end = self.points.last().map_or(0.0, |last| last.given.time);
        let (unit, name) = time_unit(end);
        let panel = |title: &str, y: &str| Panel::new(title, format!("time ({name})"), y);
        let steps = |name: &str, value: &dyn Fn(&Slice) -> f64| {
            let ends = |Span { given, .. }: &Span<Slice>| {
                [given.time - given.seconds, given.time].map(|time| (time / unit, value(given)))
            };
            Series::line(name, self.points.iter().flat_map(ends))
        };
        let compare =
            |title, y, model: fn(&State) -> f64, run: fn(&State<Estimate>) -> Estimate| {
                let line = self.points.iter().map(|at| (at.given.time / unit, model(&at.state)));
                let marks = self.points.iter().step_by(3).filter_map(|at| {
                    let Estimate { value, margin } = run(at.simulated.as_ref()?);
                    Some((at.given.time / unit, value, margin))
                });
                panel(title, y)
                    .with(Series::line("diffusion", line))
                    .with_all(self.simulation.map(|_| Series::intervals("simulated", marks)))
            };
        let full_rate = |slice: &Slice| {
            let phase = self.phases[slice.phase].given;
            phase.service_rate * phase.threads as f64
        };
        let load = panel("Load", "rate (jobs/s)")
            .with(steps("arrivals", &|slice| slice.arrival_rate))
            .with(steps("what the threads can serve", &full_rate));
        let mut panels = vec![
            load,
            compare("Jobs in the pool", "mean present (jobs)", |at| at.present, |at| at.present),
            compare("Overflow", "share of arrivals", |at| at.overflow, |at| at.overflow),
        ];
        if self.peak_waiting > 0.0 {
            panels.push(compare("Queue", "mean waiting (jobs)", |at| at.waiting, |at| at.waiting));
        }
        Figure::new(self.headline(), panels)
    }
}
