//! What Linux tells of a process and of the machine.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

/// The servers inherit it.
fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}

pub fn describe() -> String {
    let gibibytes =
        |text: String| Some(text.strip_suffix(" kB")?.parse::<f64>().ok()? / 1024.0 / 1024.0);
    format!(
        "{} cores of {}, {:.0} GiB, Linux {}.",
        std::thread::available_parallelism().map_or(1, usize::from),
        field("/proc/cpuinfo", "model name").unwrap_or("an unknown processor".into()),
        field("/proc/meminfo", "MemTotal").and_then(gibibytes).unwrap_or_default(),
        fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim()
    )
}

/// The share of the cores' time that a hypervisor gave to others during `work`, and its result.
pub fn stolen_during<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let ticks = || -> Vec<f64> {
        let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
        stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect()
    };
    let (before, result) = (ticks(), work());
    let spent: Vec<f64> =
        ticks().iter().zip(before).map(|(after, before)| after - before).collect();
    (spent.get(7).map_or(0.0, |stolen| stolen / spent.iter().sum::<f64>()), result)
}

/// User and system seconds of all its threads, ended ones included.
pub fn cpu_seconds(pid: u32) -> anyhow::Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let after_name = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: u64 = after_name.skip(11).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
    Ok(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
}

/// The median milliseconds to append one reading's bytes to a file in `folder` and sync them.
pub fn sync_time(folder: &Path) -> anyhow::Result<f64> {
    let mut file = tempfile::tempfile_in(folder)?;
    let mut times = Vec::new();
    for _ in 0..300 {
        // A disk answers faster back to back than at the workload's pace.
        std::thread::sleep(Duration::from_millis(1));
        let start = Instant::now();
        file.write_all(&[b'x'; 100])?;
        file.sync_data()?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
    }
    Ok(crate::table::median(times))
}
