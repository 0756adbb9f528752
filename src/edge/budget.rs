//! Shares out the bytes that have been read and not yet answered.
//!
//! Half of the limit is for whole messages on their way to the disk. A type may take no more of
//! that half than it leaves free, so a slow type always leaves room for the others.
//!
//! The other half is for messages that are still arriving, in tiers by their size, so large ones
//! never hold up small ones. A full tier lets one reader past, or none would ever finish. While
//! others wait for a tier, those in it must keep up a pace.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::intake::READ_BYTES;

/// Each tier's largest message, and the part of the limit that it has. The first has no bound but
/// the number of connections.
const TIERS: [(usize, usize); 4] = [(2 << 10, 0), (128 << 10, 12), (1 << 20, 6), (usize::MAX, 4)];
/// The pace that a message must keep while others wait for its tier.
const PACE: (usize, Duration) = (128 << 10, Duration::from_secs(2));

/// A type by its id, or what matches none.
pub(super) type Account = Option<usize>;

pub(super) struct Budget {
    limit: usize,
    /// The first is for what matches no type.
    types: Vec<Share>,
    /// How many types are configured.
    in_use: AtomicUsize,
    jobs: AtomicUsize,
    tiers: [Tier; TIERS.len()],
}

#[derive(Default)]
struct Share {
    used: AtomicUsize,
    awaited: AtomicBool,
    waiters: Mutex<Vec<Waker>>,
}

#[derive(Default)]
struct Tier {
    share: Share,
    pass: AtomicBool,
    waiting: AtomicUsize,
}

impl Share {
    fn release(&self, bytes: usize) {
        self.used.fetch_sub(bytes, SeqCst);
        self.wake();
    }

    fn wake(&self) {
        if self.awaited.load(SeqCst) && self.awaited.swap(false, SeqCst) {
            std::mem::take(&mut *self.waiters.lock()).into_iter().for_each(Waker::wake);
        }
    }
}

impl Budget {
    pub fn new(limit: usize, types: usize) -> Arc<Self> {
        let (in_use, types) = (
            types.into(),
            (0..=types + crate::pipeline::SPARE_IDS).map(|_| Share::default()).collect(),
        );
        Arc::new(Self { limit, types, in_use, jobs: 0.into(), tiers: Default::default() })
    }

    /// It never goes back to one, since that type's id need not be the first.
    pub fn set_types(&self, types: usize) {
        self.in_use.store(types.max(2), SeqCst);
    }

    pub fn is_idle(&self, account: Account) -> bool {
        self.share(account).used.load(SeqCst) == 0
    }

    pub fn used(&self) -> usize {
        self.jobs.load(SeqCst)
            + self.tiers.iter().map(|tier| tier.share.used.load(SeqCst)).sum::<usize>()
    }

    fn share(&self, account: Account) -> &Share {
        &self.types[account.map_or(0, |index| index + 1)]
    }

    fn has_one_type(&self) -> bool {
        self.in_use.load(SeqCst) == 1
    }

    /// Whether more should be read for a type.
    #[inline]
    pub fn has_room(&self, account: Account) -> bool {
        let (own, half) = (self.share(account).used.load(SeqCst), self.limit / 2);
        let free = half.saturating_sub(self.jobs.load(SeqCst));
        own < if self.has_one_type() {
            half
        } else {
            free.max(half / 4 / (self.in_use.load(SeqCst) + 1)).max(1)
        }
    }

    /// A new connection is read before its type is known, so a type's room does not bound what such
    /// connections bring. Past this, their messages are refused.
    pub fn is_overrun(&self, account: Account, largest_message: usize) -> bool {
        !self.has_one_type()
            && self.jobs.load(SeqCst) > self.limit + largest_message
            && !self.has_room(account)
    }

    pub fn for_job(self: &Arc<Self>, account: Account) -> JobClaim {
        JobClaim { budget: Arc::clone(self), account, bytes: 0 }
    }

    pub fn for_reader(self: &Arc<Self>) -> ReadClaim {
        ReadClaim {
            account: self.has_one_type().then_some(Some(0)),
            budget: Arc::clone(self),
            bytes: 0,
            passes: [false; TIERS.len()],
            waits_for: None,
            lap: None,
        }
    }
}

/// The memory of one job.
pub(super) struct JobClaim {
    budget: Arc<Budget>,
    account: Account,
    bytes: usize,
}

impl JobClaim {
    /// It claims ahead, so that most messages touch no shared counter.
    #[inline]
    pub fn cover(&mut self, bytes: usize) {
        if bytes > self.bytes {
            let more = bytes - self.bytes + self.bytes.min(16 << 10);
            self.bytes += more;
            self.budget.jobs.fetch_add(more, SeqCst);
            self.budget.share(self.account).used.fetch_add(more, SeqCst);
        }
    }
}

impl Drop for JobClaim {
    fn drop(&mut self) {
        self.budget.jobs.fetch_sub(self.bytes, SeqCst);
        self.budget.share(self.account).release(self.bytes);
    }
}

/// The memory of the message that a connection is receiving.
pub(super) struct ReadClaim {
    budget: Arc<Budget>,
    /// The type that it sends, as far as that is known.
    pub account: Option<Account>,
    bytes: usize,
    passes: [bool; TIERS.len()],
    waits_for: Option<Want>,
    /// When the pace was last taken, and the bytes then.
    lap: Option<(Instant, usize)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Want {
    Type(Account),
    Tier(usize),
}

/// It holds memory that others wait for, and is filling it too slowly.
#[derive(Debug)]
pub(super) struct TooSlow;

fn tier_of(bytes: usize) -> usize {
    TIERS.iter().take_while(|(largest, _)| bytes > *largest).count()
}

impl ReadClaim {
    pub fn is_waiting(&self) -> bool {
        self.waits_for.is_some()
    }

    /// How much its holder may read now.
    #[inline]
    pub fn poll_room(&mut self, context: &Context<'_>) -> Poll<usize> {
        loop {
            let want = match self.room() {
                Ok(bytes) => {
                    self.wait_for(None);
                    return Poll::Ready(bytes);
                }
                Err(want) => want,
            };
            self.wait_for(Some(want));
            let share = match want {
                Want::Type(account) => self.budget.share(account),
                Want::Tier(tier) => &self.budget.tiers[tier].share,
            };
            share.waiters.lock().push(context.waker().clone());
            share.awaited.store(true, SeqCst);
            if self.room() == Err(want) {
                return Poll::Pending;
            }
        }
    }

    #[inline]
    fn room(&mut self) -> Result<usize, Want> {
        if let Some(account) = self.account.filter(|account| !self.budget.has_room(*account)) {
            return Err(Want::Type(account));
        }
        let (index, free) = (tier_of(self.bytes + READ_BYTES), TIERS[0].0);
        let tier = &self.budget.tiers[index];
        if self.passes[index] || tier.share.used.load(SeqCst) < self.budget.limit / TIERS[index].1 {
            Ok(READ_BYTES)
        } else if self.bytes < free {
            Ok(free - self.bytes)
        } else {
            self.passes[index] = !tier.pass.swap(true, SeqCst);
            self.passes[index].then_some(READ_BYTES).ok_or(Want::Tier(index))
        }
    }

    #[inline]
    fn wait_for(&mut self, want: Option<Want>) {
        if self.waits_for == want {
            return;
        }
        if let Some(Want::Tier(tier)) = std::mem::replace(&mut self.waits_for, want) {
            self.budget.tiers[tier].waiting.fetch_sub(1, SeqCst);
        }
        if let Some(Want::Tier(tier)) = want {
            self.budget.tiers[tier].waiting.fetch_add(1, SeqCst);
        }
        // The wait was not the sender's doing.
        self.lap = None;
    }

    /// The message has grown to `bytes`.
    pub fn grow(&mut self, bytes: usize) -> Result<(), TooSlow> {
        self.resize(bytes, tier_of(bytes));
        let now = Instant::now();
        let (since, before) = *self.lap.get_or_insert((now, bytes));
        if now - since < PACE.1 {
            return Ok(());
        }
        self.lap = Some((now, bytes));
        let holds = |index: &usize| *index == tier_of(bytes) || self.passes[*index];
        let mut held = (0..TIERS.len()).filter(holds);
        let is_in_the_way = held.any(|index| self.budget.tiers[index].waiting.load(SeqCst) > 0);
        if is_in_the_way && bytes - before < PACE.0 { Err(TooSlow) } else { Ok(()) }
    }

    /// The message is whole or given up, and `bytes` of the next one have come.
    #[inline]
    pub fn restart(&mut self, bytes: usize) {
        self.resize(bytes, TIERS.len());
        self.lap = None;
    }

    /// Gives up the passes of the tiers below `kept`.
    #[inline]
    fn resize(&mut self, bytes: usize, kept: usize) {
        let (tiers, before) = (&self.budget.tiers, std::mem::replace(&mut self.bytes, bytes));
        let (from, to) = (&tiers[tier_of(before)].share, &tiers[tier_of(bytes)].share);
        if bytes > before && std::ptr::eq(from, to) {
            to.used.fetch_add(bytes - before, SeqCst);
        } else if bytes != before {
            to.used.fetch_add(bytes, SeqCst);
            from.release(before);
        }
        for (tier, pass) in tiers.iter().zip(&mut self.passes).take(kept) {
            if std::mem::take(pass) {
                tier.pass.store(false, SeqCst);
                tier.share.wake();
            }
        }
    }
}

impl Drop for ReadClaim {
    fn drop(&mut self) {
        self.wait_for(None);
        self.restart(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn large_messages_finish_one_at_a_time_and_hold_up_no_smaller_one() {
        let (budget, context) = (Budget::new(24 * MIB, 1), Context::from_waker(Waker::noop()));
        let [mut first, mut second, mut medium, mut fresh] = [(); 4].map(|()| budget.for_reader());
        for (claim, bytes) in
            [(&mut first, 15 * MIB), (&mut second, 15 * MIB), (&mut medium, MIB / 2)]
        {
            claim.grow(bytes).unwrap();
        }
        assert!(first.poll_room(&context).is_ready() && second.poll_room(&context).is_pending());
        assert!(medium.poll_room(&context).is_ready() && fresh.poll_room(&context).is_ready());
        drop((first, medium));
        assert!(second.poll_room(&context).is_ready());
        assert_eq!(budget.used(), 15 * MIB);
    }

    #[test]
    fn slow_types_leave_room_for_another() {
        let budget = Budget::new(24 * MIB, 4);
        let mut held = Vec::new();
        for slow in [0, 1, 2].map(Some) {
            while budget.has_room(slow) {
                held.push(budget.for_job(slow));
                held.last_mut().unwrap().cover(MIB);
            }
        }
        assert!(budget.has_room(Some(3)) && (6 * MIB..=12 * MIB).contains(&budget.used()));
    }
}
