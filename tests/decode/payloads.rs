//! Records, field types, clocks, CSV and forms. The readings in `payloads.jsonl` are model-labelled.

use serde_json::{Value, json};
use tandemd::decode::{Options, Payload, suggest};
use tandemd::reading::{Framing, Note, time};

use crate::{NOW, configured, decode, decode_payload};

const SECOND: i64 = 1_000_000_000;

fn cases() -> impl Iterator<Item = Value> {
    include_str!("payloads.jsonl").lines().map(|line| serde_json::from_str(line).unwrap())
}

fn sent(case: &Value) -> Payload<'_> {
    let arrival = time::parse(case["now"].as_str().unwrap(), None, None).unwrap();
    Payload { bytes: case["payload"].as_str().unwrap().as_bytes(), arrival, ..Payload::default() }
}

/// The tags and fields of each reading, together.
#[track_caller]
fn rows(keys: &str, payload: impl AsRef<[u8]>) -> Value {
    let (readings, report) = decode(&configured(keys), payload.as_ref());
    assert!(report.rejection.is_none(), "{report:?}");
    let row = |one: &Value| {
        ["tags", "fields"]
            .iter()
            .flat_map(|part| one[part].as_object().unwrap().clone())
            .collect::<Value>()
    };
    readings.iter().map(row).collect()
}

#[track_caller]
fn cause(keys: &str, payload: impl AsRef<[u8]>) -> String {
    decode(&configured(keys), payload.as_ref()).1.rejection.expect("a rejection").to_string()
}

#[test]
fn every_case_gives_exactly_its_readings() {
    let same = |a: &Value, b: &Value| a == b || a.as_f64().is_some() && a.as_f64() == b.as_f64();
    for case in cases() {
        let (found, report) =
            decode_payload(&configured(case["config"].as_str().unwrap()), sent(&case));
        let expected = case["readings"].as_array().unwrap();
        assert!(
            report.rejection.is_none() && found.len() == expected.len(),
            "{case}: {found:?} {report:?}"
        );
        for (found, expected) in found.iter().zip(expected) {
            let [fields, wanted] = [found, expected].map(|one| one["fields"].as_object().unwrap());
            let agree = fields.len() == wanted.len()
                && wanted.iter().all(|(key, value)| same(value, &found["fields"][key]));
            assert!(
                agree && found["tags"] == expected["tags"] && found["time"] == expected["time"],
                "{case}: {found}"
            );
        }
    }
}

#[test]
fn a_suggestion_finds_the_records_and_the_time() {
    for case in cases().filter(|case| case["readings"] != json!([])) {
        let keys = suggest(sent(&case), "Europe/Paris").join("\n");
        let (found, report) = decode_payload(&configured(&keys), sent(&case));
        let times =
            |readings: &[Value]| readings.iter().map(|one| one["time"].clone()).collect::<Vec<_>>();
        assert!(report.rejection.is_none(), "{keys}: {report:?}");
        assert_eq!(times(&found), times(case["readings"].as_array().unwrap()), "{case}\n{keys}");
    }
}

#[test]
fn a_bad_record_costs_only_itself_and_its_letter_repeats_no_other() {
    let keys = "records = 'v'\ntag_keys = ['gw']\ntime_key = 't'";
    let payload = br#"{"gw":"g","v":[{"x":1},{"x":2,"t":"14.11.2023 22:00"},{"x":3}]}"#;
    let (readings, report) = decode(&configured(keys), payload);
    let rejection = report.rejection.unwrap();
    assert!(readings.len() == 2 && rejection.to_string().contains("record 2"));
    let mended = format!("{keys}\ntime_format = '%d.%m.%Y %H:%M'\ntime_zone = 'UTC'");
    assert_eq!(rows(&mended, rejection.remainder), json!([{ "gw": "g", "x": 2.0 }]));
    assert!(cause(keys, r#"{"other":1}"#).contains("`records`"));
    assert_eq!(rows(keys, r#"{"v":[]}"#), json!([]));
}

#[test]
fn records_may_be_rows_values_or_pairs() {
    assert_eq!(
        rows("records = 'r'\ncolumns = ['a', '', 'c']", r#"{"r":[[1,2,3]]}"#),
        json!([{ "a": 1.0, "c": 3.0 }])
    );
    assert_eq!(
        rows("records = '{probe}'\ntime_key = 'ts'", r#"{"ts":1700000000,"a":1}"#),
        json!([{ "probe": "a", "value": 1.0 }])
    );
    let pairs = r#"[{"k":"a","v":1,"t":1700000000},{"k":"b","v":2,"u":"V","t":1700000000},{"k":"a","v":3,"t":1700000001}]"#;
    let expected = json!([{ "a": 1.0, "b": 2.0, "b_u": "V" }, { "a": 3.0 }]);
    assert_eq!(rows("pivot = { name = 'k', value = 'v' }\ntime_key = 't'", pairs), expected);
}

#[test]
fn each_record_of_an_uplink_has_its_device_and_radio() {
    let keys = "format = 'chirpstack'\nrecords = 'log'\ntag_keys = ['ch']";
    let event = |object| {
        json!({ "deviceInfo": { "devEui": "01" }, "fPort": 2, "object": object }).to_string()
    };
    let row = |mut own: Value| {
        (own["dev_eui"], own["f_cnt"], own["f_port"]) = ("01".into(), 0.0.into(), 2.0.into());
        own
    };
    let found = rows(keys, event(json!({ "log": [{ "ch": "a", "x": 1 }, { "x": 2 }] })));
    assert_eq!(found, json!([row(json!({ "ch": "a", "x": 1.0 })), row(json!({ "x": 2.0 }))]));
    assert_eq!(rows(keys, event(json!({ "battery": 3 }))), json!([row(json!({ "battery": 3.0 }))]));
}

#[test]
fn inherited_tags_and_captures_cannot_multiply_a_payload() {
    let (long, many) = ("x".repeat(50_000), |record: &str| vec![record; 100_000].join(","));
    for (keys, payload, limit) in [
        (
            "records = 'v'\ntag_keys = ['a']",
            format!(r#"{{"a":"{long}","v":[{}]}}"#, many("1")),
            "inflated_size",
        ),
        ("records = '{a}'", format!(r#"{{"{long}":[{}]}}"#, many("1")), "inflated_size"),
        (
            "records = '{a}'\ntime_key = 't'",
            format!(r#"{{"{long}":[{}]}}"#, many(r#"{"t":"x"}"#)),
            "too many",
        ),
        ("format = 'csv'", format!("{long}\n{}", "1\n".repeat(100_000)), "inflated_size"),
    ] {
        let mut options = configured(keys);
        options.limits.inflated_bytes = 1 << 20;
        let (readings, report) = decode(&options, payload.as_bytes());
        assert!(
            readings.is_empty() && report.rejection.unwrap().to_string().contains(limit),
            "{keys}"
        );
    }
}

#[test]
fn a_field_takes_its_type_or_is_left_out_in_every_format() {
    let keys = "field_types = { 'n*' = 'integer', on = 'boolean', code = 'string', '*' = 'float' }\ndrop_keys = ['wifi', 'x*']";
    let expected = json!([{ "n1": 9007199254740993i64, "on": true, "code": "7", "t": 21.5 }]);
    for (format, payload) in [
        (
            "json",
            r#"{"n1":"9007199254740993","n2":1.5,"on":"ON","code":7,"t":"21.5","u":"?","wifi":{"a":1},"xy":1}"#,
        ),
        ("line", r#"m,xtag=a n1=9007199254740993i,n2=1.5,on=1,code=7i,t="21.5",u="?",wifi=1"#),
        ("form", "n1=9007199254740993&n2=1.5&on=yes&code=7&t=21.5&u=?&xy=1"),
    ] {
        let keys = format!("format = '{format}'\n{keys}");
        assert_eq!(rows(&keys, payload), expected, "{format}");
        assert_eq!(
            decode(&configured(&keys), payload.as_bytes()).1.notes().collect::<Vec<_>>(),
            [(Note::WrongType, 2)]
        );
    }
}

#[test]
fn a_wrong_clock_gives_way_and_history_stays() {
    let time = |keys: &str, stated: &str| {
        let (readings, report) = decode(
            &configured(&format!("time_key = 't'\n{keys}")),
            format!(r#"{{"v":1,"t":{stated}}}"#).as_bytes(),
        );
        report.rejection.is_none().then(|| readings[0]["time"].as_i64().unwrap())
    };
    for stated in [
        "0",
        "86400",
        "-1",
        "1e30",
        "1740000000",
        "\"0000-00-00 00:00:00\"",
        "\"1969-12-31T23:00:00Z\"",
        "\"now\"",
    ] {
        assert_eq!(time("", stated), Some(NOW), "{stated}");
    }
    assert_eq!(time("", "\"1995-01-01T00:00:00Z\""), Some(788_918_400 * SECOND));
    assert_eq!(time("time_unit = 's'", "5"), Some(5 * SECOND));
    assert_eq!(time("time_window.otherwise = 'keep'", "5"), Some(5 * SECOND));
    assert_eq!(time("time_window.past = '1d'", "1600000000"), Some(NOW));
    assert_eq!(time("time_window = { future = '1s', otherwise = 'reject' }", "1700000002"), None);
    let line = |keys| decode(&configured(keys), b"m v=1 5").0[0]["time"].clone();
    assert_eq!([line(""), line("time_window.past = '1d'")], [5, NOW]);
}

#[test]
fn of_a_repeated_hour_the_nearer_is_taken() {
    let options = configured("time_key = 't'\ntime_zone = 'CET-1CEST,M3.5.0,M10.5.0/3'");
    for instant in [1_792_888_200 * SECOND, 1_792_891_800 * SECOND] {
        let payload = Payload {
            bytes: br#"{"t":"2026-10-25T02:30:00","v":1}"#,
            arrival: instant + SECOND,
            ..Payload::default()
        };
        assert_eq!(decode_payload(&options, payload).0[0]["time"], instant);
    }
}

#[test]
fn csv_as_people_save_it() {
    let keys = "format = 'csv'\ntag_keys = ['id']";
    let expected = json!([{ "id": "007", "t": -1.5, "note": "a, \"b\"" }, { "id": "8", "t": 1234.5, "note": "x\ny" }]);
    for (more, text) in [
        ("", "id,t,note\n007,-1.5,\"a, \"\"b\"\"\"\n8,1234.5,\"x\ny\"\n"),
        (
            "",
            "\u{feff}Site report,,\r\n\r\nID, t, note,\r\n007, −1.5, \"a, \"\"b\"\"\",\r\n,,\r\n8,\"1,234.5\",\"x\r\ny\"\r\n\x1a",
        ),
        ("", "id\tt\tnote\r007\t-1.5\ta, \"b\"\rid\tt\tnote\r8\t1234.5\t\"x\ry\""),
        ("", "id;t;note\n007;(1.5);a, \"b\"\n8;１２３４．５;\"x\ny\""),
        ("decimal_mark = ','", "sep=;\nid;t;note\n007;-1,5;a, \"b\"\n8;1.234,5;\"x\ny\""),
        ("columns = ['id', 't', 'note']", "Logger|Temp|Text\n007|-1.5|a, \"b\"\n8|1234.5|\"x\ny\""),
    ] {
        assert_eq!(rows(&format!("{keys}\n{more}"), text), expected, "{text}");
    }
    assert!(cause("format = 'csv'\ntime_key = 'at'", "at,t\n46053.5,1").contains("spreadsheet"));
    for (text, wanted) in [
        ("id;t\n7;1,5", "decimal_mark"),
        ("7,1.5\n8,2.5", "`columns`"),
        ("node,t\n7,1.5", "no column \"id\""),
        ("id,t,u\n7,1,2\n7,1", "line 3: it has 2 cells"),
        ("id,t\n7,\"open\n8,2", "line 2: a quote"),
    ] {
        assert!(cause(keys, text).contains(wanted), "{text}: {}", cause(keys, text));
    }
}

#[test]
fn a_rejected_row_keeps_its_header_and_a_time_may_take_two_columns() {
    let keys = "format = 'csv'\ntime_key = 'date time'\ntime_zone = 'UTC'";
    let (readings, report) =
        decode(&configured(keys), b"Date;Time;t\n2023-11-14;22:13:19;1\n2023-11-14;22:13:20;2,5");
    assert_eq!(
        (&readings[0]["time"], &readings[0]["fields"]),
        (&json!(NOW - SECOND), &json!({ "t": 1.0 }))
    );
    assert_eq!(
        rows(&format!("{keys}\ndecimal_mark = ','"), report.rejection.unwrap().remainder),
        json!([{ "t": 2.5 }])
    );
}

#[test]
fn forms_are_unescaped_and_never_guessed() {
    assert_eq!(
        rows("format = 'form'", "?a=1&b=x+%C2%B0C&c=&d=true&\r\n"),
        json!([{ "a": 1.0, "b": "x °C", "d": true }])
    );
    assert_eq!(rows("format = 'form'\nencoding = 'latin1'", "b=%B0C"), json!([{ "b": "°C" }]));
    for (text, wanted) in [
        ("b=%B0C", "`encoding`"),
        ("a=1;b=2", "`&`"),
        ("{\"a\":1}", "looks like JSON"),
        ("--x\r\n", "multipart"),
    ] {
        assert!(cause("format = 'form'", text).contains(wanted), "{text}");
    }
}

#[test]
fn an_error_names_the_likely_format_and_keeps_the_payload_whole() {
    for (payload, wanted) in [
        (&b"time,t\r\n2026-01-31 12:00,21.5\r\n"[..], "format = \"csv\""),
        (b"ID=a&tempf=41.2", "format = \"form\""),
        (b"\x08\x80\xe0\xb8\xb3\xc1\x33\x12\x04\x10\x0a\x50\x01", "format = \"sparkplug\""),
        (b"\x0a\x02ab\x10\x96\x01", "protobuf"),
        (b"\x01\x75\x5c\x03\x67\x34\xff", "`script`"),
        (b"<t>1</t>", "XML"),
    ] {
        let rejection = decode(&configured(""), payload).1.rejection.unwrap();
        let text = rejection.to_string();
        assert!(
            text.contains(wanted) && !text.contains("line") && rejection.remainder == payload,
            "{text}"
        );
    }
}

#[test]
fn our_own_export_reads_back_as_it_was() {
    let (stored, _) =
        decode(&configured(""), b"air,room=lab f=1,i=2i,u=18446744073709551615u,b=t,s=\"1\" 5");
    assert_eq!(decode(&configured(""), stored[0].to_string().as_bytes()).0, stored);
    assert_eq!(
        decode(&configured("format = 'readings'"), json!(stored).to_string().as_bytes()).0,
        stored
    );
}

#[test]
fn senml_base_values_stand_for_missing_ones() {
    let found = rows(
        "",
        r#"[{"bn":"d/","bv":5,"bs":7},{"n":"a"},{"n":"b","v":1,"s":1},{"n":"c","vb":true}]"#,
    );
    let expected = json!([
        { "name": "d/a", "value": 5.0, "sum": 7.0 },
        { "name": "d/b", "value": 6.0, "sum": 8.0 },
        { "name": "d/c", "bool_value": true, "sum": 7.0 },
    ]);
    assert_eq!(found, expected);
}

#[test]
fn influxdb_3_tells_a_unit_by_size() {
    let framing = Framing { influx: true, unit_by_size: true, ..Framing::default() };
    let bytes =
        b"m v=1 1700000000\nm v=1 1700000000000\nm v=1 1700000000000000\nm v=1 1700000000000000000";
    let (readings, _) =
        decode_payload(&Options::default(), Payload { bytes, framing, ..Payload::default() });
    assert_eq!(readings.iter().map(|one| one["time"].clone()).collect::<Vec<_>>(), [NOW; 4]);
}
