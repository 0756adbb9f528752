//! Every kind of fault at once, for a long time.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::prelude::*;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::common::daemon::{Daemon, json_lines};
use crate::common::wait_until;
use crate::flood::{Flood, fixed_ports, numbers};
use crate::webhook::{Mood, Webhook, is_poison};

/// No file of the daemon's can grow past this size, as on a full disk.
fn limit_files(daemon: &Daemon, bytes: Option<u64>) {
    let id = Pid::from_raw(daemon.process.id() as i32);
    prlimit(id, Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
}

fn endure(rounds: usize) {
    const MOODS: [Mood; 4] = [Mood::Status(503), Mood::Status(400), Mood::Status(401), Mood::Page];
    let (hook, mut random) = (Webhook::start(Mood::Picky), StdRng::seed_from_u64(13));
    let mut daemon =
        Daemon::start(&format!("{}batch.max_readings = 500{}", hook.config(), fixed_ports()));
    let flood = Flood::new(Duration::from_nanos(1)).aim_at(&daemon);
    for _ in 0..rounds {
        hook.set(if random.random_bool(0.3) {
            *MOODS.choose(&mut random).unwrap()
        } else {
            Mood::Picky
        });
        flood.wait_for_more(random.random_range(20..400));
        if random.random_bool(0.2) {
            let errors = || daemon.metric("journal_errors_total", &[]);
            let before = errors();
            limit_files(&daemon, Some(random.random_range(100..20_000)));
            wait_until("a write has failed", || errors() > before);
            limit_files(&daemon, None);
        }
        if random.random_bool(0.4) {
            daemon.restart();
        }
    }
    hook.set(Mood::Picky);
    let sent = flood.stop();
    daemon.drain();
    let letters = json_lines(&daemon.run(&["dead-letters", "list", "--json"]));
    let texts: Vec<_> = letters.iter().map(|letter| letter["payload"].as_str().unwrap()).collect();
    let dead = numbers(&json_lines(&texts.join("\n")));
    sent.check_at_least_once(&[hook.numbers(), dead.clone()].concat());
    // A sink that turns between two tries can have a few good readings blamed.
    let wronged: BTreeSet<_> = dead.iter().filter(|number| !is_poison(**number)).collect();
    assert!(
        dead.iter().any(|number| is_poison(*number))
            && wronged.len() < sent.acknowledged.len() / 100
    );
    assert_eq!(daemon.metric("journal_damaged_bytes_total", &[]), 0.0);
}

#[test]
fn kills_outages_a_full_disk_and_poison_lose_nothing() {
    endure(30);
}

#[test]
#[ignore = "takes two minutes"]
fn a_thousand_rounds_of_them_lose_nothing() {
    endure(1000);
}
