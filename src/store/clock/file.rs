//! The last time that the daemon believed, kept in `DATA_DIR/clock` for its next start.
//!
//! ```text
//! tandemd clock 1
//! WALL UPTIME BOOT_ID      both times in nanoseconds
//! ```

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::watch::{Moment, Watch};
use crate::reading::Nanos;
use crate::store::privacy;

const FILE: &str = "clock";
const HEADING: &str = "tandemd clock 1";

/// Differs after each boot. It is empty on a system that has none.
fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

pub(super) fn save(data_dir: &Path, moment: Moment) -> io::Result<()> {
    let new = data_dir.join(FILE).with_extension("new");
    let mut file = fs::File::create(&new)?;
    writeln!(file, "{HEADING}\n{} {} {}", moment.wall, moment.uptime, boot_id())?;
    privacy::give_to_owner(&new, data_dir);
    file.sync_data()?;
    fs::rename(new, data_dir.join(FILE))
}

/// A watch that goes on from the last time that the folder knows of.
pub(super) fn resume(data_dir: &Path, now: Moment) -> Watch {
    let text = fs::read_to_string(data_dir.join(FILE)).unwrap_or_default();
    match parse(&text) {
        Some((saved, boot)) if !boot.is_empty() && boot == boot_id() => Watch::believing(saved),
        Some((saved, _)) => Watch::after_reboot(saved.wall, now),
        None => match last_journal_change(data_dir) {
            Some(changed) => Watch::after_reboot(changed, now),
            None => Watch::believing(now),
        },
    }
}

fn parse(text: &str) -> Option<(Moment, &str)> {
    let mut words = text.strip_prefix(HEADING)?.strip_prefix('\n')?.split_whitespace();
    let mut time = || words.next()?.parse().ok().filter(|time| *time >= 0);
    let wall = time()?;
    let uptime = time()?;
    Some((Moment { wall, uptime }, words.next().unwrap_or_default()))
}

/// Stands in for the file in a folder that an older release wrote. A journal's folder changes with
/// each checkpoint.
fn last_journal_change(data_dir: &Path) -> Option<Nanos> {
    let journals = fs::read_dir(data_dir.join("journal")).ok()?.flatten();
    let latest = journals.filter_map(|journal| journal.metadata().ok()?.modified().ok()).max()?;
    latest.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}
