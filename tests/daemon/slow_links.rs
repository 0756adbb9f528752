//! Sinks behind a link so slow that a full batch outlasts their timeout.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::common::daemon::Daemon;
use crate::common::servers::Server;
use crate::flood::{lines, numbers_in_postgres, sorted};
use crate::scratch;
use crate::webhook::{Mood, Webhook};

const BACKLOG: u64 = 6000;
const GOALS: [&str; 2] = ["consolidation", "off"];

/// Returns a port that leads to `target`. All its connections share the rate toward that.
fn slow_link(target: u16, bytes_a_second: f64) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let wire = Arc::new(Mutex::new(()));
    let relay = move |client: TcpStream| -> std::io::Result<()> {
        let server = TcpStream::connect(("127.0.0.1", target))?;
        let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
        let wire = Arc::clone(&wire);
        thread::spawn(move || {
            let mut packet = [0; 1400];
            while let Ok(length @ 1..) = from.read(&mut packet) {
                let _turn = wire.lock();
                thread::sleep(Duration::from_secs_f64(length as f64 / bytes_a_second));
                if to.write_all(&packet[..length]).is_err() {
                    break;
                }
            }
            to.shutdown(Shutdown::Both)
        });
        thread::spawn(move || {
            let _ = std::io::copy(&mut &server, &mut &client);
            client.shutdown(Shutdown::Both)
        });
        Ok(())
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|client| _ = relay(client)));
    port
}

#[test]
fn a_webhook_gets_a_backlog_that_it_cannot_take_in_one_request() {
    for goal in GOALS {
        let hook = Webhook::start(Mood::Status(503));
        let link = slow_link(hook.port, 5000.0);
        let sink = hook.named_sink().replace(&format!(":{}/", hook.port), &format!(":{link}/"));
        let daemon = Daemon::start(&format!("tuning.goal = '{goal}'\n{sink}timeout = '1s'"));
        daemon.write("/write", lines(0..BACKLOG));
        daemon.wait_for_sink_error("503");
        hook.set(Mood::Status(200));
        daemon.drain();
        let mut numbers = sorted(hook.numbers());
        numbers.dedup();
        assert_eq!(numbers, Vec::from_iter(0..BACKLOG));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_gets_it_too_and_each_reading_once() {
    for goal in GOALS {
        let postgres = Server::postgres(scratch(), "fsync = off", |_| {});
        let link = slow_link(postgres.port, 150_000.0);
        let url = postgres.postgres_url().replace(&postgres.port.to_string(), &link.to_string());
        let daemon = Daemon::start(&format!(
            "tuning.goal = '{goal}'\ntypes.t.sink = {{ kind = 'postgres', url = '{url}', timeout = '1s' }}"
        ));
        daemon.write("/write", lines(0..BACKLOG));
        daemon.drain();
        assert_eq!(sorted(numbers_in_postgres(&postgres)), Vec::from_iter(0..BACKLOG));
    }
}
