//! One sender or type must not hold up another. Each hold-up here lasts until the test ends it,
//! so no test depends on a speed.

use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use crate::common::daemon::{Daemon, request};
use crate::common::mqtt::{Client, Connect};
use crate::common::wait_until;
use crate::http::gzip;

/// Sends most of a 15 MiB publish, and then 2 KiB a second until `stop`.
fn trickle(daemon: &Daemon, stop: &AtomicBool) {
    let mut client = Connect::default().open(daemon.address("mqtt"));
    let packet = client.publication(1, 1, "t", &[], &"#".repeat(15 << 20));
    client.stream.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut sent = 0;
    while !stop.load(SeqCst) && sent < packet.len() - 200 {
        let end = (sent + 200).max(14 << 20);
        sent += client.stream.write(&packet[sent..end]).unwrap_or(0);
        thread::sleep(Duration::from_millis(100));
    }
}

struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn large_slow_publishes_hold_up_no_small_one_and_give_way_to_a_large_one() {
    let (daemon, stop) = (Daemon::start("limits.slow_timeout = '1h'"), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = Stop(&stop);
        (0..2).for_each(|_| _ = scope.spawn(|| trickle(&daemon, &stop)));
        wait_until("one has nearly come", || {
            daemon.metric("in_flight_bytes", &[]) >= f64::from(14 << 20)
        });
        let mut sensor = Connect::default().open(daemon.address("mqtt"));
        for padding in [10, 100_000, 3 << 20] {
            let payload = format!("m v=1\n#{}", "x".repeat(padding));
            assert_eq!(sensor.publish(1, 1, "t", &payload).unwrap(), [0x40, 0, 1]);
        }
    });
    assert_eq!(daemon.metric("readings_total", &["acknowledged"]), 3.0);
}

#[test]
fn a_type_with_stuck_handlers_takes_only_its_share() {
    let daemon = Daemon::start(
        "limits = { bytes_in_flight = '1MiB', message_size = '64KiB', slow_timeout = '1h' }\n\
         [types.slow]\ntopics = ['slow']\nhandlers = { threads = 1, inject_delay = 'fixed:600s' }\n[types.live]",
    );
    let payload = format!("#{}", "x".repeat(50_000));
    let mut stuck: Vec<Client> =
        (0..60).map(|_| Connect::default().open(daemon.address("mqtt"))).collect();
    for client in &mut stuck {
        client.send(&client.publication(1, 1, "slow", &[], &payload));
    }
    wait_until("it has overrun its share", || {
        daemon.metric("failed_messages_total", &["slow", "refused"]) > 0.0
    });
    daemon.write("/ingest/live", format!("m v=1\n{payload}"));
    let mut sensor = Connect::default().open(daemon.address("mqtt"));
    assert_eq!(sensor.publish(1, 1, "live", "m v=1").unwrap(), [0x40, 0, 1]);
    assert!(daemon.metric("in_flight_bytes", &[]) < f64::from(2 << 20));
}

#[test]
fn a_lock_on_the_dead_letters_holds_up_only_what_becomes_one() {
    let daemon = Daemon::start("");
    assert_eq!(daemon.post("/write", "not a line").status, 400);
    let lock =
        rusqlite::Connection::open(daemon.folder().join("tandemd-data/_dead-letters.db")).unwrap();
    lock.execute_batch("BEGIN IMMEDIATE").unwrap();
    thread::scope(|scope| {
        let bad = scope.spawn(|| daemon.post("/write", "m v=1\nnot a line either").status);
        daemon.wait_for_readings("acknowledged", 1);
        daemon.write("/write", "m v=2");
        // Had the good one waited for the lock, the bad one would have given up by now.
        lock.execute_batch("COMMIT").unwrap();
        assert_eq!(bad.join().unwrap(), 400);
    });
    assert_eq!(daemon.dead_letters().len(), 2);
}

#[test]
fn gzip_bodies_that_inflate_far_are_decoded_one_at_a_time_beside_the_rest() {
    let daemon = &Daemon::start("types.t.handlers.threads = 8");
    let body = &gzip(format!("m v=1\n{}\nnot a line", "#".repeat(30_000_000)).as_bytes());
    let post =
        || request("POST", &daemon.url("http", "/write"), &[("content-encoding", "gzip")], body);
    thread::scope(|scope| {
        let senders = [(); 32].map(|()| scope.spawn(post));
        daemon.write("/write", "m v=1");
        assert!(senders.into_iter().all(|sender| sender.join().unwrap().unwrap().status == 400));
    });
    assert_eq!(daemon.metric("readings_total", &["acknowledged"]), 33.0);
    // A stated bound, which five of them at once would break.
    assert!(daemon.process.memory("VmHWM") < 128 << 10, "{} KiB", daemon.process.memory("VmHWM"));
}
