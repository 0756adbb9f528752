//! The parsers: written cases, public corpora, and seeded properties.

mod cases;
#[path = "../common/mod.rs"]
mod common;
mod corpora;
mod invariants;
mod properties;

use serde_json::Value;
use tandemd::decode::{Decoder, Options, Payload, Report};
use tandemd::reading::{Block, render};

/// The arrival time of every payload.
const NOW: i64 = 1_700_000_000_000_000_000;

fn decode(options: &Options, bytes: &[u8]) -> (Vec<Value>, Report) {
    decode_payload(options, Payload { bytes, arrival: NOW, ..Payload::default() })
}

fn decode_payload(options: &Options, payload: Payload<'_>) -> (Vec<Value>, Report) {
    let mut block = Block::default();
    let report = Decoder::new(options.clone().into()).decode(payload, &mut block);
    let as_json = |reading| {
        let mut text = Vec::new();
        render::json(&mut text, "t", reading);
        serde_json::from_slice(&text).unwrap()
    };
    (block.readings().map(as_json).collect(), report)
}
