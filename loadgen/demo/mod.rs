//! `demo`: a daemon, a slow sink and a changing load, with the pools shown as they follow it.

mod daemon;
mod view;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use tandemd::config::Delay;

use crate::admin::Admin;
use crate::load::{Load, Process, Schedule, Shape};
use crate::receiver::{Behaviour, Fault, Outage, Server, Service};
use crate::report::Report;
use crate::report::text::count;
use crate::{engine, parse, senders};
use daemon::Daemon;
use view::View;

/// What the sink takes for a write, and for each reading in it.
const SERVICE_TIME: Duration = Duration::from_millis(50);
const READING_TIME: Duration = Duration::from_micros(500);
const TYPES: &str = "climate=3,meters=1";
/// How long the sink may take to catch up at the end.
const DRAIN: Duration = Duration::from_secs(30);

/// Acts of equal length.
struct Act {
    title: &'static str,
    rate: f64,
    /// Whether the sink is away for the first third.
    outage: bool,
}

const ACTS: [Act; 6] = [
    Act { title: "A quiet night", rate: 500.0, outage: false },
    Act { title: "Morning: five times the load", rate: 2500.0, outage: false },
    Act { title: "A surge: four times more", rate: 10_000.0, outage: false },
    Act { title: "The surge passes", rate: 4000.0, outage: false },
    Act { title: "The database goes down, then comes back", rate: 4000.0, outage: true },
    Act { title: "Night again", rate: 500.0, outage: false },
];

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tandemd-loadgen demo
  tandemd-loadgen demo --duration 1m --plot demo.svg")]
pub struct Args {
    /// How long the whole demo takes
    #[arg(short, long, value_parser = parse::span, default_value = "3m", value_name = "TIME")]
    duration: Duration,
    /// Draw the load, the threads and the backlog over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

pub fn command(args: &Args, stop: &AtomicBool) -> anyhow::Result<ExitCode> {
    let allowed = Duration::from_secs(3)..=Duration::from_secs(3600);
    ensure!(allowed.contains(&args.duration), "--duration must be from 3s to 1h");
    args.plot.as_deref().map(crate::run::create).transpose()?;
    let act_length = args.duration / ACTS.len() as u32;
    // A short demo keeps its shape if the controller hurries too.
    let interval = (act_length / 10).min(Duration::from_secs(1));

    let sink = Server::bind(([127, 0, 0, 1], 0).into(), behaviour(act_length), None)?;
    let daemon = Daemon::start(&config(&sink, interval))?;
    let admin = Admin { url: daemon.admin.clone(), access: Default::default() };
    let senders =
        senders::Options::from_words(&[&format!("mqtt://{}", daemon.mqtt), "--types", TYPES])?;
    let shape = Shape::steps(&ACTS.map(|act| (act.rate, act_length)));
    let load =
        Load::open(Schedule::new(Process::Poisson, shape, &senders.shares, 1)?, args.duration);
    let mut out = std::io::stdout();
    writeln!(
        out,
        "Two types of sensor send to tandemd, which delivers within a second to a sink\n\
         that takes {SERVICE_TIME:?} a write and {READING_TIME:?} a reading.\n\
         Dashboard: http://{}/    Ctrl-C ends the demo.",
        daemon.admin
    )?;

    let (sink_stop, mut view) = (AtomicBool::new(false), View::default());
    let (sent, received) = thread::scope(|scope| {
        let sink = scope.spawn(|| sink.serve(None, &sink_stop));
        let load = scope.spawn(|| engine::run(&senders, load, stop, &mut |_| {}));
        let shown = show(&mut view, &admin, act_length, stop, || load.is_finished());
        if shown.is_err() {
            stop.store(true, Ordering::Relaxed);
        }
        sink_stop.store(true, Ordering::Relaxed);
        let (sent, received) = (load.join(), sink.join());
        let panicked = |_| anyhow!("a thread of the demo failed");
        shown?;
        anyhow::Ok((sent.map_err(panicked)??.0, received.map_err(panicked)??))
    })?;
    drop(daemon);
    args.plot.iter().try_for_each(|path| view.figure().write(path))?;
    writeln!(out, "\n{}", summary(&sent, received.readings, &view))?;
    let whole = received.readings >= sent.messages.acknowledged || stop.load(Ordering::Relaxed);
    Ok(if whole { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn behaviour(act_length: Duration) -> Behaviour {
    let outage = |(index, _)| Outage::new(Fault::Error, act_length * index, act_length / 3);
    Behaviour {
        service: Service::Plain(Delay::Exponential(SERVICE_TIME)),
        per_reading: READING_TIME,
        slots: None,
        queue: None,
        peak: None,
        drift: 0.0,
        outages: (0..).zip(ACTS).filter(|(_, act)| act.outage).map(outage).collect(),
        seed: 1,
    }
}

fn config(sink: &Server, interval: Duration) -> String {
    let types = ["climate", "meters"].map(|name| {
        format!(
            "[types.{name}]\ntopics = [\"{name}/#\"]\nlatency_target = \"1s\"\n\
             sink = {{ kind = \"http\", url = \"http://{}/write\" }}\n",
            sink.address
        )
    });
    format!(
        "[listen]\nmqtt = \"127.0.0.1:0\"\nadmin = \"127.0.0.1:0\"\n\
         [tuning]\ninterval = \"{}ms\"\nmax_threads = 64\n{}",
        interval.as_millis(),
        types.concat()
    )
}

/// Prints the daemon's state ten times an act, until the load has ended and the sink caught up.
fn show(
    view: &mut View,
    admin: &Admin,
    act_length: Duration,
    stop: &AtomicBool,
    load_ended: impl Fn() -> bool,
) -> anyhow::Result<()> {
    const ROWS: u32 = 10;
    let (start, mut out) = (Instant::now(), std::io::stdout());
    for row in 0.. {
        let act = ACTS.get((row / ROWS) as usize);
        if let Some(act) = act.filter(|_| row % ROWS == 0) {
            writeln!(out, "\n{}\n{} messages a second\n{}", act.title, act.rate, View::HEADING)?;
        }
        while let Some(left) = (act_length * (row + 1) / ROWS).checked_sub(start.elapsed())
            && !stop.load(Ordering::Relaxed)
        {
            thread::sleep(left.min(Duration::from_millis(50)));
        }
        let ended = load_ended();
        let state = admin.metrics().and_then(|metrics| Ok((metrics, admin.tuning()?)));
        // Ctrl-C reaches the daemon too, and it may be gone already.
        if stop.load(Ordering::Relaxed) {
            break;
        }
        let (metrics, tuning) = state?;
        write!(out, "{}", view.add(start.elapsed(), &metrics, &tuning))?;
        let late = start.elapsed() > act_length * ACTS.len() as u32 + DRAIN;
        if late || (ended && metrics.total("backlog_readings") == 0.0) {
            break;
        }
    }
    Ok(())
}

fn summary(sent: &Report, received: u64, view: &View) -> String {
    let (mean, peak) = view.threads();
    format!(
        "{} readings were acknowledged, and the sink received {}.\n\
         The completion pools had {mean:.1} threads on average, and {peak} at their peak.\n\
         The daemon has stopped, and its folder is deleted.",
        count(sent.messages.acknowledged),
        count(received)
    )
}
