//! Finds the readings that a sink refuses, and tells them from a sink that refuses everything.
//!
//! A refused batch is halved until single readings are refused. That proves nothing against them
//! unless the sink accepts another reading meanwhile, the control. Halves that it accepts are
//! controls for free. When none comes, one is sought further on in the batch or the journal, and
//! failing that the batch waits.

use std::collections::VecDeque;

use parking_lot::Mutex;
use rand::Rng;

use crate::reading::Identity;
use crate::sink::Run;
use crate::store::journal::{Position, Record};

/// Single readings refused in a row before a control is sought. It doubles with each control.
const FIRST_STREAK: usize = 8;
/// Readings drawn from the batch, and as many from the journal, in one search for a control.
const DRAWS: usize = 3;
/// An old reading shows only that the sink takes old ones, as when this month's partition is
/// missing. So it speaks against this many, until the sink accepts a new one.
const MOST_ON_OLD_CONTROL: usize = 8;
const MOST_EARLY: usize = 256;

pub(super) enum Answer {
    Accepted,
    /// It may not have stored them all, so this is neither a control nor a refusal.
    Postponed(String),
    Refused(String),
    Never(String),
    /// It was not sent, or not again, since it now has more than [`Trials::most_readings`].
    TooLarge,
}

/// The daemon is stopping, and the batch stays in the journal.
#[derive(Debug)]
pub(super) struct Stopping;

/// What the experiment needs of a completion thread.
pub(super) trait Trials {
    /// Tries until the sink answers.
    fn write(&mut self, runs: &[Run<'_>]) -> Result<Answer, Stopping>;
    /// The most readings that one write may have now. It is at least 1.
    fn most_readings(&self) -> u32;
    /// A record drawn at random from those after the batch.
    fn later_record(&mut self) -> Option<Record>;
    /// The sink accepts nothing. Returns when it is time to try again.
    fn wait(&mut self, cause: &str) -> Result<(), Stopping>;
}

/// What a type's completion threads know of the readings that its sink accepted.
#[derive(Default)]
pub(super) struct Controls(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// The accepted reading that is furthest on in the journal.
    latest: Option<Record>,
    /// The readings that it has spoken against since, though they came after it.
    blamed: usize,
    /// Readings that were delivered as controls, ahead of their turn.
    early: VecDeque<Identity>,
}

impl Controls {
    fn accepted(&self, run: Run<'_>, end: Position) {
        let mut known = self.0.lock();
        if known.latest.as_ref().is_none_or(|latest| latest.end <= end) {
            known.latest = Some(Record { end, ..run.single(0).to_record() });
            known.blamed = 0;
        }
    }

    /// Takes out of `runs` the readings that have been delivered early.
    fn skip_early(&self, runs: &mut Vec<Run<'_>>) {
        self.0.lock().early.retain(|early| {
            let index = |run: &Run<'_>| early.first.wrapping_sub(run.identity.first);
            let holds = |run: &Run<'_>| {
                run.identity.origin == early.origin && index(run) < run.count.into()
            };
            let Some(at) = runs.iter().position(holds) else { return true };
            let [before, rest] = runs[at].split_at(index(&runs[at]) as u32);
            let around = [before, rest.split_at(1)[1]];
            runs.splice(at..=at, around.into_iter().filter(|run| run.count > 0));
            false
        });
    }
}

/// A reading that the sink refuses, and its reason.
pub(super) type Blamed<'a> = (Run<'a>, String);

pub(super) enum Outcome<'a> {
    /// The sink has every reading but these.
    Delivered(Vec<Blamed<'a>>),
    /// The whole batch must be given to the sink again later, for this reason.
    Postponed(String),
}

/// Delivers a batch that ends at `end`.
pub(super) fn deliver<'a>(
    runs: Vec<Run<'a>>,
    end: Position,
    controls: &Controls,
    trials: &mut impl Trials,
) -> Result<Outcome<'a>, Stopping> {
    let experiment = Experiment {
        trials,
        controls,
        end,
        parts: vec![runs],
        streak: Vec::new(),
        is_taking: false,
        blamed: Vec::new(),
        postponed: None,
    };
    experiment.run()
}

struct Experiment<'a, 'b, T> {
    trials: &'b mut T,
    controls: &'b Controls,
    end: Position,
    /// What is still to write. The last is next.
    parts: Vec<Vec<Run<'a>>>,
    /// The single readings refused since the sink last accepted one.
    streak: Vec<Blamed<'a>>,
    /// Whether it accepted one just before those.
    is_taking: bool,
    blamed: Vec<Blamed<'a>>,
    /// Why a part must wait. The other parts are still written, but no reading is blamed yet.
    postponed: Option<String>,
}

impl<'a, T: Trials> Experiment<'a, '_, T> {
    fn run(mut self) -> Result<Outcome<'a>, Stopping> {
        let mut longest = FIRST_STREAK;
        loop {
            if self.streak.len() < longest
                && let Some(part) = self.parts.pop()
            {
                self.write(part)?;
            } else if let Some(cause) = self.postponed.take() {
                return Ok(Outcome::Postponed(cause));
            } else if self.parts.is_empty()
                && (self.streak.is_empty() || self.is_taking && self.streak.len() <= FIRST_STREAK)
            {
                self.blamed.append(&mut self.streak);
                return Ok(Outcome::Delivered(self.blamed));
            } else if self.find_control()? {
                self.accepted();
                longest *= 2;
            } else {
                self.wait()?;
                longest = FIRST_STREAK;
            }
        }
    }

    fn write(&mut self, mut part: Vec<Run<'a>>) -> Result<(), Stopping> {
        self.cut_to_size(&mut part);
        let Some(&last) = part.last() else { return Ok(()) };
        match (self.trials.write(&part)?, &part[..]) {
            (Answer::Accepted, _) => {
                self.controls.accepted(last, self.end);
                self.accepted();
            }
            (Answer::TooLarge, _) => self.parts.push(part),
            (Answer::Postponed(cause), _) => self.postponed = Some(cause),
            (Answer::Refused(cause), [run]) if run.count <= 1 => self.streak.push((*run, cause)),
            (Answer::Never(cause), [run]) if run.count <= 1 => self.blamed.push((*run, cause)),
            (_, [run]) => self
                .parts
                .extend(run.split_at(run.count / 2).into_iter().rev().map(|run| vec![run])),
            _ => self.parts.extend([part.split_off(part.len() / 2), part]),
        }
        Ok(())
    }

    /// Leaves in `part` what may be written now, and makes the rest the next part.
    fn cut_to_size(&mut self, part: &mut Vec<Run<'a>>) {
        self.controls.skip_early(part);
        let mut room = self.trials.most_readings();
        for (place, run) in part.iter().enumerate() {
            if run.count <= room {
                room -= run.count;
                continue;
            }
            let [fitting, beyond] = run.split_at(room);
            let mut rest = part.split_off(place);
            rest[0] = beyond;
            part.extend(Some(fitting).filter(|run| run.count > 0));
            return self.parts.push(rest);
        }
    }

    /// Readings that were refused between two acceptances are to blame. Those with none before
    /// them are tried again, since the sink may only now have been mended.
    fn accepted(&mut self) {
        if std::mem::replace(&mut self.is_taking, true) {
            self.blamed.append(&mut self.streak);
        }
        self.parts.extend(self.streak.drain(..).rev().map(|(run, _)| vec![run]));
    }

    fn find_control(&mut self) -> Result<bool, Stopping> {
        let rest: Vec<_> = self.parts.iter().flatten().copied().collect();
        for _ in 0..DRAWS {
            let drawn = (!rest.is_empty()).then(|| rest[rand::rng().random_range(..rest.len())]);
            if let Some(run) = drawn
                && self.try_early(run, self.end)?
            {
                return Ok(true);
            }
            if let Some(record) = self.trials.later_record()
                && self.try_early(Run::of(&record), record.end)?
            {
                return Ok(true);
            }
        }
        self.try_again(self.streak.len() + rest.iter().map(|run| run.count as usize).sum::<usize>())
    }

    /// Writes one reading of `run` ahead of its turn.
    fn try_early(&mut self, run: Run<'_>, end: Position) -> Result<bool, Stopping> {
        let single = run.single(rand::rng().random_range(..run.count.max(1)));
        if self.controls.0.lock().early.contains(&single.identity)
            || !matches!(self.trials.write(&[single])?, Answer::Accepted)
        {
            return Ok(false);
        }
        self.controls.accepted(single, end);
        let early = &mut self.controls.0.lock().early;
        early.truncate(MOST_EARLY - 1);
        early.push_front(single.identity);
        Ok(true)
    }

    /// Repeats the latest accepted reading, as a control against `doubted` readings.
    fn try_again(&mut self, doubted: usize) -> Result<bool, Stopping> {
        let (latest, blamed) = {
            let known = self.controls.0.lock();
            (known.latest.clone(), known.blamed)
        };
        let Some(latest) = latest else { return Ok(false) };
        let is_old = latest.end < self.end;
        if is_old && blamed + doubted > MOST_ON_OLD_CONTROL
            || !matches!(self.trials.write(&[Run::of(&latest)])?, Answer::Accepted)
        {
            return Ok(false);
        }
        self.controls.0.lock().blamed += if is_old { doubted } else { 0 };
        Ok(true)
    }

    /// Waits until the sink accepts the next full write of what is left, or a control.
    fn wait(&mut self) -> Result<(), Stopping> {
        let mut cause = self.streak.last().map(|(_, cause)| cause.clone()).unwrap_or_default();
        self.parts.push(self.streak.drain(..).map(|(run, _)| run).collect());
        loop {
            self.trials.wait(&cause)?;
            let mut part: Vec<_> = self.parts.drain(..).rev().flatten().collect();
            self.cut_to_size(&mut part);
            let Some(&last) = part.last() else { return Ok(()) };
            match self.trials.write(&part)? {
                Answer::Accepted => {
                    self.controls.accepted(last, self.end);
                    self.is_taking = true;
                    return Ok(());
                }
                Answer::Postponed(cause) => {
                    self.postponed = Some(cause);
                    return Ok(());
                }
                Answer::Refused(again) => cause = again,
                Answer::Never(_) | Answer::TooLarge => {}
            }
            self.parts.push(part);
            if self.find_control()? {
                self.is_taking = true;
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;
    use crate::reading::{Block, Draft, Value};

    /// Refuses the readings numbered in `poison`, and everything for its first `broken` writes.
    struct Picky {
        poison: BTreeSet<i64>,
        broken: usize,
        later: Option<Record>,
        taken: Vec<i64>,
        waits: usize,
        most_readings: u32,
    }

    impl Trials for Picky {
        fn write(&mut self, runs: &[Run<'_>]) -> Result<Answer, Stopping> {
            let numbers: Vec<_> = runs.iter().flat_map(Run::numbered).map(|(n, _)| n).collect();
            assert!(numbers.len() <= self.most_readings as usize);
            let left = self.broken.checked_sub(1).inspect(|left| self.broken = *left);
            if left.is_some() || numbers.iter().any(|n| self.poison.contains(n)) {
                return Ok(Answer::Refused("no".into()));
            }
            self.taken.extend(numbers);
            Ok(Answer::Accepted)
        }

        fn most_readings(&self) -> u32 {
            self.most_readings
        }

        fn later_record(&mut self) -> Option<Record> {
            self.later.clone()
        }

        fn wait(&mut self, _: &str) -> Result<(), Stopping> {
            self.waits += 1;
            if self.waits > 2000 { Err(Stopping) } else { Ok(()) }
        }
    }

    fn record(first: u64, count: u32) -> Record {
        let (mut draft, mut block) = (Draft::default(), Block::default());
        draft.set_measurement("m");
        draft.add_field("v", Value::Boolean(true));
        (0..count).for_each(|_| draft.finish(0, &mut block));
        Record { identity: Identity { origin: 1, first }, block, ..Record::default() }
    }

    #[test]
    fn exactly_the_poison_is_blamed_however_long_the_sink_refuses_everything() {
        for seed in 0..500 {
            let mut random = StdRng::seed_from_u64(seed);
            let (each, records) = (random.random_range(1..20), random.random_range(1..8));
            let batch: Vec<_> = (0..records).map(|n| record(n * u64::from(each), each)).collect();
            let all = records as i64 * i64::from(each);
            let share = *[0.0, 0.02, 0.5, 1.0].choose(&mut random).unwrap();
            let mut sink = Picky {
                poison: (0..all).filter(|_| random.random_bool(share)).collect(),
                broken: random.random_range(0..2) * random.random_range(0..200),
                later: Some(record(1000, 1)),
                taken: Vec::new(),
                waits: 0,
                most_readings: *[1, 7, 64, u32::MAX].choose(&mut random).unwrap(),
            };
            let runs = batch.iter().map(Run::of).collect();
            let outcome = deliver(runs, Position::default(), &Controls::default(), &mut sink);
            let Ok(Outcome::Delivered(blamed)) = outcome else { panic!("seed {seed}") };
            let blamed = blamed.into_iter().map(|(run, _)| run.identity.first as i64);
            assert_eq!(blamed.collect::<BTreeSet<_>>(), sink.poison, "seed {seed}");
            let known = |n: &i64| sink.taken.contains(n) || sink.poison.contains(n);
            assert!((0..all).all(|n| known(&n)), "seed {seed}");
        }
    }

    #[test]
    fn a_control_from_a_later_batch_is_not_sent_again() {
        let (first, later, controls) = (record(0, 1), record(1, 5), Controls::default());
        let mut sink = Picky {
            poison: [0].into(),
            broken: 0,
            later: Some(later.clone()),
            taken: Vec::new(),
            waits: 0,
            most_readings: u32::MAX,
        };
        for batch in [&first, &later] {
            deliver(vec![Run::of(batch)], Position::default(), &controls, &mut sink).unwrap();
        }
        sink.taken.sort_unstable();
        assert_eq!(sink.taken, [1, 2, 3, 4, 5]);
    }
}
