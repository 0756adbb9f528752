//! A fleet on a real JetStream cluster.

use std::time::Duration;

use crate::common::daemon::Daemon;
use crate::common::servers::Server;
use crate::common::{free_port, wait_until};
use crate::flood::{Flood, fixed_ports, numbers_in_postgres};
use crate::scratch;

fn cluster() -> [Server; 3] {
    let routes = [(); 3].map(|()| format!("127.0.0.1:{}", free_port()));
    let all = routes.each_ref().map(|route| format!("\"nats://{route}\"")).join(", ");
    routes.each_ref().map(|route| {
        let port = free_port();
        let config = format!(
            "server_name: n{port}\nlisten: \"127.0.0.1:{port}\"\njetstream {{ store_dir: data }}\n\
             cluster {{ name: test, listen: \"{route}\", routes: [{all}] }}\n"
        );
        Server::start(scratch(), "nats-server", "-c config", &config, port, None)
    })
}

#[test]
#[ignore = "needs NATS and PostgreSQL"]
fn a_fleet_stores_each_reading_once_while_its_members_are_killed() {
    let (mut nodes, postgres) = (cluster(), Server::postgres(scratch(), "", |_| {}));
    let url = nodes.each_ref().map(|node| format!("nats://127.0.0.1:{}", node.port)).join(",");
    let mut ingest = [(); 2].map(|()| {
        Daemon::start(&format!(
            "[types.t]\nsink = {{ kind = 'nats', url = '{url}' }}{}",
            fixed_ports()
        ))
    });
    let table = format!("sink = {{ kind = 'postgres', url = '{}' }}", postgres.postgres_url());
    let mut delivery = [(); 2].map(|()| {
        Daemon::start(&format!(
            "[types.t]\nsource = {{ kind = 'nats', url = '{url}', ack_wait = '3s' }}\n{table}"
        ))
    });
    let flood = Flood::new(Duration::ZERO).aim_at(&ingest[0]).aim_at(&ingest[1]);
    let flowing = |delivery: &[Daemon]| {
        delivery.iter().for_each(|daemon| {
            daemon.wait_for_readings(
                "delivered",
                daemon.metric("readings_total", &["delivered"]) as usize + 1000,
            )
        });
    };
    flowing(&delivery);
    // One of the three is the stream's leader.
    for (round, node) in nodes.iter_mut().enumerate() {
        node.crash();
        ingest[round % 2].restart();
        // Its disk goes too: what it had not delivered must come again from NATS.
        let lost = &mut delivery[round % 2];
        lost.process.kill();
        std::fs::remove_dir_all(lost.folder().join("tandemd-data")).unwrap();
        lost.restart();
        flowing(&delivery);
        node.revive();
        flowing(&delivery);
    }
    let sent = flood.stop();
    ingest.iter().for_each(Daemon::drain);
    wait_until("every reading is in the table", || {
        std::thread::sleep(Duration::from_secs(1));
        sent.is_within(&numbers_in_postgres(&postgres))
    });
    sent.check_once(&numbers_in_postgres(&postgres));
    assert!(ingest.iter().chain(&delivery).all(|daemon| daemon.dead_letters().is_empty()));
}

#[test]
#[ignore = "needs NATS"]
fn a_relay_between_two_subjects_of_one_stream_passes_everything_on() {
    let port = free_port();
    let arguments = format!("-a 127.0.0.1 -p {port} -js -sd data");
    let _nats = Server::start(scratch(), "nats-server", &arguments, "", port, None);
    let nats = |subject| {
        format!("{{ kind = 'nats', url = '127.0.0.1:{port}', subject = 'tandemd.{subject}' }}")
    };
    let (first, second) = (nats("first"), nats("second"));
    let daemon = Daemon::start(&format!(
        "types.a.sink = {first}\ntypes.b = {{ source = {first}, sink = {second} }}\ntypes.c.source = {second}"
    ));
    daemon.write("/ingest/a", "m n=7");
    wait_until("it has come through", || {
        daemon.metric("readings_total", &["c", "delivered"]) == 1.0
    });
}
