//! The models against results worked out in 60-digit arithmetic, and against one another.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tandemd::model::{Constraint, Constraints, Queue, Station, Tandem, Transient, TypeLoad};

/// Arrival rate, service rate, threads, capacity; then overflow, throughput, busy, waiting,
/// present, mean wait, mean response and the 99th percentile of the wait.
const MMCK: &str = "\
500,787,5,5,0.00045698346296,499.771508269,0.635033682679,0,0.635033682679,0,0.0012706480305,0
500,787,6,6,4.83864200726e-05,499.97580679,0.635293274193,0,0.635293274193,0,0.0012706480305,0
1000,400,4,10000,0,1000,2.5,0.533094506994,3.03309450699,0.000533094506994,0.00303309450699,0.00577548001
500,190,4,10000,0,500,2.63157894737,0.703257188441,3.33483613581,0.00140651437688,0.00666967227162,0.0138431196
500,148,5,10000,0,500,3.37837837838,0.708572019085,4.08695039746,0.00141714403817,0.00817390079493,0.0146945726
1,2,1,1,0.333333333333,0.666666666667,0.333333333333,0,0.333333333333,0,0.5,0
9,10,1,20,0.0136513863542,8.87713752281,0.887713752281,5.53217422678,6.41988797906,0.623193480169,0.723193480169,2.27551921
80,10,10,30,0.000947079487872,79.924233641,7.9924233641,1.54821307244,9.54063643654,0.0193710092911,0.119371009291,0.167690327
40,10,4,50,0.0203174603175,39.1873015873,3.91873015873,21.9631746032,25.8819047619,0.560466623461,0.660466623461,1.34794234
39.9999999,10,4,50,0.0203174590924,39.1873015383,3.91873015383,21.9631741025,25.8819042564,0.560466611385,0.660466611385,1.34794233
80,10,4,1100,0.5,40,4,1095,1099,27.375,27.475,29.3378959
1000,1,1,10000,0.999,1,1,9998.998999,9999.998999,9998.998999,9999.998999,10233.0917
950,1,1000,1000,0.00364929368894,946.533170996,946.533170996,0,946.533170996,0,1,0
990,1,1000,20000,7.72032822469e-86,990,990,65.2489617662,1055.24896177,0.0659080421881,1.06590804219,0.418826047
0.001,1000,8,100,0,0.001,1e-06,3.10019608755e-60,1e-06,3.10019608755e-57,0.001,0
1000000.0,20000.0,64,4096,0,1000000,50,0.13375507152,50.1337550715,1.3375507152e-07,5.01337550715e-05,4.71592691e-06
";

/// Two arrival rates, then the five sizes.
const CONSOLIDATION: &str = "\
500,500,6,6,4,4,5
100,100,4,4,1,1,1
143,121,4,4,1,1,2
182,143,4,4,2,2,2
294,238,5,5,2,2,3
333,294,5,5,2,3,3
375,333,6,5,3,3,3
429,375,6,6,3,3,4
462,429,6,6,3,4,4
500,462,6,6,4,4,4
600,500,7,6,4,4,5
700,636,7,7,5,5,6
889,778,8,7,6,6,7
1000,889,8,8,6,7,8
1000,1000,8,8,7,7,9
";

fn rows(table: &str) -> impl Iterator<Item = Vec<f64>> {
    table.lines().map(|line| line.split(',').map(|cell| cell.parse().unwrap()).collect())
}

#[track_caller]
fn assert_close(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance * expected.abs(), "{found} is not {expected}");
}

fn paper_types(rate_a: f64, rate_b: f64) -> Vec<TypeLoad> {
    let load = |name, rate, completion| {
        TypeLoad::new(name, rate, Station::new(787.0, 0), Station::new(completion, 10_000))
    };
    vec![load("a", rate_a, 190.0), load("b", rate_b, 148.0)]
}

fn tandem(types: Vec<TypeLoad>) -> Tandem {
    Tandem::new(Station::new(400.0, 10_000), types).unwrap()
}

fn budget(threads: usize) -> Constraints {
    Constraints::new(0.8, 1e-4, Some(threads))
}

#[test]
fn exact_model_matches_the_reference() {
    for row in rows(MMCK) {
        let queue = Queue::new(row[0], row[1], row[2] as usize, (row[3] - row[2]) as usize);
        let s = queue.unwrap().exact();
        let found =
            [s.overflow, s.throughput, s.busy, s.waiting, s.present, s.mean_wait, s.mean_response];
        for (found, expected) in found.into_iter().zip(&row[4..]) {
            assert_close(found, *expected, 1e-8);
        }
        assert_close(s.wait_quantile(0.99), row[11], 1e-6);
    }
}

#[test]
fn response_time_of_one_thread_is_exponential() {
    // The short queue takes the numerical path, and is long enough to change nothing.
    for places in [30, 100_000] {
        let solution = Queue::new(5.0, 10.0, 1, places).unwrap().exact();
        assert_close(solution.response_quantile(0.99), 100f64.ln() / 5.0, 1e-5);
        assert_close(solution.jitter(), 0.2, 1e-5);
    }
}

#[test]
fn consolidation_matches_the_reference() {
    for row in rows(CONSOLIDATION) {
        let plan =
            tandem(paper_types(row[0], row[1])).consolidate(&Constraints::default()).unwrap();
        assert_eq!(plan.sizes(), row[2..].iter().map(|&n| n as usize).collect::<Vec<_>>());
        assert!(plan.meets_constraints() && plan.headroom.unwrap() >= 1.0);
        let added: usize = plan.steps.iter().map(|step| step.to - step.from).sum();
        assert_eq!(5 + added, plan.threads());
    }
}

#[test]
fn throughput_matches_the_four_budgets() {
    for (threads, rate) in [(16, 220.0), (24, 480.0), (37, 940.0), (40, 1060.0)] {
        let network = tandem(paper_types(100.0, 100.0));
        let stepped = network.maximize_throughput(&budget(threads), 0.2).unwrap();
        assert_close(100.0 * stepped.scale, rate, 1e-9);
        assert_eq!(stepped.plan.threads(), threads);
        assert!(stepped.plan.meets_constraints());
        let added: usize = stepped.plan.steps.iter().map(|step| step.to - step.from).sum();
        assert_eq!(5 + added, threads);
        let free = network.maximize_throughput(&budget(threads), 0.0).unwrap();
        assert!((rate..rate + 20.0).contains(&(100.0 * free.scale + 1e-3)), "{}", free.scale);
    }
}

#[test]
fn a_pinned_pool_does_not_oversize_its_neighbours() {
    let mut demux = Station::new(400.0, 10_000);
    demux.max_threads = 1;
    let network = Tandem::new(demux, paper_types(500.0, 500.0)).unwrap();
    let plan = network.consolidate(&Constraints::default()).unwrap();
    assert_eq!(plan.sizes(), [6, 6, 1, 2, 2]);
    assert_eq!(plan.bottleneck, Some(2));
    assert_eq!(plan.pools[2].broken, Some(Constraint::Utilization));
}

#[test]
fn a_short_budget_leaves_the_quiet_type_what_it_needs() {
    let demux = Station::new(40_000.0, 10_000);
    let network = Tandem::new(demux, paper_types(10_000.0, 100.0)).unwrap();
    let plan = network.consolidate(&budget(30)).unwrap();
    assert_eq!(plan.threads(), 30);
    assert!(plan.over_budget.unwrap() > 90);
    assert!(plan.pools.iter().all(|pool| pool.type_index == Some(0) || pool.broken.is_none()));
    assert_eq!(plan.pools[plan.bottleneck.unwrap()].type_index, Some(0));
}

#[test]
fn a_latency_target_adds_threads_only_if_they_can_meet_it() {
    let completion = |target| {
        let mut types = paper_types(600.0, 0.0);
        types[0].latency_target = Some(Duration::from_millis(target));
        types[0].batch_delay = Duration::from_millis(20);
        tandem(types).consolidate(&Constraints::default()).unwrap().pools[3]
    };
    assert_eq!((completion(500).threads, completion(500).broken), (4, None));
    let tight = completion(46);
    assert!(tight.threads > 4 && tight.solution.response_quantile(0.99) <= 0.026);
    assert_eq!((completion(40).threads, completion(40).broken), (4, Some(Constraint::Latency)));
}

#[test]
fn serial_work_bounds_what_threads_give() {
    let mut types = paper_types(1000.0, 0.0);
    types[0].completion.serial_share = 0.25;
    let pool = tandem(types).consolidate(&Constraints::default()).unwrap().pools[3];
    assert_eq!((pool.threads, pool.broken), (57, Some(Constraint::Utilization)));
    assert_close(pool.solution.throughput, 0.95 * 190.0 / 0.25, 1e-6);
}

#[test]
fn bad_input_is_named() {
    let mut types = paper_types(1.0, 1.0);
    types[1].completion.service_rate = f64::NAN;
    let message = Tandem::new(Station::new(1.0, 0), types).unwrap_err().to_string();
    assert!(message.starts_with("types.b.completion: service_rate is not a number"), "{message}");
    assert!(Queue::new(-1.0, 1.0, 1, 0).unwrap_err().to_string().contains("arrival_rate"));
    assert!(Queue::new(1.0, 1.0, 0, 0).unwrap_err().to_string().contains("threads"));
    let network = tandem(paper_types(1.0, 1.0));
    assert!(network.evaluate(&[1, 1], &budget(9)).is_err());
    assert!(network.maximize_throughput(&Constraints::default(), 0.0).is_err());
    assert_eq!(network.maximize_throughput(&budget(3), 0.0).unwrap().scale, 0.0);
}

#[test]
fn diffusion_matches_the_published_overflows() {
    for (arrivals, service, threads, capacity, a, b, expected) in [
        (80.0, 10.0, 10, 30, 1.0, 1.0, "9.7e-4"),
        (80.0, 10.0, 10, 30, 5.0, 1.0, "2.7e-2"),
        (80.0, 10.0, 10, 30, 5.0, 5.0, "7.7e-2"),
        (95.0, 10.0, 10, 60, 2.0, 2.0, "1.6e-2"),
        (500.0, 190.0, 4, 24, 5.0, 1.0, "7.5e-3"),
        (500.0, 787.0, 6, 6, 1.0, 1.0, "3.5e-4"),
    ] {
        let queue = Queue::new(arrivals, service, threads, capacity - threads).unwrap();
        let overflow = queue.with_variability(a, b).unwrap().diffusion().overflow;
        assert_eq!(format!("{overflow:.1e}"), expected);
    }
}

#[test]
fn transient_follows_the_exact_chain_of_m_m_20_20() {
    const STEP: f64 = 1e-4;
    let mut chain = [0.0; 21];
    chain[0] = 1.0;
    let mut diffusion = Transient::new(0).unwrap();
    let mut worst: f64 = 0.0;
    for arrival_rate in [5.0, 15.0, 30.0, 10.0, 2.0] {
        for _ in 0..20 {
            for _ in 0..2500 {
                let before = chain;
                for n in 0..20 {
                    let flow = STEP * (arrival_rate * before[n] - (n + 1) as f64 * before[n + 1]);
                    chain[n] -= flow;
                    chain[n + 1] += flow;
                }
            }
            diffusion.advance(&Queue::new(arrival_rate, 1.0, 20, 0).unwrap(), 0.25).unwrap();
            let exact: f64 = chain.iter().enumerate().map(|(n, p)| n as f64 * p).sum();
            worst = worst.max((diffusion.present() / exact - 1.0).abs());
        }
    }
    println!("worst error of the mean: {worst:.4}");
    assert!(worst < 0.1);
}

#[test]
fn transient_drains_at_the_spare_rate_and_keeps_jobs_through_a_shrink() {
    let mut pool = Transient::new(1000).unwrap();
    pool.advance(&Queue::new(500.0, 100.0, 8, 2000).unwrap(), 2.0).unwrap();
    assert_close(pool.present(), 400.0, 0.01);
    pool.advance(&Queue::new(500.0, 100.0, 1, 10).unwrap(), 1.0).unwrap();
    assert_close(pool.present(), 300.0, 0.02);
    assert!(pool.overflow() > 0.99);
}

fn magnitude(least: f64, most: f64) -> impl Strategy<Value = f64> {
    (least..most).prop_map(|exponent| 10f64.powf(exponent))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn solutions_are_finite_and_conserve_flow(
        arrival_rate in magnitude(-9.0, 9.0),
        service_rate in magnitude(-6.0, 7.0),
        threads in 1..300usize,
        places in prop_oneof![0..4usize, 0..100_000usize],
        variability in (magnitude(-4.0, 3.0), magnitude(-4.0, 3.0)),
    ) {
        let queue = Queue::new(arrival_rate, service_rate, threads, places).unwrap();
        let queue = queue.with_variability(variability.0, variability.1).unwrap();
        for s in [queue.exact(), queue.diffusion()] {
            for value in [s.present, s.mean_response, s.jitter(), s.wait_quantile(0.99)] {
                prop_assert!(value.is_finite() && value >= 0.0, "{s:?}");
            }
            prop_assert!((s.throughput / arrival_rate + s.overflow - 1.0).abs() < 1e-6, "{s:?}");
            prop_assert!(s.busy <= threads as f64 * (1.0 + 1e-9), "{s:?}");
            prop_assert!(s.waiting <= places as f64 * (1.0 + 1e-6), "{s:?}");
        }
    }

    #[test]
    fn consolidation_has_no_thread_to_spare(a in 0.0..5000.0, b in 0.0..5000.0) {
        let (network, limits) = (tandem(paper_types(a, b)), Constraints::default());
        let sizes = network.consolidate(&limits).unwrap().sizes();
        prop_assert!(network.evaluate(&sizes, &limits).unwrap().meets_constraints());
        for pool in (0..5).filter(|&pool| sizes[pool] > 1) {
            let mut fewer = sizes.clone();
            fewer[pool] -= 1;
            prop_assert!(network.evaluate(&fewer, &limits).unwrap().pools[pool].broken.is_some());
        }
    }

    #[test]
    fn a_plan_keeps_to_its_budget(a in 0.0..5000.0, b in 0.0..5000.0, threads in 5..80usize) {
        let plan = tandem(paper_types(a, b)).consolidate(&budget(threads)).unwrap();
        prop_assert!(plan.threads() <= threads);
        prop_assert_eq!(plan.meets_constraints(), plan.over_budget.is_none());
    }
}

#[test]
fn each_branch_is_sized_as_if_it_were_its_types_only_sink() {
    use tandemd::model::Branch;
    let (pool, limits) = (|rate| Station::new(rate, 1000), Constraints::default());
    let sizes = |rates: &[f64]| {
        let sinks = rates.iter().map(|rate| Branch::new(format!("s{rate}"), pool(*rate)));
        let types = vec![
            TypeLoad::branching("a", 500.0, pool(800.0), sinks).unwrap(),
            TypeLoad::new("b", 9.0, pool(99.0), pool(4.0)),
        ];
        Tandem::new(pool(400.0), types).unwrap().consolidate(&limits).unwrap().sizes()
    };
    assert_eq!([sizes(&[190.0]), sizes(&[60.0])], [[1, 1, 2, 4, 3], [1, 1, 2, 11, 3]]);
    assert_eq!(sizes(&[190.0, 60.0]), [1, 1, 2, 4, 11, 3]);
}
