//! What a release stored.

use base64::prelude::*;
use futures_util::StreamExt;
use serde_json::{Value, json};

use crate::common::daemon::{Daemon, configure, json_lines, tandemd};
use crate::common::free_port;
use crate::common::process::output;
use crate::common::servers::Server;
use crate::{Release, releases};

#[test]
fn sqlite_and_the_dead_letters_can_be_read_without_a_daemon() {
    for release in releases() {
        let site = release.site();
        configure(site.path(), &release.read("site.toml"));
        let run = |words: &str| output(tandemd(site.path()).args(words.split(' ')));
        assert_eq!(run("export --type stored"), release.read("stored.jsonl"));
        assert_eq!(run("dead-letters list --json"), release.read("letters.jsonl"));
    }
}

#[test]
fn a_crashed_sites_backlog_and_letters_are_stored_once() {
    for release in releases() {
        let daemon = Daemon::start_in(release.site(), &release.read("recovery.toml"));
        daemon.run(&["dead-letters", "replay"]);
        daemon.drain();
        assert_eq!(daemon.run(&["export"]), release.read("recovered.jsonl"));
        assert_eq!(daemon.metric("journal_damaged_bytes_total", &[]), 0.0);

        let before = daemon.stored().len();
        daemon.write("/write?db=stored", "air,room=new f=1 9");
        assert_eq!(daemon.stored().len(), before + 1);
    }
}

/// Delivers the release's backlog to another sink.
fn deliver(release: &Release, sink: &str) -> Daemon {
    let daemon = Daemon::start_in(release.site(), &format!("types.waiting.sink = {sink}"));
    daemon.drain();
    daemon
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_table_keeps_its_rows_and_new_ones_have_their_form() {
    for release in releases() {
        let postgres = Server::postgres(tempfile::tempdir().unwrap(), "", |_| {});
        let sink = format!("{{ kind = 'postgres', url = '{}' }}", postgres.postgres_url());
        let rows = || postgres.sql("SELECT * FROM readings ORDER BY time_ns");
        postgres.sql(&release.read("postgres.sql"));
        let released = rows();
        assert!(released.lines().count() > 1);

        // The table has these readings already.
        let daemon = deliver(&release, &sink);
        assert_eq!(rows(), released);
        daemon.write("/write", "air t=1");
        daemon.drain();
        assert_eq!(rows().lines().count(), released.lines().count() + 1);

        postgres.sql("TRUNCATE readings");
        deliver(&release, &sink);
        assert_eq!(rows(), released);
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn nats_messages_are_read_and_written_as_they_were() {
    for release in releases() {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let arguments = format!("-a 127.0.0.1 -p {port} -js -sd data");
        let _nats = Server::start(folder, "nats-server", &arguments, "", port, None);
        let table = format!("{{ kind = 'nats', url = '127.0.0.1:{port}' }}");
        let client = async_nats::connect(format!("127.0.0.1:{port}")).await.unwrap();
        let mut heard = client.subscribe("tandemd.>").await.unwrap();
        client.flush().await.unwrap();

        // Since what we publish is what the release did, the source below reads the release's.
        deliver(&release, &table);
        for released in json_lines(&release.read("nats.jsonl")) {
            let next = tokio::time::timeout(crate::common::PATIENCE, heard.next()).await;
            let message = next.unwrap().unwrap();
            let headers = message.headers.unwrap();
            let headers: Value = headers
                .iter()
                .map(|(name, values)| (name.to_string(), values[0].as_str()))
                .collect();
            let (subject, payload) = (message.subject, BASE64_STANDARD.encode(message.payload));
            assert_eq!(
                json!({ "subject": subject.as_str(), "headers": headers, "payload": payload }),
                released
            );
        }

        let mut expected = json_lines(&release.read("recovered.jsonl"));
        expected.retain(|reading| reading["type"] == "waiting");
        let daemon = Daemon::start(&format!("types.waiting.source = {table}"));
        daemon.wait_for_readings("delivered", expected.len());
        assert_eq!(daemon.stored(), expected);
    }
}
