//! What must hold for any bytes at all. The property tests and the fuzz targets both call these.

use tandemd::config::Format;
use tandemd::decode::{Decoder, Options, Payload};
use tandemd::net::mqtt::packet::{Connect, Request, Response};
use tandemd::net::mqtt::wire::{self, Version};
use tandemd::reading::{Block, Readings, render};

const NOW: i64 = 1_700_000_000_000_000_000;

fn block(options: Options, bytes: &[u8]) -> (Block, bool) {
    let mut block = Block::default();
    let topic = [("topic", "spBv1.0/g/NBIRTH/n")];
    let tags = if options.format == Format::Sparkplug { &topic[..] } else { &[] };
    let payload = Payload { bytes, arrival: NOW, tags, ..Payload::default() };
    let report = Decoder::new(options.into()).decode(payload, &mut block);
    assert_eq!(report.readings, block.count);
    // Nothing vanishes in silence.
    assert!(block.count > 0 || report.rejection.is_some() || report.notes().count() > 0);
    (block, report.rejection.is_some())
}

/// Whatever is decoded is well formed, and every rendering of it reads back as the one reading.
pub fn decoder(format: Format, bytes: &[u8]) {
    let mut options = Options::new(format, "m");
    options.limits.inflated_bytes = 1 << 20;
    if format == Format::Json {
        (options.time_key, options.tag_keys) = (Some("t".into()), vec!["a".into()]);
    }
    well_formed(options, bytes);
}

/// The same for a type that reshapes its JSON, and for the type that is suggested for these bytes.
pub fn shaped(bytes: &[u8]) {
    use tandemd::config::{Config, file::Source};
    let keys = "records = '{k}.x'\npivot = { name = 'n', value = 'v' }\ntag_keys = ['a']\ntime_key = 't'\n\
                field_types = { 'f*' = 'integer' }\ndrop_keys = ['d']\ndecimal_mark = ','";
    let suggested =
        tandemd::decode::suggest(Payload { bytes, arrival: NOW, ..Payload::default() }, "UTC");
    for keys in [keys, &suggested.join("\n")] {
        let config = Config::parse(Source::new(
            "fuzz",
            format!("limits.inflated_size = '1MiB'\n[types.m]\n{keys}"),
        ))
        .unwrap();
        well_formed(Options::of(&config.types[0], &config.limits), bytes);
    }
}

fn well_formed(options: Options, bytes: &[u8]) {
    let (decoded, _) = block(options, bytes);
    assert_eq!(Block::validate(&decoded.bytes).as_ref(), Some(&decoded));
    for reading in decoded.readings() {
        let mut text = Vec::new();
        render::json(&mut text, "t", reading);
        serde_json::from_slice::<serde_json::Value>(&text).unwrap();
        // Without the mark, a name with a NUL in every other byte would read as UTF-16.
        text = "\u{feff}".into();
        if render::line(&mut text, reading, true).is_ok() {
            let (again, rejected) = block(Options::new(Format::Line, "m"), &text);
            // Line protocol limits a name's length, and reserves the extreme times.
            let is_beyond = text.len() > 65_535 || reading.time.unsigned_abs() >= i64::MAX as u64;
            assert!(
                again.bytes == reading.encoded() || rejected && is_beyond,
                "{:?}",
                String::from_utf8_lossy(&text)
            );
        }
    }
}

/// Bytes from NATS or a damaged file either are a block or are refused.
pub fn readings(bytes: &[u8]) {
    let mut count = 0;
    for reading in Readings(bytes) {
        render::json(&mut Vec::new(), "t", reading);
        count += 1;
    }
    if let Some(block) = Block::validate(bytes) {
        assert_eq!((block.count as usize, &block.bytes[..]), (count, bytes));
    }
}

/// A frame is never found in a part of itself, and no frame panics a parser.
pub fn mqtt(mut bytes: &[u8]) {
    for is_client in [false, true] {
        let kept = tandemd::net::websocket::Frames::new(is_client).unframe(&mut bytes.to_vec());
        assert!(kept.unwrap_or(0) <= bytes.len());
    }
    loop {
        let before = bytes;
        let Ok(Some(frame)) = wire::frame(&mut bytes, 1 << 20) else { return };
        let whole = &before[..before.len() - bytes.len()];
        assert!(whole.ends_with(frame.body));
        assert!(matches!(wire::frame(&mut &whole[..whole.len() - 1], 1 << 20), Ok(None)));
        let _ = Connect::parse(frame);
        for version in [Version::V31, Version::V311, Version::V5] {
            let _ = Response::parse(frame, version);
            if let Ok(Request::Publish(publish)) = Request::parse(frame, version) {
                assert!(frame.body.ends_with(publish.payload));
                let _ = wire::topic(publish.topic);
                let mut passed = Vec::new();
                publish.properties.pass_on(&mut passed);
                assert!(passed.len() <= publish.properties.bytes());
            }
        }
    }
}

/// An arrival trace gives sorted times from zero, or an error.
pub fn trace(bytes: &[u8]) {
    if let Ok(times) = tandemd::sim::trace::parse(bytes) {
        assert!(times[0] == 0.0 && times.is_sorted() && times.iter().all(|time| time.is_finite()));
    }
}

/// Durations, sizes, times, topic filters and whole configurations.
pub fn settings(bytes: &[u8]) {
    use tandemd::config::{Config, file::Source, topic::Filter, units};
    let Ok(text) = tandemd::reading::text::decode(bytes, None) else { return };
    let _ = (units::parse_duration(&text), text.parse::<units::Size>());
    if let Ok(time) = tandemd::reading::time::parse(&text, None, None) {
        assert_eq!(
            tandemd::reading::time::parse(&tandemd::reading::time::rfc3339(time), None, None),
            Ok(time)
        );
    }
    if let Ok(filter) = Filter::try_from(text.to_string()) {
        assert!(filter.matches(&filter.example()));
    }
    // A listener's address would be looked up, and a test must stay on this machine.
    if !text.contains("listen") && !text.contains('\\') {
        let _ =
            Config::parse(Source::new("fuzz", text)).and_then(tandemd::pipeline::Setup::resolve);
    }
}
