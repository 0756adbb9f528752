//! A decoder that has learnt shapes gives just what one that has learnt none gives.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tandemd::decode::{Decoder, Payload};
use tandemd::reading::{Block, Value};

use crate::{NOW, configured};

/// Each `@` becomes a number, and each `~` a word.
const TEMPLATES: [&str; 14] = [
    r#"{"a":@,"b":@}"#,
    r#"{"a":@,"b":"~","t":@}"#,
    r#"{"a":{"b":[@,@],"a long key that takes more than a word":true},"id":"~","none":null}"#,
    r#"{ "id": @, "kind": "~", "t": "2023-11-14T22:@:00Z", "topic": "~", "v": false }"#,
    r#"{"a":@,"a":@,"t":"~","t":@}"#,
    r#"{"id":"~","id":"~","kind":@,"":@}"#,
    r#"{"deviceInfo":{"devEui":~},"object":{"v":@}}"#,
    "~ v=@",
    "~,z=~,a=~ v=@,w=@i @",
    "m,topic=~ s=\"~\",v=@u,b=~ 1700000000000000@",
    "m,a=~  v=@,v=@ @\r",
    "m\\ ~,a\\,b=~ v\\==@ 17000000000000000@ ",
    "m,a=~,b=~,c=~,d=~ s=\"~\",t=\"~\",u=\"~\"",
    "m v=@",
];
const NUMBERS: [&str; 22] = [
    "0",
    "-0",
    "-0.0",
    "007",
    "1.",
    ".5",
    "+1",
    "1e3",
    "1E-2",
    "1e999",
    "nan",
    "null",
    "",
    "1.2.3",
    "1x",
    "-",
    "0.1234567890123456789",
    "9007199254740993",
    "999999999999999",
    "18446744073709551616",
    "1700000000",
    "9223372036854775807",
];
const WORDS: [&str; 16] = [
    "", "true", "f", "é", "a b", "a,b", "a=b", "a\\\"b", "a\\", "\"", "a\nb", "\r", "\0", "#a",
    "\\u00e9", "\"x\"",
];

fn fill(template: &str, random: &mut StdRng) -> String {
    let part = |c| match (c, random.random_range(0..12)) {
        ('@', 0) => NUMBERS.choose(random).unwrap().to_string(),
        ('@', 1..5) => {
            format!("{:.*}", random.random_range(0..14), random.random_range(-99.0..99.0))
        }
        ('@', _) => random.random_range(10..600).to_string(),
        ('~', 0) => WORDS.choose(random).unwrap().to_string(),
        ('~', 1) => "w".repeat(random.random_range(10..1500)),
        ('~', _) => ["t", "n7", "null"].choose(random).unwrap().to_string(),
        (c, _) => c.into(),
    };
    template.chars().map(part).collect()
}

#[test]
fn what_has_been_learnt_changes_no_result() {
    let types = [
        "",
        "time_key = 't'\ntag_keys = ['id']\nmeasurement_key = 'kind'",
        "time_unit = 's'\nsink.retention = '1d'",
        "time_window = { past = '1d', otherwise = 'reject' }",
    ];
    let transports: [&[_]; 4] =
        [&[], &[("topic", "a/b")], &[("id", "x"), ("topic", "x")], &[("id", ""), ("topic", "/")]];
    let mut random = StdRng::seed_from_u64(1);
    for keys in types.repeat(30) {
        let options = std::sync::Arc::new(configured(keys));
        let (mut taught, few) = (
            Decoder::new(options.clone()),
            TEMPLATES.choose_multiple(&mut random, 3).collect::<Vec<_>>(),
        );
        for _ in 0..250 {
            let mut bytes = fill(few.choose(&mut random).unwrap(), &mut random).into_bytes();
            if random.random_bool(0.1) {
                let at = random.random_range(0..bytes.len());
                bytes[at] = *b" \t\n\",=\\}0e\xFF".choose(&mut random).unwrap();
            }
            let payload = Payload {
                bytes: &bytes,
                arrival: NOW,
                tags: transports.choose(&mut random).unwrap(),
                ..Payload::default()
            };
            let [found, expected] =
                [&mut taught, &mut Decoder::new(options.clone())].map(|decoder| {
                    let mut block = Block::default();
                    (format!("{:?}", decoder.decode(payload, &mut block)), block)
                });
            assert_eq!(found, expected, "{keys}: {:?}", String::from_utf8_lossy(&bytes));
        }
    }
}

#[test]
fn short_decimals_are_rounded_as_the_standard_library_rounds_them() {
    let (mut random, mut decoder) = (StdRng::seed_from_u64(2), Decoder::new(configured("").into()));
    for _ in 0..20_000 {
        let digits = random.random_range(0..10u64.pow(17)) / 10u64.pow(random.random_range(0..15));
        let (text, mut block) = (format!("{digits:02}"), Block::default());
        let (whole, fraction) = text.split_at(random.random_range(1..text.len()));
        let text = format!("{}{whole}.{fraction}", ["", "-"].choose(&mut random).unwrap());
        for payload in [format!("{{\"v\":{text}}}"), format!("m v={text}")] {
            decoder.decode(Payload { bytes: payload.as_bytes(), ..Payload::default() }, &mut block);
        }
        let values: Vec<_> =
            block.readings().flat_map(|reading| reading.fields()).map(|(_, value)| value).collect();
        assert_eq!(values, [Value::Float(text.parse().unwrap()); 2], "{text}");
    }
}
