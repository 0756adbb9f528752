//! Reads arrival times from a CSV file, as programs and spreadsheets save them.
//!
//! The file has one arrival a row. Its time is a number, in seconds unless the column's heading
//! names another unit, or a date. Whatever could be read in two ways is an error.

mod dates;
mod numbers;
mod table;

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail};

use crate::reading::text;

const MOST_BYTES: u64 = 256 << 20;

/// The arrival times in `path`, sorted, in seconds from the first.
pub fn read(path: &Path) -> anyhow::Result<Vec<f64>> {
    let bytes = || {
        let (file, mut bytes) = (std::fs::File::open(path)?, Vec::new());
        if file.metadata()?.len() > MOST_BYTES
            || file.take(MOST_BYTES + 1).read_to_end(&mut bytes)? as u64 > MOST_BYTES
        {
            bail!("it is over 256 MiB; keep only the time column, or a shorter period");
        }
        Ok(bytes)
    };
    bytes().and_then(|bytes| parse(&bytes)).with_context(|| format!("trace {}", path.display()))
}

/// As [`read`], for a file's contents.
pub fn parse(bytes: &[u8]) -> anyhow::Result<Vec<f64>> {
    match bytes {
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            bail!("it is a workbook or an archive; save the sheet as CSV")
        }
        [0x1F, 0x8B, ..] => bail!("it is compressed; unpack it with gunzip"),
        _ => {}
    }
    // Times are ASCII in every code page, so the choice can only garble text that is not used.
    let text = text::decode(bytes, Some(encoding_rs::WINDOWS_1252))?;
    let column = table::time_column(&text)?;
    let mut times = match column.cells.first() {
        None => bail!("it holds no arrival times"),
        Some(first) if numbers::is_number(&first.text) => numbers::seconds(&column)?,
        Some(_) => dates::seconds(&column.cells)?,
    };
    times.sort_by(f64::total_cmp);
    let start = times[0];
    Ok(times.into_iter().map(|time| time - start).collect())
}

/// One row's time, as it was written.
#[derive(Debug)]
struct Cell {
    line: usize,
    text: String,
}

impl Cell {
    fn fault(&self, cause: &str) -> anyhow::Error {
        anyhow::anyhow!("line {}: {} {cause}", self.line, text::excerpt(&self.text))
    }
}
