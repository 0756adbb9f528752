//! The loop of one thread.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam_channel::Receiver;

use super::JobContext;
use super::meter::Seat;
use super::shared::Shared;

pub(super) struct Queued<J> {
    pub job: J,
    /// When it was admitted, on the pool's clock.
    pub at: u64,
}

pub(super) fn run<J, W: FnMut(J, &mut JobContext)>(
    shared: &Arc<Shared>,
    seat: &Arc<Seat>,
    jobs: &Receiver<Queued<J>>,
    factory: &impl Fn() -> W,
) {
    let mut context = JobContext::new(Arc::clone(shared), Arc::clone(seat));
    // If the factory panics here, each job tries it again.
    let mut worker = contain(factory);
    let mut slept = false;
    while !shared.take_leave() {
        let Ok(Queued { job, at }) = jobs.try_recv() else {
            shared.sleep(|| jobs.is_empty());
            slept = true;
            continue;
        };
        context.begin(Some(at), slept);
        let finished = contain(|| worker.get_or_insert_with(factory)(job, &mut context));
        context.finish(finished.is_none());
        slept = false;
        if finished.is_none() {
            contain(|| drop(worker.take()));
        }
        contain(|| shared.release());
    }
    contain(|| drop(worker));
}

/// A panic in the caller's code must not take a thread from the roster unannounced.
fn contain<T>(code: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(code)).ok()
}
