//! Turns bytes into text, however the sender or the editor encoded them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Bytes that are not text in the encoding they claim.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("byte 0x{byte:02X} is not UTF-8")]
    NotUtf8 { line: usize, byte: u8 },
    #[error("the text is not valid {0}")]
    Malformed(&'static str),
}

impl TextError {
    /// The line of the fault, counted from 1, where it is known.
    pub fn line(&self) -> Option<usize> {
        match self {
            Self::NotUtf8 { line, .. } => Some(*line),
            Self::Malformed(_) => None,
        }
    }
}

/// Decodes UTF-8, UTF-16 or UTF-32 and drops the byte-order mark.
///
/// A code page cannot be told from its bytes, so `fallback` names the one to use for text that is
/// not Unicode. Without it such text is an error, never a guess.
pub fn decode<'a>(
    bytes: &'a [u8],
    fallback: Option<&'static Encoding>,
) -> Result<Cow<'a, str>, TextError> {
    let (encoding, body) = match bytes {
        [0xFF, 0xFE, 0, 0, rest @ ..] => return utf32(rest, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, rest @ ..] => return utf32(rest, u32::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] => (UTF_8, rest),
        [0xFF, 0xFE, rest @ ..] => (UTF_16LE, rest),
        [0xFE, 0xFF, rest @ ..] => (UTF_16BE, rest),
        // Without a mark, UTF-16 shows as ASCII with a zero in every other byte.
        [1..=127, 0, 1..=127, 0, ..] => (UTF_16LE, bytes),
        [0, 1..=127, 0, 1..=127, ..] => (UTF_16BE, bytes),
        _ => (UTF_8, bytes),
    };
    let strictly = |encoding: &'static Encoding| {
        encoding
            .decode_without_bom_handling_and_without_replacement(body)
            .ok_or(TextError::Malformed(encoding.name()))
    };
    if encoding != UTF_8 {
        return strictly(encoding);
    }
    match (str::from_utf8(body), fallback) {
        (Ok(text), _) => Ok(Cow::Borrowed(text)),
        (Err(_), Some(code_page)) => strictly(code_page),
        (Err(error), None) => {
            let (good, bad) = body.split_at(error.valid_up_to());
            let line = memchr::memchr_iter(b'\n', good).count() + 1;
            Err(TextError::NotUtf8 { line, byte: bad[0] })
        }
    }
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Cow<'static, str>, TextError> {
    let (units, rest) = bytes.as_chunks::<4>();
    let text: Option<String> = units.iter().map(|bytes| char::from_u32(unit(*bytes))).collect();
    text.filter(|_| rest.is_empty()).map(Cow::Owned).ok_or(TextError::Malformed("UTF-32"))
}

/// Quotes the start of a user's text for a message, with control characters escaped.
pub fn excerpt(text: &str) -> String {
    const MOST: usize = 80;
    match text.char_indices().nth(MOST) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "{\"t\":\"21 °C\"}";

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let marked = format!("\u{feff}{TEXT}");
        let mut forms = vec![TEXT.as_bytes().to_vec(), marked.clone().into_bytes()];
        for text in [TEXT, &marked] {
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        forms.push(marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect());
        for form in forms {
            assert_eq!(decode(&form, None).unwrap(), TEXT);
        }
    }

    #[test]
    fn a_code_page_is_never_guessed() {
        let bytes = b"a\n21 \xB0C";
        assert_eq!(decode(bytes, None), Err(TextError::NotUtf8 { line: 2, byte: 0xB0 }));
        assert_eq!(decode(bytes, Some(encoding_rs::WINDOWS_1252)).unwrap(), "a\n21 °C");
    }
}
