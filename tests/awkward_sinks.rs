//! The controller against overloaded sinks that share nothing with it or with its simulator.
//!
//! The requests in hand advance together, as on one disk. The sink's speed follows a curve that the
//! controller is not told, wanders, and stalls now and then. Time is virtual.

use std::time::Duration;

use rand::prelude::*;
use rand_distr::StandardNormal;
use tandemd::tune::{Bounds, Controller, PoolSpec, Report, Sample, Settings};

const READINGS: u32 = 200;
const SECONDS: u32 = 100;
const JUDGED_FROM: u32 = 40;
const REPORT_EVERY: u32 = 10;
const TICKS_A_SECOND: u32 = 20;
const OVERLOAD: f64 = 1.5;
/// The seconds in which the wandering of the speed forgets where it was.
const DRIFT_SECONDS: f64 = 4.0;

#[derive(Debug, Clone, Copy)]
enum Curve {
    Slots,
    Plateau,
    Peak,
    Cliff,
}

#[derive(Debug)]
struct Sink {
    /// The seconds of work in a request.
    work: f64,
    curve: Curve,
    size: f64,
    /// The squared coefficient of variation of a request's work.
    tail: f64,
    /// The standard deviation of the logarithm of its speed.
    drift: f64,
    /// It stalls for the last tenth of each such period.
    stall_every: f64,
}

impl Sink {
    fn draw(random: &mut StdRng) -> Self {
        let mut between = |low: f64, high: f64| low * (high / low).powf(random.random());
        Self {
            work: between(0.03, 1.0).min(0.3),
            size: between(1.0, 24.0).round(),
            curve: *[Curve::Slots, Curve::Plateau, Curve::Peak, Curve::Cliff]
                .choose(random)
                .unwrap(),
            tail: *[0.0, 0.3, 1.0, 10.0].choose(random).unwrap(),
            drift: *[0.0, 0.1, 0.25].choose(random).unwrap(),
            stall_every: *[f64::INFINITY, f64::INFINITY, 17.0, 41.0].choose(random).unwrap(),
        }
    }

    /// The seconds of work that it does in a second, with this many requests in hand.
    fn speed(&self, requests: usize) -> f64 {
        let count = requests as f64;
        let size = self.size;
        match self.curve {
            Curve::Slots => count.min(size),
            Curve::Plateau => {
                count * ((1.0 + size.powi(-3)) / (1.0 + (count / size).powi(3))).cbrt()
            }
            Curve::Peak => count / (1.0 + (count - 1.0) * (0.05 + count / (size * size))),
            Curve::Cliff if count <= size => count,
            Curve::Cliff => 0.4 * size,
        }
    }

    fn best_speed(&self) -> f64 {
        (1..=128).map(|requests| self.speed(requests)).fold(0.0, f64::max)
    }

    /// The fewest requests at once that give 95% of the best speed.
    fn knee(&self) -> usize {
        let enough = 0.95 * self.best_speed();
        (1..).find(|requests| self.speed(*requests) >= enough).unwrap()
    }

    /// The most readings a second that it can take.
    fn capacity(&self) -> f64 {
        self.best_speed() / self.work * f64::from(READINGS)
    }
}

struct Request {
    work_left: f64,
    began: f64,
}

/// Of the judged seconds.
#[derive(Debug, Default)]
struct Outcome {
    work_done: f64,
    work_possible: f64,
    request_seconds: f64,
    /// The mean stated capacity over the true one.
    stated: f64,
    sizes: Vec<usize>,
}

struct Run<'a> {
    sink: &'a Sink,
    random: StdRng,
    now: f64,
    wander: f64,
    in_hand: Vec<Request>,
    /// The batches that wait, and the part of the next that has come.
    waiting: f64,
    best_speed: f64,
    outcome: Outcome,
}

impl Run<'_> {
    fn normal(&mut self) -> f64 {
        self.random.sample(StandardNormal)
    }

    /// The sink's speed for the next tick, as a multiple of its usual one.
    fn next_level(&mut self, tick: f64) -> f64 {
        let kept = (-tick / DRIFT_SECONDS).exp();
        self.wander =
            self.wander * kept + self.sink.drift * (1.0 - kept * kept).sqrt() * self.normal();
        let is_stalled = (self.now / self.sink.stall_every).fract() > 0.9;
        self.wander.exp() * if is_stalled { 0.3 } else { 1.0 }
    }

    /// Gives the waiting batches to the pool's threads for one tick.
    fn tick(&mut self, sample: &mut Sample) {
        let mut left = 1.0 / f64::from(TICKS_A_SECOND);
        let level = self.next_level(left);
        let variance = self.sink.tail.ln_1p();
        self.waiting += OVERLOAD * self.best_speed / self.sink.work * left;
        self.outcome.work_possible += level * self.best_speed * left;
        while left > 0.0 {
            while self.in_hand.len() < sample.threads && self.waiting >= 1.0 {
                self.waiting -= 1.0;
                let factor = (variance.sqrt() * self.normal() - variance / 2.0).exp();
                self.in_hand.push(Request { work_left: self.sink.work * factor, began: self.now });
            }
            if self.in_hand.is_empty() {
                self.now += left;
                return;
            }
            let count = self.in_hand.len() as f64;
            let speed = level * self.sink.speed(self.in_hand.len());
            let least =
                self.in_hand.iter().map(|request| request.work_left).fold(f64::MAX, f64::min);
            let step = left.min(least * count / speed);
            left -= step;
            self.now += step;
            sample.busy += step * count;
            self.outcome.work_done += step * speed;
            self.outcome.request_seconds += step * count;
            self.in_hand.retain_mut(|request| {
                request.work_left -= step * speed / count;
                let is_done = request.work_left < 1e-12;
                if is_done {
                    sample.record_job(READINGS, self.now - request.began);
                }
                !is_done
            });
        }
    }
}

fn stated_capacity(report: &Report) -> f64 {
    report.capacity.unwrap_or(0.0) * report.readings_rate
}

fn overload(sink: &Sink, random: StdRng) -> Outcome {
    let pool = PoolSpec::completion("t", Bounds::new(1, 256))
        .with_batch_interval(Duration::from_millis(20), Duration::from_secs(3600));
    let mut controller = Controller::new(Settings::default(), vec![pool], 64.0);
    let outcome = Outcome::default();
    let mut run = Run {
        sink,
        random,
        now: 0.0,
        wander: 0.0,
        in_hand: Vec::new(),
        waiting: 0.0,
        best_speed: sink.best_speed(),
        outcome,
    };
    let offered = OVERLOAD * sink.capacity();
    for second in 1..=SECONDS {
        let mut sample = Sample::default();
        sample.threads = controller.sizes()[0];
        (0..TICKS_A_SECOND).for_each(|_| run.tick(&mut sample));
        (0..100).for_each(|_| sample.messages.record(offered / 100.0));
        sample.max_readings = READINGS;
        sample.arrivals = (offered / f64::from(READINGS)) as u64;
        sample.queue_capacity = 64;
        sample.queue_length = (run.waiting as usize).min(sample.queue_capacity);
        sample.backlog = run.waiting.floor() - sample.queue_length as f64;
        sample.oldest_running = run.in_hand.first().map_or(0.0, |oldest| run.now - oldest.began);
        controller.step(Duration::from_secs(second.into()), std::slice::from_ref(&sample));
        if second > JUDGED_FROM && second % REPORT_EVERY == 0 {
            let stated = stated_capacity(&controller.report()) / sink.capacity();
            run.outcome.stated +=
                stated * f64::from(REPORT_EVERY) / f64::from(SECONDS - JUDGED_FROM);
        }
        run.outcome.sizes.push(sample.threads);
        if second == JUDGED_FROM {
            run.outcome =
                Outcome { sizes: std::mem::take(&mut run.outcome.sizes), ..Outcome::default() };
        }
    }
    run.outcome
}

#[test]
fn nearly_every_sink_is_run_near_its_best_and_no_capacity_is_overstated() {
    const SINKS: usize = 200;
    let mut missed = Vec::new();
    for seed in 0..SINKS {
        let mut random = StdRng::seed_from_u64(seed as u64);
        let sink = Sink::draw(&mut random);
        let outcome = overload(&sink, random);
        assert!(outcome.stated <= 1.5, "{sink:?}: {outcome:?}");
        let share = outcome.work_done / outcome.work_possible;
        let at_once = outcome.request_seconds / f64::from(SECONDS - JUDGED_FROM);
        if share < 0.85 || at_once > (2 * sink.knee() + 1) as f64 {
            missed.push(format!("{sink:?}: {share:.2} with {at_once:.1}, {:?}", outcome.sizes));
        }
    }
    println!("{} of {SINKS} were missed:\n{}", missed.len(), missed.join("\n"));
    assert!(missed.len() <= SINKS * 3 / 40);
}
