//! What a release stored in the formats that came after the first release.
//!
//! Each test works on its own copy of the plant, which `pin_plant` in `pin.py` filled and killed.

use std::fs;
use std::path::Path;

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::{Value, json};

use crate::common::daemon::{Daemon, configure, json_lines, tandemd};
use crate::common::mqtt::{Client, Connect, packet, text};
use crate::common::process::output;
use crate::common::servers::Server;
use crate::common::wait_until;
use crate::{Release, plants};

// The first bytes of MQTT packets.
const PUBLISH_QOS_1: u8 = 0x32;
const PUBLISH_QOS_2: u8 = 0x34;
const PUBACK: u8 = 0x40;
const PUBREC: u8 = 0x50;
const PUBREL: u8 = 0x62;
const PUBCOMP: u8 = 0x70;
// The flags in a PUBLISH's first byte.
const RETAIN: u8 = 0x01;
const DUPLICATE: u8 = 0x08;

fn start(plant: &Release) -> Daemon {
    Daemon::start_in(plant.site(), &plant.read("site.toml"))
}

/// The plant's configuration, with a part that it must have replaced.
#[track_caller]
fn config_with(plant: &Release, old: &str, new: &str) -> String {
    let config = plant.read("site.toml");
    assert!(config.contains(old), "the plant has no {old}");
    config.replace(old, new)
}

/// A type's readings, once all are delivered.
fn stored(daemon: &Daemon, type_name: &str) -> Vec<Value> {
    daemon.drain();
    json_lines(&daemon.run(&["export", "--type", type_name]))
}

/// A type's readings, as the release exported them.
fn released(plant: &Release, type_name: &str) -> Vec<Value> {
    let mut readings = json_lines(&plant.read("stored.jsonl"));
    readings.retain(|reading| reading["type"] == type_name);
    assert!(!readings.is_empty());
    readings
}

/// The readings that a type has got since the release, whose own must all be there still.
#[track_caller]
fn added(plant: &Release, daemon: &Daemon, type_name: &str) -> Vec<Value> {
    let mut readings = stored(daemon, type_name);
    for old in released(plant, type_name) {
        let place = readings.iter().position(|reading| *reading == old);
        readings.remove(place.unwrap_or_else(|| panic!("{old} is gone")));
    }
    readings
}

fn fields(readings: &[Value]) -> Value {
    readings.iter().map(|reading| reading["fields"].clone()).collect()
}

fn database(site: &Path, file: &str) -> Connection {
    Connection::open(site.join("tandemd-data").join(file)).unwrap()
}

/// The answer to a query, as an array of arrays.
#[track_caller]
fn rows(database: &Connection, sql: &str) -> Value {
    let cell = |value: ValueRef<'_>| match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => integer.into(),
        ValueRef::Real(real) => real.into(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => str::from_utf8(bytes).unwrap().into(),
    };
    let mut query = database.prepare(sql).unwrap();
    let width = query.column_count();
    let found = query.query_map([], |row| {
        Ok((0..width).map(|column| cell(row.get_ref_unwrap(column))).collect::<Value>())
    });
    found.unwrap().map(Result::unwrap).collect()
}

#[test]
fn both_layouts_and_the_letters_with_their_senders_can_be_read_without_a_daemon() {
    for plant in plants() {
        let site = plant.site();
        configure(site.path(), &plant.read("site.toml"));
        let run = |words: &str| output(tandemd(site.path()).args(words.split(' ')));
        assert_eq!(run("export"), plant.read("stored.jsonl"));
        let letters = run("dead-letters list --json");
        assert_eq!(letters, plant.read("letters.jsonl"));
        assert!(letters.contains(r#""client_id":"n7","credential":"gateway""#));
    }
}

#[test]
fn a_journal_that_is_delivered_again_changes_no_answer_to_a_users_query() {
    for plant in plants() {
        let site = plant.site();
        for type_name in ["packed", "columns"] {
            let journal = site.path().join("tandemd-data/journal").join(type_name);
            fs::remove_file(journal.join("checkpoint")).unwrap();
        }
        let daemon = Daemon::start_in(site, &plant.read("site.toml"));
        daemon.drain();
        assert!(daemon.metric("readings_total", &["columns", "delivered"]) > 0.0);
        for query in json_lines(&plant.read("queries.jsonl")) {
            let database = database(daemon.folder(), query["file"].as_str().unwrap());
            let sql = query["sql"].as_str().unwrap();
            assert_eq!(rows(&database, sql), query["rows"], "{sql}");
        }
    }
}

#[test]
fn a_packed_file_takes_known_and_wider_shapes_and_deletes_through_its_view() {
    for plant in plants() {
        let daemon = start(&plant);
        let lines = "air,node=n1 t=0.25,rh=41i 7\nair,node=n1 a=1,b=2,c=3,d=4,e=5,f=6,g=7i 8";
        daemon.write("/ingest/packed", lines);
        let known = json!({ "t": 0.25, "rh": 41 });
        let wider = json!({ "a": 1.0, "b": 2.0, "c": 3.0, "d": 4.0, "e": 5.0, "f": 6.0, "g": 7 });
        assert_eq!(fields(&added(&plant, &daemon, "packed")), json!([known, wider]));

        let database = database(daemon.folder(), "packed.db");
        let viewed = rows(&database, "SELECT fields FROM readings WHERE time IN (7, 8)");
        assert_eq!(viewed, json!([[known.to_string()], [wider.to_string()]]));
        let shapes =
            "SELECT count(DISTINCT shape), count(*) FROM packed_points WHERE time IN (2, 7)";
        assert_eq!(rows(&database, shapes), json!([[1, 2]]));
        database.execute("DELETE FROM points WHERE time IN (7, 8)", []).unwrap();
        assert_eq!(stored(&daemon, "packed"), released(&plant, "packed"));
    }
}

/// A known tag value, a new one with a new field and a new tag, and names that had to be changed.
const LATER_COLUMN_READINGS: &str = "\
air,node=n2,room=hall f=20,i=3i,u=4u,b=true,s=\"x\" 6000000000
air,node=n3,floor=top f=18,co2=415i 7000000000
Air,topic=a/b time=8i,_own=9i 8000000000";

#[test]
fn sqlites_columns_take_new_readings_fields_and_tags_into_the_same_tables() {
    for plant in plants() {
        let daemon = start(&plant);
        daemon.write("/write?db=columns", LATER_COLUMN_READINGS);
        assert_eq!(
            fields(&added(&plant, &daemon, "columns")),
            json!([
                { "f": 20.0, "i": 3, "u": 4, "b": true, "s": "x" },
                { "f": 18.0, "co2": 415 },
                { "time": 8, "_own": 9 },
            ])
        );

        let database = database(daemon.folder(), "columns.db");
        let ask = |sql: &str| rows(&database, sql);
        assert_eq!(ask("SELECT count(*) FROM air"), json!([[5]]));
        assert_eq!(
            ask("SELECT node, f, co2 FROM air_last_by_node ORDER BY node"),
            json!([["n1", 22.25, null], ["n2", 20.0, null], ["n3", 18.0, 415]])
        );
        assert_eq!(ask("SELECT floor, node FROM air_last_by_floor"), json!([["top", "n3"]]));
        assert_eq!(ask("SELECT time_2, x_own FROM Air_2_last_by_topic"), json!([[8, 9]]));
        let plan = ask("EXPLAIN QUERY PLAN SELECT f FROM air WHERE node = 'n1'").to_string();
        assert!(plan.contains("USING INDEX") && plan.contains("node=?"), "{plan}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_columns_keep_their_rows_and_take_new_readings_fields_and_tags() {
    for plant in plants() {
        let postgres = Server::postgres(tempfile::tempdir().unwrap(), "", |_| {});
        postgres.sql(&plant.read("postgres.sql"));
        let old_rows = || {
            let columns = "time, _time_ns, _origin, _sequence";
            postgres.sql(&format!(
                "SELECT {columns}, node, room, f, i, u, b, s, late FROM air WHERE _time_ns < 6e9 ORDER BY time;
                 SELECT {columns}, topic, time_2, x_own FROM \"Air_2\" WHERE _time_ns < 6e9;
                 SELECT * FROM soil"
            ))
        };
        let tables = || {
            postgres.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1")
        };
        let released_rows = old_rows();
        let released_tables = tables();
        assert_eq!(released_rows.lines().count(), plant.read("backlog.jsonl").lines().count());

        // The tables have the backlog already.
        let url = postgres.postgres_url();
        let far = format!("far = {{ kind = 'postgres', url = '{url}', layout = 'columns' }}");
        let config = config_with(&plant, r#"far = { kind = "sqlite" }"#, &far);
        let daemon = Daemon::start_in(plant.site(), &config);
        daemon.drain();
        assert_eq!(old_rows(), released_rows);

        daemon.write("/write?db=split", LATER_COLUMN_READINGS);
        daemon.drain();
        assert_eq!(old_rows(), released_rows);
        assert_eq!(tables(), released_tables);
        assert_eq!(
            postgres.sql("SELECT node, f, u, co2 FROM air_last_by_node ORDER BY node"),
            "n1|22.25||\nn2|20|4|\nn3|18||415"
        );
        assert_eq!(postgres.sql("SELECT floor, node FROM air_last_by_floor"), "top|n3");
        assert_eq!(postgres.sql("SELECT time_2, x_own FROM \"Air_2_last_by_topic\""), "8|9");
        assert_eq!(daemon.dead_letters(), json_lines(&plant.read("letters.jsonl")));

        // The same readings, written now, make the rows that the release made.
        postgres.sql("TRUNCATE air, soil, \"Air_2\"");
        Daemon::start_in(plant.site(), &config).drain();
        assert_eq!(old_rows(), released_rows);
    }
}

#[test]
fn a_second_sink_gets_just_its_backlog_even_if_it_is_now_listed_first() {
    const LOCAL: &str = "sinks.local = { kind = \"sqlite\" }\n";
    const FAR: &str = "sinks.far = { kind = \"sqlite\" }\n";
    for plant in plants() {
        let swapped = config_with(&plant, &format!("{LOCAL}{FAR}"), &format!("{FAR}{LOCAL}"));
        for config in [plant.read("site.toml"), swapped] {
            let daemon = Daemon::start_in(plant.site(), &config);
            daemon.drain();
            let export = |sink| daemon.run(&["export", "--type", "split", "--sink", sink]);
            assert_eq!(export("far"), plant.read("backlog.jsonl"));
            assert_eq!(json_lines(&export("local")), released(&plant, "split"));
        }
    }
}

#[test]
fn a_letter_that_one_sink_refused_is_replayed_to_that_sink_alone() {
    for plant in plants() {
        let config = config_with(&plant, r#"format = "line""#, r#"format = "json""#);
        let daemon = Daemon::start_in(plant.site(), &config);
        daemon.run(&["dead-letters", "replay"]);
        assert_eq!(stored(&daemon, "archive"), released(&plant, "archive"));
        let file = daemon.folder().join("tandemd-data/files/text/archive.jsonl");
        let written = json_lines(&fs::read_to_string(file).unwrap());
        assert_eq!(fields(&written), json!([{ "s": "two\nlines" }]));

        // The broken payload fails again, and keeps its sender.
        let old_letter = &json_lines(&plant.read("letters.jsonl"))[0];
        let letters = daemon.dead_letters();
        assert_eq!(letters.len(), 1);
        for key in ["time", "payload", "sender", "client_id", "credential"] {
            assert_eq!(letters[0][key], old_letter[key]);
        }
    }
}

/// Connects to a session that the broker must still have.
#[track_caller]
fn resume(daemon: &Daemon, id: &str, login: Option<(&str, &str)>) -> Client {
    let connect = Connect { v5: true, id, resume: true, login, ..Connect::default() };
    let client = connect.open(daemon.address("mqtt"));
    assert_eq!(client.connack[1..3], [1, 0], "the session {id} is gone");
    client
}

#[test]
fn a_session_keeps_its_subscription_and_its_queue() {
    const SUBSCRIPTION_7: [u8; 2] = [0x0B, 7];
    const RESPONSE_TOPIC: u8 = 0x08;
    for plant in plants() {
        let daemon = start(&plant);
        let mut sleeper = resume(&daemon, "sleeper", Some(("gateway", "pinned")));
        let mut sender = Connect::default().open(daemon.address("mqtt"));
        sender.publish(1, 1, "commands/d", "new").unwrap();

        let reply_to_acks = [&[RESPONSE_TOPIC][..], &text("acks")].concat();
        for (message, first, properties) in [
            ("commands/a in flight", PUBLISH_QOS_1 | DUPLICATE, &[][..]),
            ("commands/b queued", PUBLISH_QOS_1, &reply_to_acks),
            ("commands/c queued once", PUBLISH_QOS_2, &[]),
            ("commands/d new", PUBLISH_QOS_1, &[]),
        ] {
            let delivery = sleeper.delivery();
            assert_eq!(delivery.text, message);
            assert_eq!(delivery.first, first, "{message}");
            assert_eq!(delivery.properties, [&SUBSCRIPTION_7, properties].concat(), "{message}");
        }
    }
}

#[test]
fn a_retained_message_stays_and_a_cleared_one_stays_away() {
    for plant in plants() {
        let daemon = start(&plant);
        assert_ne!(daemon.status()["broker"]["retained"], 0);
        let mut reader = Connect::default().open(daemon.address("mqtt"));
        reader.subscribe("settings/#", 1);
        let delivery = reader.delivery();
        assert_eq!(delivery.text, "settings/kept 60 s");
        assert_eq!(delivery.first, PUBLISH_QOS_1 | RETAIN);
        assert!(reader.ping(), "another message came");
    }
}

#[test]
fn a_qos_2_message_that_was_never_released_is_not_stored_again() {
    const PACKET_ID: u8 = 9;
    for plant in plants() {
        let daemon = start(&plant);
        let mut meter = resume(&daemon, "meter", None);
        let received = meter.publish(2, PACKET_ID.into(), "packed/meter", r#"{"kwh":5}"#);
        assert_eq!(received.unwrap(), [PUBREC, 0, PACKET_ID]);
        meter.send(&packet(PUBREL, &[0, PACKET_ID]));
        assert_eq!(meter.receive().unwrap(), [PUBCOMP, 0, PACKET_ID]);
        assert_eq!(stored(&daemon, "packed"), released(&plant, "packed"));
    }
}

#[test]
fn sensors_keep_their_ids_times_and_last_values() {
    // The other keys depend on the present time.
    let lasting_parts = |listing: &str| -> Vec<_> {
        let listing: Value = serde_json::from_str(listing).unwrap();
        let sensors = listing["sensors"].as_array().unwrap().iter();
        let keys = ["id", "name", "heard", "last"];
        sensors.map(|sensor| keys.map(|key| sensor[key].clone())).collect()
    };
    for plant in plants() {
        let daemon = start(&plant);
        let released = lasting_parts(&plant.read("sensors.json"));
        assert_eq!(lasting_parts(&daemon.run(&["sensors", "--json"])), released);
        assert_eq!(lasting_parts(&daemon.admin("/api/sensors").body), released);

        let [id, ..] = released.iter().find(|[_, name, ..]| name == "air node=n1").unwrap();
        let plotted = daemon.admin(&format!("/api/sensors/readings?id={}", id.as_str().unwrap()));
        let released_plot = json_lines(&plant.read("sensor-readings.json"));
        assert_eq!(plotted.json()["readings"], released_plot[0]["readings"]);

        // A write forgets the sensors that are 90 days old, so only this one is looked for after it.
        daemon.write("/ingest/packed", "air,node=n1 t=3 9");
        let found = daemon.admin("/api/sensors?type=packed&search=node%3Dn1").json();
        assert_eq!(found["matches"], 1);
        assert_eq!(found["sensors"][0]["id"], *id);
        assert_eq!(found["sensors"][0]["last"]["fields"], json!({ "t": 3.0 }));
    }
}

#[test]
fn a_bridge_skips_the_retained_message_that_it_stored_and_drops_a_removed_filter() {
    for plant in plants() {
        // The other broker is as the release left it, but for one more retained message.
        let upstream = Daemon::start("[broker]\n[types.none]\ntopics = ['none']");
        let address = upstream.address("mqtt");
        let mut session = Connect { id: "plant", resume: true, ..Connect::default() }.open(address);
        session.subscribe("former/#", 1);
        let mut sender = Connect::default().open(address);
        sender.retain("far/kept", r#"{"t":1}"#);
        sender.retain("far/new", r#"{"t":2}"#);
        drop(session);

        // The state names its broker by a port that was free when the release was pinned.
        let site = plant.site();
        let moved = "UPDATE filters SET session = ? WHERE session LIKE 'plant@127.0.0.1:%'";
        let state = database(site.path(), "bridges/upstream.db");
        assert_eq!(state.execute(moved, [format!("plant@{address}")]), Ok(2));
        drop(state);

        let bridge = format!("url = 'mqtt://{address}'\nclient_id = 'plant'\ntopics = ['far/#']");
        let config = format!("{}\n[bridges.upstream]\n{bridge}", plant.read("site.toml"));
        let daemon = Daemon::start_in(site, &config);
        wait_until("the bridge is up, with its one filter", || {
            daemon.metric("source_up", &[]) == 1.0
                && upstream.status()["broker"]["subscriptions"] == 1
        });
        // This one comes after the retained messages, so they have been dealt with once it is stored.
        sender.publish(1, 2, "far/last", r#"{"t":3}"#).unwrap();
        wait_until("the last message is stored", || {
            stored(&daemon, "bridged").iter().any(|reading| reading["fields"]["t"] == 3.0)
        });
        let mut values: Vec<_> = added(&plant, &daemon, "bridged")
            .iter()
            .map(|reading| reading["fields"]["t"].to_string())
            .collect();
        values.sort();
        assert_eq!(values, ["2.0", "3.0"]);
    }
}

#[test]
fn sparkplug_aliases_resolve_by_the_births_before_the_restart() {
    for plant in plants() {
        let daemon = start(&plant);
        let mut edge = Connect::default().open(daemon.address("mqtt"));
        for (topic, file) in [
            ("spBv1.0/g/NDATA/n", "node-data.sparkplug"),
            ("spBv1.0/g/DDATA/n/d", "device-data.sparkplug"),
        ] {
            let payload = fs::read(plant.0.join(file)).unwrap();
            edge.send(&packet(PUBLISH_QOS_1, &[text(topic), vec![0, 1], payload].concat()));
            assert_eq!(edge.receive().unwrap(), [PUBACK, 0, 1]);
        }
        // Only the birth says that `level` is signed.
        let expected = json!([{ "uptime": 60 }, { "level": -16 }]);
        assert_eq!(fields(&added(&plant, &daemon, "sparkplug")), expected);
    }
}

#[test]
fn an_import_that_is_repeated_writes_nothing_twice() {
    for plant in plants() {
        let site = plant.site();
        configure(site.path(), &plant.read("site.toml"));
        let import = |file: &Path| {
            output(tandemd(site.path()).args(["import", "--type", "archive"]).arg(file));
        };
        let archive = site.path().join("tandemd-data/files/text/archive.lp");
        let history = plant.read("history.lp");

        import(&plant.0.join("history.lp"));
        assert_eq!(fs::read_to_string(&archive).unwrap(), history);
        let exported = output(tandemd(site.path()).args(["export", "--type", "archive"]));
        assert_eq!(json_lines(&exported), released(&plant, "archive"));

        let more = "meter,node=n1 kwh=9.5 9\n";
        fs::write(site.path().join("more.lp"), more).unwrap();
        import(Path::new("more.lp"));
        import(Path::new("more.lp"));
        assert_eq!(fs::read_to_string(&archive).unwrap(), history + more);
    }
}
