//! Pipelined MQTT with a subscriber to everything.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use tandemd::net::mqtt::packet::{Publish, Qos, Response};
use tandemd::net::mqtt::wire::{Version, frame};

use crate::common::mqtt::Connect;
use crate::common::servers::Server as Program;
use crate::measure::measure;
use crate::servers::{Peer, Server, tandemd};
use crate::table::{self, Bound, Targets, figure, median, spread};
use crate::{Args, Kind};

#[derive(Clone, Copy, PartialEq)]
enum Subscriber {
    None,
    Reading,
    /// It reads, and its session is on disk.
    Persistent,
    Stalled,
}

const CASES: [(Kind, Subscriber, &str); 5] = [
    (Kind::Tandemd, Subscriber::None, "tandemd, no subscriber"),
    (Kind::Tandemd, Subscriber::Stalled, "tandemd, a stalled subscriber"),
    (Kind::Tandemd, Subscriber::Reading, "tandemd"),
    (Kind::Tandemd, Subscriber::Persistent, "tandemd, a persistent session"),
    (Kind::Mosquitto, Subscriber::Reading, "Mosquitto"),
];

/// Acknowledges every message until the stream is shut, and returns how many came.
fn drain(mut stream: TcpStream) -> f64 {
    let (mut bytes, mut filled, mut answers, mut count) = (vec![0; 1 << 18], 0, Vec::new(), 0.0);
    while let Ok(read @ 1..) = stream.read(&mut bytes[filled..]) {
        let (end, mut rest) = (filled + read, &bytes[..filled + read]);
        while let Ok(Some(frame)) = frame(&mut rest, usize::MAX) {
            if let Ok(Response::Publish(Publish { qos: Qos::AtLeastOnce(id), .. })) =
                Response::parse(frame, Version::V311)
            {
                answers.extend([[0x40, 2], id.to_be_bytes()].as_flattened());
                count += 1.0;
            }
        }
        filled = rest.len();
        bytes.copy_within(end - filled..end, 0);
        let _ = stream.write_all(&answers);
        answers.clear();
    }
    count
}

/// The rates acknowledged and forwarded, and the peak memory.
fn once(kind: Kind, subscriber: Subscriber, args: &Args) -> anyhow::Result<[f64; 3]> {
    let server: Box<dyn Server> = if kind == Kind::Tandemd {
        Box::new(tandemd("[broker]", &args.folder)?)
    } else {
        // With its defaults it would drop most of them.
        let settings = "max_inflight_messages 8192\nmax_queued_messages 30000";
        Box::new(Peer {
            kind,
            server: Program::mosquitto(tempfile::tempdir_in(&args.folder)?, settings),
        })
    };
    let connect = Connect {
        id: "reader",
        resume: subscriber == Subscriber::Persistent,
        ..Connect::default()
    };
    let mut client = connect.open(([127, 0, 0, 1], server.port("mqtt")).into());
    client.subscribe(if subscriber == Subscriber::None { "nothing" } else { "#" }, 1);
    let stream = client.stream.try_clone()?;
    let reader = (subscriber != Subscriber::Stalled).then(|| std::thread::spawn(|| drain(stream)));
    let figures = measure(
        &*server,
        "mqtt",
        &format!("--connections 100 --closed-loop 20 --duration {}s", args.seconds),
    )?;
    client.stream.shutdown(Shutdown::Both)?;
    let forwarded = reader.and_then(|reader| reader.join().ok()).unwrap_or_default();
    Ok([figures.acknowledged, forwarded / f64::from(args.seconds), figures.peak_mib])
}

pub fn run(args: &Args, targets: &mut Targets) -> anyhow::Result<()> {
    let mut results = CASES.map(|_| Vec::new());
    for _ in 0..args.runs {
        for (&(kind, subscriber, _), runs) in CASES.iter().zip(&mut results) {
            if args.includes(kind) && kind.is_installed() {
                runs.push(once(kind, subscriber, args)?);
            }
        }
    }
    let column =
        |case: usize, at: usize| results[case].iter().map(|run| run[at]).collect::<Vec<_>>();
    let row = |case: usize| {
        vec![
            CASES[case].2.into(),
            spread(&column(case, 0)),
            spread(&column(case, 1)),
            figure(median(column(case, 2))),
        ]
    };
    let rows: Vec<_> =
        (0..CASES.len()).filter(|case| !results[*case].is_empty()).map(row).collect();
    table::print(
        "The broker, with a subscriber to everything at QoS 1",
        &["Server", "Acknowledged/s", "Forwarded/s", "Peak memory, MiB"],
        &rows,
    );
    let ratio =
        |ours, theirs| Some(median(ours) / median(theirs)).filter(|ratio| ratio.is_finite());
    // Mosquitto forwards less than it acknowledges, and is given the higher of the two.
    let forwarded = ratio(column(2, 1), column(4, 0));
    targets.add("Forwarded to one subscriber", forwarded, Bound::AtLeast(2.0), " × Mosquitto");
    targets.add(
        "Acknowledged with a stalled subscriber, over that with none",
        ratio(column(1, 0), column(0, 0)),
        Bound::AtLeast(0.95),
        " ×",
    );
    Ok(())
}
