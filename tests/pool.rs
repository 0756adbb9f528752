//! The pool on real threads. Every test waits on a condition, never for a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, unbounded};
use rand::prelude::*;
use tandemd::pool::{Builder, JobContext, Pool};

const PATIENCE: Duration = Duration::from_secs(60);

fn deadline() -> Instant {
    Instant::now() + PATIENCE
}

#[track_caller]
fn wait_until(condition: impl Fn() -> bool) {
    let deadline = deadline();
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        thread::sleep(Duration::from_millis(1));
    }
}

/// A pool whose jobs each report their thread's name, then wait for a permit.
fn gated(builder: Builder<u32>) -> (Pool<u32>, Sender<()>, Receiver<String>) {
    let ((permit, permits), (report, started)) = (unbounded(), unbounded());
    let pool = builder.spawn(move || {
        let (permits, report) = (permits.clone(), report.clone());
        move |_, _: &mut JobContext| {
            report.send(thread::current().name().unwrap().to_owned()).ok();
            permits.recv().ok();
        }
    });
    (pool.unwrap(), permit, started)
}

#[test]
fn constant_resizing_loses_and_repeats_no_job() {
    const JOBS: usize = 40_000;
    for queue in [0, 3, 1000] {
        let runs: Arc<Vec<AtomicU8>> = Arc::new((0..JOBS).map(|_| AtomicU8::new(0)).collect());
        let seen = Arc::clone(&runs);
        let pool = Pool::builder("churn").queue(queue).spawn(move || {
            let seen = Arc::clone(&seen);
            move |job: usize, _: &mut JobContext| _ = seen[job].fetch_add(1, SeqCst)
        });
        let (pool, done) = (&pool.unwrap(), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut random = StdRng::seed_from_u64(1);
                while !done.load(SeqCst) {
                    pool.resize(random.random_range(1..=12));
                    thread::sleep(Duration::from_micros(100));
                }
            });
            let send =
                |first| move || (first..JOBS).step_by(2).for_each(|n| pool.submit(n).unwrap());
            for sender in [scope.spawn(send(0)), scope.spawn(send(1))] {
                sender.join().unwrap();
            }
            wait_until(|| pool.handle().totals().resizes > 0);
            done.store(true, SeqCst);
        });
        assert!(pool.shutdown(deadline()));
        assert!(runs.iter().all(|runs| runs.load(SeqCst) == 1));
        let totals = pool.handle().totals();
        assert_eq!((totals.arrivals, totals.jobs), (JOBS as u64, JOBS as u64));
    }
}

#[test]
fn admission_counts_threads_and_places() {
    for queue in [0, 2] {
        let (pool, permit, _started) = gated(Pool::builder("count").threads(3).queue(queue));
        (0..3 + queue).for_each(|_| pool.try_submit(0).unwrap());
        assert_eq!(pool.queue_len(), queue);
        assert_eq!(pool.try_submit(7), Err(7));
        assert_eq!(pool.try_resubmit(7), Err(7));
        pool.record_overflow();
        pool.resize(4);
        assert_eq!(pool.try_resubmit(7), Ok(()));
        drop(permit);
        assert!(pool.shutdown(deadline()));
        let (totals, queue) = (pool.handle().totals(), queue as u64);
        assert_eq!((totals.arrivals, totals.overflows, totals.jobs), (5 + queue, 2, 4 + queue));
    }
}

#[test]
fn every_refusal_is_followed_by_a_call_for_room() {
    let (call, calls) = unbounded();
    let builder = Pool::builder("room").queue(0).on_room(move || _ = call.send(()));
    let pool = builder.spawn(|| |_: u32, _: &mut JobContext| ()).unwrap();
    for job in 0..20_000 {
        while pool.try_resubmit(job).is_err() {
            calls.recv_timeout(PATIENCE).expect("a wake-up was lost");
        }
    }
}

#[test]
fn growth_calls_for_room_and_names_keep_their_numbers() {
    let (call, calls) = unbounded();
    let builder = Pool::builder("a-long-name-é-for-a-pool").queue(0);
    let (pool, _permit, started) = gated(builder.on_room(move || _ = call.send(())));
    pool.try_submit(0).unwrap();
    pool.try_submit(1).unwrap_err();
    assert_eq!(started.recv_timeout(PATIENCE).unwrap(), "a-long-name--1");
    assert!(calls.is_empty());
    pool.resize(2);
    assert_eq!(calls.len(), 1);
    pool.try_resubmit(1).unwrap();
    assert_eq!(started.recv_timeout(PATIENCE).unwrap(), "a-long-name--2");
}

#[test]
fn idle_threads_leave_when_the_pool_shrinks() {
    let workers = Arc::new(());
    let watched = Arc::downgrade(&workers);
    let pool = Pool::builder("idle").threads(8).spawn(move || {
        let alive = watched.upgrade();
        move |(), _: &mut JobContext| assert!(alive.is_some())
    });
    let pool = pool.unwrap();
    wait_until(|| Arc::strong_count(&workers) == 1 + 8);
    pool.resize(2);
    wait_until(|| Arc::strong_count(&workers) == 1 + 2);
    assert!(pool.shutdown(deadline()));
    assert_eq!(Arc::strong_count(&workers), 1);
}

#[test]
fn a_panic_is_counted_and_the_worker_rebuilt() {
    let built = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&built);
    let pool = Pool::builder("panic").spawn(move || {
        count.fetch_add(1, SeqCst);
        |sound: bool, _: &mut JobContext| assert!(sound, "this panic is part of the test")
    });
    let pool = pool.unwrap();
    [true, false, true].into_iter().for_each(|job| pool.submit(job).unwrap());
    assert!(pool.shutdown(deadline()));
    let totals = pool.handle().totals();
    assert_eq!((totals.jobs, totals.panics, built.load(SeqCst)), (3, 1, 2));
}

#[test]
fn shutdown_frees_blocked_senders_and_keeps_its_deadline() {
    let (pool, permit, _started) = gated(Pool::builder("close").queue(1));
    (0..2).for_each(|job| pool.submit(job).unwrap());
    thread::scope(|scope| {
        let blocked = scope.spawn(|| pool.submit(2));
        wait_until(|| pool.handle().totals().overflows == 1);
        assert!(!pool.shutdown(Instant::now()));
        assert_eq!(blocked.join().unwrap(), Err(2));
    });
    drop(permit);
    assert!(pool.shutdown(deadline()));
    assert_eq!(pool.handle().totals().jobs, 2);
}
