//! The parsers: written cases, public corpora, and seeded properties.

mod cases;
#[path = "../common/mod.rs"]
mod common;
mod corpora;
mod invariants;
mod payloads;
mod properties;
mod scripts;
mod shapes;
mod sparkplug;

use serde_json::Value;
use tandemd::config::Config;
use tandemd::config::file::Source;
use tandemd::decode::{Decoder, Options, Payload, Report};
use tandemd::pipeline::{Decoding, Setup};
use tandemd::reading::{Block, render};

/// The arrival time of every payload.
const NOW: i64 = 1_700_000_000_000_000_000;

/// The options of a type with these keys.
fn configured(keys: &str) -> Options {
    let config = Config::parse(Source::new("test", format!("[types.m]\n{keys}")));
    let setup = config.and_then(Setup::resolve).unwrap_or_else(|error| panic!("{error}"));
    Decoding::options(&setup.config, &setup.types[0]).unwrap()
}

fn decode(options: &Options, bytes: &[u8]) -> (Vec<Value>, Report) {
    decode_payload(options, Payload { bytes, arrival: NOW, ..Payload::default() })
}

fn decode_payload(options: &Options, payload: Payload<'_>) -> (Vec<Value>, Report) {
    decode_with(&mut Decoder::new(options.clone().into()), payload)
}

fn decode_with(decoder: &mut Decoder, payload: Payload<'_>) -> (Vec<Value>, Report) {
    let mut block = Block::default();
    let report = decoder.decode(payload, &mut block);
    let as_json = |reading| {
        let mut text = Vec::new();
        render::json(&mut text, "t", reading);
        serde_json::from_slice(&text).unwrap()
    };
    (block.readings().map(as_json).collect(), report)
}
