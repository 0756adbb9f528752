//! Who holds each client id: one connection at a time, or whoever publishes its will.
//!
//! A successor waits until the holder has finished, so an old will never follows a new message.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::broker::{Bell, ClientKey};

#[derive(Default)]
pub(super) struct Seats(Mutex<HashMap<Arc<ClientKey>, Arc<Holder>>>);

#[derive(Default)]
struct Holder {
    bell: Arc<Bell>,
    is_wanted: AtomicBool,
    gone: Notify,
}

pub(super) struct Seat<'a> {
    seats: &'a Seats,
    pub key: Arc<ClientKey>,
    holder: Arc<Holder>,
}

impl Seats {
    /// Asks the holder to go, if there is one, and waits until it has.
    pub async fn take(&self, key: Arc<ClientKey>) -> Seat<'_> {
        loop {
            let other = match self.sit(&key) {
                Ok(seat) => return seat,
                Err(other) => other,
            };
            let gone = other.gone.notified();
            other.is_wanted.store(true, SeqCst);
            other.bell.ring();
            if self.0.lock().get(&key).is_some_and(|holder| Arc::ptr_eq(holder, &other)) {
                gone.await;
            }
        }
    }

    pub fn take_if_free(&self, key: &Arc<ClientKey>) -> Option<Seat<'_>> {
        self.sit(key).ok()
    }

    fn sit(&self, key: &Arc<ClientKey>) -> Result<Seat<'_>, Arc<Holder>> {
        let mut table = self.0.lock();
        if let Some(other) = table.get(key) {
            return Err(Arc::clone(other));
        }
        let holder = Arc::<Holder>::default();
        table.insert(Arc::clone(key), Arc::clone(&holder));
        Ok(Seat { seats: self, key: Arc::clone(key), holder })
    }
}

impl Seat<'_> {
    /// It rings when the seat is wanted, and the broker may ring it too.
    #[inline]
    pub fn bell(&self) -> &Arc<Bell> {
        &self.holder.bell
    }

    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.holder.is_wanted.load(SeqCst)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.seats.0.lock().remove(&self.key);
        self.holder.gone.notify_waiters();
    }
}
