//! A pool through a schedule of loads and sizes, averaged over many passes.

use rand::Rng;
use rand::rngs::SmallRng;

use super::parts::{Agenda, Times};
use super::{Effort, Estimate, afford};
use crate::model::ModelError;
use crate::plan::models::schedule::{Schedule, Slice, State};

const MOST_PASSES: f64 = 2_000.0;

#[derive(Debug, Clone, PartialEq)]
pub struct ScheduleRun {
    pub slices: Vec<State<Estimate>>,
    pub phases: Vec<State<Estimate>>,
}

/// Sums over the passes of one run.
#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    present: f64,
    waiting: f64,
    offered: f64,
    overflowed: f64,
}

/// `trace` replaces the random arrivals with sorted times.
pub fn run(
    schedule: &Schedule,
    trace: Option<&[f64]>,
    effort: Effort,
) -> Result<ScheduleRun, ModelError> {
    let slices = schedule.slices();
    let jobs = slices.iter().map(Slice::arrivals).sum::<f64>() + schedule.present as f64;
    afford(jobs)?;
    let passes = (effort.jobs_a_run() / jobs.max(1.0)).clamp(1.0, MOST_PASSES).round();
    let runs = effort.runs(|rng| {
        let mut counts = vec![Counts::default(); slices.len()];
        for _ in 0..passes as usize {
            let drawn = if trace.is_none() { arrivals(schedule, &slices, rng) } else { Vec::new() };
            pass(schedule, &slices, trace.unwrap_or(&drawn), &mut counts, rng);
        }
        counts
    });
    let between = |first: usize, last: usize| State {
        present: Estimate::over(&runs, |run| run[last].present / passes),
        waiting: Estimate::over(&runs, |run| run[last].waiting / passes),
        overflow: Estimate::over(&runs, |run| {
            let sum = |count: fn(&Counts) -> f64| run[first..=last].iter().map(count).sum::<f64>();
            sum(|counts| counts.overflowed) / sum(|counts| counts.offered).max(1.0)
        }),
    };
    let start = |phase: usize| slices.partition_point(|slice| slice.phase < phase);
    Ok(ScheduleRun {
        slices: (0..slices.len()).map(|slice| between(slice, slice)).collect(),
        phases: (0..schedule.phases.len())
            .map(|at| between(start(at), start(at + 1) - 1))
            .collect(),
    })
}

/// A renewal process on a clock that runs at the arrival rate.
fn arrivals(schedule: &Schedule, slices: &[Slice], rng: &mut SmallRng) -> Vec<f64> {
    let gaps = Times::new(schedule.arrival_variability);
    let mut next = gaps.draw(rng);
    if schedule.arrival_variability == 0.0 {
        next *= rng.random::<f64>();
    }
    let mut times = Vec::new();
    for slice in slices {
        while next < slice.arrivals() {
            times.push(slice.time - slice.seconds + next / slice.arrival_rate);
            next += gaps.draw(rng);
        }
        next -= slice.arrivals();
    }
    times
}

fn pass(
    schedule: &Schedule,
    slices: &[Slice],
    mut arrivals: &[f64],
    counts: &mut [Counts],
    rng: &mut SmallRng,
) {
    let service = Times::new(schedule.service_variability);
    let (mut busy, mut waiting, mut now) = (Agenda::new(), schedule.present, 0.0);
    for (slice, counts) in slices.iter().zip(counts) {
        let phase = &schedule.phases[slice.phase];
        loop {
            while waiting > 0 && busy.len() < phase.threads {
                busy.add(now + service.draw(rng) / phase.service_rate, ());
                waiting -= 1;
            }
            let arrival = arrivals.first().copied().filter(|time| *time <= slice.time);
            if let Some((time, ())) = busy.due(arrival.unwrap_or(slice.time)) {
                now = time;
            } else if let Some(time) = arrival {
                (now, arrivals) = (time.max(now), &arrivals[1..]);
                counts.offered += 1.0;
                if busy.len() + waiting < phase.threads + schedule.queue {
                    waiting += 1;
                } else {
                    counts.overflowed += 1.0;
                }
            } else {
                break;
            }
        }
        now = slice.time;
        counts.present += (busy.len() + waiting) as f64;
        counts.waiting += waiting as f64;
    }
}
