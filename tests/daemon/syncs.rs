//! Follows the real daemon's system calls, since `kill -9` cannot show a missing sync.
//!
//! Each message carries a token. A token is safe in a file once it was written there, the file was
//! synced after that, and each folder above was synced after its entry was made.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::daemon::{Daemon, configure};
use crate::common::mqtt::Connect;
use crate::common::wait_until;
use crate::scratch;

const MESSAGES: usize = 60;
const CALLS: &str =
    "trace=write,writev,pwrite64,sendto,fsync,fdatasync,openat,mkdir,mkdirat,unlink,unlinkat";

#[derive(Debug, Clone)]
enum Event {
    Created(PathBuf),
    Wrote(PathBuf, Vec<usize>),
    /// With the number of events that had happened when the call began.
    Synced(PathBuf, usize),
    Removed(PathBuf),
    /// Messages are sent one at a time, so the n-th of these is for token n.
    Acknowledged,
}

/// Every fifth is malformed, and the line sink cannot write every seventh.
fn message(token: usize) -> String {
    let unwritable = if token.is_multiple_of(7) { "\\n" } else { "" };
    let text = format!("{{\"s\":\"token{token:03}{unwritable}{}\"}}", "x".repeat(1000));
    if token % 5 == 4 { text[..500].into() } else { text }
}

fn trace() -> Vec<Event> {
    let folder = scratch();
    let root = folder.path().canonicalize().unwrap();
    configure(
        &root,
        &format!(
            "data_dir = '{0}/deep/data'\njournal.max_size = '64KiB'\n[types.rows]\ntopics = ['rows']\n\
             [types.lines]\ntopics = ['lines']\nsink = {{ kind = 'file', path = '{0}/out/lines', format = 'line' }}",
            root.display()
        ),
    );
    let mut command = Command::new("strace");
    // With -D the daemon stays our own child.
    command.args(["-D", "-f", "-y", "-s", "70000", "-o", "trace", "-e", CALLS]);
    command.args([env!("CARGO_BIN_EXE_tandemd"), "--config", "tandemd.toml"]).current_dir(&root);
    let mut daemon = Daemon::start_with(folder, command);
    let mut client = Connect::default().open(daemon.address("mqtt"));
    for token in 0..MESSAGES {
        let (name, text) = (["rows", "lines"][token % 2], message(token));
        if token % 3 == 0 {
            client.publish(1, 0x4142, name, &text).unwrap();
        } else {
            assert!(matches!(daemon.post(&format!("/ingest/{name}"), text).status, 204 | 400));
        }
    }
    daemon.process.terminate();
    let read = || fs::read_to_string(root.join("trace")).unwrap();
    let is_last =
        |line: &str| line.starts_with(&format!("{} ", daemon.process.id())) && line.contains("+++");
    wait_until("the trace is whole", || read().lines().any(is_last));
    parse(&read(), &root)
}

/// A write or a sync counts when it returns, and an acknowledgement or a removal when it begins.
fn parse(trace: &str, root: &Path) -> Vec<Event> {
    let (mut events, mut begun) = (Vec::new(), HashMap::new());
    let between = |text: &str, open, close| {
        Some(PathBuf::from(text.split_once(open)?.1.split_once(close)?.0))
    };
    for (thread, line) in trace.lines().filter_map(|line| line.split_once(' ')) {
        let line = line.trim_start();
        if !line.starts_with("<...") {
            let is_answer = ["\"HTTP/1.1 204", "\"HTTP/1.1 400", "\"@\\2AB\""]
                .iter()
                .any(|text| line.contains(text));
            if is_answer && line.contains("<socket:") {
                events.push(Event::Acknowledged);
            } else if line.starts_with("unlink") {
                events.extend(between(line, '"', '"').map(Event::Removed));
            }
            begun.insert(thread, (line, events.len()));
        }
        let Some(&(call, began)) = begun.get(thread) else { continue };
        if line.ends_with("<unfinished ...>") || line.rsplit(" = ").next().unwrap().starts_with('-')
        {
            continue;
        }
        let (named, open) = (between(call, '"', '"'), between(call, '<', '>'));
        let tokens =
            || call.split("token").skip(1).filter_map(|rest| rest.get(..3)?.parse().ok()).collect();
        let inside = |path: Option<PathBuf>| path.filter(|path| path.starts_with(root));
        events.extend(match call.split('(').next().unwrap() {
            "mkdir" | "mkdirat" => inside(named).map(Event::Created),
            "openat" if call.contains("O_CREAT") => inside(named).map(Event::Created),
            "write" | "writev" | "pwrite64" => {
                inside(open).map(|path| Event::Wrote(path, tokens()))
            }
            "fsync" | "fdatasync" => inside(open).map(|path| Event::Synced(path, began)),
            _ => None,
        });
    }
    events
}

fn is_segment(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "seg")
}

fn is_store(path: &Path) -> bool {
    [".db-wal", ".lp"].iter().any(|end| path.to_string_lossy().ends_with(end))
}

/// Returns how many acknowledgements and removals it checked. Syncs of `ignored` files do nothing.
fn check(events: &[Event], ignored: impl Fn(&Path) -> bool) -> Result<[usize; 2], String> {
    let (mut created, mut synced) =
        (HashMap::<&Path, usize>::new(), HashMap::<&Path, usize>::new());
    let (mut written, mut checked) = (Vec::<(usize, &Path, usize)>::new(), [0; 2]);
    for (now, event) in events.iter().enumerate() {
        let is_synced =
            |path: &Path, since: usize| synced.get(path).is_some_and(|began| *began > since);
        let is_named =
            |path: &Path| created.get(path).is_none_or(|at| is_synced(path.parent().unwrap(), *at));
        let is_safe = |token: usize, place: fn(&Path) -> bool| {
            written.iter().any(|&(found, path, at)| {
                found == token
                    && place(path)
                    && is_synced(path, at)
                    && path.ancestors().all(is_named)
            })
        };
        match event {
            Event::Created(path) => _ = created.entry(path).or_insert(now),
            Event::Wrote(path, tokens) => {
                written.extend(tokens.iter().map(|token| (*token, &**path, now)))
            }
            Event::Synced(path, began) if !ignored(path) => _ = synced.insert(path, *began),
            Event::Acknowledged => {
                let token = checked[0];
                if !is_safe(token, if token % 5 == 4 { is_store } else { is_segment }) {
                    return Err(format!("token {token} was acknowledged before it was safe"));
                }
                checked[0] += 1;
            }
            Event::Removed(path) if is_segment(path) => {
                let mut held = written.iter().filter(|(_, file, _)| file == path);
                if let Some((token, ..)) = held.find(|(token, ..)| !is_safe(*token, is_store)) {
                    return Err(format!("{path:?} was removed before token {token} was safe"));
                }
                checked[1] += 1;
            }
            Event::Removed(_) | Event::Synced(..) => {}
        }
    }
    Ok(checked)
}

#[test]
#[ignore = "needs strace"]
fn each_acknowledgement_and_removal_follows_the_syncs_that_it_rests_on() {
    let events = trace();
    let [acknowledgements, removals] = check(&events, |_| false).unwrap();
    assert!(acknowledgements == MESSAGES && removals >= 4, "{acknowledgements}, {removals}");

    let synced = events.iter().filter_map(|event| match event {
        Event::Synced(path, _) => Some(path.to_string_lossy()),
        _ => None,
    });
    let synced: BTreeSet<_> = synced.collect();
    for end in [
        ".seg",
        "journal/rows",
        "/journal",
        "/data",
        "/deep",
        "rows.db-wal",
        "letters.db-wal",
        ".lp",
        "out/lines",
        "/out",
    ] {
        assert!(synced.iter().any(|path| path.ends_with(end)), "{end} was never synced");
        let without = check(&events, |path| path.to_string_lossy().ends_with(end));
        assert!(without.is_err(), "the check passes without the syncs of {end}");
    }
}
