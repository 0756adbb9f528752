//! `tandemd simulate`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{bail, ensure};

use crate::config::file::Source;
use crate::sim::random::{self, Survey};
use crate::sim::{self, BUILT_IN, MissingTrace, Scenario, Trial};

const LEGEND: &str = "\
Cost: thread-seconds over hindsight's. Out: seconds in which a target was missed.
Delay: the 99th percentile, from reaching the last pool to leaving it.
Met: of hindsight's seconds in target, those in target here too. Resizes: the most in any seed.
Reaction: the longest time to reach the sizes that M/M/c/K gives for a new phase.";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Built-in scenarios by name, or TOML files [default: all the built-in ones]
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<PathBuf>,
    /// List the built-in scenarios
    #[arg(long, exclusive = true)]
    list: bool,
    /// Run with batching only on, or only off [default: both]
    #[arg(long)]
    batching: Option<Switch>,
    /// Run this many random scenarios, numbered from --seed; random-N names one of them
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    #[arg(conflicts_with_all = ["scenarios", "seeds", "batching", "details", "explain"])]
    random: Option<u32>,
    /// How many seeds to run
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=1000))]
    seeds: u32,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// The folder that traces are read from [default: the scenario's]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Print every policy's results, as for a single scenario
    #[arg(long)]
    details: bool,
    /// Print the controller's decisions in the first seed, and its last report
    #[arg(long, conflicts_with_all = ["details", "json", "seeds"])]
    explain: bool,
    /// Print every policy's results as JSON
    #[arg(long, conflicts_with = "details")]
    json: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Switch {
    On,
    Off,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    simulate(&args, &mut io::stdout().lock()).map(|()| ExitCode::SUCCESS)
}

fn simulate(args: &Args, out: &mut impl Write) -> anyhow::Result<()> {
    if args.list {
        for (name, text) in BUILT_IN {
            let file: toml::Table = text.parse()?;
            let about = file.get("about").and_then(toml::Value::as_str).unwrap_or_default();
            writeln!(out, "{name:<20}{about}")?;
        }
        return Ok(());
    }
    if let Some(count) = args.random {
        let survey = Survey::run(args.seed.into()..u64::from(args.seed) + u64::from(count))?;
        let text = if args.json {
            serde_json::to_string_pretty(&survey.0)?
        } else {
            format!("{survey}\n{LEGEND}")
        };
        return Ok(writeln!(out, "{text}")?);
    }
    let named = scenarios(args)?;
    let detailed = !args.json && (args.details || named.len() == 1);
    let batched = named.iter().filter(|one| !one.batching).filter_map(Scenario::with_batching);
    let mut scenarios: Vec<_> = named.iter().cloned().chain(batched).collect();
    scenarios.retain(|one| args.batching.is_none_or(|only| one.batching == (only == Switch::On)));
    ensure!(!scenarios.is_empty(), "no scenario can run with batching so; leave out --batching");
    let seeds = u64::from(args.seed)..u64::from(args.seed) + u64::from(args.seeds);
    if args.explain {
        return scenarios.iter().try_for_each(|scenario| explain(scenario, seeds.start, out));
    }
    let mut comparisons = Vec::new();
    for (index, scenario) in scenarios.iter().enumerate() {
        if !detailed && io::IsTerminal::is_terminal(&io::stderr()) {
            eprintln!("{} of {}: {}", index + 1, scenarios.len(), scenario.name);
        }
        let comparison = sim::compare(scenario, seeds.clone());
        if detailed {
            writeln!(out, "{}\n\n{}", title(scenario), sim::details(&comparison))?;
        }
        comparisons.push(comparison);
    }
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&comparisons)?)?);
    }
    if named.len() > 1 {
        writeln!(out, "{}", sim::summary(&comparisons))?;
    }
    Ok(writeln!(out, "{LEGEND}")?)
}

fn title(scenario: &Scenario) -> String {
    format!(
        "{}{}: {}",
        scenario.name,
        if scenario.batching { ", with batching" } else { "" },
        scenario.about
    )
}

fn scenarios(args: &Args) -> anyhow::Result<Vec<Scenario>> {
    let data = args.data.as_deref();
    let built_in = |(name, text): &(&str, &str)| {
        Scenario::parse(
            name,
            &Source::new(format!("{name}.toml"), *text),
            data.unwrap_or(Path::new("")),
        )
    };
    let mut scenarios = Vec::new();
    for path in &args.scenarios {
        if let Some(Ok(number)) =
            path.to_str().and_then(|name| name.strip_prefix("random-")).map(str::parse)
        {
            scenarios.push(random::scenario(number)?);
            continue;
        }
        scenarios.push(match BUILT_IN.iter().find(|(name, _)| path.as_os_str() == *name) {
            Some(scenario) => built_in(scenario)?,
            None if path.exists() || path.extension().is_some() => Scenario::load(path, data)?,
            None => bail!(
                "{} is neither a file nor a scenario; `tandemd simulate --list` names them",
                path.display()
            ),
        });
    }
    for scenario in BUILT_IN.iter().filter(|_| args.scenarios.is_empty()) {
        match built_in(scenario) {
            Err(error) if error.is::<MissingTrace>() && data.is_none() => {
                eprintln!("skipping {}: {error}", scenario.0)
            }
            outcome => scenarios.push(outcome?),
        }
    }
    Ok(scenarios)
}

fn explain(scenario: &Scenario, seed: u64, out: &mut impl Write) -> anyhow::Result<()> {
    let mut explained = Trial::run(scenario, seed).explained;
    writeln!(out, "{}\n", title(scenario))?;
    for decision in &explained.decisions {
        writeln!(out, "{:>8.1} s  {}", decision.at, decision.sentence)?;
    }
    let mut report = explained.reports.pop().unwrap_or_default();
    report.decisions.clear();
    Ok(writeln!(out, "\n{report}")?)
}
