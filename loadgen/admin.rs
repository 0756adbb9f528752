//! What a running daemon tells of itself on its admin port.

use std::collections::HashMap;

use tandemd::admin::client::AdminAccess;
use tandemd::tune::{self, PoolReport};

pub struct Admin {
    pub url: String,
    pub access: AdminAccess,
}

impl Admin {
    pub fn tuning(&self) -> anyhow::Result<tune::Report> {
        self.access.tuning(&self.url)
    }

    pub fn metrics(&self) -> anyhow::Result<Metrics> {
        Ok(Metrics::parse(&self.access.metrics(&self.url)?))
    }
}

/// The daemon's own series, by their name and labels.
pub struct Metrics(HashMap<String, f64>);

impl Metrics {
    fn parse(text: &str) -> Self {
        let sample = |line: &str| {
            let (series, value) = line.strip_prefix("tandemd_")?.rsplit_once(' ')?;
            Some((series.to_owned(), value.parse().ok()?))
        };
        Self(text.lines().filter_map(sample).collect())
    }

    /// The sum over all labels. Names leave out `tandemd_`.
    pub fn total(&self, name: &str) -> f64 {
        let named = |(series, _): &(&String, _)| series.split('{').next() == Some(name);
        self.0.iter().filter(named).map(|(_, value)| value).sum()
    }

    /// Readings of all types with this outcome.
    pub fn readings(&self, outcome: &str) -> f64 {
        let start = format!("readings_total{{outcome=\"{outcome}\"");
        self.0.iter().filter(|(series, _)| series.starts_with(&start)).map(|(_, value)| value).sum()
    }

    pub fn of_pool(&self, name: &str, pool: &PoolReport) -> f64 {
        let type_name = pool.type_name.as_deref().unwrap_or_default();
        let series = format!("{name}{{stage=\"{}\",type=\"{type_name}\"}}", pool.stage);
        self.0.get(&series).copied().unwrap_or_default()
    }
}
