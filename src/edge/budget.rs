//! Bounds the bytes that have been read and not yet answered, over all connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

#[derive(Debug, Clone, Copy)]
pub(super) enum Use {
    /// Whole messages on their way to the disk.
    Jobs,
    /// Messages that are still arriving.
    Partial,
}

#[derive(Default)]
pub(super) struct Budget {
    limit: usize,
    used: [AtomicUsize; 2],
    /// Lets one reader past the limit. Otherwise half-read messages could fill the budget, and
    /// none would ever be finished.
    pass: AtomicBool,
    awaited: AtomicBool,
    waiters: Mutex<Vec<Waker>>,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, ..Self::default() })
    }

    pub fn claim(self: &Arc<Self>, purpose: Use) -> Claim {
        Claim { budget: Arc::clone(self), purpose, bytes: 0, has_pass: false }
    }

    pub fn used(&self) -> usize {
        self.used.iter().map(|used| used.load(SeqCst)).sum()
    }

    pub fn is_spent(&self) -> bool {
        self.used() >= self.limit
    }

    /// Whether whole messages take one of this many equal parts of it.
    pub fn jobs_fill(&self, parts: usize) -> bool {
        self.used[Use::Jobs as usize].load(SeqCst) >= self.limit / parts
    }
}

pub(super) struct Claim {
    budget: Arc<Budget>,
    purpose: Use,
    bytes: usize,
    has_pass: bool,
}

impl Claim {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        let (budget, before) = (&self.budget, std::mem::replace(&mut self.bytes, bytes));
        let used = &budget.used[self.purpose as usize];
        if bytes > before {
            used.fetch_add(bytes - before, SeqCst);
        } else if bytes < before {
            used.fetch_sub(before - bytes, SeqCst);
            if std::mem::take(&mut self.has_pass) {
                budget.pass.store(false, SeqCst);
            }
            if budget.awaited.load(SeqCst) && budget.awaited.swap(false, SeqCst) {
                std::mem::take(&mut *budget.waiters.lock()).into_iter().for_each(Waker::wake);
            }
        }
    }

    /// Whether its holder may read more.
    #[inline]
    pub fn poll_room(&mut self, context: &Context<'_>) -> Poll<()> {
        if !self.has_room() {
            self.budget.waiters.lock().push(context.waker().clone());
            self.budget.awaited.store(true, SeqCst);
            if !self.has_room() {
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    fn has_room(&mut self) -> bool {
        let budget = &self.budget;
        if self.bytes == 0 {
            return !budget.is_spent();
        }
        // Large messages leave a quarter for the small ones.
        if budget.used() < budget.limit / 4 * 3 {
            return true;
        }
        let jobs = budget.used[Use::Jobs as usize].load(SeqCst);
        jobs < budget.limit / 2 && {
            self.has_pass = self.has_pass || !budget.pass.swap(true, SeqCst);
            self.has_pass
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_read_messages_finish_one_at_a_time() {
        let (budget, context) = (Budget::new(1000), Context::from_waker(Waker::noop()));
        let [mut first, mut second, mut fresh] = [(); 3].map(|()| budget.claim(Use::Partial));
        first.set(400);
        second.set(400);
        assert!(first.poll_room(&context).is_ready() && second.poll_room(&context).is_pending());
        assert!(fresh.poll_room(&context).is_ready());
        first.set(5000);
        assert!(first.poll_room(&context).is_ready() && fresh.poll_room(&context).is_pending());
        drop(first);
        assert!(second.poll_room(&context).is_ready());
        assert_eq!(budget.used(), 400);
    }
}
