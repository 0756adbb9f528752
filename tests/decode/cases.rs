//! Payloads as devices write them, each with the right value.

use serde_json::{Value, json};
use tandemd::config::Format;
use tandemd::decode::Options;
use tandemd::reading::Note;

use crate::{NOW, decode};

fn auto() -> Options {
    Options::new(Format::Auto, "m")
}

#[track_caller]
fn check(payload: &str, fields: Value, notes: &[Note]) {
    let (readings, report) = decode(&auto(), payload.as_bytes());
    assert!(report.rejection.is_none(), "{payload}: {report:?}");
    assert_eq!(
        readings.iter().map(|reading| reading["fields"].clone()).collect::<Value>(),
        fields,
        "{payload}"
    );
    assert_eq!(report.notes().map(|(note, _)| note).collect::<Vec<_>>(), notes, "{payload}");
}

#[track_caller]
fn check_rejected(options: &Options, payload: &[u8], kept: usize, cause: &str) {
    let (readings, report) = decode(options, payload);
    let found = report.rejection.expect("a rejection").to_string();
    assert!(readings.len() == kept && found.contains(cause), "{readings:?}: {found}");
}

#[test]
fn json_as_firmware_writes_it() {
    check(
        r#"{"a":{"b":[1,true]},"c":null,"d":"x"}"#,
        json!([{ "a_b_0": 1.0, "a_b_1": true, "d": "x" }]),
        &[],
    );
    check(
        "[{\"a\":1},{\"a\":2}]\n{\"a\":3}",
        json!([{ "a": 1.0 }, { "a": 2.0 }, { "a": 3.0 }]),
        &[],
    );
    check(r#"{"t":nan,"u":-inf,"v":NaN,"h":40}"#, json!([{ "h": 40.0 }]), &[Note::NotFinite]);
    check(
        "\u{feff}{\"a\":\0 1,\u{feff}\"b\":\"x\0y\"}\0\0",
        json!([{ "a": 1.0, "b": "x\0y" }]),
        &[],
    );
    check(
        r#"{"a":9007199254740993,"b":18446744073709551615}"#,
        json!([{ "a": 9007199254740993i64, "b": u64::MAX }]),
        &[],
    );
    check(
        r#"{"a":123456789012345678901234}"#,
        json!([{ "a": "123456789012345678901234" }]),
        &[Note::HugeNumber],
    );
    check(r#"{"a_b":1,"a":{"b":2}}"#, json!([{ "a_b": 1.0, "a_b_2": 2.0 }]), &[Note::RepeatedKey]);
    check("", json!([]), &[Note::Empty]);
}

#[test]
fn a_key_that_line_protocol_would_trim_is_not_written_as_another() {
    for payload in [r#"{"\u0000t":1}"#, r#"{"\tt":1}"#] {
        crate::invariants::decoder(Format::Json, payload.as_bytes());
    }
}

#[test]
fn a_null_in_a_list_of_readings_is_no_reading() {
    let (readings, _) = decode(&auto(), br#"[{"a":1},null,{"a":3}]"#);
    assert_eq!(
        readings.iter().map(|reading| &reading["fields"]["a"]).collect::<Vec<_>>(),
        [1.0, 3.0]
    );
}

#[test]
fn payloads_that_swell_share_one_bound_and_spare_their_neighbours() {
    use tandemd::decode::{Decoder, Payload};
    let mut options = auto();
    options.limits.inflated_bytes = 100_000;
    let (mut decoder, mut block) = (Decoder::new(options.into()), Default::default());
    let (topic, many) = ("t".repeat(1000), "1\n".repeat(190));
    let mut kept = |payload: &str| {
        let payload =
            Payload { bytes: payload.as_bytes(), tags: &[("topic", &topic)], ..Payload::default() };
        decoder.decode(payload, &mut block).readings
    };
    assert_eq!([kept(&many), kept(&many)], [190, 0]);
    assert_eq!((0..20).map(|_| kept("1")).sum::<u32>(), 20);
}

#[test]
fn a_payload_that_spills_gives_the_same_readings_or_none() {
    use tandemd::decode::{Decoder, Payload};
    let text = "1\n2,5\n".repeat(20_000);
    for most in [1 << 20, 100_000] {
        let mut options = auto();
        options.limits.inflated_bytes = most;
        let [whole, spilled] = [false, true].map(|spill| {
            let (payload, mut block) = (
                Payload { bytes: text.as_bytes(), spill, ..Payload::default() },
                Default::default(),
            );
            let report = Decoder::new(options.clone().into()).decode(payload, &mut block);
            assert_eq!(report.spilled.is_empty(), !spill || report.readings == 0);
            let blocks = report.spilled.iter().chain([&block]);
            (report.readings, blocks.flat_map(|one| one.bytes.clone()).collect::<Vec<_>>())
        });
        assert!(whole == spilled && whole.0 == if most == 1 << 20 { 20_000 } else { 0 });
    }
}

#[test]
fn bare_values() {
    for (payload, value) in [
        ("21.5", json!(21.5)),
        ("ON", json!(true)),
        ("off\r\n", json!(false)),
        ("Online", json!("Online")),
    ] {
        check(payload, json!([{ "value": value }]), &[]);
    }
    check_rejected(&auto(), b"21,5", 0, "comma");
    check("nan", json!([]), &[Note::NotFinite, Note::NoFields]);
}

#[test]
fn keys_choose_the_time_the_tags_and_the_measurement() {
    let options = Options {
        time_key: Some("at_ms".into()),
        tag_keys: vec!["id".into()],
        measurement_key: Some("kind".into()),
        ..auto()
    };
    let (readings, _) =
        decode(&options, br#"{"at":{"ms":1600000000123},"id":7,"kind":"soil","v":1}"#);
    let expected = json!({ "type": "t", "measurement": "soil", "tags": { "id": "7" }, "fields": { "v": 1.0 }, "time": 1_600_000_000_123_000_000i64 });
    assert_eq!(readings, [expected]);
    assert_eq!(decode(&options, br#"{"v":1}"#).0[0]["time"], NOW);
    check_rejected(&options, br#"{"at_ms":"2026-01-01T10:00:00","v":1}"#, 0, "time_zone");
}

#[test]
fn a_fault_names_its_line_and_spares_its_neighbours() {
    check_rejected(&auto(), b"m a=1\nm a=\nm a=3", 2, "line 2: the field \"a\" has no value");
    for payload in ["m a=1\rm a=2", "m a=1 5\rm a=2 6"] {
        check_rejected(&auto(), payload.as_bytes(), 0, "bare CR");
    }
    check_rejected(&auto(), b"m a=\"open\nm a=2", 1, "line 1: unbalanced quotes");
    check_rejected(&auto(), b"{\"a\":1}\n{\"a\":\n{\"a\":3}", 2, "line 2: invalid JSON");
    check_rejected(&auto(), b"m a=1\nm u=\"\xB0C\"", 1, "line 2: byte 0xB0 is not UTF-8");
    check_rejected(&auto(), "[".repeat(100_000).as_bytes(), 0, "limits.nesting");
    check_rejected(
        &auto(),
        json!({ "a": vec![1; 2000] }).to_string().as_bytes(),
        0,
        "limits.fields",
    );
}

#[test]
fn every_way_of_saving_a_payload_gives_the_same_readings() {
    let options = Options { encoding: Some(encoding_rs::WINDOWS_1252), ..auto() };
    for clean in ["{\"unit\":\"°C\",\"t\":1}\n{\"t\":2}\n", "m,unit=°C t=1 1\nm t=2,s=\"é\" 2\n"]
    {
        let (expected, _) = decode(&options, clean.as_bytes());
        assert_eq!(expected.len(), 2);
        let windows = format!("\u{feff}\r\n{}\r\n", clean.replace('\n', "\r\n\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for variant in
            [utf16, windows.into_bytes(), encoding_rs::WINDOWS_1252.encode(clean).0.into()]
        {
            assert_eq!(decode(&options, &variant).0, expected);
        }
    }
}

#[test]
fn uplinks_take_the_best_gateway_and_zero_for_what_is_left_out() {
    let chirpstack = json!({
        "time": "2024-01-01T00:00:01Z",
        "deviceInfo": { "devEui": "A1B2", "deviceName": "pump", "applicationName": "farm" },
        "fPort": 2, "object": { "flow": 3 },
        "rxInfo": [{ "gatewayId": "far", "rssi": -110, "snr": -4 }, { "gatewayId": "near", "rssi": -60 }],
    });
    let stack = json!({
        "end_device_ids": { "device_id": "pump", "dev_eui": "A1B2", "application_ids": { "application_id": "farm" } },
        "uplink_message": {
            "received_at": "2024-01-01T00:00:01Z", "f_port": 2, "decoded_payload": { "flow": 3 },
            "rx_metadata": [
                { "gateway_ids": { "gateway_id": "far" }, "rssi": -110, "snr": -4 },
                { "gateway_ids": { "gateway_id": "near" }, "rssi": -60 },
            ],
        },
    });
    let expected = json!({
        "type": "t", "measurement": "m", "time": 1_704_067_201_000_000_000i64,
        "tags": { "application": "farm", "dev_eui": "a1b2", "device": "pump" },
        "fields": { "flow": 3.0, "f_cnt": 0.0, "f_port": 2.0, "rssi": -60.0, "snr": 0.0, "gateways": 2.0, "gateway": "near" },
    });
    for event in [chirpstack, stack] {
        assert_eq!(
            decode(&auto(), event.to_string().as_bytes()).0,
            std::slice::from_ref(&expected)
        );
    }
    check(r#"{"deviceInfo":{"devEui":"01"},"devAddr":"02"}"#, json!([]), &[Note::OtherEvent]);
    check(
        r#"{"end_device_ids":{"device_id":"a"},"join_accept":{}}"#,
        json!([]),
        &[Note::OtherEvent],
    );
}
