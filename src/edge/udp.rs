//! A reading a line over UDP. A sender cannot be held back, so what finds no room is counted.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use socket2::Socket;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::Listener;
use super::intake::{Intake, Patience, Ticket, Verdict};
use super::lines::Route;
use crate::reading::Sender;

pub(super) async fn serve(
    socket: Socket,
    listener: &Listener,
    intake: &Rc<Intake>,
) -> io::Result<()> {
    let inode = rustix::fs::fstat(&socket)?.st_ino.to_string();
    let socket = UdpSocket::from_std(socket.into())?;
    let (route, shared) = (Route::new(intake, listener), &intake.shared);
    let unseen = RefCell::new(false);
    let mut tickets = VecDeque::<Ticket>::new();
    let receiving = std::future::poll_fn(|context| {
        let mut scratch = intake.scratch.borrow_mut();
        let mut buffer = ReadBuf::new(&mut scratch);
        while let Poll::Ready(received) = socket.poll_recv_from(context, &mut buffer) {
            unseen.replace(true);
            let datagram = buffer.filled();
            if !shared.budget.has_room(route.type_index())
                || datagram.len() > shared.config.limits.message_size.bytes()
            {
                listener.metrics.dropped.inc();
            } else if let Ok(from) = received {
                let sender = Sender { address: Some(from), ..Sender::default() }.into();
                intake.tick();
                // The decoders split it into lines, so its readings stand or fall together.
                tickets.push_back(route.submit(datagram, Patience::None, &sender));
            }
            buffer.clear();
        }
        while let Some(ticket) = tickets.pop_front_if(|ticket| ticket.poll(context).is_ready()) {
            if let Verdict::Refused(_) = ticket.verdict() {
                listener.metrics.dropped.inc();
            }
        }
        Poll::Pending
    });
    let counting = async {
        let mut counted = 0;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if let Some(drops) = unseen.take().then(|| kernel_drops(&inode)).flatten() {
                listener
                    .metrics
                    .dropped
                    .inc_by(drops.saturating_sub(std::mem::replace(&mut counted, drops)));
            }
        }
    };
    tokio::select! {
        never = receiving => never,
        never = counting => never,
    }
}

/// The datagrams that found the socket's buffer full.
fn kernel_drops(inode: &str) -> Option<u64> {
    let tables = ["/proc/net/udp", "/proc/net/udp6"]
        .into_iter()
        .filter_map(|file| std::fs::read_to_string(file).ok());
    tables.into_iter().find_map(|table| {
        let row = table.lines().find(|row| row.split_whitespace().nth(9) == Some(inode))?;
        row.split_whitespace().nth(12)?.parse().ok()
    })
}
