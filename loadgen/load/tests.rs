//! The statistics of each kind of load, on virtual time, as the command line describes it.

use clap::Parser;

use super::*;

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    amount: Amount,
    #[command(flatten)]
    arrivals: Arrivals,
    #[arg(long)]
    window: Option<u16>,
}

fn load(options: &str, shares: &[f64]) -> anyhow::Result<Load> {
    let options = Options::try_parse_from(["run"].into_iter().chain(options.split(' ')))?;
    options.amount.load(&options.arrivals, shares)
}

fn arrivals(options: &str, shares: &[f64]) -> Vec<Arrival> {
    let Load { pace: Pace::Open(mut schedule), duration, .. } = load(options, shares).unwrap()
    else {
        panic!("{options} is a closed loop")
    };
    let all = std::iter::repeat_with(|| schedule.next_arrival());
    let arrivals: Vec<_> =
        all.take_while(|next| next.due < crate::clock::nanos(duration)).collect();
    assert!(arrivals.is_sorted_by_key(|arrival| arrival.due));
    arrivals
}

fn rate(arrivals: &[Arrival], from: f64, to: f64) -> f64 {
    let within = |arrival: &&Arrival| (from..to).contains(&(arrival.due as f64 / 1e9));
    arrivals.iter().filter(within).count() as f64 / (to - from)
}

/// The squared coefficient of variation of the gaps.
fn variability(arrivals: &[Arrival]) -> f64 {
    let gaps = || arrivals.windows(2).map(|pair| (pair[1].due - pair[0].due) as f64);
    let squares: f64 = gaps().map(|gap| gap * gap).sum();
    squares * gaps().count() as f64 / gaps().sum::<f64>().powi(2) - 1.0
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured}, not {expected}");
}

#[test]
fn constant_arrivals_are_exact() {
    let arrivals = arrivals("--arrivals constant --rate 2k --duration 10s", &[1.0]);
    assert_eq!(arrivals.len(), 20_000);
    assert!(variability(&arrivals).abs() < 1e-9);
}

#[test]
fn poisson_arrivals_have_their_rate_variability_and_mix() {
    let mut arrivals = arrivals("--rate 4k --duration 100s", &[0.25, 0.75]);
    assert_near(rate(&arrivals, 0.0, 100.0), 4000.0, 0.01);
    assert_near(variability(&arrivals), 1.0, 0.02);
    arrivals.retain(|arrival| arrival.type_index == 0);
    assert_near(rate(&arrivals, 0.0, 100.0), 1000.0, 0.02);
    assert_near(variability(&arrivals), 1.0, 0.03);
}

#[test]
fn the_chain_gives_each_type_its_load_and_mean_burst() {
    let options = "--arrivals on-off --duty 0.6 --burst 4,8,2 --rate 6k --duration 200s";
    let arrivals = arrivals(options, &[1.0 / 6.0, 2.0 / 6.0, 3.0 / 6.0]);
    let slot = 100_000;
    let bursts: Vec<_> = arrivals.chunk_by(|a, b| b.due - a.due < slot * 3 / 2).collect();
    assert!(bursts.iter().all(|burst| burst.iter().all(|a| a.type_index == burst[0].type_index)));
    for (type_index, (rate, length)) in [(1e3, 4.0), (2e3, 8.0), (3e3, 2.0)].into_iter().enumerate()
    {
        let own = || bursts.iter().filter(|burst| burst[0].type_index == type_index);
        let messages = own().map(|burst| burst.len()).sum::<usize>() as f64;
        assert_near(messages / 200.0, rate, 0.02);
        assert_near(messages / own().count() as f64, length, 0.02);
    }
}

#[test]
fn the_chain_has_the_variability_of_its_formula() {
    // A gap is one slot, plus with probability 1/B a geometric pause of mean m.
    let (burst, duty) = (8.0, 0.2);
    let pause = burst * (1.0 - duty) / duty;
    let variance = (2.0 * pause * pause - pause) / burst - (pause / burst) * (pause / burst);
    let arrivals = arrivals("--arrivals on-off --rate 5k --duration 200s", &[1.0]);
    assert_near(variability(&arrivals), variance * duty * duty, 0.03);
}

#[test]
fn synchronised_sensors_all_report_in_the_window() {
    let arrivals = arrivals("--arrivals sync --period 2s --spread 100ms --rate 250", &[1.0]);
    for start in [0.0, 2.0, 4.0, 6.0, 8.0] {
        assert_near(rate(&arrivals, start, start + 0.1), 5000.0, 1e-9);
    }
    assert_eq!(arrivals.len(), 2500);
}

#[test]
fn relayed_messages_come_several_times_and_out_of_order() {
    let options = "--arrivals relay --copies 3 --relay-delay 500ms --rate 3k --duration 60s";
    let mut arrivals = arrivals(options, &[0.5, 0.5]);
    assert_near(rate(&arrivals, 10.0, 60.0), 3000.0, 0.02);
    assert!(!arrivals.is_sorted_by_key(|arrival| arrival.message));
    arrivals.retain(|arrival| arrival.message < 40_000);
    arrivals.sort_by_key(|arrival| arrival.message);
    let mut spread = 0.0;
    for copies in arrivals.chunk_by(|a, b| a.message == b.message) {
        assert!(copies.len() == 3 && copies[0].type_index == copies[2].type_index);
        spread += (copies[2].due - copies[0].due) as f64 / 1e9 / 40_000.0;
    }
    // The range of three exponentials has the mean 1 + 1/2.
    assert_near(spread, 0.75, 0.02);
}

#[test]
fn shapes_set_the_rate_over_time() {
    let steps = arrivals("--steps 1k:20s,0:5s,4k:20s", &[1.0]);
    assert_near(rate(&steps, 0.0, 20.0), 1000.0, 0.03);
    assert_eq!(rate(&steps, 20.0, 25.0), 0.0);
    assert_near(rate(&steps, 25.0, 45.0), 4000.0, 0.02);

    let up = arrivals("--arrivals constant --rate 0 --ramp-to 10k", &[1.0]);
    let down = arrivals("--arrivals constant --rate 10k --ramp-to 0", &[1.0]);
    assert_near(rate(&up, 2.0, 3.0), 2500.0, 0.001);
    assert_near(rate(&down, 2.0, 3.0), 7500.0, 0.001);

    let days = arrivals("--arrivals constant --rate 1k --daily 100s --duration 200s", &[1.0]);
    assert_near(rate(&days, 0.0, 200.0), 1000.0, 0.001);
    assert_near(rate(&days, 99.0, 101.0), 200.0, 0.01);
    assert_near(rate(&days, 149.0, 151.0), 1800.0, 0.01);
}

#[test]
fn a_rate_of_zero_sends_nothing() {
    for kind in ["poisson", "constant", "on-off", "sync", "relay"] {
        assert_eq!(arrivals(&format!("--rate 0 --arrivals {kind}"), &[1.0]), []);
    }
}

#[test]
fn a_seed_repeats_its_arrivals() {
    assert_eq!(arrivals("--seed 7", &[0.5, 0.5]), arrivals("--seed 7", &[0.5, 0.5]));
    assert_ne!(arrivals("--seed 7", &[1.0]), arrivals("--seed 8", &[1.0]));
}

#[test]
fn impossible_loads_are_refused_with_the_cause() {
    for (options, cause) in [
        ("--arrivals on-off --duty 0.9 --burst 2", "no room for a pause"),
        ("--arrivals on-off --burst 2,3", "one for each"),
        ("--arrivals on-off --burst NaN", "--burst must be"),
        ("--burst 4", "need --arrivals on-off"),
        ("--arrivals sync --spread 2s", "longer than --period"),
        ("--arrivals relay --rate 1M --relay-delay 1m", "under way"),
        ("--steps 1:7d,1:7d", "over 7 days"),
        ("--closed-loop 4 --rate 5", "cannot be used with"),
        ("--closed-loop 4 --arrivals sync", "cannot be used with"),
    ] {
        let error = load(options, &[1.0]).err().unwrap().to_string();
        assert!(error.contains(cause), "{options}: {error}");
    }
}
