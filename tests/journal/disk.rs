//! A disk that keeps only its promises. Whatever was not synced may be dropped, torn or
//! reordered when the power fails, and a failed sync loses its pages for good, as on Linux.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::prelude::*;
use tandemd::store::journal::storage::{File, Storage};

/// Small, so that short records tear.
const SECTOR: usize = 32;

#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

#[derive(Clone)]
pub struct State {
    random: StdRng,
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Each happens whole or not at all.
    unsynced_names: Vec<Vec<(String, Option<usize>)>>,
    /// Operations until the machine stops.
    pub fuse: Option<u32>,
    /// The chance that a write or a sync fails.
    pub error_rate: f64,
    pub capacity: usize,
    pub bytes_read: usize,
    /// Acts as if the journal had no sync call.
    pub ignores_sync: bool,
}

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// Marked clean by a failed sync, and never written.
    lost: Vec<Range<usize>>,
}

impl Disk {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            random: StdRng::seed_from_u64(seed),
            inodes: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_names: Vec::new(),
            fuse: None,
            error_rate: 0.0,
            capacity: usize::MAX,
            bytes_read: 0,
            ignores_sync: false,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn has_stopped(&self) -> bool {
        self.state().fuse == Some(0)
    }

    /// The disk as the next process would find it, with the cache as it is.
    pub fn after_kill(&self) -> Self {
        Self(Arc::new(Mutex::new(State { fuse: None, ..self.state().clone() })))
    }

    /// The disk as it would be found if the power failed now.
    pub fn after_power_loss(&self) -> Self {
        let mut state = self.state().clone();
        let State { random, inodes, durable_names, unsynced_names, .. } = &mut state;
        for change in unsynced_names.drain(..).filter(|_| random.random()) {
            apply(durable_names, change);
        }
        for inode in inodes {
            let Inode { cached, durable, .. } = std::mem::take(inode);
            let (short, long) = (durable.len().min(cached.len()), durable.len().max(cached.len()));
            let length = *[durable.len(), cached.len(), random.random_range(short..=long)]
                .choose(random)
                .unwrap();
            let mut image = durable.clone();
            image.resize(length, 0);
            for start in (durable.len()..length).step_by(SECTOR) {
                let sector = start..(start + SECTOR).min(length);
                match random.random_range(0..8) {
                    0 => {}
                    1 => random.fill(&mut image[sector]),
                    _ => image[sector.clone()].copy_from_slice(&cached[sector]),
                }
            }
            *inode = Inode { cached: image.clone(), durable: image, lost: Vec::new() };
        }
        state.names = state.durable_names.clone();
        state.fuse = None;
        Self(Arc::new(Mutex::new(state)))
    }

    /// Changes a file behind the journal's back.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state();
        let index = state.names[name];
        let inode = &mut state.inodes[index];
        change(&mut inode.cached);
        inode.durable = inode.cached.clone();
    }

    pub fn segments(&self) -> Vec<String> {
        self.state().names.keys().filter(|name| name.ends_with(".seg")).cloned().collect()
    }

    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        if let Some(left) = &mut state.fuse {
            *left =
                left.checked_sub(1).ok_or_else(|| io::Error::other("the machine has stopped"))?;
        }
        Ok(state)
    }
}

impl State {
    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, change: Vec<(String, Option<usize>)>) {
        apply(&mut self.names, change.clone());
        self.unsynced_names.push(change);
    }

    fn free(&self) -> usize {
        self.capacity
            .saturating_sub(self.names.values().map(|inode| self.inodes[*inode].cached.len()).sum())
    }

    fn fails(&mut self) -> bool {
        self.random.random_bool(self.error_rate)
    }
}

fn apply(names: &mut BTreeMap<String, usize>, change: Vec<(String, Option<usize>)>) {
    for (name, inode) in change {
        match inode {
            Some(inode) => names.insert(name, inode),
            None => names.remove(&name),
        };
    }
}

impl Storage for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.operate()?.names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let mut state = self.operate()?;
        let inode = state.inodes.len();
        state.inodes.push(Inode::default());
        state.change_names(vec![(name.into(), Some(inode))]);
        Ok(Box::new(Handle(self.clone(), inode)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(Handle(self.clone(), self.operate()?.find(name)?)))
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        let state = self.operate()?;
        Ok(state.inodes[state.find(name)?].cached.len() as u64)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        let inode = state.find(from)?;
        state.change_names(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        state.find(name)?;
        state.change_names(vec![(name.into(), None)]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.operate()?;
        if state.fails() {
            return Err(io::Error::other("input/output error"));
        }
        state.durable_names = state.names.clone();
        state.unsynced_names.clear();
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.operate()?.free() as u64)
    }
}

struct Handle(Disk, usize);

impl File for Handle {
    fn append(&mut self, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let mut state = self.0.operate()?;
        let bytes: Vec<u8> = parts.iter().flat_map(|part| part.iter().copied()).collect();
        let room =
            if state.fails() { state.random.random_range(0..bytes.len()) } else { state.free() };
        state.inodes[self.1].cached.extend(bytes.iter().take(room));
        if room < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn sync(&mut self) -> io::Result<()> {
        let mut state = self.0.operate()?;
        let (fails, ignored) = (state.fails(), state.ignores_sync);
        let Inode { cached, durable, lost } = &mut state.inodes[self.1];
        if fails {
            lost.push(durable.len()..cached.len());
            return Err(io::Error::other("input/output error"));
        }
        if !ignored {
            durable.clone_from(cached);
            lost.iter()
                .cloned()
                .flatten()
                .filter(|at| *at < cached.len())
                .for_each(|at| durable[at] = 0);
        }
        Ok(())
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        let mut state = self.0.operate()?;
        if state.fails() {
            return Err(io::Error::other("input/output error"));
        }
        state.inodes[self.1].cached.truncate(length as usize);
        Ok(())
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut state = self.0.operate()?;
        state.bytes_read += buffer.len();
        let bytes =
            state.inodes[self.1].cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.operate()?.inodes[self.1].cached.len() as u64)
    }
}
