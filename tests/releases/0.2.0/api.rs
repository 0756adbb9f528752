//! Uses each public item of `model`, `tune` and `pool`, with its type and its traits.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tandemd::model::{
    Batching, Branch, Capacity, Constraint, Constraints, MAX_THREADS, ModelError, Plan, PoolPlan,
    Queue, Solution, Stage, Station, Step, Tandem, Transient, TypeLoad,
};
use tandemd::pool::{Agent, AgentBuilder, Builder, JobContext, Pool, PoolHandle, Totals};
use tandemd::tune::{
    Batches, Bounds, Controller, Decision, Goal, LatencyReport, LatencyState, Measured, Model,
    ModelErrors, Moments, PoolReport, PoolSpec, Predicted, Reason, Report, Sample, Settings,
};

/// Compiles only if each type has the traits.
macro_rules! implement {
    ([$($bound:tt)*] $($kind:ty),*) => {{
        fn check<T: $($bound)*>() {}
        $(check::<$kind>();)*
    }};
}

/// Compiles only if the value has each field, of that type.
macro_rules! fields {
    ($value:expr; $($kind:ty: $($field:ident)*;)*) => { $($(let _: &$kind = &$value.$field;)*)* };
}

#[test]
fn the_models_size_the_papers_network() -> Result<(), ModelError> {
    implement!([Debug + Copy + PartialEq + Send + Sync] Queue, Solution, Station, Constraints, Step, PoolPlan);
    implement!([Debug + Clone + PartialEq + Send + Sync] Tandem, TypeLoad, Plan, Capacity, Transient);
    implement!([Debug + Copy + Eq + Display + Serialize + DeserializeOwned] Stage, Constraint);
    implement!([Hash] Stage);
    implement!([std::error::Error + Clone + Eq + Send + Sync] ModelError);

    let queue = Queue::new(500.0, 190.0, 4, 64)?;
    let solution: Solution = queue.exact();
    fields!(solution; f64: utilization overflow throughput busy waiting present mean_wait mean_response;);
    assert_eq!(solution, queue.solve());
    assert!(queue.with_variability(4.0, 1.0)?.diffusion().mean_wait > solution.mean_wait);
    assert!(solution.wait_probability() < 1.0 && solution.jitter() > 0.0);
    assert!(solution.wait_quantile(0.99) < solution.response_quantile(0.99));
    assert!(Queue::new(1.0, 1.0, MAX_THREADS + 1, 0).is_err());

    let mut transient = Transient::new(60)?;
    transient.advance(&queue, 0.05)?;
    assert!(transient.waiting() < transient.present() && transient.overflow() < 1.0);

    let handlers = Station::new(787.0, 0);
    fields!(handlers; f64: service_rate visits arrival_variability service_variability serial_share;
        usize: queue min_threads max_threads;);
    let load = |name: &str, rate| TypeLoad::new(name, 500.0, handlers, Station::new(rate, 10_000));
    let tandem = Tandem::new(Station::new(400.0, 10_000), vec![load("a", 190.0), load("b", 148.0)])?;
    fields!(tandem.types()[0]; String: name; f64: arrival_rate; Station: handlers completion;
        Option<Duration>: latency_target; Duration: batch_delay;);
    let limits = Constraints::default();
    fields!(limits; f64: max_utilization max_overflow; Option<usize>: budget;);

    let plan: Plan = tandem.consolidate(&limits)?;
    fields!(plan; Vec<PoolPlan>: pools; Option<usize>: bottleneck over_budget; Option<f64>: headroom; Vec<Step>: steps;);
    fields!(plan.pools[0]; Stage: stage; Option<usize>: type_index; usize: threads; f64: arrival_rate;
        Queue: queue; Solution: solution; Option<Constraint>: broken;);
    fields!(plan.steps[0]; f64: scale; usize: pool from to; Constraint: broken;);
    assert_eq!((plan.sizes(), plan.threads()), (vec![6, 6, 4, 4, 5], 25));
    assert!(!tandem.scaled(2.0)?.evaluate(&plan.sizes(), &limits)?.meets_constraints());

    let capacity: Capacity = tandem.maximize_throughput(&Constraints::new(0.8, 1e-4, Some(37)), 0.0)?;
    assert!((1.8..2.0).contains(&capacity.scale) && capacity.plan.threads() == 37);

    for stage in [Stage::Handler, Stage::Demux, Stage::Completion] {
        // A new stage would break this match.
        let name = match stage { Stage::Handler => "handler", Stage::Demux => "demux", Stage::Completion => "completion" };
        assert_eq!(stage.as_str(), name);
    }
    assert_eq!(names(&[Constraint::Utilization, Constraint::Overflow, Constraint::Latency]), "utilization overflow latency");
    Ok(())
}

fn names<T: Serialize>(values: &[T]) -> String {
    let name = |value| serde_json::to_value(value).unwrap().as_str().unwrap().to_owned();
    values.iter().map(name).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_controller_decides_and_reports() {
    implement!([Debug + Clone + Send + Sync] Controller);
    implement!([Debug + Clone + PartialEq + Send + Sync] PoolSpec, Sample);
    implement!([Debug + Copy + PartialEq + Default + Send + Sync] Settings, Moments, Measured, Predicted, ModelErrors);
    implement!([Debug + Copy + Eq + Send + Sync] Bounds, Goal, Model, Reason, LatencyState);
    implement!([Debug + Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync]
        Report, PoolReport, Decision, LatencyReport, Measured, Predicted, ModelErrors, Goal, Model, Reason, LatencyState);
    implement!([Default + Display] Report, Model);
    implement!([Default] Goal);
    implement!([Hash] Reason);

    let settings = Settings::default();
    fields!(settings; Goal: goal; Duration: interval; f64: max_utilization max_overflow;
        usize: threads_per_core; Option<usize>: max_threads;);
    let bounds = Bounds::new(1, 64);
    let last = PoolSpec::completion("a", bounds.with_sink_limit(32))
        .with_latency_target(Duration::from_secs(1))
        .with_batch_delay(Duration::from_millis(20));
    let specs = vec![PoolSpec::handler("a", bounds).with_latency_target(None), PoolSpec::demux(bounds), last];
    let mut controller = Controller::new(settings, specs.clone(), 2.0);
    controller.reconfigure(settings, &specs);
    controller.set_cores(4.0);

    let mut sample = Sample::default();
    fields!(sample; usize: threads queue_capacity queue_length; u64: arrivals overflows straddlers failed_attempts;
        f64: backlog handoff busy cpu run_queue oldest_running; Vec<f32>: gaps service_times;
        Moments: service wait; Option<f64>: response_p99; bool: failing;);
    (sample.threads, sample.queue_capacity, sample.arrivals, sample.busy) = (1, 1000, 1000, 1.0);
    let mut times = Moments::default();
    (0..200).for_each(|_| times.record(0.005));
    sample.service += times;
    let decisions: Vec<Decision> = controller.step(Duration::from_secs(1), &[sample.clone(), sample.clone(), sample]);
    assert_eq!(controller.sizes(), [7, 7, 7]);
    assert!(controller.alarm(0).is_some_and(|length: usize| length > 0));
    fields!(decisions[0]; u64: id; f64: at arrival_rate pending; Stage: stage; Option<String>: type_name;
        usize: from to needed; bool: applied; Reason: reason; Model: model; Option<f64>: service_rate;
        Option<Predicted>: predicted; String: sentence;);

    let report: Report = controller.report();
    fields!(report; f64: at interval max_utilization max_overflow cores; Goal: goal; usize: budget;
        Vec<PoolReport>: pools; Option<usize>: bottleneck; Option<f64>: headroom capacity time_to_drain;
        u32: replicas; Vec<Decision>: decisions;);
    let pool = &report.pools[2];
    fields!(pool; Stage: stage; Option<String>: type_name; Option<usize>: advised sink_limit;
        usize: threads min_threads max_threads ceiling queue_capacity queue_length; Option<Reason>: held;
        f64: backlog; Option<f64>: time_to_drain headroom; Measured: measured; Option<Predicted>: predicted;
        Model: model; ModelErrors: errors; Option<LatencyReport>: latency;);
    fields!(pool.measured; Option<f64>: service_rate mean_response p99_response;
        f64: arrival_rate throughput arrival_variability service_variability utilization overflow cpu_share
            blocked_share run_queue_share;);
    fields!(pool.predicted.unwrap(); f64: utilization overflow mean_response p99_response pending;);
    fields!(pool.errors; Option<f64>: exact diffusion replay;);
    fields!(pool.latency.as_ref().unwrap(); f64: target batch_delay; Option<f64>: measured;
        LatencyState: state; Option<String>: why;);
    assert!(report.predicted_capacity().is_some_and(|multiple: f64| multiple > 1.0));
    let (tandem, limits): (Tandem, Constraints) = report.tandem().unwrap();
    assert_eq!(tandem.consolidate(&limits).unwrap().sizes(), [7, 7, 7]);

    assert_eq!(names(&[Goal::Consolidation, Goal::Throughput, Goal::Advise, Goal::Off]), "consolidation throughput advise off");
    assert_eq!(names(&[Model::Exact, Model::Diffusion, Model::Replay]), "exact diffusion replay");
    assert_eq!(names(&[LatencyState::Met, LatencyState::Missed, LatencyState::Unreachable]), "met missed unreachable");
    use Reason as R;
    assert_eq!(
        names(&[Reason::from(Constraint::Utilization), R::Utilization, R::Overflow, R::Latency, R::Backlog, R::Saturated, R::Spare,
            R::Throughput, R::Probe, R::Bounds, R::Budget, R::Cpu, R::SinkLimit, R::SinkDown, R::LatencyUnreachable, R::Jitter]),
        "utilization utilization overflow latency backlog saturated spare throughput probe bounds budget cpu \
         sink_limit sink_down latency_unreachable jitter"
    );
}

#[test]
fn a_pool_runs_jobs_under_an_agent() -> std::io::Result<()> {
    implement!([Debug + Send + Sync] Pool<u32>, Agent, JobContext);
    implement!([Debug + Send] AgentBuilder);
    implement!([Debug + Clone + Send + Sync] PoolHandle);
    implement!([Debug + Copy + Default + Eq] Totals);

    let (done, results) = mpsc::channel();
    let builder: Builder<u32> = Pool::builder("work").threads(1).queue(8).on_room(|| {});
    let pool = builder.spawn(move || {
        let done = done.clone();
        move |job: u32, context: &mut JobContext| {
            context.failed_attempt();
            context.restart_clock();
            done.send(job).unwrap();
        }
    })?;
    let submitted: [Result<(), u32>; 3] = [pool.submit(1), pool.try_submit(2), pool.try_resubmit(3)];
    assert_eq!((submitted, results.iter().take(3).sum::<u32>()), ([Ok(()); 3], 6));
    pool.record_overflow();
    let handle: PoolHandle = pool.handle();
    pool.resize(2);
    handle.resize(3);
    assert_eq!((handle.name(), pool.threads(), handle.threads()), ("work", 3, 3));
    assert_eq!((pool.queue_len(), handle.queue_len()), (0, 0));

    let spec = |name| PoolSpec::handler(name, Bounds::new(1, 4));
    let other = Pool::builder("other").spawn(|| |(): (), _: &mut JobContext| {})?;
    let builder: AgentBuilder = Agent::builder(Settings::default())
        .pool(spec("a"), handle.clone())
        .pool_with_backlog(spec("b"), other.handle(), || 0.0)
        .foreign_pool(spec("c"), Sample::default, |_threads: usize| {});
    let agent = builder.spawn()?;
    agent.reconfigure(Settings::default(), vec![spec("a")]);
    let report: std::sync::Arc<Report> = agent.report();
    assert_eq!(report.pools.len(), 3);

    assert!(pool.shutdown(Instant::now() + Duration::from_secs(120)));
    let totals: Totals = handle.totals();
    let counts: [u64; 5] = [totals.arrivals, totals.overflows, totals.jobs, totals.panics, totals.failed_attempts];
    assert!(counts == [3, 1, 3, 0, 3] && totals.resizes >= 2);
    Ok(())
}

#[test]
fn the_models_size_a_type_with_two_sinks_of_which_one_takes_batches() -> Result<(), ModelError> {
    implement!([Debug + Copy + PartialEq + Send + Sync] Batching);
    implement!([Debug + Clone + PartialEq + Send + Sync] Branch);

    let batching = Batching::new(5000.0, 0.0);
    fields!(batching; f64: max_readings per_reading message_readings; Duration: min_interval max_interval;);
    let fast = Station::new(1e5, 256);
    let mut slow = Station::new(1.0 / 0.3, 64);
    slow.batching = Some(batching);
    let far = Branch::new("far", slow);
    fields!(far; String: sink; Station: completion; Option<Duration>: latency_target; Duration: batch_delay;);

    assert_eq!(TypeLoad::branching("a", 200.0, fast, []), None);
    let load: TypeLoad = TypeLoad::branching("a", 200.0, fast, [Branch::new("local", fast), far.clone()]).unwrap();
    fields!(load; String: sink; Vec<Branch>: branches;);
    assert_eq!(load.sink, "local");
    assert_eq!(load.branches, [far]);

    let plan = Tandem::new(fast, vec![load])?.consolidate(&Constraints::default())?;
    assert_eq!(plan.sizes(), [1, 1, 1, 1]);
    let far_pool = plan.pools[3];
    fields!(far_pool; usize: index; f64: batch_interval batch_readings;);
    assert_eq!(far_pool.index, 3);
    assert!(far_pool.batch_interval > 0.3 && far_pool.batch_readings > 60.0);
    Ok(())
}

#[test]
fn the_controller_times_the_batches_of_a_named_sink() {
    implement!([Debug + Copy + Default + PartialEq + Serialize + DeserializeOwned + Send + Sync] Batches);

    let usual = Duration::from_millis(20);
    let longest = Duration::from_secs(1);
    let bounds = Bounds::new(1, 64);
    let far = PoolSpec::completion("a", bounds).with_sink("far").with_batch_interval(usual, longest);
    let mut controller = Controller::new(Settings::default(), vec![PoolSpec::demux(bounds).with_sink(None), far], 2.0);
    let intervals: Vec<Option<Duration>> = controller.batch_intervals();
    assert_eq!(intervals, [None, Some(usual)]);

    // Each second, 100 messages of 10 readings come, and one thread is busy with 10 jobs.
    let mut sample = Sample::default();
    fields!(sample; u32: max_readings; Moments: messages;);
    sample.threads = 1;
    sample.queue_capacity = 64;
    sample.arrivals = 10;
    sample.busy = 1.0;
    sample.max_readings = 5000;
    (0..100).for_each(|_| sample.messages.record(10.0));
    (0..10).for_each(|_| sample.record_job(100_u32, 0.1_f64));
    for second in 1..=10 {
        controller.step(Duration::from_secs(second), &[Sample::default(), sample.clone()]);
    }
    assert!(controller.batch_intervals()[1] > Some(usual));

    let report = controller.report();
    fields!(report; f64: readings_rate; bool: capacity_at_least; Option<String>: capacity_limit; Option<f64>: host_capacity;);
    let pool = &report.pools[1];
    fields!(pool; Option<String>: sink; Option<Batches>: batches;);
    fields!(pool.batches.unwrap(); Option<f64>: interval;
        f64: readings_rate message_readings mean_readings max_readings fixed_time reading_time min_interval max_interval;);
    let decision = report.decisions.iter().find(|decision| decision.stage == Stage::Completion).unwrap();
    fields!(decision; Option<String>: sink; Option<f64>: batch_interval;);
    assert_eq!(serde_json::to_value(decision).unwrap()["sink"], "far");
}

#[test]
fn an_agent_samples_a_pool_that_takes_batches() -> std::io::Result<()> {
    let pool = Pool::builder("batches").spawn(|| |readings: u32, context: &mut JobContext| context.set_readings(readings))?;
    pool.submit(100).unwrap();

    let (sampled, samples) = mpsc::channel();
    let complete = move |sample: &mut Sample| {
        sample.max_readings = 5000;
        let _ = sampled.send(());
    };
    let spec = PoolSpec::completion("a", Bounds::new(1, 4)).with_batch_interval(Duration::from_millis(20), Duration::from_secs(1));
    let builder: AgentBuilder = Agent::builder(Settings::default()).batching_pool(spec, pool.handle(), complete, |_interval: Duration| {});
    let _agent = builder.spawn()?;
    samples.recv_timeout(Duration::from_secs(120)).unwrap();
    Ok(())
}
