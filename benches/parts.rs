//! The decoders, the journal and the solver, each alone: `cargo bench --bench parts`.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tandemd::config::Format;
use tandemd::decode::{Decoder, Options, Payload};
use tandemd::model::{Constraints, Queue, Station, Tandem, TypeLoad};
use tandemd::reading::Block;
use tandemd::store::journal::storage::Folder;
use tandemd::store::journal::{Quota, Reader, Record, Writer, recover};

const READINGS: u32 = 1000;

/// Each `#` becomes the reading's number.
fn payload(template: &str, separator: &str) -> String {
    let each = (0..READINGS).map(|number| template.replace('#', &format!("{number:03}")));
    each.collect::<Vec<_>>().join(separator)
}

fn lines() -> String {
    payload("load,node=# temp=15.54,hum=68.62,volt=3.54 1700000000000000#", "\n")
}

/// Twenty shapes in turn, of 2 to 8 values, some nested and some text.
fn mixture() -> String {
    let document = |number: u32| {
        let (shape, key) = (number % 20, |at: u32| {
            format!("{}{}", ["temp", "humidity", "battery"][at as usize % 3], at / 3)
        });
        let member = |at: u32| match (shape + at) % 7 {
            0 => format!(r#""{}":{{"value":{number},"unit":"C"}}"#, key(shape + at)),
            1 => format!(r#""{}":"state {number}""#, key(shape + at)),
            _ => format!(r#""{}":{}.{}"#, key(shape + at), number % 90, number % 97),
        };
        format!("{{{}}}", (0..2 + shape % 7).map(member).collect::<Vec<_>>().join(","))
    };
    (0..READINGS).map(document).collect::<Vec<_>>().join("\n")
}

fn decode(decoder: &mut Decoder, text: &str, block: &mut Block) {
    block.bytes.clear();
    block.count = 0;
    let report = decoder.decode(Payload { bytes: text.as_bytes(), ..Payload::default() }, block);
    assert_eq!(report.readings, READINGS);
}

fn decoders(criterion: &mut Criterion) {
    let json = r#"{"node":"n#x","temp":15.54,"hum":68.62,"volt":3.54}"#;
    let senml = r#"{"n":"node#x","u":"Cel","v":15.54,"t":1700000#}"#;
    let uplink = r#"{"time":"2026-01-31T12:00:00Z","deviceInfo":{"devEui":"010203040506#0"},"fPort":1,
        "object":{"temp":15.54,"hum":68.62},"rxInfo":[{"gatewayId":"aa01","rssi":-90,"snr":7.5}]}"#;
    let mut group = criterion.benchmark_group("decode");
    group.throughput(Throughput::Elements(READINGS.into()));
    for (name, format, text) in [
        ("line", Format::Line, lines()),
        ("json", Format::Json, payload(json, "\n")),
        ("json, 20 shapes", Format::Json, mixture()),
        ("senml", Format::Senml, format!("[{}]", payload(senml, ","))),
        ("chirpstack", Format::Chirpstack, payload(uplink, "\n")),
    ] {
        let (mut decoder, mut block) =
            (Decoder::new(Options::new(format, "m").into()), Block::default());
        group.bench_function(name, |b| b.iter(|| decode(&mut decoder, &text, &mut block)));
    }
}

fn journal(criterion: &mut Criterion) {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let journal = recover("t", Box::new(Folder::at(folder.path().into()))).unwrap().journal;
    let quota = Quota { max_bytes: u64::MAX, min_free_bytes: 0, is_shared: false };
    let mut writer = Writer::new(journal.clone(), quota, StdRng::seed_from_u64(1));
    let mut records = [Record::default()];
    let mut decoder = Decoder::new(Options::new(Format::Line, "m").into());
    decode(&mut decoder, &lines(), &mut records[0].block);
    let mut commit = || {
        records[0].identity = writer.identify(READINGS);
        writer.commit(&mut records).unwrap();
        records[0].end
    };

    let mut group = criterion.benchmark_group("journal");
    group.throughput(Throughput::Elements(READINGS.into()));
    let (start, end) = (commit(), commit());
    group.bench_function("read back", |b| {
        b.iter(|| Reader::new(journal.clone()).read(start, end).unwrap().unwrap())
    });
    let mut commits = 0;
    group.bench_function("write and sync", |b| {
        b.iter(|| {
            let end = commit();
            // Keeps the folder small, about as often as the daemon would.
            commits += 1;
            if commits % 1000 == 0 {
                journal.release(0, end).unwrap();
            }
        })
    });
}

fn solver(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("solver");
    for places in [10, 1_000_000] {
        let queue = Queue::new(500.0, 190.0, 4, places).unwrap();
        group.bench_function(format!("exact, {places} places"), |b| {
            b.iter(|| black_box(queue).exact())
        });
        group.bench_function(format!("diffusion, {places} places"), |b| {
            b.iter(|| black_box(queue).diffusion())
        });
    }
    let load = |name, completion| {
        TypeLoad::new(name, 500.0, Station::new(787.0, 0), Station::new(completion, 10_000))
    };
    let types = vec![load("a", 190.0), load("b", 148.0)];
    let tandem = Tandem::new(Station::new(400.0, 10_000), types).unwrap();
    let limits = Constraints::new(0.8, 1e-4, None);
    group.bench_function("consolidate the paper's network", |b| {
        b.iter(|| black_box(&tandem).consolidate(&limits).unwrap())
    });
}

criterion_group!(parts, decoders, journal, solver);
criterion_main!(parts);
