//! Round trips through each parser, and mutations of valid input.

use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::{Value as Json, json};
use tandemd::config::Format;
use tandemd::decode::{Decoder, Options, Payload};
use tandemd::net::mqtt::packet::{Connect, Publish, Qos, Request};
use tandemd::net::mqtt::wire::{self, Version};
use tandemd::reading::time::{self, Precision};
use tandemd::reading::{Block, Draft, Value, render};

use crate::common::mqtt;
use crate::{decode, invariants};

const FORMATS: [Format; 12] = [
    Format::Auto,
    Format::Line,
    Format::Json,
    Format::Value,
    Format::Senml,
    Format::SenmlCbor,
    Format::Chirpstack,
    Format::Tts,
    Format::Csv,
    Format::Form,
    Format::Sparkplug,
    Format::Readings,
];
const SAMPLES: [&[u8]; 13] = [
    b"Title\r\nid;t;\"n;\"\"\"\r\n7;1,5;\"a\nb\"\r\n8; 2;",
    b"ID=a&dateutc=2023-01-31+12%3A00&t=1.5&u=%C2%B0",
    b"\x08\x01\x12\x09\x0a\x01a\x10\x01\x20\x02\x50\x05\x12\x0d\x0a\x01b\x20\x20\x82\x01\x05\x02\0\0\0\x80",
    br#"{"a":"g","k":[{"t":1700000000,"x":[{"n":"f","v":"1,0"},{"n":"d","v":2},{"f":[1]}]}]}"#,
    br#"{"type":"t","measurement":"m","tags":{"a":"b"},"fields":{"f":1.5,"i":2},"time":5}"#,
    b"m\\ 1,a=b\\,c,d=e f=1.5,g=2i,h=3u,i=t,j=\"x\\\"\ny\" 1700000000000000000\nm f=1",
    br#"{"a":"\u00e9\ud83d\ude00","t":1700000000.5,"n":{"x":[1,nan,true,null]}} [{"v":1e400}]"#,
    br#"[{"bn":"d/","bt":1.3e9,"bv":1,"n":"a","v":2,"u":"V"},{"n":"b","t":-1,"vs":"x"}]"#,
    b"\x82\xa3\x21\x62d/\x00\x61a\x02\xf9\x3c\x00\xa2\x00\x61b\x02\xc4\x82\x21\x19\x6a\xb3",
    br#"{"deviceInfo":{"devEui":"01","tags":{"k":"v"}},"time":"2026-01-01T00:00:00Z","object":{"t":1},"rxInfo":[{"rssi":-9}]}"#,
    br#"{"end_device_ids":{"device_id":"a"},"uplink_message":{"frm_payload":"AQ==","rx_metadata":[{"snr":1}]}}"#,
    b"\x10\x1c\0\x04MQTT\x05\xc6\0\x0a\x03\x21\0\x01\0\0\0\0\x01w\0\0\0\x01u\0\0\x32\x0a\0\x01a\0\x01\x03\x23\0\x01x\x82\x07\0\x01\0\0\x01a\x01",
    b"[types.a]\ntopics=['a/{b}/#']\nbatch={max_delay='1.5ms'}\n[limits]\nmessage_size='1KiB'",
];

fn mutated() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), select(&b"\\\"\n\r\0 ,={}[]:.-e9"[..])];
    (select(&SAMPLES[..]), vec((any::<Index>(), 0..3, byte), 0..5)).prop_map(|(sample, edits)| {
        let mut bytes = sample.to_vec();
        for (at, kind, byte) in edits {
            let at = at.index(bytes.len());
            match kind {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => drop(bytes.remove(at)),
            }
        }
        bytes
    })
}

fn text() -> impl Strategy<Value = String> {
    "[a-c ,=\"\\\\#\n\té温]{1,6}"
}

fn float() -> impl Strategy<Value = f64> {
    use proptest::num::f64::{NEGATIVE, NORMAL, POSITIVE, SUBNORMAL, ZERO};
    POSITIVE | NEGATIVE | NORMAL | SUBNORMAL | ZERO
}

fn leaf() -> impl Strategy<Value = Json> {
    prop_oneof![
        float().prop_map(Json::from),
        any::<bool>().prop_map(Json::from),
        any::<String>().prop_map(Json::from)
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_mutation_breaks_an_invariant(bytes in mutated()) {
        FORMATS.iter().for_each(|format| invariants::decoder(*format, &bytes));
        invariants::shaped(&bytes);
        invariants::mqtt(&bytes);
        invariants::readings(&bytes);
        invariants::settings(&bytes);
    }

    #[test]
    fn any_text_is_a_trace_or_an_error(
        text in "(time|ms|[0-9]{1,4}|2025-03-14|[-+.,;:/\"\t eTZé]|\n|\n){0,24}",
    ) {
        invariants::trace(text.as_bytes());
    }

    #[test]
    fn line_protocol_round_trips_or_is_refused(
        name in text(), tags in btree_map(text(), text(), 0..3), key in text(), string in text(),
        numbers in (float(), any::<i64>(), any::<u64>(), any::<bool>()), time in i64::MIN + 2..i64::MAX,
    ) {
        let (mut draft, mut block, mut line) = (Draft::default(), Block::default(), Vec::new());
        draft.set_measurement(&name);
        tags.iter().for_each(|(key, value)| assert!(draft.add_tag(key, value)));
        let values = [Value::Float(numbers.0), Value::Integer(numbers.1), Value::Unsigned(numbers.2), Value::Boolean(numbers.3)];
        ["w", "x", "y", "z"].iter().zip(values).for_each(|(key, value)| assert!(draft.add_field(key, value)));
        draft.add_field(&key, Value::String(string.as_bytes()));
        draft.finish(time, &mut block);
        prop_assert_eq!(Block::validate(&block.bytes), Some(block.clone()));
        if render::line(&mut line, block.readings().next().unwrap(), true).is_ok() {
            let mut again = Block::default();
            Decoder::new(Options::new(Format::Line, "m").into()).decode(Payload { bytes: &line, ..Payload::default() }, &mut again);
            prop_assert_eq!(again, block);
        }
    }

    #[test]
    fn json_agrees_with_serde(fields in btree_map("\\PC{1,5}", leaf(), 1..6), pretty: bool) {
        let text = if pretty { serde_json::to_string_pretty(&fields) } else { serde_json::to_string(&fields) }.unwrap();
        let (readings, _) = decode(&Options::new(Format::Json, "m"), text.as_bytes());
        prop_assert_eq!(&readings[0]["fields"], &json!(fields));
    }

    #[test]
    fn csv_and_forms_round_trip(rows in vec((float(), "x[a ,;\"\n&=+%é]{0,5}y"), 1..5), separator in select(&b",;\t|"[..])) {
        let mut table = csv::WriterBuilder::new().delimiter(separator).quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
        let mut forms = String::new();
        table.write_record(["n", "s"])?;
        for (number, text) in &rows {
            let number = format!("{number:e}");
            table.write_record([&number, text])?;
            forms += &(form_urlencoded::Serializer::new(String::new()).extend_pairs([("n", &number), ("s", text)]).finish() + "\n");
        }
        for (format, bytes) in [(Format::Csv, table.into_inner()?), (Format::Form, forms.into_bytes())] {
            let found: Vec<_> = decode(&Options::new(format, "m"), &bytes).0.iter().map(|one| one["fields"].clone()).collect();
            prop_assert_eq!(found, rows.iter().map(|(n, s)| json!({ "n": n, "s": s })).collect::<Vec<_>>());
        }
    }

    #[test]
    fn every_record_becomes_one_reading(devices in btree_map("[a-z]{1,3}", vec(float(), 0..4), 1..4)) {
        let samples = |values: &Vec<f64>| values.iter().map(|v| json!({ "v": v })).collect::<Json>();
        let document = json!({ "data": devices.iter().map(|(name, values)| (name.clone(), samples(values))).collect::<Json>() });
        let found = decode(&crate::configured("records = 'data.{d}'"), document.to_string().as_bytes()).0;
        let found: Vec<_> = found.iter().map(|one| json!([one["tags"]["d"], one["fields"]["v"]])).collect();
        prop_assert_eq!(found, devices.iter().flat_map(|(name, values)| values.iter().map(move |v| json!([name, v]))).collect::<Vec<_>>());
    }

    #[test]
    fn a_bare_number_round_trips(number in float()) {
        let (readings, _) = decode(&Options::new(Format::Auto, "m"), format!("{number:?}").as_bytes());
        prop_assert_eq!(&readings[0]["fields"]["value"], &json!(number));
    }

    #[test]
    fn senml_round_trips_in_both_encodings(records in vec(("[a-z]{1,5}", float(), 0..1000u32), 1..5), base in 1u32 << 28..1_700_000_000) {
        let (mut pack, mut cbor) = (Vec::new(), minicbor::Encoder::new(Vec::new()));
        cbor.array(records.len() as u64).unwrap();
        for (name, value, offset) in &records {
            pack.push(json!({ "bn": "d/", "bt": base, "n": name, "v": value, "t": offset }));
            cbor.map(5)?.i8(-2)?.str("d/")?.i8(-3)?.u32(base)?.u8(0)?.str(name)?.u8(2)?.f64(*value)?.u8(6)?.u32(*offset)?;
        }
        for bytes in [serde_json::to_vec(&pack).unwrap(), cbor.into_writer()] {
            let found = decode(&Options::new(Format::Auto, "m"), &bytes).0;
            let found: Vec<_> = found.iter().map(|one| json!([one["tags"]["name"], one["fields"]["value"], one["time"]])).collect();
            let expected = |(name, value, offset): &(String, f64, u32)| json!([format!("d/{name}"), value, (i64::from(base) + i64::from(*offset)) * 1_000_000_000]);
            prop_assert_eq!(found, records.iter().map(expected).collect::<Vec<_>>());
        }
    }

    #[test]
    fn an_uplink_keeps_its_decoded_payload(fields in btree_map("x[a-z]{1,4}", leaf(), 1..5)) {
        let chirpstack = json!({ "deviceInfo": { "devEui": "01" }, "object": fields });
        let stack = json!({ "end_device_ids": { "device_id": "a" }, "uplink_message": { "decoded_payload": fields } });
        for event in [chirpstack, stack] {
            let readings = decode(&Options::new(Format::Auto, "m"), event.to_string().as_bytes()).0;
            let mut found: BTreeMap<String, Json> = serde_json::from_value(readings[0]["fields"].clone()).unwrap();
            found.retain(|key, _| key.starts_with('x'));
            prop_assert_eq!(&found, &fields);
        }
    }

    #[test]
    fn times_round_trip(nanos: i64) {
        prop_assert_eq!(time::parse(&time::rfc3339(nanos), None, None), Ok(nanos));
        let seconds = format!("{}{}.{:09}", if nanos < 0 { "-" } else { "" }, nanos.unsigned_abs() / 1_000_000_000, nanos.unsigned_abs() % 1_000_000_000);
        prop_assert_eq!(time::parse(&seconds, Some(Precision::Seconds), None), Ok(nanos));
    }

    #[test]
    fn mqtt_round_trips(v5: bool, id in 1u16.., topic in "[a-zé/]{1,20}", payload in ".{0,300}", keep_alive: u16) {
        let sent = mqtt::Connect { v5, id: &topic, keep_alive, will: Some((&[], &topic, &payload)), login: Some(("u", &payload)), ..Default::default() };
        let body = [&mqtt::text(&topic)[..], &id.to_be_bytes()[..], if v5 { &[3, 0x23, 0, 7] } else { &[] }, payload.as_bytes()].concat();
        let bytes = [sent.bytes(), mqtt::packet(0x32, &body)].concat();
        let mut rest = &bytes[..];
        let mut next = || wire::frame(&mut rest, usize::MAX).unwrap().unwrap();
        let connect = Connect::parse(next()).unwrap();
        prop_assert_eq!((connect.version == Version::V5, &connect.client_id, connect.keep_alive), (v5, &topic, keep_alive));
        prop_assert_eq!([connect.will.unwrap().payload, connect.password.unwrap()], [payload.as_bytes(); 2]);
        let Ok(Request::Publish(Publish { qos, resent: false, retain: false, topic: found, alias, payload: body, .. })) = Request::parse(next(), connect.version) else { panic!() };
        prop_assert_eq!((qos, found, alias, body), (Qos::AtLeastOnce(id), topic.as_bytes(), v5.then_some(7), payload.as_bytes()));
    }
}
