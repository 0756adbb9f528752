//! Seeded schedules of writes, deliveries, checkpoints, errors and crashes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::prelude::*;
use tandemd::reading::Block;
use tandemd::store::journal::{
    Position, Progress, Quota, Reader, Record, Recovered, Writer, recover,
};

use crate::disk::Disk;

const SCHEDULES: u64 = 10_000;
/// Segments of about 500 bytes, so that every schedule makes and removes many.
const QUOTA: Quota = Quota { max_bytes: 4000, min_free_bytes: 0 };

type Name = (u64, u64);

#[derive(Default)]
struct Ledger {
    written: BTreeMap<Name, Block>,
    acknowledged: BTreeSet<Name>,
    delivered: BTreeSet<Name>,
}

impl Ledger {
    fn deliver(&mut self, record: &Record) -> Result<(), String> {
        let name = (record.identity.origin, record.identity.first);
        self.delivered.insert(name);
        if self.written.get(&name) == Some(&record.block) {
            Ok(())
        } else {
            Err(format!("invented {record:?}"))
        }
    }
}

/// Runs until the disk stops, which may be between any two of its operations.
fn live(disk: &Disk, ledger: &mut Ledger, random: &mut StdRng) -> Result<(), String> {
    let Ok(Recovered { journal, start, mut end, .. }) = recover("t", Box::new(disk.clone())) else {
        return if disk.has_stopped() { Ok(()) } else { Err("recovery failed".into()) };
    };
    let mut writer = Writer::new(Arc::clone(&journal), QUOTA, StdRng::from_rng(random));
    let (mut reader, mut progress) = (Reader::new(Arc::clone(&journal)), Progress::new(start));
    let (mut handed, mut in_pool) = (start, Vec::<(Position, Position, Option<Record>)>::new());
    for _ in 0..300 {
        match random.random_range(0..10) {
            _ if disk.has_stopped() => return Ok(()),
            0..3 if writer.check_room().is_ok() => {
                let mut group = Vec::new();
                for _ in 0..random.random_range(1..4) {
                    let block = Block {
                        bytes: (0..random.random_range(1..120)).map(|_| random.random()).collect(),
                        count: 1,
                    };
                    let identity = writer.identify(1);
                    if ledger
                        .written
                        .insert((identity.origin, identity.first), block.clone())
                        .is_some()
                    {
                        return Err("an identity was used twice".into());
                    }
                    group.push(Record { identity, block, end });
                }
                if writer.commit(&mut group).is_ok() {
                    end = group.last().unwrap().end;
                    ledger.acknowledged.extend(
                        group.iter().map(|record| (record.identity.origin, record.identity.first)),
                    );
                }
            }
            3..6 if handed < end => {
                if let Ok(record) = reader.read(handed, end) {
                    let next = record.as_ref().map_or(end, |record| record.end);
                    in_pool.push((std::mem::replace(&mut handed, next), next, record));
                }
            }
            6..9 if !in_pool.is_empty() => {
                let (from, to, record) = in_pool.swap_remove(random.random_range(0..in_pool.len()));
                record.iter().try_for_each(|record| ledger.deliver(record))?;
                progress.finish(from, to);
            }
            9 => drop(journal.release(progress.delivered())),
            _ => {}
        }
    }
    writer.seal();
    Ok(())
}

fn schedule(seed: u64, ignores_sync: bool) -> Result<usize, String> {
    let (mut disk, mut random, mut ledger) =
        (Disk::new(seed), StdRng::seed_from_u64(!seed), Ledger::default());
    disk.state().ignores_sync = ignores_sync;
    for _ in 0..4 {
        // The short fuse burns out during recovery.
        let longest = *[12, 150, 400].choose(&mut random).unwrap();
        disk.state().fuse = Some(random.random_range(0..longest));
        disk.state().error_rate = *[0.0, 0.0, 0.05].choose(&mut random).unwrap();
        live(&disk, &mut ledger, &mut random)?;
        // Otherwise only the process died, and the cache lives on.
        if random.random_bool(0.7) {
            disk = disk.after_power_loss();
        }
    }
    let disk = disk.after_power_loss();
    disk.state().error_rate = 0.0;
    let Recovered { journal, mut start, end, readings } =
        recover("t", Box::new(disk.clone())).unwrap();
    let (mut reader, mut count) = (Reader::new(Arc::clone(&journal)), 0);
    while let Some(record) = reader.read(start, end).unwrap() {
        ledger.deliver(&record)?;
        (start, count) = (record.end, count + 1);
    }
    if let Some(name) = ledger.acknowledged.difference(&ledger.delivered).next() {
        return Err(format!("lost {name:?}"));
    }
    journal.release(end).unwrap();
    match (count, journal.damaged_bytes(), disk.segments().len()) {
        (count, 0, 0..=1) if count == readings => Ok(ledger.acknowledged.len()),
        found => Err(format!(
            "expected {readings} readings, no damage and at most one segment, not {found:?}"
        )),
    }
}

#[test]
fn no_schedule_loses_or_invents_a_record() {
    let run = |seed| schedule(seed, false).unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
    let acknowledged: usize = (0..SCHEDULES).map(run).sum();
    assert!(acknowledged > 20 * SCHEDULES as usize, "the schedules did too little: {acknowledged}");
}

#[test]
fn without_the_sync_most_schedules_lose_records() {
    let losses =
        (0..100).filter(|seed| schedule(*seed, true).is_err_and(|fault| fault.starts_with("lost")));
    assert!(losses.count() > 50);
}
