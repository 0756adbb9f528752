//! What a run sends. A reading follows from its number alone, so none need be remembered.
//!
//! Every reading of a run has the same length. A message's header is therefore a constant, and
//! writing a reading is a few copies.

use serde::{Deserialize, Serialize};

pub const MEASUREMENT: &str = "load";
pub const FIELDS: [&str; 3] = ["temp", "hum", "volt"];
/// The key of a JSON reading's time.
pub const TIME_KEY: &str = "ts";

/// Sets of field values. A prime, so that each series goes through them all.
const VARIANTS: u64 = 1021;
/// Some stores keep milliseconds only, so a series' readings are at least this far apart.
const SERIES_GAP_NANOS: u64 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// InfluxDB line protocol
    Line,
    /// One JSON object a line, with its time in `ts`
    Json,
}

/// One run's readings.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Readings {
    /// The tag `run`, which sets these apart from every other run's.
    pub run: String,
    /// The time of reading 0, in nanoseconds since 1970.
    pub first_time: u64,
    pub series: std::num::NonZeroU32,
    /// Readings in a message.
    pub batch: std::num::NonZeroU32,
    pub format: Format,
}

impl Readings {
    fn step(&self) -> u64 {
        SERIES_GAP_NANOS.div_ceil(self.series.get().into())
    }

    /// The number of the reading that has this time.
    pub fn number_at(&self, time: u64) -> Option<u64> {
        let offset = time.checked_sub(self.first_time)?;
        offset.is_multiple_of(self.step()).then(|| offset / self.step())
    }

    pub fn node(&self, number: u64) -> u64 {
        number % u64::from(self.series.get())
    }

    /// The values of `FIELDS`. Each prints in four or five characters.
    pub fn values(number: u64) -> [f64; 3] {
        let variant = number % VARIANTS;
        let hundredths = |least, span, stride| (least + variant * stride % span) as f64 / 100.0;
        [hundredths(1500, 1500, 37), hundredths(3000, 5000, 211), hundredths(300, 120, 7)]
    }
}

/// Writes messages' bodies.
pub struct Writer {
    readings: Readings,
    step: u64,
    /// The text of each variant, with zeros for its node and time.
    templates: Vec<u8>,
    length: usize,
    node_end: usize,
    time_end: usize,
}

impl Writer {
    pub fn new(readings: &Readings) -> Self {
        let node = "0".repeat((readings.series.get() - 1).to_string().len());
        let (run, time) = (&readings.run, "0".repeat(readings.first_time.to_string().len()));
        let (head, tail) = match readings.format {
            Format::Line => (format!("{MEASUREMENT},node={node}"), "\n"),
            Format::Json => (format!("{{\"node\":\"{node}"), "}\n"),
        };
        let [a, b, c] = FIELDS;
        let template = |variant| {
            let [x, y, z] = Readings::values(variant);
            match readings.format {
                Format::Line => {
                    format!("{head},run={run} {a}={x:.2},{b}={y:.2},{c}={z:.2} {time}{tail}")
                }
                Format::Json => format!(
                    "{head}\",\"run\":\"{run}\",\"{a}\":{x:.2},\"{b}\":{y:.2},\"{c}\":{z:.2},\"{TIME_KEY}\":{time}{tail}"
                ),
            }
        };
        let length = template(0).len();
        Self {
            readings: readings.clone(),
            step: readings.step(),
            templates: (0..VARIANTS).flat_map(|variant| template(variant).into_bytes()).collect(),
            length,
            node_end: head.len(),
            time_end: length - tail.len(),
        }
    }

    /// The bytes in every message's body.
    pub fn body_length(&self) -> usize {
        self.length * self.readings.batch.get() as usize
    }

    pub fn write_body(&self, message: u64, out: &mut Vec<u8>) {
        let batch = u64::from(self.readings.batch.get());
        let series = u64::from(self.readings.series.get());
        let mut node = self.readings.node(message * batch);
        let mut digits = itoa::Buffer::new();
        for number in message * batch..(message + 1) * batch {
            let start = out.len();
            let variant = (number % VARIANTS) as usize;
            out.extend_from_slice(&self.templates[variant * self.length..][..self.length]);
            let time = self.readings.first_time + number * self.step;
            for (value, end) in [(node, self.node_end), (time, self.time_end)] {
                let text = digits.format(value).as_bytes();
                out[start + end - text.len()..start + end].copy_from_slice(text);
            }
            node = if node + 1 == series { 0 } else { node + 1 };
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn example(format: Format) -> Readings {
        Readings {
            run: "r1".into(),
            first_time: 1_700_000_000_000_000_000,
            series: 1000.try_into().unwrap(),
            batch: 2.try_into().unwrap(),
            format,
        }
    }

    pub fn body(readings: &Readings, message: u64) -> String {
        let (writer, mut out) = (Writer::new(readings), Vec::new());
        writer.write_body(message, &mut out);
        assert_eq!(out.len(), writer.body_length());
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn both_formats() {
        assert_eq!(
            body(&example(Format::Line), 500),
            "load,node=000,run=r1 temp=25.00,hum=40.00,volt=3.40 1700000000001000000\n\
             load,node=001,run=r1 temp=25.37,hum=42.11,volt=3.47 1700000000001001000\n"
        );
        assert_eq!(
            body(&example(Format::Json), 6).lines().next().unwrap(),
            r#"{"node":"012","run":"r1","temp":19.44,"hum":55.32,"volt":3.84,"ts":1700000000000012000}"#
        );
    }

    #[test]
    fn a_time_names_its_reading() {
        let readings = example(Format::Line);
        assert_eq!(readings.number_at(1_700_000_000_001_001_000), Some(1001));
        assert_eq!(readings.number_at(1_700_000_000_001_001_001), None);
        assert_eq!(readings.number_at(5), None);
    }
}
