//! Sparkplug B, from messages that are built here. A real library sends them in the daemon's tests.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tandemd::decode::{Decoder, Payload};
use tandemd::reading::Framing;

use crate::common::mqtt::varint;
use crate::{NOW, configured, decode_with};

const SENT: usize = 1_699_999_990_000;

fn number(field: usize, value: usize) -> Vec<u8> {
    [varint(field << 3), varint(value)].concat()
}

fn bytes(field: usize, value: impl AsRef<[u8]>) -> Vec<u8> {
    [&varint(field << 3 | 2), &varint(value.as_ref().len()), value.as_ref()].concat()
}

fn metric(parts: &[Vec<u8>]) -> Vec<u8> {
    bytes(2, parts.concat())
}

fn born(name: &str, alias: usize, datatype: usize) -> Vec<u8> {
    metric(&[bytes(1, name), number(2, alias), number(4, datatype), number(7, 1)])
}

fn aliased(alias: usize, value: usize) -> Vec<u8> {
    metric(&[number(2, alias), number(11, value)])
}

struct Host {
    decoder: Decoder,
    arrival: i64,
    replayed: bool,
}

impl Host {
    fn new() -> Self {
        Self {
            decoder: Decoder::new(configured("format = 'sparkplug'").into()),
            arrival: NOW,
            replayed: false,
        }
    }

    fn hear(&mut self, topic: &str, metrics: &[Vec<u8>]) -> Result<Vec<Value>, String> {
        let (topic, bytes) =
            (format!("spBv1.0/g/{topic}"), [number(1, SENT), metrics.concat()].concat());
        let framing = Framing { replayed: self.replayed, ..Framing::default() };
        let payload = Payload {
            bytes: &bytes,
            arrival: self.arrival,
            tags: &[("topic", &topic)],
            framing,
            ..Payload::default()
        };
        let (readings, report) = decode_with(&mut self.decoder, payload);
        report.rejection.map_or(Ok(readings), |rejection| Err(rejection.to_string()))
    }

    fn fields(&mut self, topic: &str, metrics: &[Vec<u8>]) -> Value {
        self.hear(topic, metrics).unwrap().iter().map(|one| one["fields"].clone()).collect()
    }
}

#[test]
fn aliases_last_from_a_birth_to_the_nodes_next() {
    let mut host = Host::new();
    assert!(
        host.hear("DDATA/n/d", &[aliased(1, 5)]).unwrap_err().contains("no birth of \"g/n/d\"")
    );
    assert_eq!(host.fields("DBIRTH/n/d", &[born("a/b", 1, 4)]), json!([{ "online": true }]));
    let expected = json!({ "type": "t", "measurement": "m", "tags": { "device": "d", "group": "g", "node": "n" }, "fields": { "a/b": 5 }, "time": SENT * 1_000_000 });
    assert_eq!(host.hear("DDATA/n/d", &[aliased(1, 5)]), Ok(vec![expected]));
    host.hear("NBIRTH/n", &[]).unwrap();
    assert!(host.hear("DDATA/n/d", &[aliased(1, 5)]).is_err());
}

#[test]
fn a_replayed_birth_serves_replayed_data_and_spares_the_live_aliases() {
    let mut host = Host::new();
    host.hear("NBIRTH/n", &[born("new", 1, 4)]).unwrap();
    (host.arrival, host.replayed) = (NOW - 1, true);
    host.hear("NBIRTH/n", &[born("old", 1, 4)]).unwrap();
    assert_eq!(host.fields("NDATA/n", &[aliased(1, 5)]), json!([{ "old": 5 }]));
    (host.arrival, host.replayed) = (NOW + 1, false);
    assert_eq!(host.fields("NDATA/n", &[aliased(1, 5)]), json!([{ "new": 5 }]));
}

#[test]
fn only_the_death_of_the_present_session_counts() {
    let (mut host, session) =
        (Host::new(), |n| [metric(&[bytes(1, "bdSeq"), number(4, 4), number(11, n)])]);
    host.hear("NBIRTH/n", &session(2)).unwrap();
    assert_eq!(host.fields("NDEATH/n", &session(1)), json!([]));
    let death = &host.hear("NDEATH/n", &session(2)).unwrap()[0];
    assert_eq!((&death["fields"], &death["time"]), (&json!({ "online": false }), &json!(NOW)));
    assert_eq!(host.fields("NCMD/n", &session(2)), json!([]));
}

#[test]
fn templates_and_large_births_are_flattened() {
    let (mut host, member) = (Host::new(), |datatype| {
        metric(&[bytes(1, "rpm"), number(4, datatype), number(10, 0xFFFF)])
    });
    host.hear("NBIRTH/n", &[metric(&[bytes(1, "motor"), number(2, 1), bytes(18, member(2))])])
        .unwrap();
    assert_eq!(
        host.fields("NDATA/n", &[metric(&[number(2, 1), bytes(18, member(0))])]),
        json!([{ "motor/rpm": -1 }])
    );
    let many: Vec<_> =
        (0..3000).map(|n| metric(&[bytes(1, format!("m{n}")), number(14, 1)])).collect();
    let readings = host.fields("NBIRTH/n", &many);
    assert_eq!(
        readings
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one.as_object().unwrap().len())
            .sum::<usize>(),
        3001
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn each_value_keeps_its_sign_and_its_time(samples in proptest::collection::btree_map(0..1000usize, any::<i32>(), 1..9), extended: bool) {
        let mut host = Host::new();
        host.hear("NBIRTH/n", &[born("v", 7, 3)]).unwrap();
        let bits = |value: i32| if extended { value as usize } else { value as u32 as usize };
        let history = |(age, value): (&usize, &i32)| metric(&[number(2, 7), number(3, SENT - age), number(5, 1), number(10, bits(*value))]);
        let found = host.hear("NDATA/n", &samples.iter().map(history).collect::<Vec<_>>()).unwrap();
        let found: Vec<_> = found.iter().map(|one| json!([one["time"], one["fields"]["v"]])).collect();
        prop_assert_eq!(found, samples.iter().rev().map(|(age, value)| json!([(SENT - age) * 1_000_000, value])).collect::<Vec<_>>());
    }
}
