//! The daemon with its default batching: slow sinks, and the capacity that it states.

use std::thread::sleep;
use std::time::Duration;

use crate::common::loadgen::Receiver;
use crate::rig::{Rig, batching, sizes};
use crate::row;

pub fn slow_sinks() {
    // The receiver, the readings a second, the latency target, the most threads, the longest delay.
    let cases = [
        ("fixed:300ms --slots 4", 200, "", 2, 0.9),
        ("fixed:300ms", 200, "", 2, 0.9),
        ("fixed:300ms", 200, "10s", 2, 0.9),
        ("fixed:100ms --slots 2 --queue 0", 500, "", 2, 0.3),
        ("fixed:200ms", 400, "320ms", 4, 0.32),
    ];
    for (service, rate, target, most, longest) in cases {
        let receiver = Receiver::start(&format!("--service {service}"), &[]);
        let load = format!("--rate {rate} --duration 22s");
        let run = |keys: &str| {
            let rig = Rig::start(&batching(&receiver, keys), &load);
            rig.wait(10.0);
            let (threads, delay) = (sizes(&rig.report())[2], delay_p99(&rig, 20.0));
            rig.show();
            (threads.max(sizes(&rig.report())[2]), delay)
        };
        let (key, aim) = match target {
            "" => Default::default(),
            _ => (format!("latency_target = '{target}'"), format!(", within {target}")),
        };
        let (threads, delay) = run(&key);
        let (_, greedy) =
            run("completion.threads = 1\nbatch = { min_interval = '0s', max_delay = '0s' }");
        row(
            &format!("{rate} readings/s into `{service}`{aim}"),
            &format!("{most} threads, p99 {longest} s"),
            format!("{threads}, {delay:.2} s; one writer that never rests, {greedy:.2} s"),
            threads <= most && delay <= longest,
        );
    }
}

/// From acknowledgement to sink: how long the count of delivered readings trails the other.
fn delay_p99(rig: &Rig, until: f64) -> f64 {
    let mut counts = Vec::new();
    while rig.now() < until {
        counts.push((rig.now(), rig.readings()));
        sleep(Duration::from_millis(2));
    }
    let mut delays = Vec::new();
    for (index, pair) in counts.windows(2).enumerate() {
        let [(_, [before, _]), (at, [acknowledged, _])] = [pair[0], pair[1]];
        let done =
            counts[index + 1..].iter().find(|(_, [_, delivered])| *delivered >= acknowledged);
        let delay = done.map_or(until, |(done, _)| *done) - at;
        delays.extend(std::iter::repeat_n(delay, (acknowledged - before) as usize));
    }
    delays.sort_by(f64::total_cmp);
    delays[delays.len() * 99 / 100]
}

pub fn stated_capacity() {
    let senders = [
        ("single MQTT messages", "mqtt", "--connections 100", 20, 1.0),
        ("HTTP batches of 1,000", "http", "--connections 8 --batch 1000", 1, 1000.0),
    ];
    for (name, scheme, options, in_flight, batch) in senders {
        let load = |words: String| Rig::sending("", scheme, &format!("{options} {words}"));
        let full =
            load(format!("--closed-loop {in_flight} --duration 11s")).delivery_rate(2.0..10.0);
        for (share, allowed) in [(0.1, 0.65..=1.5), (0.01, 0.5..=2.0)] {
            let rig = load(format!("--rate {:.1} --duration 21s", share * full / batch));
            rig.wait(20.0);
            rig.show();
            let report = rig.report();
            let stated = report.capacity.unwrap() * report.readings_rate;
            let least = if report.capacity_at_least { "at least " } else { "" };
            row(
                &format!("Stated capacity into SQLite at {}% of it, {name}", 100.0 * share),
                &format!("{} to {} times the measured", allowed.start(), allowed.end()),
                format!("{least}{stated:.0} of {full:.0}, or {:.2}", stated / full),
                allowed.contains(&(stated / full)),
            );
        }
    }
}
