//! The planner's models: their check values, and their agreement with simulation. The tolerances
//! are those of docs/planning.md.

use proptest::prelude::*;
use tandemd::model::{Constraints, Plan, Queue, Station, Tandem, TypeLoad};
use tandemd::plan::models::bursts::{OnOffChain, Stream};
use tandemd::plan::models::network::{Network, Node};
use tandemd::plan::models::relay::{Direct, Uplink};
use tandemd::plan::models::schedule::{Phase, Schedule};
use tandemd::plan::models::{Delay, pools};
use tandemd::plan::simulation::{self, Effort, Estimate};

fn effort(jobs: u64) -> Effort {
    Effort { seed: 1, jobs }
}

#[track_caller]
fn close(found: f64, expected: f64, tolerance: f64) {
    let error = found / expected - 1.0;
    println!("line {}: {error:+.4}", std::panic::Location::caller().line());
    assert!(error.abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}

#[track_caller]
fn close_delays(model: Delay, run: Option<Delay<Estimate>>, of_mean: f64, of_rest: f64) {
    let run = run.unwrap();
    close(model.mean, run.mean.value, of_mean);
    close(model.jitter, run.jitter.value, of_rest);
    close(model.p50, run.p50.value, of_rest);
    close(model.p95, run.p95.value, of_rest);
    close(model.p99, run.p99.value, of_rest);
}

mod tandem {
    use super::*;

    fn paper(sizes: &[usize]) -> (Tandem, Plan) {
        let load = |name, rate| {
            TypeLoad::new(name, 500.0, Station::new(787.0, 0), Station::new(rate, 10_000))
        };
        let types = vec![load("a", 190.0), load("b", 148.0)];
        let tandem = Tandem::new(Station::new(400.0, 10_000), types).unwrap();
        let plan = tandem.evaluate(sizes, &Constraints::default()).unwrap();
        (tandem, plan)
    }

    /// One pool, in front of two that take no time.
    fn alone(
        arrival_rate: f64,
        pool: Station,
        threads: usize,
        jobs: u64,
    ) -> (Plan, simulation::tandem::Measured) {
        let instant = Station::new(1e9, 100);
        let tandem = Tandem::new(instant, vec![TypeLoad::new("a", arrival_rate, pool, instant)]);
        let (tandem, sizes) = (tandem.unwrap(), [threads, 1, 1]);
        let run =
            simulation::tandem::run(&tandem, &sizes.map(|size| (size, 0.0)), &[], effort(jobs))
                .unwrap();
        (tandem.evaluate(&sizes, &Constraints::default()).unwrap(), run.pools[0].unwrap())
    }

    #[test]
    fn table_2_as_it_follows_from_table_1() {
        let (_, plan) = paper(&[6, 6, 4, 4, 5]);
        let busy = [2, 3, 4].map(|pool| format!("{:.3}", plan.pools[pool].solution.utilization));
        assert_eq!(busy, ["0.625", "0.658", "0.676"]);
        assert_eq!(format!("{:.2e}", plan.pools[0].solution.overflow), "4.84e-5");
    }

    #[test]
    fn pools_and_end_to_end_times_agree_with_simulation() {
        let (tandem, plan) = paper(&[6, 6, 4, 4, 5]);
        let run = simulation::tandem::run(&tandem, &pools::settings(&plan), &[], effort(2_000_000))
            .unwrap();
        for (pool, run) in plan.pools.iter().zip(&run.pools) {
            close(pool.solution.utilization, run.unwrap().utilization.value, 0.01);
            close_delays(
                Delay::through(&[pool.solution], 0.0),
                run.map(|r| r.response),
                0.02,
                0.03,
            );
        }
        for (index, run) in run.end_to_end.into_iter().enumerate() {
            close_delays(pools::end_to_end(&tandem, &plan.pools, index), run, 0.02, 0.03);
        }
    }

    #[test]
    fn batches_agree_with_simulation() {
        // Readings a second, a lone reading's time, a further one's share of it, its variability.
        for (rate, time, share, variability) in [
            (200.0, 0.3, 0.0, 0.0),
            (2000.0, 0.05, 0.02, 0.0),
            (500.0, 0.1, 0.01, 1.0),
            (20.0, 0.01, 0.1, 0.25),
        ] {
            let (instant, mut sink) = (Station::new(1e9, 100), Station::new(1.0 / time, 64));
            (sink.batching, sink.service_variability) =
                (Some(tandemd::model::Batching::new(5000.0, share)), variability);
            let tandem =
                Tandem::new(instant, vec![TypeLoad::new("a", rate, instant, sink)]).unwrap();
            let plan = tandem.consolidate(&Constraints::default()).unwrap();
            let run =
                simulation::tandem::run(&tandem, &pools::settings(&plan), &[], effort(3_000_000))
                    .unwrap();
            let (planned, found) =
                (pools::end_to_end(&tandem, &plan.pools, 0), run.end_to_end[0].unwrap());
            close(
                plan.pools[2].solution.utilization,
                run.pools[2].unwrap().utilization.value,
                0.02,
            );
            for ratio in [planned.mean / found.mean.value, planned.p99 / found.p99.value] {
                assert!((0.9..2.0).contains(&ratio), "{rate}: {planned:?} and {found:?}");
            }
        }
    }

    #[test]
    fn a_short_queue_with_serial_work_agrees_with_simulation() {
        let mut pool = Station::new(100.0, 6);
        pool.serial_share = 0.1;
        let (plan, run) = alone(300.0, pool, 4, 1_000_000);
        let solution = plan.pools[0].solution;
        close(solution.utilization, 3.0 * (0.9 / 4.0 + 0.1), 1e-12);
        close(solution.overflow, run.overflow.value, 0.03);
        close(solution.waiting, run.waiting.value, 0.02);
        close_delays(Delay::through(&[solution], 0.0), Some(run.response), 0.02, 0.03);
    }

    #[test]
    fn diffusion_is_within_its_stated_factor_of_simulated_overflow() {
        // Rates, threads, capacity, variabilities; overflow simulated and by M/M/c/K; the factor.
        for (rate, service, threads, capacity, a, b, simulated, exact, factor) in [
            (80.0, 10.0, 10, 30, 1.0, 1.0, 9.4e-4, "9.5e-4", 1.4),
            (80.0, 10.0, 10, 30, 5.0, 1.0, 2.3e-2, "9.5e-4", 1.4),
            (80.0, 10.0, 10, 30, 5.0, 5.0, 3.6e-2, "9.5e-4", 2.5),
            (95.0, 10.0, 10, 60, 2.0, 2.0, 1.5e-2, "3.4e-3", 1.4),
            (500.0, 190.0, 4, 24, 5.0, 1.0, 5.6e-3, "2.9e-5", 1.4),
            (500.0, 787.0, 6, 6, 1.0, 1.0, 4.5e-5, "4.8e-5", 10.0),
        ] {
            let mut pool = Station::new(service, capacity - threads);
            (pool.arrival_variability, pool.service_variability) = (a, b);
            let (plan, run) = alone(rate, pool, threads, 3_000_000);
            let (queue, found) = (plan.pools[0].queue, run.overflow.value);
            assert_eq!(format!("{:.1e}", queue.exact().overflow), exact);
            // The check values are themselves simulated, and the rarest rests on 27 jobs.
            close(found, simulated, if simulated < 1e-3 { 0.25 } else { 0.1 });
            let ratio = queue.diffusion().overflow / found;
            println!("ratio {ratio:.2}");
            assert!((0.9..factor).contains(&ratio), "{ratio}");
        }
    }

    #[test]
    fn the_smallest_queue_is_the_first_that_meets_the_limit() {
        let (limits, (tandem, plan)) = (Constraints::default(), paper(&[6, 6, 4, 4, 3]));
        let places = pools::smallest_queue(&tandem, &plan.pools[3], &limits).unwrap();
        let rate = plan.pools[3].arrival_rate;
        let overflow = |places| Queue::new(rate, 190.0, 4, places).unwrap().exact().overflow;
        assert!(overflow(places) <= 1e-4 && overflow(places - 1) > 1e-4);
        assert_eq!(pools::smallest_queue(&tandem, &plan.pools[4], &limits), None);
    }

    #[test]
    fn three_exponential_stages_add_up_to_an_erlang() {
        let stage = Queue::new(1.0, 2.0, 1, 10_000).unwrap().exact();
        let delay = Delay::through(&[stage; 3], 0.0);
        close(delay.p50, 2.67406, 0.002);
        close(delay.p99, 8.40595, 0.002);
    }
}

mod transient {
    use super::*;

    /// The model's worst error in jobs present, as a share of their peak, and its overflow over
    /// the simulation's in one phase.
    fn errors(schedule: &Schedule, phase: usize) -> (f64, f64) {
        let model = schedule.solve().unwrap();
        let run = simulation::schedule::run(schedule, None, effort(4_000_000)).unwrap();
        let peak = run.slices.iter().map(|state| state.present.value).fold(0.0, f64::max);
        let gaps = model.iter().zip(&run.slices).map(|(a, b)| (a.present - b.present.value).abs());
        let within = schedule.slices().into_iter().zip(&model).filter(|at| at.0.phase == phase);
        let overflows: Vec<f64> = within.map(|at| at.1.overflow).collect();
        let overflow = overflows.iter().sum::<f64>() / overflows.len() as f64;
        let errors = (gaps.fold(0.0, f64::max) / peak, overflow / run.phases[phase].overflow.value);
        println!("{errors:?}");
        errors
    }

    fn schedule(service_rate: f64, queue: usize, phases: &[(f64, f64, usize)]) -> Schedule {
        let phase = |&(seconds, arrival_rate, threads)| Phase {
            seconds,
            arrival_rate,
            final_rate: arrival_rate,
            service_rate,
            threads,
        };
        let phases = phases.iter().map(phase).collect();
        Schedule { phases, queue, present: 0, arrival_variability: 1.0, service_variability: 1.0 }
    }

    #[test]
    fn m_m_20_20_and_m_d_20_20_follow_a_stepped_load() {
        let mut steps =
            schedule(1.0, 0, &[5.0, 15.0, 25.0, 10.0, 2.0].map(|rate| (20.0, rate, 20)));
        let (present, overflow) = errors(&steps, 2);
        assert!(present < 0.03 && (overflow - 1.0).abs() < 0.05);
        steps.service_variability = 0.0;
        let (present, overflow) = errors(&steps, 2);
        assert!(present < 0.25 && (overflow - 1.0).abs() < 0.2);
    }

    #[test]
    fn a_backlog_drains_once_the_pool_grows() {
        let phases = [(1.0, 500.0, 4), (1.0, 1500.0, 4), (2.0, 1500.0, 10), (1.0, 500.0, 4)];
        let (present, overflow) = errors(&schedule(190.0, 400, &phases), 1);
        assert!(present < 0.03 && (overflow - 1.0).abs() < 0.05);
    }
}

mod bursts {
    use super::*;

    pub fn chain(streams: &[(f64, f64, f64)]) -> Result<OnOffChain, tandemd::model::ModelError> {
        let stream =
            |&(load, mean_burst, service)| Stream { name: "a".into(), load, mean_burst, service };
        OnOffChain::new(streams.iter().map(stream).collect())
    }

    const THREE: [(f64, f64, f64); 3] = [(0.1, 4.0, 0.05), (0.2, 8.0, 0.1), (0.3, 2.0, 0.2)];
    const SERVERS: [usize; 3] = [4, 4, 2];

    #[test]
    fn one_source_has_the_corrected_root() {
        // Staying ON with 0.6 and OFF with 0.8 is a load of 1/3 in bursts of 2.5.
        close(chain(&[(1.0 / 3.0, 2.5, 0.5)]).unwrap().solve(0, 1).unwrap().root, 2.0 / 3.0, 1e-12);
    }

    #[test]
    fn three_queues_have_their_roots_and_delays() {
        let chain = chain(&THREE).unwrap();
        let solved = [0, 1, 2].map(|index| chain.solve(index, SERVERS[index]).unwrap());
        assert_eq!(
            solved.map(|at| format!("{:.6}", at.root)),
            ["0.843709", "0.883576", "0.823365"]
        );
        assert_eq!(solved.map(|at| format!("{:.2}", at.delay)), ["32.37", "21.85", "14.41"]);
    }

    #[test]
    fn three_queues_agree_with_simulation() {
        let chain = chain(&THREE).unwrap();
        let runs = simulation::bursts::run(chain.streams(), &SERVERS, effort(30_000_000)).unwrap();
        for (index, run) in runs.into_iter().enumerate() {
            let (model, run) = (chain.solve(index, SERVERS[index]).unwrap(), run.unwrap());
            close(model.delay, run.delay.value, 0.01);
            close(model.found, run.found.value, 0.01);
            close(model.delay_quantile(0.99), run.p99.value, 0.03);
        }
    }

    #[test]
    fn an_off_row_over_one_is_refused() {
        assert!(chain(&[(0.5, 1.0, 0.9)]).is_ok());
        assert!(chain(&[(0.51, 1.0, 0.9)]).unwrap_err().to_string().contains("shorten the slot"));
    }
}

mod network {
    use super::*;

    pub fn node(arrival_rate: f64, service_rate: f64, to: &[(usize, f64)]) -> Node {
        Node {
            name: "n".into(),
            count: 1,
            arrival_rate,
            service_rate,
            servers: 1,
            service_variability: 1.0,
            serial_share: 0.0,
            measured_delay: None,
            link_delay: 0.0,
            to: to.to_vec(),
        }
    }

    fn compare(nodes: Vec<Node>, of_mean: f64, of_rest: f64) {
        let network = Network::new(nodes).unwrap();
        let (solved, mut paths) = (network.solve(1.0).unwrap(), network.paths());
        paths.retain(|path| path.share > 0.1);
        let mean = network.mean_delay(&solved);
        let run = simulation::network::run(&network, 1.0, &paths, mean, effort(3_000_000)).unwrap();
        close(mean, run.mean_delay.unwrap().value, of_mean);
        for (path, run) in paths.iter().zip(run.paths) {
            close_delays(network.delay_along(path, &solved), run, of_mean, of_rest);
        }
    }

    #[test]
    fn one_node_has_the_quantiles_of_m_m_1_and_m_m_c() {
        let solve = |node| Network::new(vec![node]).unwrap().solve(1.0).unwrap()[0];
        close(solve(node(6.0, 10.0, &[])).response_quantile(0.99), -(0.01f64.ln()) / 4.0, 1e-6);
        // Erlang C for two servers and one erlang is 1/3.
        let two = solve(Node { servers: 2, ..node(10.0, 10.0, &[]) });
        close(two.wait_quantile(0.99), (100.0f64 / 3.0).ln() / 10.0, 1e-9);
        assert_eq!(two.wait_quantile(0.5), 0.0);
    }

    #[test]
    fn pollaczek_khinchine_holds_both_ways() {
        let (rate, time, variance) = (6.0, 0.1, 0.03);
        let delay = time + rate * (variance + time * time) / (2.0 * (1.0 - rate * time));
        let given = Network::new(vec![Node { service_variability: 3.0, ..node(rate, 10.0, &[]) }]);
        close(given.unwrap().solve(1.0).unwrap()[0].mean_response, delay, 1e-9);
        let measured =
            Network::new(vec![Node { measured_delay: Some(delay), ..node(rate, 10.0, &[]) }]);
        close(measured.unwrap().nodes()[0].service_variability, 3.0, 1e-6);
    }

    #[test]
    fn branches_groups_and_links_agree_with_simulation() {
        let sensors = Node { count: 15, ..node(8.0, 100.0, &[(1, 0.7), (2, 0.3)]) };
        let routers = Node { count: 2, link_delay: 0.01, ..node(5.0, 80.0, &[(2, 1.0)]) };
        compare(vec![sensors, routers, Node { servers: 3, ..node(0.0, 70.0, &[]) }], 0.02, 0.03);
    }

    #[test]
    fn a_loop_keeps_its_mean() {
        let network = Network::new(vec![node(3.0, 10.0, &[(1, 1.0)]), node(0.0, 8.0, &[(0, 0.4)])]);
        let network = network.unwrap();
        let solved = network.solve(1.0).unwrap();
        let expected = (1.0 / 5.0 + 1.0 / 3.0) / 0.6;
        close(network.mean_delay(&solved), expected, 1e-9);
        close(network.times_to_exit(&solved)[0], expected, 1e-9);
        let run = simulation::network::run(&network, 1.0, &[], expected, effort(2_000_000));
        close(expected, run.unwrap().mean_delay.unwrap().value, 0.02);
    }

    #[test]
    fn other_service_keeps_the_mean_and_roughly_the_tail() {
        for (service_variability, of_rest) in [(0.0, 0.15), (0.5, 0.15), (4.0, 0.03)] {
            compare(vec![Node { service_variability, ..node(6.0, 10.0, &[]) }], 0.02, of_rest);
        }
    }
}

mod relay {
    use super::*;

    fn uplink(arrival_rate: f64, meeting_rate: f64, relays: usize, copies: usize) -> Uplink {
        Uplink { arrival_rate, meeting_rate, relays, copies, direct: Direct::Never }
    }

    #[test]
    fn one_relay_has_the_corrected_delay() {
        for (uplink, expected) in [(uplink(0.1, 0.5, 1, 1), 4.0), (uplink(0.1, 1.0, 1, 3), 10.25)] {
            close(uplink.queueing_delay().unwrap(), expected, 1e-12);
            let run = simulation::relay::delays(&uplink, effort(3_000_000));
            close(expected, run.queueing.value, 0.01);
        }
    }

    #[test]
    fn a_single_copy_is_delivered_in_one_meeting() {
        let run = simulation::relay::delays(&uplink(0.1, 0.5, 1, 1), effort(500_000));
        close(run.delivery.value, 2.0, 0.01);
        close(run.end_to_end.value, 6.0, 0.01);
    }

    #[test]
    fn a_saturated_source_sends_at_the_limit() {
        for (direct, least, most) in
            [(Direct::Never, 1.0, 1.0), (Direct::OneCopy, 1.1, 1.1), (Direct::Discard, 1.1, 1.5)]
        {
            let uplink = Uplink { direct, ..uplink(0.1, 0.5, 20, 5) };
            close(uplink.limit().stable_below, least, 1e-12);
            close(uplink.limit().unstable_above, most, 1e-12);
            let sent = simulation::relay::limit(&uplink, effort(500_000)).value;
            assert!((least * 0.99..most * 1.01).contains(&sent), "{direct:?}: {sent}");
        }
    }

    #[test]
    fn the_approximation_for_many_relays_errs_high() {
        // Twenty relays and 0.45 messages a meeting: loads of 0.045, 0.225, 0.675 and 0.72.
        for (copies, excess) in [(1, 0.9..1.0), (5, 0.4..0.65), (15, 0.1..0.2), (16, 0.1..0.2)] {
            let (uplink, k) = (uplink(0.45, 1.0, 20, copies), copies as f64);
            let wait = 0.45 * (2.0 * k + 4.0 * k * k) / 400.0 / (2.0 * (1.0 - 0.045 * k));
            let formula = uplink.queueing_delay().unwrap();
            close(formula, wait + k / 10.0, 1e-12);
            let run = simulation::relay::delays(&uplink, effort(3_000_000)).queueing.value;
            println!("{copies} copies: {:+.3}", formula / run - 1.0);
            assert!(excess.contains(&(formula / run - 1.0)), "{formula} against {run}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_servers_found_for_a_target_are_the_fewest(
        streams in prop::collection::vec((1e-4..0.12, 1.0..500.0, 1e-3..1.0), 1..5),
        target in 1.5..1000.0,
    ) {
        let chain = bursts::chain(&streams).unwrap();
        let servers = chain.servers_for(0, target).unwrap();
        let solved = chain.solve(0, servers).unwrap();
        prop_assert!((1.0..=target).contains(&solved.delay) && (0.0..1.0).contains(&solved.root));
        prop_assert!(chain.solve(0, servers - 1).map_or(true, |fewer| fewer.delay > target));
    }

    #[test]
    fn any_network_balances_its_flows(
        nodes in prop::collection::vec((0.1..5.0, 0..6usize, 0.0..0.4, 0..6usize, 0.0..0.4), 6),
    ) {
        let node = |&(rate, a, p, b, q)| network::node(rate, 200.0, &[(a, p), (b, q)]);
        let network = Network::new(nodes.iter().map(node).collect()).unwrap();
        let leaving: f64 = (0..6).map(|at| network.load(at) * (1.0 - nodes[at].2 - nodes[at].4)).sum();
        prop_assert!((leaving / network.arrival_rate() - 1.0).abs() < 1e-9);

        let solved = network.solve(1.0).unwrap();
        let times = network.times_to_exit(&solved);
        let by_source: f64 = times.iter().zip(&nodes).map(|(time, node)| time * node.0).sum();
        prop_assert!((by_source / leaving / network.mean_delay(&solved) - 1.0).abs() < 1e-9);
        let paths = network.paths();
        prop_assert!(paths.iter().map(|path| path.share).sum::<f64>() < 1.0 + 1e-9);
        let Delay { p50, p95, p99, .. } = network.delay_along(&paths[paths.len() - 1], &solved);
        prop_assert!(0.0 < p50 && p50 < p95 && p95 < p99);
    }
}
