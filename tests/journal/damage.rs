//! Files that were harmed after they were synced.

use std::sync::Arc;

use rand::prelude::*;
use tandemd::reading::Block;
use tandemd::store::journal::format::{self, Checkpoint, HEADER_BYTES, PREAMBLE_BYTES};
use tandemd::store::journal::storage::Storage;
use tandemd::store::journal::{
    Journal, OpenError, Position, Quota, Reader, Record, Writer, recover,
};

use crate::disk::Disk;

const RECORD_BYTES: usize = HEADER_BYTES + 64;

/// Records 0 to 14, five to a segment, with the first `delivered` of them checkpointed.
fn journal(delivered: usize) -> Disk {
    let disk = Disk::new(0);
    let journal = recover("t", Box::new(disk.clone())).unwrap().journal;
    let quota =
        Quota { max_bytes: 8 * 5 * RECORD_BYTES as u64, min_free_bytes: 0, is_shared: false };
    let mut writer = Writer::new(Arc::clone(&journal), quota, StdRng::seed_from_u64(1));
    let mut ends = vec![Position::default()];
    for n in 0..15 {
        let block = Block { bytes: vec![n; 64], count: 1 };
        let mut group = [Record { identity: writer.identify(1), block, end: Position::default() }];
        writer.commit(&mut group).unwrap();
        ends.push(group[0].end);
    }
    writer.seal();
    journal.release(0, ends[delivered]).unwrap();
    disk
}

/// Delivers and releases whatever can be read.
fn drain(disk: &Disk) -> (Vec<u8>, Arc<Journal>) {
    let mut found = recover("t", Box::new(disk.clone())).unwrap();
    let (mut reader, mut numbers) = (Reader::new(Arc::clone(&found.journal)), Vec::new());
    while let Some(record) = reader.read(found.start, found.end).unwrap() {
        assert!(record.block.bytes.iter().all(|byte| *byte == record.block.bytes[0]));
        numbers.push(record.block.bytes[0]);
        found.start = record.end;
    }
    found.journal.release(0, found.end).unwrap();
    (numbers, found.journal)
}

#[test]
fn any_flipped_byte_costs_one_record_and_is_reported_and_kept() {
    for at in PREAMBLE_BYTES..PREAMBLE_BYTES + 5 * RECORD_BYTES {
        let disk = journal(0);
        let name = &disk.segments()[1];
        disk.tamper(name, |bytes| bytes[at] ^= 0x40);
        let harmed = 5 + ((at - PREAMBLE_BYTES) / RECORD_BYTES) as u8;
        let (numbers, journal) = drain(&disk);
        assert_eq!(numbers, (0..15).filter(|n| *n != harmed).collect::<Vec<_>>());
        assert_eq!(journal.damaged_bytes(), RECORD_BYTES as u64);
        assert!(disk.list().unwrap().contains(&format!("{name}.damaged")));
    }
}

#[test]
fn a_bad_tail_or_preamble_costs_no_whole_record() {
    let harms: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.extend([0; 4096]),
        |bytes| bytes.extend((0..4096).map(|n| (n * 131 % 251) as u8)),
        |bytes| bytes.extend_from_within(PREAMBLE_BYTES..PREAMBLE_BYTES + RECORD_BYTES * 3 / 2),
        |bytes| bytes[..PREAMBLE_BYTES].fill(0),
    ];
    for harm in harms {
        let disk = journal(7);
        disk.tamper(disk.segments().last().unwrap(), harm);
        assert_eq!(drain(&disk).0, (7..15).collect::<Vec<_>>());
    }
}

#[test]
fn a_bad_checkpoint_repeats_records_and_loses_none() {
    fn moved(bytes: &mut Vec<u8>, salt: u64, offset: u64) {
        let old = Checkpoint::decode(bytes).unwrap();
        *bytes = Checkpoint { salt: old.salt ^ salt, offset: old.offset + offset }.encode().into();
    }
    let harms: [fn(&mut Vec<u8>); 6] = [
        Vec::clear,
        |bytes| bytes.truncate(20),
        |bytes| bytes[25] ^= 1,
        |bytes| moved(bytes, 1, 0),
        |bytes| moved(bytes, 0, 7),
        |bytes| moved(bytes, 0, 1 << 40),
    ];
    for harm in harms {
        let disk = journal(7);
        disk.tamper("checkpoint", harm);
        assert_eq!(drain(&disk).0, (5..15).collect::<Vec<_>>());
    }
    let disk = journal(7);
    disk.remove("checkpoint").unwrap();
    assert_eq!(drain(&disk).0, (5..15).collect::<Vec<_>>());
}

#[test]
fn a_missing_segment_leaves_the_others_readable() {
    let disk = journal(2);
    disk.remove(&disk.segments()[0]).unwrap();
    let (numbers, journal) = drain(&disk);
    assert_eq!((numbers, journal.missing_segments()), ((5..15).collect(), 1));
    assert_eq!(drain(&disk).1.missing_segments(), 0);
}

#[test]
fn a_segment_that_goes_missing_while_it_waits_is_counted() {
    let disk = journal(0);
    let found = recover("t", Box::new(disk.clone())).unwrap();
    disk.tamper(&disk.segments()[0], |bytes| bytes.truncate(PREAMBLE_BYTES + 7));
    disk.remove(&disk.segments()[1]).unwrap();
    let record = Reader::new(Arc::clone(&found.journal)).read(found.start, found.end).unwrap();
    assert_eq!((record.unwrap().block.bytes[0], found.journal.missing_segments()), (10, 2));
}

#[test]
fn recovery_counts_a_backlog_without_reading_it() {
    let disk = journal(0);
    assert_eq!(recover("t", Box::new(disk.clone())).unwrap().readings, 15);
    // The segment of the checkpoint, and the two ends of each.
    assert!(disk.state().bytes_read < 10 * RECORD_BYTES, "{}", disk.state().bytes_read);
}

#[test]
fn on_a_shared_disk_a_large_journal_leaves_room_for_a_small_one() {
    let quota = Quota { max_bytes: 1 << 30, min_free_bytes: 1 << 20, is_shared: true };
    let fill = |capacity| {
        let disk = Disk::new(0);
        disk.state().capacity = capacity;
        let journal = recover("t", Box::new(disk.clone())).unwrap().journal;
        let mut writer = Writer::new(Arc::clone(&journal), quota, StdRng::seed_from_u64(1));
        while writer.check_room().is_ok() {
            let block = Block { bytes: vec![0; 1 << 20], count: 1 };
            writer.commit(&mut [Record { block, ..Record::default() }]).unwrap();
        }
        journal.bytes() as usize
    };
    let large = fill(32 << 20);
    assert!(large > 24 << 20 && fill((32 << 20) - large) > 2 << 20);
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    for (file, magic) in [
        (journal(7).segments()[1].as_str(), format::SEGMENT_MAGIC),
        ("checkpoint", format::CHECKPOINT_MAGIC),
    ] {
        let disk = journal(7);
        disk.tamper(file, |bytes| {
            bytes[..PREAMBLE_BYTES].copy_from_slice(&format::preamble(magic, format::VERSION + 1))
        });
        let files = disk.list().unwrap();
        assert!(matches!(recover("t", Box::new(disk.clone())), Err(OpenError::Newer { .. })));
        assert_eq!(disk.list().unwrap(), files);
    }
}
