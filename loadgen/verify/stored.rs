//! Reads one stored reading from a line of JSON or of line protocol.
//!
//! The daemon's own decoders are not used, so that a fault in them cannot cancel itself out.

use std::borrow::Cow;

use serde::Deserialize;

use crate::readings::FIELDS;

#[derive(Debug, PartialEq)]
pub struct Stored {
    pub time: u64,
    pub node: u64,
    pub values: [f64; 3],
}

/// A reading as it was sent, or as `export` prints it, with its parts under `tags` and `fields`.
#[derive(Default, Deserialize)]
struct Object<'a> {
    #[serde(borrow)]
    node: Option<Cow<'a, str>>,
    temp: Option<f64>,
    hum: Option<f64>,
    volt: Option<f64>,
    ts: Option<serde_json::Number>,
    time: Option<u64>,
    #[serde(borrow)]
    tags: Option<Box<Object<'a>>>,
    #[serde(borrow)]
    fields: Option<Box<Object<'a>>>,
}

impl Stored {
    pub fn parse(line: &str) -> Option<Self> {
        if line.starts_with('{') { Self::json(line) } else { Self::line(line) }
    }

    fn json(line: &str) -> Option<Self> {
        let object: Object<'_> = serde_json::from_str(line).ok()?;
        let fields = object.fields.as_deref().unwrap_or(&object);
        let node =
            object.tags.as_ref().and_then(|tags| tags.node.as_ref()).or(fields.node.as_ref());
        // Unless the type has `time_key`, a JSON reading's own time stays a field.
        let own = fields.ts.as_ref().and_then(|ts| ts.as_u64().or(Some(ts.as_f64()? as u64)));
        Some(Self {
            time: own.or(object.time)?,
            node: node?.parse().ok()?,
            values: [fields.temp?, fields.hum?, fields.volt?],
        })
    }

    fn line(line: &str) -> Option<Self> {
        let (rest, time) = line.trim_end().rsplit_once(' ')?;
        let (mut time, mut node, mut values) = (time.parse().ok(), None, [None; 3]);
        for (key, value) in rest.split([',', ' ']).filter_map(|pair| pair.split_once('=')) {
            if let Some(position) = FIELDS.iter().position(|field| *field == key) {
                values[position] = value.parse().ok();
            } else if key == "node" {
                node = value.trim_matches('"').parse().ok();
            } else if key == crate::readings::TIME_KEY {
                let whole = value.trim_end_matches(['i', 'u']).parse().ok();
                time = whole.or_else(|| Some(value.parse::<f64>().ok()? as u64));
            }
        }
        Some(Self { time: time?, node: node?, values: [values[0]?, values[1]?, values[2]?] })
    }

    /// A row of InfluxDB's CSV: the name, the tags, the time, the node, the run and the fields.
    pub fn csv(line: &str) -> Option<Self> {
        let mut cells = line.trim_end().split(',').skip(2);
        let (time, node) = (cells.next()?.parse().ok()?, cells.next()?.parse().ok()?);
        let mut values = cells.skip(1).map(|cell| cell.parse().ok());
        Some(Self { time, node, values: [values.next()??, values.next()??, values.next()??] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_the_same_reading() {
        let expected = Some(Stored { time: 1 << 60, node: 7, values: [1.5, 2.0, 3.0] });
        for line in [
            "load,node=007,run=r,topic=a\\ b temp=1.5,hum=2.00,volt=3 1152921504606846976\n",
            "a,topic=t node=\"7\",run=\"r\",temp=1.5,hum=2.0,volt=3.0,ts=1.152921504606847e18 5",
            "a node=\"7\",temp=1.5,hum=2.0,volt=3.0,ts=1152921504606846976i 5",
            r#"{"node":"07","temp":1.5,"hum":2,"volt":3,"ts":1152921504606846976}"#,
            r#"{"tags":{"node":"7"},"fields":{"temp":1.5,"hum":2,"volt":3},"time":1152921504606846976}"#,
            r#"{"tags":{},"fields":{"node":"7","temp":1.5,"hum":2,"volt":3,"ts":1.152921504606847e18},"time":5}"#,
        ] {
            assert_eq!(Stored::parse(line), expected, "{line}");
        }
        assert_eq!(Stored::csv("load,,1152921504606846976,007,r,1.5,2,3\n"), expected);
        assert_eq!(Stored::parse("load,node=7 temp=1.5,hum=2 5"), None);
    }
}
