//! Builds one reading at a time, in buffers that are reused.

use std::ops::Range;

use super::{Block, Nanos, Value, put_bytes, put_length, put_value, take_bytes};

#[derive(Debug, Default)]
pub struct Draft {
    measurement: Vec<u8>,
    tags: Entries,
    fields: Entries,
}

/// The tags that a draft had at some point.
#[derive(Debug, Clone, Copy)]
pub struct SeriesMark(usize);

impl Draft {
    pub fn mark(&self) -> SeriesMark {
        SeriesMark(self.tags.bytes.len())
    }

    /// Starts another reading with the tags that it had at `mark`.
    pub fn rewind(&mut self, SeriesMark(length): SeriesMark) {
        self.tags.bytes.truncate(length);
        self.tags.index.retain(|entry| entry.span.end <= length);
        self.fields.clear();
    }

    pub fn clear(&mut self) {
        self.measurement.clear();
        self.tags.clear();
        self.fields.clear();
    }

    #[inline]
    pub fn set_measurement(&mut self, name: &str) {
        self.measurement.clear();
        put_bytes(&mut self.measurement, name.as_bytes());
    }

    /// Adds a tag, unless the key is taken.
    #[inline]
    pub fn add_tag(&mut self, key: &str, value: &str) -> bool {
        self.tags.add(key.as_bytes(), |out| put_bytes(out, value.as_bytes()))
    }

    /// Adds a field, unless the key is taken.
    #[inline]
    pub fn add_field(&mut self, key: &str, value: Value<'_>) -> bool {
        self.fields.add(key.as_bytes(), |out| put_value(out, value))
    }

    pub fn remove_field(&mut self, key: &str) {
        let Entries { bytes, index, .. } = &mut self.fields;
        index.retain(|entry| entry.key(bytes) != key.as_bytes());
    }

    pub fn remove_tags(&mut self, unwanted: impl Fn(&str) -> bool) {
        let Entries { bytes, index, .. } = &mut self.tags;
        index.retain(|entry| !str::from_utf8(entry.key(bytes)).is_ok_and(&unwanted));
    }

    pub fn field_count(&self) -> usize {
        self.fields.index.len()
    }

    pub fn tag_count(&self) -> usize {
        self.tags.index.len()
    }

    /// The bytes gathered so far.
    pub fn size(&self) -> usize {
        self.measurement.len() + self.tags.bytes.len() + self.fields.bytes.len()
    }

    #[inline]
    pub fn finish(&mut self, time: Nanos, block: &mut Block) {
        let Entries { bytes, index, .. } = &mut self.tags;
        index.sort_unstable_by(|a, b| a.key(bytes).cmp(b.key(bytes)));
        self.tags.write(&self.measurement, &mut block.bytes);
        block.bytes.extend_from_slice(&time.to_le_bytes());
        self.fields.write(&[], &mut block.bytes);
        block.count += 1;
    }
}

/// Encoded keys with their values.
#[derive(Debug, Default)]
struct Entries {
    bytes: Vec<u8>,
    index: Vec<Entry>,
    /// One bit for each fingerprint seen, so that most new keys need no search.
    seen: u64,
}

#[derive(Debug)]
struct Entry {
    fingerprint: u32,
    span: Range<usize>,
}

impl Entry {
    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        take_bytes(&mut &bytes[self.span.start..]).unwrap_or_default()
    }
}

impl Entries {
    fn clear(&mut self) {
        self.bytes.clear();
        self.index.clear();
        self.seen = 0;
    }

    #[inline]
    fn add(&mut self, key: &[u8], value: impl FnOnce(&mut Vec<u8>)) -> bool {
        let fingerprint = xxhash_rust::xxh3::xxh3_64(key) as u32;
        let bit = 1 << (fingerprint % 64);
        let same =
            |entry: &Entry| entry.fingerprint == fingerprint && entry.key(&self.bytes) == key;
        if self.seen & bit != 0 && self.index.iter().any(same) {
            return false;
        }
        self.seen |= bit;
        let start = self.bytes.len();
        put_bytes(&mut self.bytes, key);
        value(&mut self.bytes);
        self.index.push(Entry { fingerprint, span: start..self.bytes.len() });
        true
    }

    #[inline]
    fn write(&self, prefix: &[u8], out: &mut Vec<u8>) {
        let length: usize = self.index.iter().map(|entry| entry.span.len()).sum();
        put_length(out, prefix.len() + length);
        out.extend_from_slice(prefix);
        if length == self.bytes.len() && self.index.is_sorted_by_key(|entry| entry.span.start) {
            out.extend_from_slice(&self.bytes);
        } else {
            self.index
                .iter()
                .for_each(|entry| out.extend_from_slice(&self.bytes[entry.span.clone()]));
        }
    }
}
