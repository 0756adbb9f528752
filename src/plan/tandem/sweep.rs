//! The pools along one axis, a round of the optimizer or a load, and the panels that show them.

use super::{Answer, Question, label};
use crate::model::{PoolPlan, Tandem};
use crate::plan::marks;
use crate::plan::models::pools;
use crate::plan::plot::{Panel, Series};
use crate::plan::simulation::Estimate;
use crate::plan::simulation::tandem::Measured;
use crate::plan::table::time_unit;

const LOADS: usize = 120;
const LOAD_AXIS: &str = "load of all types";

pub(in crate::plan) struct Sweep<'a> {
    answer: &'a Answer,
    axis: String,
    points: Vec<(f64, Vec<PoolPlan>)>,
    /// Where the answer itself, and so its simulation, lies on the axis.
    chosen: f64,
}

impl<'a> Sweep<'a> {
    pub fn of(answer: &'a Answer) -> Self {
        let Answer { tandem, limits, plan, arrival_rate, .. } = answer;
        let along = |from: f64, to: f64, count: usize, pools: &dyn Fn(f64) -> Vec<PoolPlan>| {
            let scales = (0..count).map(|nth| from + (to - from) * nth as f64 / count as f64);
            scales.map(|scale| (scale * arrival_rate, pools(scale))).collect::<Vec<_>>()
        };
        let points = match (&answer.question, &answer.capacity) {
            (Question::Throughput { step }, Some(capacity)) => {
                let from = if capacity.scale > 1.2 { 1.0 / capacity.scale } else { 0.1 };
                let busiest = answer.types.iter().map(|of| of.arrival_rate).fold(0.0, f64::max);
                let steps = step.map(|step| (busiest * (1.0 - from) / step).round() as usize);
                let count = steps.unwrap_or(LOADS).clamp(1, LOADS);
                let mut points =
                    along(from, 1.0, count, &|at| pools::sized_for(tandem, limits, at));
                points.push((*arrival_rate, plan.pools.clone()));
                points
            }
            (Question::Evaluate { .. }, _) => {
                let (sizes, end) = (plan.sizes(), 1.1 * pools::saturation(tandem, plan).max(1.0));
                along(0.0, end, LOADS, &|at| pools::at_load(tandem, limits, &sizes, at))
            }
            _ => {
                let rounds = pools::rounds(tandem, limits, &plan.sizes());
                return Self::numbered(answer, "iteration", rounds);
            }
        };
        Self {
            answer,
            axis: format!("{LOAD_AXIS} ({})", answer.unit),
            points,
            chosen: *arrival_rate,
        }
    }

    /// Plans of the same pools, numbered from 1. There must be at least one.
    pub fn across(answers: &'a [Answer], axis: &'static str) -> Self {
        let pools = answers.iter().map(|answer| answer.plan.pools.clone());
        Self::numbered(&answers[answers.len() - 1], axis, pools.collect())
    }

    fn numbered(answer: &'a Answer, axis: &'static str, pools: Vec<Vec<PoolPlan>>) -> Self {
        let chosen = pools.len() as f64;
        Self {
            answer,
            axis: axis.into(),
            points: (1..).map(f64::from).zip(pools).collect(),
            chosen,
        }
    }

    pub fn threads(&self) -> Panel {
        // Sizes are often equal, and lines would hide each other.
        let few =
            !self.axis.starts_with(LOAD_AXIS) && self.points.len() * self.answer.pools.len() <= 120;
        let shape = if few { Series::bars } else { Series::step };
        let series = self.curves(|pool| pool.threads as f64).map(|(name, at)| shape(name, at));
        Panel::new("Pool sizes", &self.axis, "threads").with_all(series)
    }

    pub fn throughput(&self) -> Panel {
        let panel = Panel::new("Throughput", &self.axis, "throughput (jobs/s)");
        self.fill(panel, 1.0, |pool| pool.solution.throughput, |run| run.throughput)
    }

    pub fn utilization(&self) -> Panel {
        let panel = Panel::new("Utilization", &self.axis, "utilization (%)");
        self.fill(panel, 0.01, |pool| pool.solution.utilization, |run| run.utilization)
            .limit("limit", self.answer.max_utilization * 100.0)
    }

    pub fn overflow(&self) -> Panel {
        let floor = (self.answer.max_overflow / 1e4).max(1e-30);
        let title = format!("Overflow (drawn at {floor:.0e} when smaller)");
        let panel = Panel::new(title, &self.axis, "share of jobs").log_y_from(floor);
        self.fill(panel, 1.0, |pool| pool.solution.overflow, |run| run.overflow)
            .limit("limit", self.answer.max_overflow)
    }

    pub fn waiting(&self) -> Panel {
        let panel = Panel::new("Queue length", &self.axis, "mean waiting (jobs)");
        let long = self.largest(|pool| pool.solution.waiting) > 100.0;
        let panel = if long { panel.log_y_from(0.01) } else { panel };
        self.fill(panel, 1.0, |pool| pool.solution.waiting, |run| run.waiting)
    }

    pub fn response(&self) -> Panel {
        let (panel, unit) = self.time_panel("Time in each pool");
        self.fill(panel, unit, |pool| pool.solution.mean_response, |run| run.response.mean)
    }

    pub fn end_to_end(&self) -> Panel {
        let (panel, unit) = self.time_panel("End-to-end time");
        let tandem = self.tandem();
        let lines = tandem.types().iter().enumerate().map(|(index, load)| {
            let total = |pools: &[PoolPlan]| {
                let route = pools::route(tandem, pools, index);
                let stages = route.map(|at| {
                    let (longest, share) = pools::batch_wait(&pools[at]);
                    pools[at].solution.mean_response + longest * share / 2.0
                });
                (stages.iter().sum::<f64>() + pools::batch_delay(tandem, route[2])) / unit
            };
            let points = self.points.iter().map(|(x, pools)| (*x, total(pools)));
            Series::line(format!("type {}", load.name), points)
        });
        let types = self.answer.types.iter();
        let marks = types.map(|of| (of.end_to_end.mean, of.simulated.map(|delay| delay.mean)));
        panel.with_all(lines).with_all(self.marks(marks, unit))
    }

    fn tandem(&self) -> &Tandem {
        &self.answer.tandem
    }

    fn time_panel(&self, title: &str) -> (Panel, f64) {
        let usual = self.answer.types.iter().map(|of| of.end_to_end.mean).fold(0.0, f64::max);
        let quickest = -self.largest(|pool| -pool.solution.mean_response);
        let (unit, name) = time_unit(usual);
        let panel = Panel::new(title, &self.axis, format!("mean time ({name})"));
        let wide = self.largest(|pool| pool.solution.mean_response) > 50.0 * quickest;
        (if wide { panel.log_y() } else { panel }, unit)
    }

    fn largest(&self, value: fn(&PoolPlan) -> f64) -> f64 {
        self.points.iter().flat_map(|point| &point.1).map(value).fold(f64::MIN, f64::max)
    }

    fn curves(
        &self,
        value: impl Fn(&PoolPlan) -> f64,
    ) -> impl Iterator<Item = (String, Vec<(f64, f64)>)> {
        (0..self.answer.pools.len()).map(move |pool| {
            let points = self.points.iter().map(|(x, pools)| (*x, value(&pools[pool])));
            (label(self.tandem(), pool), points.collect())
        })
    }

    fn fill(
        &self,
        panel: Panel,
        unit: f64,
        model: fn(&PoolPlan) -> f64,
        measured: fn(&Measured) -> Estimate,
    ) -> Panel {
        let lines = self.curves(|pool| model(pool) / unit).map(|(name, at)| Series::line(name, at));
        let pools = self.answer.plan.pools.iter().zip(&self.answer.pools);
        let marks = pools.map(|(plan, pool)| (model(plan), pool.simulated.as_ref().map(measured)));
        panel.with_all(lines).with_all(self.marks(marks, unit))
    }

    /// Without a simulation, the answer needs a mark only where it is not the lines' end.
    fn marks(
        &self,
        values: impl Iterator<Item = (f64, Option<Estimate>)>,
        unit: f64,
    ) -> Vec<Series> {
        let inside = matches!(self.answer.question, Question::Evaluate { .. });
        let values = values.filter(|_| inside || self.answer.simulation.is_some());
        marks(values.map(|(planned, simulated)| (self.chosen, planned, simulated)), unit)
    }
}
