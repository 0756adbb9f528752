//! A JSON parser for what firmware really writes.
//!
//! Unlike serde_json it takes bare `nan` and `inf`, and NUL or a byte-order mark between tokens,
//! and keeps each number's text, so that no digit of a time or an identifier is lost. Values go
//! in a flat list that is reused, and strings are borrowed unless they hold an escape.

use std::borrow::Cow;
use std::ops::Range;

use crate::reading::text::excerpt;

/// Bounds the list at 32 MiB.
const MOST_NODES: usize = 1 << 21;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    Boolean(bool),
    Number,
    NotFinite,
    String,
    Array,
    Object,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Node {
    kind: Kind,
    escaped: bool,
    start: u32,
    end: u32,
    /// Nodes in this value, itself included.
    size: u32,
}

/// A parsed value.
#[derive(Debug, Clone, Copy)]
pub(super) struct Json<'a> {
    text: &'a str,
    nodes: &'a [Node],
}

impl<'a> Json<'a> {
    pub fn kind(self) -> Kind {
        self.nodes[0].kind
    }

    /// Whether it is a value that can be a field.
    pub fn is_scalar(self) -> bool {
        !matches!(self.kind(), Kind::Null | Kind::Array | Kind::Object)
    }

    pub fn span(self) -> Range<usize> {
        self.nodes[0].start as usize..self.nodes[0].end as usize
    }

    /// A string's content, or any other value's source.
    #[inline(always)]
    pub fn text(self) -> Cow<'a, str> {
        let source = &self.text[self.span()];
        match self.nodes[0] {
            Node { kind: Kind::String, escaped: true, .. } => {
                Cow::Owned(unescape(&source[1..source.len() - 1]))
            }
            Node { kind: Kind::String, .. } => Cow::Borrowed(&source[1..source.len() - 1]),
            _ => Cow::Borrowed(source),
        }
    }

    /// An array's elements, or an object's keys and values in turn.
    #[inline]
    pub fn children(self) -> impl Iterator<Item = Json<'a>> {
        let mut rest = &self.nodes[1..];
        std::iter::from_fn(move || {
            let nodes = rest.split_off(..rest.first()?.size as usize)?;
            Some(Json { text: self.text, nodes })
        })
    }

    #[inline]
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Json<'a>)> {
        let mut children = self.children().take_while(move |_| self.kind() == Kind::Object);
        std::iter::from_fn(move || Some((children.next()?.text(), children.next()?)))
    }

    /// The member `key`, unless it is missing or null.
    pub fn get(self, key: &str) -> Option<Json<'a>> {
        // Most keys differ in length, which takes no look at the text.
        let mut at = if self.kind() == Kind::Object { 1 } else { self.nodes.len() };
        while let [name, value, ..] = &self.nodes[at..] {
            let end = at + 1 + value.size as usize;
            let may_match = name.escaped || (name.end - name.start) as usize == key.len() + 2;
            let part = |nodes| Json { text: self.text, nodes };
            if may_match && value.kind != Kind::Null && part(&self.nodes[at..]).text() == key {
                return Some(part(&self.nodes[at + 1..end]));
            }
            at = end;
        }
        None
    }

    pub fn at(self, path: &[&str]) -> Option<Json<'a>> {
        path.iter().try_fold(self, |value, key| value.get(key))
    }
}

/// Parses the one value that starts at `start`.
pub(super) fn parse<'a>(
    text: &'a str,
    start: usize,
    most_depth: usize,
    nodes: &'a mut Vec<Node>,
) -> Result<Json<'a>, String> {
    nodes.clear();
    Parser { text, at: start, most_depth, nodes }.value(0)?;
    Ok(Json { text, nodes })
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    most_depth: usize,
    nodes: &'a mut Vec<Node>,
}

impl Parser<'_> {
    fn value(&mut self, depth: usize) -> Result<(), String> {
        let first = self.skip_padding();
        let (index, start) = (self.nodes.len(), self.at as u32);
        if index == MOST_NODES {
            return Err(format!(
                "one JSON document has over {MOST_NODES} values; send one object a line"
            ));
        }
        self.nodes.push(Node { kind: Kind::Null, escaped: false, start, end: start, size: 1 });
        let (kind, escaped) = match first {
            Some(b'{') => (self.container(Kind::Object, b'}', depth)?, false),
            Some(b'[') => (self.container(Kind::Array, b']', depth)?, false),
            Some(b'"') => (Kind::String, self.string()?),
            _ => (self.word()?, false),
        };
        self.nodes[index] = Node {
            kind,
            escaped,
            start,
            end: self.at as u32,
            size: (self.nodes.len() - index) as u32,
        };
        Ok(())
    }

    fn container(&mut self, kind: Kind, close: u8, depth: usize) -> Result<Kind, String> {
        if depth == self.most_depth {
            return Err(format!("JSON nested more than {depth} deep (limits.nesting)"));
        }
        self.at += 1;
        // A comma before the closing bracket is let through: loops that print lists leave one.
        while self.skip_padding() != Some(close) {
            if kind == Kind::Object {
                if self.skip_padding() != Some(b'"') {
                    return Err(self.expected("a key in double quotes"));
                }
                self.value(depth + 1)?;
                if self.skip_padding() != Some(b':') {
                    return Err(self.expected("`:`"));
                }
                self.at += 1;
            }
            self.value(depth + 1)?;
            match self.skip_padding() {
                Some(b',') => self.at += 1,
                Some(byte) if byte == close => {}
                _ => return Err(self.expected(&format!("`,` or `{}`", char::from(close)))),
            }
        }
        self.at += 1;
        Ok(kind)
    }

    /// Returns whether the string holds an escape.
    #[inline]
    fn string(&mut self) -> Result<bool, String> {
        let mut escaped = false;
        self.at += 1;
        loop {
            self.at += plain_length(&self.text.as_bytes()[self.at..]);
            match self.text.as_bytes().get(self.at) {
                Some(b'"') => break,
                Some(b'\\') => {
                    let escape = take_escape(&self.text[self.at + 1..]);
                    self.at += 1 + escape.ok_or_else(|| self.expected("a valid escape"))?.1;
                    escaped = true;
                }
                _ => return Err(self.expected("a closing quote")),
            }
        }
        self.at += 1;
        Ok(escaped)
    }

    #[inline]
    fn word(&mut self) -> Result<Kind, String> {
        let rest = &self.text[self.at..];
        let word = &rest[..word_length(rest.as_bytes())];
        let kind = match word {
            _ if is_number(word) => Kind::Number,
            "null" | "None" => Kind::Null,
            "true" | "True" => Kind::Boolean(true),
            "false" | "False" => Kind::Boolean(false),
            _ if is_not_finite(word) => Kind::NotFinite,
            _ => return Err(self.expected("a value")),
        };
        self.at += word.len();
        Ok(kind)
    }

    #[inline]
    fn skip_padding(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\r' | b'\n' | 0 => self.at += 1,
                0xEF if self.text[self.at..].starts_with('\u{feff}') => self.at += 3,
                byte => return Some(byte),
            }
        }
    }

    #[cold]
    fn expected(&self, what: &str) -> String {
        let found: String = self.text[self.at..].chars().take(20).collect();
        match found.as_str() {
            "" => format!("invalid JSON: expected {what}, but the text ends"),
            found => format!("invalid JSON: expected {what} at {}", excerpt(found)),
        }
    }
}

/// Of what comes before a quote, a backslash or a line break. It looks at eight bytes at a time.
#[inline]
pub(super) fn plain_length(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let (words, rest) = bytes.as_chunks::<8>();
    for (word, at) in words.iter().map(|word| u64::from_le_bytes(*word)).zip((0..).step_by(8)) {
        // The lowest bit that is set marks the first byte that is zero.
        let find =
            |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES) & !word & (ONES << 7);
        if let found @ 1.. = find(b'"') | find(b'\\') | find(b'\n') {
            return at + found.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len()
        + rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | b'\n')).unwrap_or(rest.len())
}

#[inline]
pub(super) fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'+')
}

#[inline]
pub(super) fn word_length(bytes: &[u8]) -> usize {
    bytes.iter().position(|byte| !is_in_word(*byte)).unwrap_or(bytes.len())
}

/// A decimal number. As printf does, it may have a plus sign or leading zeros.
#[inline]
pub(super) fn is_number(word: &str) -> bool {
    fn digits(bytes: &[u8]) -> (usize, &[u8]) {
        let count = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count, &bytes[count..])
    }
    fn unsigned(bytes: &[u8]) -> &[u8] {
        if let [b'-' | b'+', rest @ ..] = bytes { rest } else { bytes }
    }
    let (whole, rest) = digits(unsigned(word.as_bytes()));
    let (fraction, rest) = rest.strip_prefix(b".").map_or((0, rest), digits);
    whole + fraction > 0
        && match rest {
            [] => true,
            [b'e' | b'E', exponent @ ..] => matches!(digits(unsigned(exponent)), (1.., [])),
            _ => false,
        }
}

/// What C, Python and Arduino (`ovf`) print for a float that is no number.
pub(super) fn is_not_finite(word: &str) -> bool {
    let word = word.trim_start_matches(['-', '+']);
    ["nan", "inf", "infinity", "ovf"].iter().any(|name| word.eq_ignore_ascii_case(name))
}

/// The character meant by what follows a backslash, and that text's length.
fn take_escape(text: &str) -> Option<(char, usize)> {
    let unit = |at: usize| {
        text.get(at..at + 4)?
            .chars()
            .try_fold(0, |unit, digit| Some(unit * 16 + digit.to_digit(16)? as u16))
    };
    let simple = match text.chars().next()? {
        'u' => {
            let first = unit(1)?;
            if let Some(single) = char::from_u32(first.into()) {
                return Some((single, 5));
            }
            let second = unit(7).filter(|_| text.get(5..7) == Some("\\u"))?;
            return Some((char::decode_utf16([first, second]).next()?.ok()?, 11));
        }
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'b' => '\u{8}',
        'f' => '\u{c}',
        c @ ('"' | '\\' | '/') => c,
        _ => return None,
    };
    Some((simple, 1))
}

fn unescape(mut raw: &str) -> String {
    let mut string = String::with_capacity(raw.len());
    while let Some((before, after)) = raw.split_once('\\') {
        // The parser has checked every escape.
        let (c, length) = take_escape(after).unwrap_or(('\\', 0));
        string.push_str(before);
        string.push(c);
        raw = &after[length..];
    }
    string + raw
}
