//! Real databases that are offered more than they take, tuned against the best fixed size.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use crate::common::servers::Server;
use crate::rig::{Rig, list};
use crate::row;

const LOAD: &str = "--connections 8 --batch 1000 --rate 500 --duration 31s";
const RUNS: usize = 5;

pub fn postgres() {
    let start = |delay: Option<Duration>| {
        let server = Server::postgres(tempfile::tempdir().unwrap(), "", |_| {});
        let port = delay.map_or(server.port, |delay| relay(server.port, delay));
        (
            server,
            format!("kind = 'postgres', url = 'postgres://postgres@127.0.0.1:{port}/postgres'"),
        )
    };
    compare("PostgreSQL", &[1, 2, 4, 8], || start(None));
    compare("PostgreSQL, 20 ms away", &[2, 4, 8, 16], || start(Some(Duration::from_millis(10))));
}

pub fn influxdb() {
    compare("InfluxDB", &[1, 2, 4, 8], || {
        let server = Server::influxdb(tempfile::tempdir().unwrap(), "load");
        let sink = format!("kind = 'http', url = '{}'", server.url("/write?db=load"));
        (server, sink)
    });
}

/// The best of the fixed sizes is measured afresh, in turn with the tuned runs, since the best of
/// several noisy runs is partly luck.
fn compare(name: &str, grid: &[usize], start: impl Fn() -> (Server, String)) {
    let run = |threads: Option<usize>| {
        let (_server, sink) = start();
        let pinned = threads.map(|threads| format!("completion.threads = {threads}"));
        let config =
            format!("[types.default]\nsink = {{ {sink} }}\n{}", pinned.unwrap_or_default());
        let rig = Rig::sending(&config, "http", LOAD);
        let rate = rig.delivery_rate(20.0..30.0);
        let decisions = rig.report().decisions;
        let own =
            decisions.iter().filter(|decision| decision.stage == tandemd::model::Stage::Completion);
        let most = own.map(|decision| decision.to).max().unwrap_or(1);
        rig.show();
        eprintln!("{name}, {threads:?} threads: {rate:.0}/s, {most} at most");
        (rate, most)
    };
    let rates = grid.iter().map(|&threads| (threads, run(Some(threads)).0));
    let (best, _) = rates.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
    let (mut fixed, mut tuned) = (Vec::new(), Vec::new());
    for turn in 0..RUNS {
        tuned.push(run(None));
        fixed.extend((turn % 2 == 0).then(|| run(Some(best)).0));
    }
    let reference = fixed.iter().sum::<f64>() / fixed.len() as f64;
    let percent = |rate: &f64| (100.0 * rate / reference).round() as usize;
    let (rates, threads): (Vec<f64>, Vec<usize>) = tuned.into_iter().unzip();
    let [shares, own] =
        [&rates, &fixed].map(|rates| list(&rates.iter().map(percent).collect::<Vec<_>>()));
    row(
        &format!("{name}, overloaded; {best} fixed threads are best, at {reference:.0}/s"),
        "95% of that in every run",
        format!("{shares}%; those threads' own runs gave {own}%"),
        rates.iter().all(|rate| *rate >= 0.95 * reference),
    );
    let target = format!("at most {}", 2 * best);
    row("Its threads", &target, list(&threads), threads.iter().all(|most| *most <= 2 * best));
}

/// A port that leads to `port`, with `delay` each way. It lasts until the benchmark ends.
fn relay(port: u16, delay: Duration) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
            carry(client.try_clone().unwrap(), server.try_clone().unwrap(), delay);
            carry(server, client, delay);
        }
    });
    own
}

fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, on_the_way) = mpsc::sync_channel(1024);
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 18];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = sender.send((Instant::now() + delay, buffer[..count].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in on_the_way {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write_all(&bytes);
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
