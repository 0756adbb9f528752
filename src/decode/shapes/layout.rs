//! Writes a shape's values as a reading, with its tags in order and its keys already encoded.

use std::ops::Range;

use super::slot::Capture;
use super::{Lesson, Role};
use crate::reading::{Block, Nanos, Reading, Value, put_length, put_value};

/// Of the transport's tags. With the bound on a text, it keeps a reading far under any limit.
const MOST_TAG_BYTES: usize = 1024;
/// Comparing or copying this many bytes at once needs no call.
const WIDTH: usize = 16;

/// Fixed bytes.
pub(super) struct Piece {
    pub bytes: Box<[u8]>,
    length: usize,
    /// Its start as two words, and which bytes of those count.
    words: [u64; 2],
    masks: [u64; 2],
}

impl Piece {
    pub fn new(bytes: &[u8]) -> Self {
        let word =
            u128::from_le_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)));
        let mask = if bytes.len() < WIDTH { (1 << (8 * bytes.len())) - 1 } else { u128::MAX };
        let halves = |whole: u128| [whole as u64, (whole >> 64) as u64];
        Self { bytes: bytes.into(), length: bytes.len(), words: halves(word), masks: halves(mask) }
    }

    fn key(key: &[u8]) -> Self {
        let mut bytes = Vec::new();
        put_length(&mut bytes, key.len());
        Self::new(&[&bytes, key].concat())
    }

    /// What follows it, if `text` starts with it.
    #[inline(always)]
    pub fn skip<'a>(&self, text: &'a [u8]) -> Option<&'a [u8]> {
        match text.as_chunks::<8>().0 {
            [low, high, ..] if self.length <= WIDTH => {
                let differs = |word: &[u8; 8], half: usize| {
                    (u64::from_le_bytes(*word) & self.masks[half]) ^ self.words[half]
                };
                (differs(low, 0) == 0 && differs(high, 1) == 0).then(|| &text[self.length..])
            }
            _ => text.strip_prefix(&*self.bytes),
        }
    }

    #[inline(always)]
    fn write(&self, out: &mut Vec<u8>) {
        if self.length > WIDTH {
            return out.extend_from_slice(&self.bytes);
        }
        let end = out.len() + self.length;
        out.extend_from_slice(self.words.map(u64::to_le_bytes).as_flattened());
        out.truncate(end);
    }
}

/// Where the text of a measurement or a tag comes from.
enum Source {
    Fixed(Box<[u8]>),
    Slot(usize),
    Transport(usize),
}

pub(super) struct Layout {
    /// The measurement, which has no key, and then the tags.
    series: Vec<(Piece, Source)>,
    fields: Vec<(Piece, usize)>,
    pub time: Option<usize>,
    /// The transport's.
    pub tag_keys: Vec<String>,
}

#[inline(always)]
fn put_text(out: &mut Vec<u8>, bytes: &[u8], Range { start, end }: Range<usize>) {
    put_length(out, end - start);
    match bytes[start..].first_chunk::<WIDTH>() {
        Some(word) if end - start <= WIDTH => {
            out.extend_from_slice(word);
            out.truncate(out.len() - (WIDTH - (end - start)));
        }
        _ => out.extend_from_slice(&bytes[start..end]),
    }
}

/// Fills in the length of what follows `at`, where one byte was left for it.
#[inline(always)]
fn close(out: &mut Vec<u8>, at: usize) {
    #[inline(never)]
    fn widen(out: &mut Vec<u8>, at: usize, length: usize) {
        // No reading here reaches 2 MiB, which would take a fourth byte.
        let (end, more) = (out.len(), if length < 1 << 14 { 1 } else { 2 });
        put_length(out, length);
        let head: [u8; 3] = std::array::from_fn(|byte| out[end + byte.min(more)]);
        out.truncate(end + more);
        out.copy_within(at + 1..end, at + 1 + more);
        out[at..=at + more].copy_from_slice(&head[..=more]);
    }
    match out.len() - at - 1 {
        length @ ..0x80 => out[at] = length as u8,
        length => widen(out, at, length),
    }
}

impl Layout {
    pub fn of(lesson: &Lesson, tags: &[(&str, &str)], reading: Reading<'_>) -> Option<Self> {
        let slot = |wanted: &Role| lesson.iter().position(|(.., role)| role == wanted);
        if lesson.iter().enumerate().any(|(at, (.., role))| slot(role) != Some(at)) {
            return None;
        }
        let measurement = slot(&Role::Measurement)
            .map_or_else(|| Source::Fixed(reading.series.measurement().into()), Source::Slot);
        let mut series = vec![(Piece::new(&[]), measurement)];
        for (key, _) in reading.series.tags() {
            let own = slot(&Role::Tag(String::from_utf8_lossy(key).into())).map(Source::Slot);
            series.push((
                Piece::key(key),
                own.or_else(|| {
                    tags.iter().position(|(name, _)| name.as_bytes() == key).map(Source::Transport)
                })?,
            ));
        }
        let field = |(at, (.., role)): (usize, &(_, _, Role))| {
            if let Role::Field(key) = role { Some((Piece::key(key.as_bytes()), at)) } else { None }
        };
        let fields: Vec<_> = lesson.iter().enumerate().filter_map(field).collect();
        let key_bytes: usize = series
            .iter()
            .map(|(key, _)| key)
            .chain(fields.iter().map(|(key, _)| key))
            .map(|key| key.length)
            .sum();
        let tag_keys = tags.iter().map(|(key, _)| (*key).into()).collect();
        // A key that is joined from nested ones can be far longer than its text.
        (key_bytes <= 2 * super::MOST_TEXT_BYTES && tags.len() <= 64).then_some(Self {
            series,
            fields,
            time: slot(&Role::Time),
            tag_keys,
        })
    }

    /// Whether the transport has the tags that it was learnt with.
    #[inline]
    pub fn takes(&self, tags: &[(&str, &str)]) -> bool {
        let fits = |(own, (key, value)): (&String, &(&str, &str))| {
            own == key && (1..=MOST_TAG_BYTES).contains(&value.len())
        };
        self.tag_keys.len() == tags.len() && self.tag_keys.iter().zip(tags).all(fits)
    }

    #[inline]
    pub fn write(
        &self,
        text: &[u8],
        captures: &[Capture],
        tags: &[(&str, &str)],
        time: Nanos,
        block: &mut Block,
    ) {
        let out = &mut block.bytes;
        let at = out.len();
        out.push(0);
        for (key, source) in &self.series {
            key.write(out);
            match source {
                Source::Slot(slot) => put_text(out, text, captures[*slot].span()),
                Source::Fixed(name) => put_text(out, name, 0..name.len()),
                Source::Transport(tag) => {
                    put_text(out, tags[*tag].1.as_bytes(), 0..tags[*tag].1.len())
                }
            }
        }
        close(out, at);
        out.extend_from_slice(&time.to_le_bytes());
        let at = out.len();
        out.push(0);
        for (key, slot) in &self.fields {
            key.write(out);
            let capture = &captures[*slot];
            match capture.value {
                Some(scalar) => scalar.put(out),
                None => put_value(out, Value::String(&text[capture.span()])),
            }
        }
        close(out, at);
        block.count += 1;
    }
}
