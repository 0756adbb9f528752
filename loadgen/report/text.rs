//! Reports and progress for people.

use std::fmt;
use std::io::{IsTerminal, Write};

use super::{Latency, Report, Slice};

/// A whole number with its thousands set apart.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

pub fn rate(per_second: f64) -> String {
    if per_second > 0.0 && per_second < 100.0 {
        format!("{per_second:.1}/s")
    } else {
        format!("{}/s", count(per_second.round() as u64))
    }
}

pub fn millis(time: f64) -> String {
    match time {
        ..10.0 => format!("{time:.2} ms"),
        ..1000.0 => format!("{time:.0} ms"),
        _ => format!("{:.2} s", time / 1e3),
    }
}

/// Prints a result as one line of JSON, or as text.
pub fn print(result: &(impl fmt::Display + serde::Serialize), json: bool) -> anyhow::Result<()> {
    let text = if json { serde_json::to_string(result)? + "\n" } else { result.to_string() };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

/// Writes a line to stderr. A run goes on even if nobody reads it.
pub fn note(line: impl fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// A line on stderr each second. On a terminal it is rewritten in place, and cleared at the end.
pub struct Progress {
    in_place: bool,
}

impl Progress {
    pub fn new() -> Self {
        Self { in_place: std::io::stderr().is_terminal() }
    }

    pub fn show(&self, slice: &Slice) {
        if self.in_place {
            let _ = write!(std::io::stderr(), "\r\x1b[K{slice}");
        } else if slice.seconds.fract() == 0.0 {
            note(slice);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.in_place {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}

impl fmt::Display for Slice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (offered, achieved) = (rate(self.offered_rate), rate(self.achieved_rate));
        let p99 = self.p99_ms.map_or("-".into(), millis);
        write!(
            f,
            "{:4.0} s  offered {offered}  achieved {achieved}  p99 {p99}",
            self.seconds.floor()
        )?;
        if self.failed_rate > 0.0 {
            write!(f, "  failed {}", rate(self.failed_rate))?;
        }
        if self.disconnected > 0 {
            write!(f, "  {} disconnected", self.disconnected)?;
        }
        Ok(())
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, p999, max] =
            [self.p50, self.p90, self.p99, self.p999, self.max].map(millis);
        write!(f, "p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max}")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, text: String| writeln!(f, "{label:<13} {text}");
        let pace = match self.closed_loop {
            Some(in_flight) => format!("closed loop with {in_flight} in flight on each"),
            None => "open loop".into(),
        };
        let (messages, connections) = (&self.messages, count(self.connections as u64));
        row("target", format!("{}, {connections} connections, {pace}", self.target))?;
        let offered = count(messages.offered);
        row("offered", format!("{offered} messages, {}", rate(self.offered_rate)))?;
        let mut achieved = format!(
            "{} messages in {:.2} s, {}",
            count(messages.completed()),
            self.seconds,
            rate(self.achieved_rate)
        );
        if self.batch > 1 {
            achieved += &format!(" (readings: {})", rate(self.readings_rate));
        }
        if self.acknowledges {
            row("acknowledged", achieved)?;
        } else {
            row("written", achieved + "; this protocol acknowledges nothing")?;
        }
        for (label, number, meaning) in [
            ("refused", messages.refused, ""),
            ("lost", messages.lost, ", in flight when a connection broke"),
            ("unanswered", messages.unanswered, ", in flight at the end"),
            ("unsent", messages.unsent, ", for want of a connection with room"),
        ] {
            if number > 0 || (label == "refused" && self.acknowledges) {
                let percent = messages.share(number) * 100.0;
                row(label, format!("{} ({percent:.2}%){meaning}", count(number)))?;
            }
        }
        for (label, causes) in
            [("refusal", &self.refusals), ("connection", &self.connection_errors)]
        {
            for cause in causes {
                row(label, format!("{} × {}", count(cause.count), cause.cause))?;
            }
        }
        if let Some(latency) = self.latency_ms {
            row(if self.acknowledges { "latency" } else { "time to write" }, latency.to_string())?;
        }
        for of in self.types.iter().filter(|_| self.types.len() > 1) {
            let latency = of.latency_ms.map(|latency| format!(", {latency}")).unwrap_or_default();
            let (achieved, failed) = (rate(of.achieved_rate), count(of.messages.failed()));
            row(&format!("type {}", of.name), format!("{achieved}, {failed} failed{latency}"))?;
        }
        row("generator", format!("{:.0}% of a core", self.generator.cpu * 100.0))?;
        for warning in &self.warnings {
            row("warning", warning.clone())?;
        }
        self.verification.iter().try_for_each(|verification| verification.fmt(f))
    }
}
