//! Cuts a stream into payloads that each decode alone.

use std::io::{BufRead, Read};

use anyhow::ensure;

const PIECE_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cut {
    /// At the end of a line that is not in quotes. Line protocol escapes those with a backslash.
    Lines { escapes: bool },
    /// Between documents, or between the elements of an array that is one.
    Json,
    /// Not at all, since its parts depend on each other.
    Whole,
}

pub(super) struct Pieces<R> {
    input: R,
    cut: Cut,
    most_bytes: usize,
    /// Whether the last piece ended inside an array.
    in_array: bool,
}

impl<R: BufRead> Pieces<R> {
    pub fn new(input: R, cut: Cut, most_bytes: usize) -> Self {
        Self { input, cut, most_bytes, in_array: false }
    }

    /// It is empty at the end.
    pub fn next(&mut self) -> anyhow::Result<Vec<u8>> {
        let mut piece = Vec::with_capacity(PIECE_BYTES + 4096);
        if self.cut == Cut::Whole {
            (&mut self.input).take(self.most_bytes as u64 + 1).read_to_end(&mut piece)?;
        }
        let mut scan =
            Scan { depth: usize::from(self.in_array), is_array: self.in_array, ..Scan::default() };
        piece.extend(std::mem::take(&mut self.in_array).then_some(b'['));
        loop {
            ensure!(
                piece.len() <= self.most_bytes,
                "one part of it is over {} bytes (limits.inflated_size), and cannot be cut",
                self.most_bytes
            );
            let (ahead, length) = (self.input.fill_buf()?, piece.len());
            let end = ahead
                .iter()
                .zip(length..)
                .position(|(byte, at)| scan.ends_at(*byte, self.cut, at) && at >= PIECE_BYTES);
            let taken = end.map_or(ahead.len(), |end| end + 1);
            piece.extend_from_slice(&ahead[..taken]);
            self.input.consume(taken);
            if end.is_some() && piece.pop_if(|last| *last == b',').is_some() {
                piece.push(b']');
                self.in_array = true;
            }
            if end.is_some() || taken == 0 {
                return Ok(piece);
            }
        }
    }
}

#[derive(Default)]
struct Scan {
    is_quoted: bool,
    is_escaped: bool,
    depth: usize,
    is_array: bool,
    last: u8,
}

impl Scan {
    /// Whether a piece may end with this byte, which is its `at`-th.
    #[inline]
    fn ends_at(&mut self, byte: u8, cut: Cut, at: usize) -> bool {
        let starts_line = std::mem::replace(&mut self.last, byte) == b'\n';
        match byte {
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'\\' => self.is_escaped = cut != Cut::Lines { escapes: false },
            b'"' => self.is_quoted = !self.is_quoted,
            // No string is that long, so its quote was a stray one.
            b'\n' | b'\r' if cut != Cut::Json => return !self.is_quoted || at > 2 * PIECE_BYTES,
            b'\n' => self.is_quoted = false,
            _ if self.is_quoted || cut != Cut::Json => {}
            b'{' | b'[' => {
                // A line that was cut short must not swallow those after it.
                self.depth *= usize::from(self.is_array || !starts_line);
                self.is_array = if self.depth == 0 { byte == b'[' } else { self.is_array };
                self.depth += 1;
            }
            b'}' | b']' => {
                self.depth = self.depth.saturating_sub(1);
                return self.depth == 0;
            }
            b',' => return self.is_array && self.depth == 1,
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(text: &str, cut: Cut) -> Vec<String> {
        let mut pieces =
            Pieces::new(std::io::BufReader::new(text.as_bytes()), cut, 4 * PIECE_BYTES);
        std::iter::repeat_with(|| String::from_utf8(pieces.next().unwrap()).unwrap())
            .take_while(|piece| !piece.is_empty())
            .collect()
    }

    #[test]
    fn no_cut_falls_inside_a_value() {
        let object = r#"{"a":"x,]}\"{","b":[1,2]}"#;
        let arrays = pieces(&format!("[{}]", vec![object; 100_000].join(",\n")), Cut::Json);
        let lengths = arrays
            .iter()
            .map(|piece| serde_json::from_str::<Vec<serde_json::Value>>(piece).unwrap().len());
        assert_eq!((arrays.len(), lengths.sum()), (3, 100_000));
        for (unit, cut) in [
            ("m s=\"a\\\"\nb\"\n", Cut::Lines { escapes: true }),
            ("\"a\\\",\"\n\"\n", Cut::Lines { escapes: false }),
            (object, Cut::Json),
        ] {
            let found = pieces(&unit.repeat(300_000), cut);
            assert!(
                found.len() > 2 && found.iter().all(|piece| piece.len() % unit.len() == 0),
                "{unit}"
            );
        }
    }
}
