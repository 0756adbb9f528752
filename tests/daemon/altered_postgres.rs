//! PostgreSQL's tables while their types change, and while others lock or guard them.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::altered::Site;
use crate::common::daemon::Daemon;
use crate::common::servers::Server;
use crate::common::wait_until;
use crate::flood::{Flood, fixed_ports, lines};
use crate::scratch;

/// A session with an open transaction, which ends when this is dropped.
struct Transaction(Child);

impl Transaction {
    fn begin(server: &Server, statement: &str) -> Self {
        let mut psql = Command::new("psql");
        psql.args(["-XqAt", "-v", "ON_ERROR_STOP=1", &server.postgres_url()]);
        let mut session = psql.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        writeln!(session.stdin.as_mut().unwrap(), "BEGIN; {statement}; SELECT 'held';").unwrap();
        let mut answer = String::new();
        BufReader::new(session.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "held\n");
        Self(session)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.0.stdin = None;
        self.0.wait().unwrap();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn values_are_written_by_the_types_that_the_server_has() {
    let site = Site::postgres("");
    site.store("m,node=1 n=1i,f=1,r=1,d=1,s=\"1\",x=1,ts=1 1000");
    site.sql(
        "DROP VIEW m_last_by_node;
         ALTER TABLE m ALTER n TYPE double precision, ALTER f TYPE bigint, ALTER x TYPE text",
    );
    site.store("m,node=2 n=7i,f=2.0,x=0.1 2000");
    site.sql(
        "DROP VIEW m_last_by_node;
         ALTER TABLE m ALTER node TYPE smallint USING node::smallint, ALTER r TYPE real, ALTER d TYPE numeric(4, 1),
           ALTER s TYPE varchar(2), ALTER ts TYPE timestamptz USING to_timestamp(ts)",
    );
    site.store(
        "m,node=3 f=2.5,r=0.25,d=21.5,s=\"ok\" 3000\nm,node=n4 r=1e300,d=1000,s=\"long\",ts=5 4000",
    );
    assert_eq!(
        site.sql("SELECT node, n, f, f_float, x, r, d, s FROM m WHERE _time_ns IN (2000, 3000) ORDER BY time"),
        "2|7|2||0.1|||\n3|||2.5||0.25|21.5|ok"
    );
    assert_eq!(
        site.sql(
            "SELECT node_tag, r_float, d_float, s_string, ts_float FROM m WHERE _time_ns = 4000"
        ),
        "n4|1e+300|1000|long|5"
    );
    assert_eq!(site.sql("SELECT count(*) FROM m_last_by_node"), "3");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_another_daemon_has_made_anew_is_written_as_it_now_is() {
    let site = Site::postgres("");
    site.store("m n=1i,T=1,t=2 1000\nsame n=1i 1000");
    site.sql("DROP TABLE m, same");
    let url = site.postgres.as_ref().unwrap().postgres_url();
    Site::start(None, format!("kind = 'postgres'\nurl = '{url}'"))
        .store("m n=0.5,t=4,T=3 2000\nsame n=0.5 2000");
    site.store("same n=7i 3000");
    assert_eq!(site.sql("SELECT n FROM same ORDER BY time"), "0.5\n7");
    site.store("m n=7i,T=5,t=6 3000");
    assert_eq!(site.sql("SELECT n, t, \"T_2\" FROM m ORDER BY time"), "0.5|4|3\n7|6|5");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn types_that_change_under_load_garble_nothing_in_either_layout() {
    let server = Server::postgres(scratch(), "fsync = off", |_| {});
    let keys =
        format!("kind = 'postgres'\nurl = '{}'\ncompletion.threads = 3", server.postgres_url());
    let daemon = Daemon::start(&format!(
        "[types.t.sinks.json]\n{keys}\n[types.t.sinks.columns]\n{keys}\nlayout = 'columns'{}",
        fixed_ports()
    ));
    let flood =
        Flood::new(Duration::from_micros(1)).with_pause(Duration::from_millis(10)).aim_at(&daemon);
    for (column, of_json) in
        [("bigint", "double precision"), ("double precision", "bigint")].repeat(5)
    {
        flood.wait_for_more(400);
        wait_until("both tables have rows", || {
            ["json", "columns"]
                .iter()
                .all(|sink| daemon.metric("readings_total", &[sink, "delivered"]) > 0.0)
        });
        server.sql(&format!(
            "LOCK m; DROP VIEW IF EXISTS m_last_by_topic; ALTER TABLE m ALTER n TYPE {column}"
        ));
        server.sql(&format!("ALTER TABLE readings ALTER sequence TYPE {of_json}"));
    }
    let sent = flood.stop();
    daemon.drain();
    let numbers =
        |query| server.sql(query).lines().map(|n| n.parse().unwrap()).collect::<Vec<u64>>();
    sent.check_once(&numbers("SELECT n::bigint FROM m"));
    sent.check_once(&numbers("SELECT (fields->'n')::bigint FROM readings"));
    assert_eq!(server.sql("SELECT count(*) = count(DISTINCT sequence) FROM readings"), "t");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_key_that_the_encoding_lacks_is_a_dead_letter_and_the_rest_goes_on() {
    let server = Server::postgres(scratch(), "", |_| {});
    server.sql("CREATE DATABASE old ENCODING 'LATIN1' TEMPLATE template0");
    let url = format!("postgres://postgres@127.0.0.1:{}/old", server.port);
    let site = Site::start(None, format!("kind = 'postgres'\nurl = '{url}'"));
    for line in ["air 温度=1", "空気 t=1", "air,node=北 t=1", "air température=2"] {
        site.daemon.write("/write", line);
        site.daemon.drain();
    }
    let letters = site.daemon.dead_letters();
    assert_eq!(letters.len(), 3);
    assert!(
        letters.iter().all(|letter| letter["reason"].to_string().contains("the encoding UTF8"))
    );
    assert_eq!(site.daemon.metric("readings_total", &["delivered"]), 1.0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn row_level_security_that_allows_only_inserts_stores_each_reading_once() {
    let server = Server::postgres(scratch(), "", |_| {});
    server.sql("CREATE ROLE writer LOGIN; GRANT CREATE ON SCHEMA public TO writer");
    let url = server.postgres_url().replace("postgres@", "writer@");
    let mut site = Site::start(Some(server), format!("kind = 'postgres'\nurl = '{url}'"));
    site.store("m n=0");
    let guard =
        |table| format!("ALTER TABLE {table} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY");
    site.sql(&format!("{}; CREATE POLICY adding ON m FOR INSERT WITH CHECK (true)", guard("m")));
    site.store(&lines(1..100));
    site.daemon.process.kill();
    let _ = std::fs::remove_file(site.daemon.folder().join("tandemd-data/journal/t/checkpoint"));
    site.daemon.restart();
    site.store("m n=100,more=1");
    assert_eq!(site.sql("SELECT count(*), count(DISTINCT n) FROM m"), "101|101");

    // The registry is guarded too, and the error's own remedy mends that.
    site.sql(&guard("_columns"));
    site.daemon.write("/write", "m n=101");
    site.daemon.wait_for_sink_error("row-level security hides");
    let error = site.daemon.status()["types"][0]["sink_error"].as_str().unwrap().to_owned();
    site.sql(error.split_once("; run ").unwrap().1);
    site.store("m n=102");
    assert_eq!(site.sql("SELECT count(*), to_regclass('m_2') FROM m"), "103|");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dump_holds_up_only_the_readings_that_need_a_new_column() {
    let mut site = Site::postgres("timeout = '1h'");
    site.store("air n=0\nsoil n=0");
    let dump = Transaction::begin(site.postgres.as_ref().unwrap(), "LOCK air IN ACCESS SHARE MODE");
    for n in 1..=30 {
        site.daemon
            .write("/write", format!("air n={n},new=1\nair n={}\nsoil n={n},new=1", 100 + n));
        // If our request for the lock stood in the queue, this would wait behind it, and fail.
        let counts =
            "SET lock_timeout = '30s'; SELECT (SELECT count(*) FROM air), count(*) FROM soil";
        wait_until("the others are stored", || {
            site.sql(counts).ends_with(&format!("{0}|{0}", n + 1))
        });
        if n == 15 {
            site.daemon.restart();
        }
    }
    let sink = site.daemon.status()["types"][0]["sinks"][0].clone();
    assert!(
        sink["warnings"][0].as_str().unwrap().contains("a lock on the table \"air\""),
        "{sink}"
    );
    assert!(sink["backlog"].as_u64() >= Some(30) && sink["oldest_seconds"].is_f64(), "{sink}");

    drop(dump);
    site.daemon.drain();
    assert_eq!(site.sql("SELECT count(*), count(DISTINCT n), count(new) FROM air"), "61|61|30");
    assert_eq!(site.sql("SELECT count(*) FROM soil"), "31");
    assert_eq!(site.daemon.metric("sink_warnings", &[]), 0.0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_locked_table_holds_up_no_other_whether_it_is_ours_or_not() {
    let mut site = Site::postgres("timeout = '1h'");
    site.sql("CREATE TABLE unrelated (n int)");
    site.store("air n=0");
    let lock = Transaction::begin(site.postgres.as_ref().unwrap(), "LOCK unrelated, air");
    site.daemon.restart();
    site.daemon.write("/write", "air n=1\nsoil n=1");
    wait_until("the other table is made", || site.sql("SELECT to_regclass('soil')") == "soil");
    wait_until("it is written", || site.sql("SELECT count(*) FROM soil") == "1");
    drop(lock);
    site.daemon.drain();
    assert_eq!(site.sql("SELECT sum(n), count(*) FROM air"), "1|2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_sink_that_may_skip_gives_up_postponed_readings_when_the_journal_fills() {
    let server = Server::postgres(scratch(), "fsync = off", |_| {});
    let daemon = Daemon::start(&format!(
        "journal.max_size = '128KiB'\n[types.t.sink]\nkind = 'postgres'\nurl = '{}'\nlayout = 'columns'\nwhen_full = 'skip'",
        server.postgres_url()
    ));
    daemon.write("/write", "m n=0");
    daemon.drain();
    let lock = Transaction::begin(&server, "LOCK m");
    (0..200)
        .for_each(|round| daemon.write("/write", lines(1 + round * 100..1 + (round + 1) * 100)));
    drop(lock);
    daemon.drain();
    let skipped = daemon.metric("readings_total", &["skipped"]) as usize;
    let stored: usize = server.sql("SELECT count(*) FROM m").parse().unwrap();
    assert!(skipped > 10_000 && skipped + stored == 20_001, "{skipped} and {stored}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dump_of_many_tables_is_not_waited_for_at_each() {
    let site = Site::postgres("");
    let message = |fields: &str| (0..100).map(|n| format!("m{n} {fields}\n")).collect::<String>();
    site.store(&message("v=1"));
    let tables: Vec<_> = (0..100).map(|n| format!("m{n}")).collect();
    let lock = format!("LOCK {} IN ACCESS SHARE MODE", tables.join(", "));
    let dump = Transaction::begin(site.postgres.as_ref().unwrap(), &lock);
    site.daemon.write("/write", message("v=2,new=3"));
    // A table is listed for 6 s after a try, so all are listed at once only if the tries are short.
    wait_until("all are listed", || site.daemon.metric("sink_warnings", &[]) == 100.0);
    drop(dump);
    site.daemon.drain();
    assert_eq!(site.sql("SELECT count(*), sum(new) FROM m99"), "2|3");
}
