//! The named thresholds of the controller, each with its unit and its reason.
//!
//! An interval is the time between two steps, 1 s unless it is configured.

/// Whether arrivals come smoothly or in bursts.
pub(super) mod arrivals {
    /// Gaps kept for a replay.
    pub const HISTORY: usize = 16_384;
    /// Gaps that give one reading of the variability, and the readings kept.
    pub const BLOCK: f64 = 100.0;
    /// The blocks that are kept.
    pub const BLOCKS: usize = 24;
    /// The most uneven blocks are put down to steps.
    pub const OUTLIERS: usize = 2;
    /// A rise by this factor is a step, and no part of a ramp.
    pub const STEP: f64 = 1.6;
    /// Variabilities at which traffic becomes bursty, and stops being so.
    pub const BURSTY_ABOVE: f64 = 2.0;
    /// It is smooth again below this. The gap keeps the verdict from flickering.
    pub const SMOOTH_BELOW: f64 = 1.5;
    /// No host's jitter makes gaps vary this much.
    pub const BEYOND_JITTER: f64 = 12.0;
}

/// Bunches that a busy host makes, which call for no threads.
pub(super) mod jitter {
    /// Seconds that a job may be delayed by jitter.
    pub const LONGEST: f64 = 0.05;
    /// Seconds over which arrivals are counted, so that such a delay moves few of them across an edge.
    pub const WINDOW: f64 = 5.0 * LONGEST;
    /// The windows that are kept, which span ten seconds.
    pub const WINDOWS: usize = 40;
    /// The largest differences are put down to steps in the load.
    pub const OUTLIERS: usize = 3;
    /// A variance of the counts up to this many times Poisson's is even.
    pub const EVEN: f64 = 2.0;
}

/// The pooling of samples since the last change.
pub(super) mod window {
    /// Standard deviations that make a change. Each step tests six spans of each of two windows a
    /// pool, so at 4 a steady tandem would see a false one every few minutes.
    pub const CHANGE: f64 = 4.5;
    /// The samples that a window keeps apart. Older ones are merged, which bounds the cost of a step.
    pub const MOST_ENTRIES: usize = 64;
    /// A window with fewer events than this reaches up to ten times as far back.
    pub const ENOUGH_EVENTS: f64 = 1000.0;
}

/// What is measured of a pool.
pub(super) mod estimator {
    /// Estimates rest on this many intervals, and on no fewer seconds.
    pub const SPAN: f64 = 60.0;
    /// Measured values, and the models' errors, rest on this many intervals.
    pub const PRESENT_SPAN: f64 = 20.0;
    /// Service times kept for a replay.
    pub const SERVICE_TIMES: usize = 512;
    /// A pool hangs when nothing has finished and a job has run this many service times.
    pub const HUNG: f64 = 15.0;
}

/// How a job's time grows with its size.
pub(super) mod cost {
    /// Where a larger job may cost more than is likely, it is taken to cost what it does not pass
    /// with this probability.
    pub const CAUTION: f64 = 0.9;
    /// The standard deviations of a normal distribution between that quantile and its mirror image.
    pub const CAUTION_SPAN: f64 = 2.56;
    /// Each is √2 times the last, from a millionth to 1.
    pub const CANDIDATES: i32 = 41;
    /// The jobs that a prediction rests on.
    pub const MEMORY: f64 = 50.0;
    /// Of log times. Without it, nothing between two candidates would fit.
    pub const LEAST_VARIANCE: f64 = 1e-3;
}

/// The choice among the queueing models.
pub(super) mod models {
    /// A model that errs by more than this gives way to one that errs by half as much.
    pub const WRONG: f64 = 0.3;
    /// Seconds for which the better model then stays. Once it has cured the overflow, every model
    /// looks right again.
    pub const TRUST: f64 = 300.0;
    /// A forecast follows this many queue places one by one. Beyond them, chance hardly matters.
    pub const FORECAST_PLACES: usize = 256;
}

/// The replay of recent arrivals.
pub(super) mod replay {
    /// Fewer jobs than this say too little.
    pub const FEWEST_JOBS: usize = 100;
    /// Times are whole nanoseconds, which a heap compares fastest.
    pub const TICKS: f64 = 1e9;
}

/// The model's proposal, and the caution with which a pool follows it.
pub(super) mod governor {
    /// A pool grows for the estimated load, and shrinks only to what that plus some standard errors needs.
    pub const SHRINK_ERRORS: f64 = 2.0;
    /// An estimate is marked down by as much as its standard error passes this share.
    pub const TRUSTED_ERROR: f64 = 0.1;
    /// No batch is held for longer than this many seconds to spare a thread, unless that is usual.
    pub const LONGEST_INTERVAL: f64 = 5.0;
    /// Any sink stands this many requests at once.
    pub const HARMLESS: usize = 4;
    /// A backlog that would last longer than this many intervals calls for threads.
    pub const DRAIN: f64 = 10.0;
    /// The next burst may be worse than any seen, so a replay stretches service times by this to choose
    /// a larger size, and twice over to allow a smaller one.
    pub const STRETCH: f64 = 1.1;
    /// Intervals between two scorings of the models.
    pub const SCORE_EVERY: f64 = 4.5;
}

/// The damping of shrinks.
pub(super) mod hysteresis {
    /// Intervals for which threads must be spare. The longer is for under a tenth of the pool, and for
    /// bursty traffic, where a lull is no sign of a lighter load.
    pub const PATIENCE: f64 = 2.0;
    pub const LONG_PATIENCE: f64 = 15.0;
    /// Growing back too late, within this many intervals of a shrink, is regret.
    pub const REGRET: f64 = 60.0;
}

/// Early steps.
pub(super) mod pace {
    /// An early step's sample covers this part of an interval, or a second if that is less. A shorter
    /// one would hold too few jobs.
    pub const SHORTEST_SAMPLE: u32 = 10;
}

/// What one step may cost, and what it records.
pub(super) mod controller {
    /// Decisions kept for the report.
    pub const HISTORY: usize = 64;
    /// Replays stop for the step after this many jobs. The pools that missed out go first next time.
    pub const REPLAYED_JOBS: usize = 40_000;
    /// Seconds before the same hold, or the same resize that did not take, is recorded again.
    pub const REPEAT: f64 = 300.0;
    /// A batch interval is recorded when it has changed by this factor.
    pub const NOTABLE: f64 = 1.5;
    /// Early steps in one interval that may come to nothing before the alarms are switched off.
    pub const FALSE_ALARMS: u32 = 3;
}

/// The search for a sink's best number of jobs at once. An error of a logarithm is near enough a
/// share: 0.03 is 3%.
pub(super) mod search {
    /// The share of sinks that are taken to have no limit, before anything is measured. At a half, a
    /// pool grows freely until there is evidence against it.
    pub const UNLIMITED: f64 = 0.5;
    /// The largest limit that is considered, in jobs at once.
    pub const LARGEST_KNEE: usize = 1024;
    /// The ratio of neighbouring sizes that are told apart. Stopping one short of a cliff then costs
    /// under 8%.
    pub const SIZE_STEP: f64 = 1.08;
    /// A curve less probable than this is left out of a choice, to save time.
    pub const NEGLIGIBLE: f64 = 1e-5;

    /// The variance that the logarithm of a sink's speed is first taken to gain in an interval. It is
    /// that of a busy database, so that the first experiments are not believed too much.
    pub const FIRST_DRIFT: f64 = 0.016;
    /// The bounds of that variance as it is learned: steps of 1.4% and of 32% an interval.
    pub const LEAST_DRIFT: f64 = 2e-4;
    pub const MOST_DRIFT: f64 = 0.1;
    /// How far one sample moves the logarithm of the drift. About seven samples make the estimate.
    pub const DRIFT_LEARNING: f64 = 0.15;
    /// The same just after a resize. A wrong curve would otherwise explain its misses away as drift.
    pub const DRIFT_LEARNING_IN_A_STEP: f64 = 0.08;
    /// The largest miss that counts toward the drift, in variances, so that a stall is not learned
    /// as drift.
    pub const MOST_DRIFT_SURPRISE: f64 = 6.0;
    /// A miss of more variances than this is a step in the sink's speed. Chance gives one in 2,000.
    pub const LEVEL_STEP: f64 = 12.0;
    /// The variance that such a step adds to the level, as a share of its square. A sample seldom
    /// shows a step whole, and the rest must not be blamed on the resize that it causes.
    pub const STEP_AFTERMATH: f64 = 0.1;
    /// The degrees of freedom of the misses' distribution. Few make its tails heavy.
    pub const TAIL_DEGREES: f64 = 7.0;
    /// The error that no number of jobs removes, since no candidate is exactly the sink.
    pub const MODEL_ERROR: f64 = 0.03;
    /// The error of a correction for the jobs that straddle a resize, as a share of it.
    pub const CORRECTION_ERROR: f64 = 0.5;
    /// The intervals in which a doubt falls to 1/e. A limit is therefore probed about this often.
    pub const MEMORY: f64 = 100.0;
    /// The most that a curve is doubted, as a log-likelihood, so that a change is believed in time.
    pub const MOST_DOUBT: f64 = 25.0;

    /// The samples that a job's time is shared out over.
    pub const HISTORY: usize = 32;
    /// The variance of the logarithm of a job's time before any is seen, and the jobs that this
    /// guess counts as.
    pub const FIRST_SPREAD: f64 = 0.5;
    pub const FIRST_SPREAD_JOBS: f64 = 2.0;
    /// No job counts as shorter than this share of the mean. Near zero, a logarithm makes much of
    /// differences that mean nothing for throughput.
    pub const SHORTEST_SHARE: f64 = 0.02;
    /// The jobs that the estimate of that variance rests on.
    pub const SPREAD_JOBS: f64 = 200.0;
    /// The jobs of exponential times at which a plain mean is half trusted. A heavier tail takes more,
    /// by the square of its variability.
    pub const JOBS_FOR_A_MEAN: f64 = 30.0;
    /// The seconds for which a rise in the jobs at once is put down to a resize. An overloaded sink
    /// fills new threads only as fast as it falls behind.
    pub const FILLING: f64 = 15.0;
    /// The power to which the time lost to refusals counts. Above 1, refused threads are worse than
    /// idle ones, since a sink that refuses wants fewer requests.
    pub const REFUSAL_WEIGHT: f64 = 2.0;
    /// The utilization from which a pool's size is its number of jobs at once.
    pub const FULL: f64 = 0.95;

    /// A trial of one size lasts at least this many job times, so that most of its jobs began in it.
    pub const TRIAL_JOB_TIMES: f64 = 1.0;
    /// It ends at this error, which is a fifth of what a doubling can show.
    pub const TRIAL_ERROR: f64 = 0.15;
    /// It ends after this many intervals in any case. Later trials add to its evidence.
    pub const LONGEST_TRIAL: f64 = 4.0;

    /// A pool lacks threads when it needs this many times those that it has. Less is noise.
    pub const SHORTAGE: f64 = 1.1;
    /// The intervals for which a pool must lack threads before a smaller size is tried on it.
    /// Most surges and backlogs are over by then.
    pub const OVERLOAD: f64 = 10.0;
    /// The share of throughput that a share of threads must buy. A sink whose throughput levels off
    /// gently is then run at 95% of its best.
    pub const THREAD_PRICE: f64 = 0.14;
    /// The share of throughput that another size must gain, so that noise does not move the pool.
    pub const INERTIA: f64 = 0.01;
    /// The expected loss, as a share of throughput, below which no experiment is worth making.
    pub const BEARABLE_REGRET: f64 = 0.04;
    /// The trials over which what an experiment teaches is expected to pay.
    pub const CURIOSITY: f64 = 7.0;
    /// The most by which one experiment multiplies or divides the size. A step up may meet a cliff.
    pub const MOST_STEP_UP: f64 = 1.33;
    pub const MOST_STEP_DOWN: f64 = 3.0;
}

/// The capacity that is stated.
pub(super) mod capacity {
    /// The jobs, and the readings, that each pool must have finished. The first few pay for cold
    /// caches and new files, and would understate it a hundredfold.
    pub const KNOWN_JOBS: f64 = 5.0;
    pub const KNOWN_READINGS: f64 = 20.0;
    /// The intervals over which the delivery of a pool that is behind is averaged. They span a
    /// stall and an experiment.
    pub const DELIVERY_MEMORY: f64 = 20.0;
    /// Where the likely capacity is this many times the assured one, the assured is stated.
    pub const UNSURE: f64 = 2.0;
    /// The precision of a multiple of the load, as a share.
    pub const PRECISION: f64 = 0.005;
    /// The share of capacity, beyond the noise, for which the throughput goal moves threads.
    pub const WORTHWHILE: f64 = 0.05;
}

/// The bound on delay for a sink with batches and no latency target. Larger batches can make up for
/// almost any shortage of threads, so without it the fewest threads would accept any delay.
pub(crate) mod delay {
    /// Seconds. Less is not worth a thread to someone who has not asked for it.
    pub const LEAST_BOUND: f64 = 1.0;
    /// The bound as a multiple of the 99th percentile of the sink's own small requests: one to wait
    /// for a thread, one for the request, and one for its readings.
    pub const BOUND_IN_REQUESTS: f64 = 3.0;

    /// The bound, in seconds, for a sink whose small requests have this 99th percentile.
    pub fn bound(request_p99: f64) -> f64 {
        LEAST_BOUND.max(BOUND_IN_REQUESTS * request_p99)
    }
}
