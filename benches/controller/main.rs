//! The controller on the running daemon, with real sockets and threads, and what it costs.
//!
//! `cargo bench --bench controller [-- PART...]` prints a Markdown table. With `--verbose`, each
//! daemon's decisions and last status go to standard error.

mod batches;
#[path = "../../tests/common/mod.rs"]
mod common;
mod cost;
mod live;
mod overload;
mod rig;

/// Prints one line of the table. `met` is `None` for a figure without a target.
fn row(what: &str, target: &str, measured: String, met: impl Into<Option<bool>>) {
    let verdict = met.into().map_or("", |met| if met { "yes" } else { "**no**" });
    println!("| {what} | {target} | {measured} | {verdict} |");
}

fn main() {
    let parts: [(&str, fn()); 14] = [
        ("batches", batches::slow_sinks),
        ("stated", batches::stated_capacity),
        ("postgres", overload::postgres),
        ("influxdb", overload::influxdb),
        ("paper", live::paper),
        ("step", live::step),
        ("throughput", live::throughput),
        ("slots", live::slots),
        ("capacity", live::capacity),
        ("outage", live::outage),
        ("hog", live::hog),
        ("defaults", cost::defaults),
        ("idle", cost::idle),
        ("decision", cost::decision),
    ];
    let chosen: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names = parts.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|word| !names.contains(&word.as_str())) {
        return eprintln!("controller has no part {unknown:?}; it has {}", names.join(", "));
    }
    println!("| Case | Target | Measured | Met |\n|---|---|---|---|");
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            part();
        }
    }
}
