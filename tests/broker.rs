//! The broker's state machine, against a plain model of it and against its own saved changes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tandemd::broker::{
    Bounds, Broker, ClientKey, Loss, Principal, Publication, Receipt, SessionId, Stamp, Will,
};
use tandemd::net::mqtt::filter::{Options, SendRetained, Subscription, Topics, overlap};
use tandemd::net::mqtt::packet::Progress;
use tandemd::store::sessions::SessionFile;

const SECOND: i64 = 1_000_000_000;
const ROOMY: Bounds =
    Bounds { sessions: 1 << 30, one_queue: 1 << 30, all_queues: 1 << 30, retained: 1 << 30 };

fn key(user: &str, id: impl ToString) -> Arc<ClientKey> {
    ClientKey {
        principal: Principal { user: user.into(), ..Principal::default() },
        id: id.to_string(),
    }
    .into()
}

fn resume(broker: &mut Broker, key: &Arc<ClientKey>) -> (SessionId, bool) {
    broker.connect(key, false, 60, (Topics::All, Arc::default()), 0)
}

fn subscribe(broker: &mut Broker, id: SessionId, filter: &str, qos: u8) {
    let options = Options { qos, ..Options::default() };
    broker
        .subscribe(
            id,
            &Subscription { filter: filter.into(), options, retained: SendRetained::Always },
            0,
        )
        .unwrap();
}

fn message<'a>(topic: &'a str, payload: &'a str) -> Publication<'a> {
    Publication {
        topic: topic.as_bytes(),
        payload: payload.as_bytes(),
        qos: 1,
        ..Publication::default()
    }
}

/// Acknowledges all that a session is sent, and returns the payloads.
fn drain(broker: &mut Broker, id: SessionId, now: i64) -> Vec<String> {
    std::iter::from_fn(|| {
        let next = broker.next(id, 1, now, |_, _| true)?;
        assert!(broker.acknowledge(id, next.entry.packet_id, Progress::Acknowledged));
        Some(String::from_utf8_lossy(next.message.payload()).into())
    })
    .collect()
}

fn recover(file: &SessionFile) -> Broker {
    let mut broker = Broker::new(ROOMY);
    file.load(|change| broker.apply(change)).unwrap();
    broker.recovered(0);
    broker.authorize(|_| Topics::All);
    broker
}

#[derive(Default)]
struct Model {
    filters: Vec<&'static str>,
    queue: VecDeque<String>,
    /// How many of those the connection has been sent.
    sent: usize,
}

#[test]
fn every_subscriber_gets_what_matches_in_order_through_reconnects_and_restarts() {
    let (topics, filters) = (
        ["a", "a/b", "a/", "/a", "b/b/c", "$s/b"],
        ["#", "+", "a/#", "+/b", "+/+", "/a", "$s/+", "+/b/#"],
    );
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..40 {
        let (mut random, path) =
            (StdRng::seed_from_u64(seed), folder.path().join(seed.to_string()));
        let (mut broker, mut file) = (Broker::new(ROOMY), SessionFile::new(path));
        let mut ids = [0, 1, 2].map(|n| resume(&mut broker, &key("", n)).0);
        let (mut models, mut retained) = (<[Model; 3]>::default(), BTreeMap::new());
        for step in 0..400 {
            let (who, topic, filter) = (
                random.random_range(0..3),
                *topics.choose(&mut random).unwrap(),
                *filters.choose(&mut random).unwrap(),
            );
            let (id, model) = (ids[who], &mut models[who]);
            match random.random_range(0..40) {
                0..3 => {
                    subscribe(&mut broker, id, filter, 1);
                    model.filters.push(filter);
                    let matching = retained.iter().filter(|(topic, _): &(&&str, &String)| {
                        overlap(filter.as_bytes(), topic.as_bytes())
                    });
                    model.queue.extend(matching.map(|(_, payload)| payload.clone()));
                }
                3..6 => {
                    assert_eq!(broker.unsubscribe(id, filter), model.filters.contains(&filter));
                    model.filters.retain(|own| *own != filter);
                }
                6..16 => {
                    let (payload, retain) = (
                        if step % 5 == 0 { String::new() } else { step.to_string() },
                        random.random(),
                    );
                    broker.publish(None, Publication { retain, ..message(topic, &payload) }, 0);
                    let takers = models.iter_mut().filter(|model| {
                        model.filters.iter().any(|own| overlap(own.as_bytes(), topic.as_bytes()))
                    });
                    takers.for_each(|model| model.queue.push_back(payload.clone()));
                    retain.then(|| retained.insert(topic, payload));
                    retained.retain(|_, payload| !payload.is_empty());
                }
                16..37 => {
                    let next = broker.next(id, 4, 0, |_, _| true);
                    let expected = model.queue.get(model.sent).filter(|_| model.sent < 4);
                    assert_eq!(
                        next.as_ref().map(|next| next.message.payload()),
                        expected.map(String::as_bytes),
                        "seed {seed}"
                    );
                    match next {
                        Some(next) if random.random_bool(0.8) => {
                            assert!(broker.acknowledge(
                                id,
                                next.entry.packet_id,
                                Progress::Acknowledged
                            ));
                            model.queue.remove(model.sent);
                        }
                        next => model.sent += usize::from(next.is_some()),
                    }
                }
                37 => {
                    broker.disconnect(id, 0, None, 0);
                    (ids[who], *model) = (resume(&mut broker, &key("", who)).0, Model::default());
                }
                _ => {
                    let changes = std::mem::take(&mut broker.unsaved).changes;
                    let is_snapshot = file.needs_snapshot() || random.random_bool(0.2);
                    if is_snapshot {
                        file.replace(&broker.snapshot())
                    } else {
                        file.append(&changes)
                    }
                    .unwrap();
                    broker = recover(&file);
                    assert_eq!(
                        [0, 1, 2].map(|n| resume(&mut broker, &key("", n))),
                        ids.map(|id| (id, true))
                    );
                    models.iter_mut().for_each(|model| model.sent = 0);
                }
            }
        }
        ids.iter().for_each(|id| broker.disconnect(*id, 0, None, 0));
        let totals = broker.totals();
        assert_eq!(
            [totals.session_bytes, totals.subscriptions, totals.queued_bytes, totals.retained],
            [0, 0, 0, retained.len()]
        );
    }
}

#[test]
fn a_shared_subscription_takes_turns_among_those_who_are_there() {
    let mut broker = Broker::new(ROOMY);
    let ids = [0, 1, 2].map(|n| resume(&mut broker, &key("", n)).0);
    ids.iter().for_each(|id| subscribe(&mut broker, *id, "$share/g/t", 1));
    broker.disconnect(ids[2], 60, None, 0);
    (0..10).for_each(|_| assert!(broker.publish(None, message("t", "x"), 0)));
    assert_eq!(ids.map(|id| drain(&mut broker, id, 0).len()), [5, 5, 0]);
}

#[test]
fn packet_identifiers_wrap_and_never_meet_one_in_flight() {
    let mut broker = Broker::new(ROOMY);
    let id = broker.connect(&key("", 0), true, 0, (Topics::All, Arc::default()), 0).0;
    subscribe(&mut broker, id, "t", 1);
    let send = |broker: &mut Broker| {
        broker.publish(None, message("t", "x"), 0);
        broker.next(id, 9, 0, |_, _| true).map(|next| next.entry.packet_id)
    };
    assert_eq!(send(&mut broker), Some(1));
    for expected in 2..=u16::MAX {
        assert!(
            send(&mut broker) == Some(expected)
                && broker.acknowledge(id, expected, Progress::Acknowledged)
        );
    }
    assert!(send(&mut broker).is_none() && broker.acknowledge(id, 1, Progress::Acknowledged));
    assert_eq!(send(&mut broker), Some(1));
}

#[test]
fn messages_wills_and_sessions_expire_on_time() {
    let (mut broker, client) = (Broker::new(ROOMY), key("", 0));
    let id = resume(&mut broker, &client).0;
    subscribe(&mut broker, id, "t", 1);
    [("5", 5), ("20", 20)].iter().for_each(|(text, life)| {
        _ = broker.publish(None, Publication { expiry: Some(*life), ..message("t", text) }, 0)
    });
    assert_eq!(drain(&mut broker, id, 6 * SECOND), ["20"]);
    broker.disconnect(id, 60, Some(Will { delay: 10, ..Will::default() }), 0);
    let mut at = |seconds: i64| {
        let found = (
            broker.due(seconds * SECOND).count(),
            broker.due_will(&client, false, seconds * SECOND).is_some(),
        );
        broker.expire(&client, seconds * SECOND);
        (found, broker.totals().sessions)
    };
    assert_eq!(
        [9, 10, 59, 60].map(&mut at),
        [((0, false), 1), ((1, true), 1), ((0, false), 1), ((1, false), 0)]
    );
}

#[test]
fn those_who_fill_a_table_leave_room_for_the_others() {
    let mut broker = Broker::new(Bounds {
        sessions: 200_000,
        one_queue: 50_000,
        all_queues: 100_000,
        retained: 10_000,
    });
    let modest = resume(&mut broker, &key("modest", 0)).0;
    subscribe(&mut broker, modest, "own", 1);
    broker.disconnect(modest, 60, None, 0);
    for n in 0..2000 {
        let (id, topic) = (resume(&mut broker, &key("greedy", n)).0, format!("t/{}", n % 10));
        subscribe(&mut broker, id, if n < 1990 { "unused" } else { &topic }, 1);
        broker.disconnect(id, 60, None, 1);
    }
    (0..9000).for_each(|n| _ = broker.publish(None, message(&format!("t/{}", n % 10), "x"), 0));
    (0..900).for_each(|n| {
        _ = broker.publish(None, Publication { retain: true, ..message(&n.to_string(), "x") }, 0)
    });
    broker.publish(None, message("own", "command"), 0);
    let totals = broker.totals();
    assert!(
        totals.session_bytes <= 200_000
            && totals.queued_bytes <= 100_000
            && totals.retained_bytes <= 10_000,
        "{totals:?}"
    );
    assert!(
        [Loss::SessionEvicted, Loss::QueueFull, Loss::RetainedFull]
            .iter()
            .all(|loss| broker.counts.lost[*loss as usize] > 0)
    );
    assert_eq!(
        (resume(&mut broker, &key("modest", 0)).1, drain(&mut broker, modest, 0)),
        (true, vec!["command".into()])
    );
}

/// It makes every kind of change.
fn history() -> Broker {
    let mut broker = Broker::new(ROOMY);
    let (id, other) =
        (resume(&mut broker, &key("u", "a")).0, resume(&mut broker, &key("u", "b")).0);
    subscribe(&mut broker, id, "t/#", 2);
    for (topic, payload) in [("t/a", "1"), ("t/b", "2"), ("t/a", "")] {
        broker.publish(
            None,
            Publication { qos: 2, retain: true, expiry: Some(9), ..message(topic, payload) },
            0,
        );
    }
    for (packet_id, progress) in [(1, Progress::Declined), (2, Progress::Received)] {
        broker.next(id, 9, 0, |_, _| true).unwrap();
        broker.acknowledge(id, packet_id, progress);
    }
    broker.set_receipt(id, 5, Some(Receipt::Stored));
    broker.set_receipt(id, 6, Some(Receipt::Begun(Stamp { arrival: 1, origin: 2, first: 3 })));
    broker.disconnect(
        id,
        60,
        Some(Will { topic: "w".into(), delay: 9, serials: vec![4], ..Will::default() }),
        7,
    );
    broker.disconnect(other, 0, None, 7);
    broker
}

#[test]
fn version_1_of_the_file_reads_whole_and_a_cut_or_damaged_one_up_to_its_fault() {
    let (folder, saved) = (tempfile::tempdir().unwrap(), include_bytes!("broker-1.sessions"));
    let file = SessionFile::new(folder.path().join("s"));
    let load = |bytes: &[u8]| std::fs::write(file.path(), bytes).map(|()| recover(&file)).unwrap();
    let print = |broker: Broker| {
        let mut changes: Vec<_> =
            broker.snapshot().iter().map(|change| format!("{change:?}")).collect();
        changes.sort();
        changes
    };
    assert_eq!(print(load(saved)), print(history()));
    (16..saved.len()).for_each(|length| assert_eq!(load(&saved[..length]).totals().sessions, 0));
    assert!(!file.path().with_extension("damaged").exists());
    let twice = [&saved[..], b"\x01\0\0\0....x", &saved[16..]].concat();
    assert!(load(&twice).totals().sessions == 1 && file.path().with_extension("damaged").exists());
}
