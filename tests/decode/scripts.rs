//! JavaScript codecs, good and bad.

use std::time::Duration;

use serde_json::{Value, json};
use tandemd::decode::{Decoder, Options, Payload, Script};

use crate::{NOW, configured, decode_with};

/// Each look at it takes a millisecond.
fn ticks() -> Duration {
    thread_local!(static NOW: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    NOW.set(NOW.get() + 1);
    Duration::from_millis(NOW.get())
}

fn script(source: &str) -> Script {
    Script {
        source: source.into(),
        most_bytes: 4 << 20,
        longest: Duration::from_millis(200),
        stopwatch: ticks,
    }
}

fn codec(keys: &str, source: &str) -> impl FnMut(&[u8]) -> Result<Value, String> + use<> {
    let mut decoder =
        Decoder::new(Options { script: Some(script(source)), ..configured(keys) }.into());
    move |bytes| {
        let (readings, report) =
            decode_with(&mut decoder, Payload { bytes, arrival: NOW, ..Payload::default() });
        let fields = readings.iter().map(|one| one["fields"].clone()).collect();
        report.rejection.map_or(Ok(fields), |rejection| Err(rejection.to_string()))
    }
}

#[test]
fn every_usual_entry_point_takes_a_frame_or_an_uplink() {
    for source in [
        "function decodeUplink(input) { return { data: { x: input.bytes[1], port: input.fPort } } } // end",
        "exports.decodeUplink = ({ bytes, fPort }) => ({ data: { x: BigInt(bytes[1]), port: fPort }, errors: [] })",
        "function Decoder(bytes, port) { out = { x: bytes[1], port: port }; console.log(out); return out }",
        "'use strict'; function Decode(port, bytes) { return { x: bytes[1], port } }",
    ] {
        let mut decode = codec("", source);
        assert_eq!(decode(&[0x80, 0xFF]), Ok(json!([{ "x": 255.0, "port": 1.0 }])));
        let found =
            decode(br#"{"deviceInfo":{"devEui":"01"},"fPort":9,"data":"AAc=","object":{"old":1}}"#);
        assert_eq!(found, Ok(json!([{ "x": 7.0, "port": 9.0, "f_cnt": 0.0, "f_port": 9.0 }])));
    }
}

#[test]
fn a_buffer_reads_as_nodes_does() {
    let source = "function decodeUplink({ bytes }) {
        const b = Buffer.from(bytes).slice(1);
        return { a: b.readInt16LE(), b: b.readUIntBE(0, 3), c: b.readIntLE(0, 2), d: b.toString('hex'), e: Buffer.from('w6k=', 'base64').toString() };
    }";
    let expected = json!([{ "a": -2.0, "b": 16_711_425.0, "c": -2.0, "d": "feff01", "e": "é" }]);
    assert_eq!(codec("", source)(&[0, 0xFE, 0xFF, 1]), Ok(expected));
}

#[test]
fn its_data_is_shaped_like_any_json() {
    let mut decode = codec(
        "records = 'log'\nfield_types.v = 'integer'",
        "const decodeUplink = (input) => ({ data: { log: input.bytes.map((v) => ({ v })) } })",
    );
    assert_eq!(decode(&[1, 2]), Ok(json!([{ "v": 1 }, { "v": 2 }])));
}

#[test]
fn a_script_that_fails_costs_only_its_message() {
    let mut decode = codec(
        "",
        "function decodeUplink({ bytes: [which] }) {
           if (which == 1) for (;;) try { for (;;); } catch {}
           if (which == 2) for (globalThis.kept = [];;) kept.push(new Uint8Array(1e5));
           if (which == 3) (function again() { again() })();
           if (which == 4) missing();
           if (which == 5) return { errors: ['bad length'] };
           if (which == 6) /(a+)+$/.test('a'.repeat(60) + 'b');
           return { data: { ok: true } };
         }",
    );
    for (which, wanted) in (1..).zip([
        "script_time",
        "script_memory",
        "stack",
        "missing is not defined, at line 5",
        "bad length",
        "script_time",
    ]) {
        let cause = decode(&[which]).unwrap_err();
        assert!(cause.contains(wanted), "{cause}");
        assert_eq!(decode(&[0]), Ok(json!([{ "ok": true }])));
    }
}

#[test]
fn it_has_no_clock_no_way_out_and_no_memory_of_other_messages() {
    let mut decode = codec(
        "",
        "var calls = 0;
         function decodeUplink(input) {
           const ways = ['require', 'std', 'os', 'fetch', 'setTimeout', 'performance', 'process', 'leaked'];
           const found = ways.filter((name) => name in globalThis).length;
           leaked = 1;
           const clocks = [Date.now(), +new Date(), +input.recvTime, +new input.recvTime.constructor()];
           return { data: { calls: ++calls, found, now: Math.max(...clocks) } };
         }",
    );
    for _ in 0..2 {
        assert_eq!(decode(&[0]), Ok(json!([{ "calls": 1.0, "found": 0.0, "now": 1.7e12 }])));
    }
}

#[test]
fn a_broken_script_is_found_before_any_message() {
    for (source, wanted) in [
        ("\nfunction decodeUplink( {", "line "),
        ("var x", "decodeUplink"),
        ("for (;;);", "script_time"),
    ] {
        let cause = script(source).check().unwrap_err();
        assert!(cause.contains(wanted), "{cause}");
    }
}
