//! PostgreSQL as people run it: their tables, roles and poolers.

use std::os::unix::fs::PermissionsExt;

use crate::access::certify;
use crate::common::daemon::{Daemon, check_connect};
use crate::common::free_port;
use crate::common::servers::Server;
use crate::flood::{lines, numbers_in_postgres, sorted};
use crate::scratch;

const TABLE: &str = "CREATE TABLE readings (time timestamptz, time_ns bigint, origin bigint,
    sequence bigint, type text, measurement text, tags jsonb, fields jsonb, UNIQUE (time, origin, sequence))";

fn sink(url: &str) -> String {
    format!("types.t.sink = {{ kind = 'postgres', url = '{url}' }}\n")
}

fn as_writer(postgres: &Server) -> String {
    sink(&postgres.postgres_url().replace("postgres@", "writer@"))
}

/// Delivers 0 to 199, the first half of them twice. One is from before 1970.
fn deliver_with_a_replay(config: &str) -> Daemon {
    let mut daemon = Daemon::start(config);
    daemon.write("/write", format!("m,a=b n=0 -1500\n{}", lines(1..100)));
    daemon.drain();
    daemon.process.kill();
    let _ = std::fs::remove_file(daemon.folder().join("tandemd-data/journal/t/checkpoint"));
    daemon.restart();
    daemon.write("/write", lines(100..200));
    daemon.wait_for_readings("delivered", 200);
    daemon
}

#[track_caller]
fn check_stored(postgres: &Server) {
    let numbers = postgres.sql("SELECT (fields::jsonb->'n')::int FROM readings ORDER BY 1");
    assert_eq!(numbers, (0..200).map(|n| n.to_string()).collect::<Vec<_>>().join("\n"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tables_of_other_shapes_hold_each_reading_once() {
    let postgres = Server::postgres(scratch(), "timezone = 'Asia/Tokyo'", |_| {});
    postgres.sql("CREATE DOMAIN label AS varchar(20)");
    for table in [
        TABLE.replace("jsonb", "text"),
        TABLE.replace("jsonb", "json"),
        TABLE.replace("timestamptz", "timestamp").replace("text", "label"),
        TABLE.replace("(time timestamptz", "(id bigserial PRIMARY KEY, time timestamptz"),
    ] {
        postgres.sql(&format!("DROP TABLE IF EXISTS readings; {table}"));
        deliver_with_a_replay(&sink(&postgres.postgres_url()));
        check_stored(&postgres);
        assert_eq!(postgres.sql("SELECT tags::jsonb->>'a' FROM readings WHERE time_ns < 0"), "b");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_remedy_for_an_unfit_table_mends_it() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    let (passed, text) = check_connect(&sink(&postgres.postgres_url()));
    assert!(passed && text.contains("will be created"), "{text}");
    postgres.sql("CREATE ROLE writer LOGIN");
    assert!(check_connect(&as_writer(&postgres)).1.contains("permission denied for schema"));
    let grant = "GRANT INSERT ON readings TO writer";
    for table in [
        format!("{}; {grant}", TABLE.replace(", UNIQUE (time, origin, sequence)", "")),
        format!("{}; {grant}", TABLE.replace("time_ns bigint", "time_ns numeric")),
        format!("{}; {grant}", TABLE.replace("type text,", "")),
        format!("{TABLE}; {grant}; CREATE UNIQUE INDEX ON readings (time_ns)"),
        TABLE.into(),
    ] {
        postgres.sql(&table);
        let daemon = Daemon::start(&as_writer(&postgres));
        daemon.write("/write", lines([7]));
        daemon.wait_for_sink_error("run ");
        let (passed, text) = check_connect(&as_writer(&postgres));
        assert!(!passed, "{text}");
        postgres.sql(text.split_once("run ").unwrap().1.lines().next().unwrap());
        daemon.drain();
        assert_eq!(numbers_in_postgres(&postgres), [7]);
        postgres.sql("DROP TABLE readings");
    }
    postgres.sql(&TABLE.replace("TABLE", "UNLOGGED TABLE"));
    assert!(check_connect(&sink(&postgres.postgres_url())).1.contains("SET LOGGED"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_role_with_insert_alone_works_with_and_without_row_level_security() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    postgres.sql(&format!(
        "{TABLE}; REVOKE TEMP ON DATABASE postgres FROM PUBLIC; CREATE ROLE writer LOGIN;
         GRANT INSERT ON readings TO writer"
    ));
    deliver_with_a_replay(&as_writer(&postgres));
    check_stored(&postgres);
    postgres.sql(
        "TRUNCATE readings; ALTER TABLE readings ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON readings FOR INSERT WITH CHECK (measurement = 'm')",
    );
    let daemon = deliver_with_a_replay(&as_writer(&postgres));
    daemon.write("/write", "foreign n=200");
    daemon.drain();
    check_stored(&postgres);
    assert!(daemon.dead_letters()[0]["reason"].as_str().unwrap().contains("row-level security"));
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn behind_pgbouncer_nothing_leaks_into_the_shared_session() {
    let (postgres, folder, port) =
        (Server::postgres(scratch(), "", |_| {}), scratch(), free_port());
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
    // It refuses to run as root.
    let user = if rustix::process::geteuid().is_root() { "user = postgres" } else { "" };
    let config = format!(
        "[databases]\npostgres = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n\
         server_round_robin = 1\n{user}",
        postgres.port
    );
    let bouncer = Server::start(folder, "pgbouncer", "config", &config, port, None);
    let url = bouncer.postgres_url();
    let many = "types.t.completion.threads = 4\ntypes.t.batch.max_readings = 5";
    let daemon = deliver_with_a_replay(&format!("{}{many}", sink(&url)));
    daemon.write("/ingest/t", "{\"s\":\"\\u0000\"}");
    daemon.drain();
    check_stored(&postgres);
    assert_eq!(
        (daemon.metric("sink_errors_total", &["retry"]), daemon.dead_letters().len()),
        (0.0, 1)
    );
    let leaks = "SELECT current_setting('statement_timeout'), count(*) FROM pg_prepared_statements";
    for _ in 0..2 {
        assert_eq!(bouncer.sql(leaks), "0|0");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_reading_with_no_partition_is_a_dead_letter_unless_none_has_one() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    postgres.sql(&format!("{TABLE} PARTITION BY RANGE (time)"));
    let daemon = Daemon::start(&sink(&postgres.postgres_url()));
    daemon.write("/write", format!("m n=0 5\n{}", lines(1..100)));
    daemon.wait_for_sink_error("no partition");
    postgres.sql(
        "CREATE TABLE recent PARTITION OF readings FOR VALUES FROM ('2020-01-01') TO (MAXVALUE)",
    );
    daemon.drain();
    assert_eq!(
        (sorted(numbers_in_postgres(&postgres)), daemon.dead_letters().len()),
        ((1..100).collect(), 1)
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_over_tls_keeps_text_as_text_and_isolates_what_it_cannot_store() {
    let postgres = Server::postgres(scratch(), "ssl = on\nssl_cert_file = 'server.pem'", |data| {
        certify(data, "server");
        std::fs::set_permissions(data.join("server.key"), PermissionsExt::from_mode(0o600))
            .unwrap();
    });
    let (url, ca) = (postgres.postgres_url(), postgres.folder().join("data/server.pem"));
    let daemon = Daemon::start(&format!(
        "[types.t]\nsink = {{ kind = 'postgres', url = '{url}', table = 'a\"; --', ca_file = {ca:?} }}"
    ));
    let text = "'); DROP TABLE x;\t\\.\n\\N";
    let object = |n| serde_json::json!({ "s": if n == 500 { "nul\0" } else { text } }).to_string();
    daemon.write("/ingest/t", (0..1000).map(object).collect::<String>());
    daemon.drain();
    assert_eq!(
        postgres.sql("SELECT count(*), fields->>'s' FROM \"a\"\"; --\" GROUP BY 2"),
        format!("999|{text}")
    );
    assert_eq!(postgres.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'tandemd'"), "t");
    assert_eq!(daemon.dead_letters().len(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_batch_that_fails_only_at_its_commit_is_not_delivered() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    let url = postgres.postgres_url();
    let daemon = Daemon::start(&format!("types.t.sink = {{ kind = 'postgres', url = '{url}' }}"));
    daemon.write("/write", "a n=1");
    daemon.drain();
    postgres.sql("ALTER TABLE readings ADD UNIQUE (measurement) DEFERRABLE INITIALLY DEFERRED");
    daemon.write("/write", "a n=2\nb n=3");
    daemon.drain();
    assert_eq!((numbers_in_postgres(&postgres), daemon.dead_letters().len()), (vec![1, 3], 1));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_conflict_in_another_unique_index_is_not_taken_for_a_replay() {
    let postgres = Server::postgres(scratch(), "", |_| {});
    let daemon = Daemon::start(&sink(&postgres.postgres_url()));
    daemon.write("/write", "a n=1");
    daemon.drain();
    postgres.sql("CREATE UNIQUE INDEX ON readings (measurement)");
    daemon.write("/write", "a n=2\nb n=3");
    daemon.drain();
    assert_eq!((numbers_in_postgres(&postgres), daemon.dead_letters().len()), (vec![1, 3], 1));
}
