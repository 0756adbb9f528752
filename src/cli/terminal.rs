//! Keeps senders' text from steering a terminal.

use std::io::{self, BufWriter, IsTerminal, Write};

/// Standard output. On a terminal, control characters other than line ends are spelled out.
pub(super) fn stdout() -> BufWriter<Box<dyn Write>> {
    let out = io::stdout().lock();
    BufWriter::with_capacity(
        64 << 10,
        if out.is_terminal() { Box::new(Spelled { out, lead: false }) } else { Box::new(out) },
    )
}

struct Spelled<W> {
    out: W,
    /// The last byte was 0xC2, with which UTF-8 starts the second range of control characters.
    lead: bool,
}

impl<W: Write> Write for Spelled<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut safe = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            match (std::mem::replace(&mut self.lead, byte == 0xC2), byte) {
                (_, 0xC2) => {}
                (true, 0xA0..) => safe.extend([0xC2, byte]),
                (false, b'\n' | b' '..=b'~' | 0x80..) => safe.push(byte),
                _ => write!(safe, "\\u{byte:04x}")?,
            }
        }
        self.out.write_all(&safe).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_spelled_out_however_the_writes_fall() {
        let mut spelled = Spelled { out: Vec::new(), lead: false };
        "\x1b[2J°\u{9b}é\r\n".bytes().for_each(|byte| spelled.write_all(&[byte]).unwrap());
        assert_eq!(spelled.out, "\\u001b[2J°\\u009bé\\u000d\n".as_bytes());
    }
}
