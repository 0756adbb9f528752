//! The public test data.

use std::fs;

use base64::Engine;
use serde_json::{Map, Value, json};
use tandemd::config::Format;
use tandemd::decode::{Options, Payload};
use tandemd::reading::Framing;

use crate::common::data;
use crate::{decode, decode_payload};

/// The cases that we read differently, by the start of their key.
const DIFFERENT: &[(&str, &str)] = &[("2be024", "InfluxDB 1 skips a tab before a line")];

fn bytes(text: &Value) -> Vec<u8> {
    match text.as_str() {
        Some(text) => text.into(),
        None => base64::engine::general_purpose::STANDARD
            .decode(text["binary"].as_str().unwrap())
            .unwrap(),
    }
}

/// A point of the corpus in the form that `export` prints.
fn point(point: &Value) -> Value {
    let text = |text: &Value| String::from_utf8_lossy(&bytes(text)).into_owned();
    let members = |key: &str, value: &dyn Fn(&Value) -> Value| -> Map<_, _> {
        point[key]
            .as_array()
            .into_iter()
            .flatten()
            .map(|member| (text(&member["key"]), value(&member["value"])))
            .collect()
    };
    let field = |typed: &Value| match typed.as_object().unwrap().iter().next().unwrap() {
        (kind, value) if kind == "float" => json!(value.as_f64()),
        (_, value) => value.clone(),
    };
    let (tags, fields) = (members("tags", &|value| text(value).into()), members("fields", &field));
    json!({ "type": "t", "measurement": text(&point["name"]), "tags": tags, "fields": fields, "time": point["time"] })
}

#[test]
#[ignore = "reads the public test data"]
fn the_line_protocol_corpus() {
    let (corpus, mut wrong) =
        (fs::read_to_string(data("line-protocol/decode.jsonl")).unwrap(), Vec::new());
    for case in corpus.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let (input, text) = (&case["input"], bytes(&case["input"]["text"]));
        let framing = Framing {
            precision: Some(input["precision"].as_str().unwrap()[1..].parse().unwrap()),
            ..Framing::default()
        };
        let payload = Payload {
            is_clock_ahead: false,
            spill: false,
            bytes: &text,
            arrival: input["defaultTime"].as_i64().unwrap(),
            tags: &[],
            framing,
        };
        let (readings, report) = decode_payload(&Options::new(Format::Line, "m"), payload);
        let expected = case["output"].get("error").is_none().then(|| {
            case["output"]["result"].as_array().into_iter().flatten().map(point).collect()
        });
        let agrees = report.rejection.is_none().then(|| readings.clone()) == expected;
        let key = input["key"].as_str().unwrap();
        if agrees == DIFFERENT.iter().any(|(start, _)| key.starts_with(start)) {
            wrong.push(format!(
                "{key:.6} {} {} gave {:?} {:?}",
                input["text"],
                case["output"],
                json!(readings).to_string(),
                report.rejection.map(|r| r.to_string())
            ));
        }
    }
    assert_eq!(corpus.lines().count(), 157);
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
#[ignore = "reads the public test data"]
fn the_senml_examples() {
    let mut checked = 0;
    for path in fs::read_dir(data("senml")).unwrap().map(|entry| entry.unwrap().path()) {
        let Ok(resolved) = fs::read(path.with_extension("resolved.json")) else { continue };
        let resolved: Vec<Value> = serde_json::from_slice(&resolved).unwrap();
        // A pack with no time was resolved at the time that its answer shows.
        let arrival = resolved[0]["t"].as_f64().map_or(0, |seconds| seconds as i64 * 1_000_000_000);
        let payload = Payload { bytes: &fs::read(&path).unwrap(), arrival, ..Payload::default() };
        let (readings, _) = decode_payload(&Options::new(Format::Auto, "m"), payload);
        // This example's answer leaves out its data value, which the RFC counts as a value.
        let data_values = usize::from(path.ends_with("ex7.json"));
        assert_eq!(readings.len(), resolved.len() + data_values, "{path:?}");
        assert!(data_values == 0 || readings[3]["fields"]["data_value"] == "aGkgCg");
        for record in &resolved {
            let is_it = |reading: &Value| {
                let (tags, fields) = (&reading["tags"], &reading["fields"]);
                let seconds = reading["time"].as_f64().unwrap() / 1e9;
                (&tags["name"], &tags["unit"], &fields["string_value"], &fields["bool_value"])
                    == (&record["n"], &record["u"], &record["vs"], &record["vb"])
                    && fields["value"].as_f64() == record["v"].as_f64()
                    && (seconds - record["t"].as_f64().unwrap_or(0.0)).abs() < 1e-6
            };
            assert!(readings.iter().any(is_it), "{path:?}: {record} is not in {}", json!(readings));
        }
        checked += 1;
    }
    assert_eq!(checked, 14);
}

#[test]
#[ignore = "reads the public test data"]
fn the_saint_eynard_events_as_chirpstack() {
    let events = fs::read(data("lorawan/saint-eynard.ndjson")).unwrap();
    let (readings, report) = decode(&Options::new(Format::Chirpstack, "m"), &events);
    assert!(report.rejection.is_none());
    let temperatures: Vec<_> =
        readings.iter().filter_map(|reading| reading["fields"]["temperature"].as_f64()).collect();
    assert_eq!((readings.len(), temperatures.len()), (291, 283));
    assert!((temperatures.iter().sum::<f64>() - 6588.43).abs() < 1e-6);
}
