//! Where decoders put readings, and account for whatever does not become one.

use std::fmt;
use std::ops::Range;

use super::shapes::{Fit, Lesson, Role, Shapes, Syntax};
use super::{Options, Payload, number};
use crate::config::payload::{DecimalMark, Otherwise};
use crate::reading::time::{self, Stated};
use crate::reading::{Block, Draft, Nanos, Note, Readings, Value, render};

/// A rejection names this many causes, and counts the rest.
const MOST_CAUSES: usize = 10;
/// Keeps any reading within one journal record and one NATS message.
const MOST_READING_BYTES: usize = 512 << 10;
/// Usually no more than one journal record holds.
const SPILL_BYTES: usize = 128 << 10;
/// A clock that was never set shows a time within three years of 1970.
const UNSET_CLOCK: u128 = 1096 * 86_400 * 1_000_000_000;
/// How many times its payload's size a block may take, however full its job is.
const ORDINARY_GROWTH: usize = 64;

/// What became of one payload.
#[derive(Debug, Default)]
pub struct Report {
    pub readings: u32,
    pub rejection: Option<Box<Rejection>>,
    /// The readings before those in the block, if the payload was to spill.
    pub spilled: Vec<Block>,
    notes: [u32; Note::ALL.len()],
}

impl Report {
    pub fn rejected(cause: String, bytes: &[u8]) -> Self {
        let rejection = Rejection {
            count: 1,
            causes: vec![(None, cause)],
            remainder: bytes.into(),
            ..Rejection::default()
        };
        Self { rejection: Some(Box::new(rejection)), ..Self::default() }
    }

    pub fn notes(&self) -> impl Iterator<Item = (Note, u32)> {
        Note::ALL.into_iter().zip(self.notes).filter(|(_, count)| *count > 0)
    }
}

/// The parts of a payload that could not be read.
#[derive(Debug, Default)]
pub struct Rejection {
    pub count: usize,
    /// The first few, each with its line where the format has lines.
    pub causes: Vec<(Option<usize>, String)>,
    /// What the payload seems to be, if that is not the type's format.
    pub advice: Option<String>,
    /// Those parts and what they need, so that replaying them repeats no good reading.
    pub remainder: Vec<u8>,
    /// The remainder is still compressed.
    pub gzip: bool,
    pub too_large: bool,
}

impl Rejection {
    pub(super) fn replace_causes(&mut self, cause: String) {
        (self.count, self.causes) = (1, vec![(None, cause)]);
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.advice.iter().try_for_each(|advice| write!(f, "{advice}; "))?;
        for (position, (line, cause)) in self.causes.iter().enumerate() {
            f.write_str(if position > 0 { "; " } else { "" })?;
            match line {
                Some(line) => write!(f, "line {line}: {cause}")?,
                None => f.write_str(cause)?,
            }
        }
        match self.count - self.causes.len() {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

pub(super) struct Output<'a> {
    pub options: &'a Options,
    pub payload: &'a Payload<'a>,
    pub draft: &'a mut Draft,
    block: &'a mut Block,
    report: Report,
    /// The block before this payload.
    start: Mark,
    /// What has spilled.
    gone: Mark,
    /// The original bytes, when the text is a masked copy of invalid UTF-8.
    damaged: Option<&'a [u8]>,
    /// An offset and its line, so that counting lines stays linear.
    counted: (usize, usize),
    fatal: Option<String>,
    /// How much of the text's start a remainder must repeat.
    heading: usize,
    omits_topic: bool,
    /// Set while a shape is to be learnt from what is being read.
    pub lesson: Option<Lesson>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Mark(usize, u32);

impl<'a> Output<'a> {
    pub fn new(
        options: &'a Options,
        payload: &'a Payload<'a>,
        draft: &'a mut Draft,
        block: &'a mut Block,
    ) -> Self {
        let start = Mark(block.bytes.len(), block.count);
        let report = Report::default();
        Self {
            options,
            payload,
            draft,
            block,
            report,
            start,
            gone: Mark(0, 0),
            damaged: None,
            counted: (0, 1),
            fatal: None,
            heading: 0,
            omits_topic: false,
            lesson: None,
        }
    }

    pub fn set_damaged_source(&mut self, bytes: &'a [u8]) {
        self.damaged = Some(bytes);
    }

    /// The text up to `end` names the parts after it.
    pub fn set_heading(&mut self, end: usize) {
        self.heading = end;
        if let Err(cause) = self.check_encoding(0..end) {
            self.reject_all(cause);
        }
    }

    pub fn omit_topic(&mut self) {
        self.omits_topic = true;
    }

    /// Starts a reading of a format that names no measurement.
    pub fn begin(&mut self) {
        self.draft.clear();
        self.draft.set_measurement(&self.options.measurement);
    }

    /// Adds a field as the type's rules say.
    #[inline]
    pub fn field(&mut self, key: &str, value: Value<'_>) -> Result<(), String> {
        if self.options.has_field_rules() && self.apply_rules_to(key, value)? {
            Ok(())
        } else {
            self.add(key, value)
        }
    }

    /// As [`Self::apply_rules`], for a value that has a type already.
    pub fn apply_rules_to(&mut self, key: &str, value: Value<'_>) -> Result<bool, String> {
        let mut text = Vec::new();
        if self.options.field_types.of(key).is_some() {
            render::plain(&mut text, value);
        }
        let is_text = matches!(value, Value::String(_));
        let mark = if is_text { self.options.decimal_mark } else { Some(DecimalMark::Point) };
        self.apply_rules(key, &String::from_utf8_lossy(&text), mark)
    }

    /// Returns whether `drop_keys` or `field_types` has dealt with the value.
    pub fn apply_rules(
        &mut self,
        key: &str,
        text: &str,
        mark: Option<DecimalMark>,
    ) -> Result<bool, String> {
        if self.options.drops(key) {
            return Ok(true);
        }
        let Some(wanted) = self.options.field_types.of(key) else { return Ok(false) };
        match number::convert(text, wanted, mark) {
            Some(value) => self.add(key, value)?,
            None => self.note(Note::WrongType),
        }
        Ok(true)
    }

    /// Adds a field as it is, under a numbered key if its own is taken.
    pub fn add(&mut self, key: &str, value: Value<'_>) -> Result<(), String> {
        if matches!(value, Value::Float(float) if !float.is_finite()) {
            self.note(Note::NotFinite);
        } else if !self.draft.add_field(key, value) {
            self.note(Note::RepeatedKey);
            if !(2..100).any(|n| self.draft.add_field(&format!("{key}_{n}"), value)) {
                return Err(format!(
                    "the key {} repeats 100 times",
                    crate::reading::text::excerpt(key)
                ));
            }
        }
        self.check_size()
    }

    /// An empty tag is no tag, as in InfluxDB.
    pub fn tag(&mut self, key: &str, value: &str) {
        if !key.is_empty() && !value.is_empty() {
            self.draft.add_tag(key, value);
        }
    }

    #[inline]
    pub fn check_size(&self) -> Result<(), String> {
        let most = self.options.limits.fields;
        if self.draft.field_count() + self.draft.tag_count() > most {
            Err(format!(
                "more than {most} fields and tags (limits.fields); if it lists samples, set `records`"
            ))
        } else if self.draft.size() > MOST_READING_BYTES {
            Err("one reading is over 512 KiB".into())
        } else {
            Ok(())
        }
    }

    /// The time of a reading that has none. Each is a nanosecond later than the last, or a
    /// database keyed on series and time would keep only one reading of the payload.
    pub fn arrival(&self) -> Nanos {
        self.payload.arrival.saturating_add(self.readings().into())
    }

    fn readings(&self) -> u32 {
        self.gone.1 + self.block.count - self.start.1
    }

    /// Emits at a time that a device's clock gave, if it is to be believed, or else at the arrival.
    #[inline]
    pub fn emit_stated(&mut self, time: Option<Stated>) -> Result<(), String> {
        let time = self.believe(time)?;
        self.emit(time)
    }

    #[inline]
    pub fn believe(&mut self, time: Option<Stated>) -> Result<Nanos, String> {
        let Some(time) = time else { return Ok(self.arrival()) };
        let (window, age) = (
            self.options.time_window.unwrap_or_default(),
            Stated::from(self.payload.arrival).saturating_sub(time),
        );
        let is_early = match window.past.filter(|_| !self.payload.is_clock_ahead) {
            Some(past) => age > past.as_nanos() as Stated,
            None => self.options.times.unit.is_none() && time.unsigned_abs() < UNSET_CLOCK,
        };
        let is_wrong = is_early || age < -(window.future.as_nanos() as Stated);
        match (Nanos::try_from(time), window.otherwise) {
            (_, Otherwise::Arrival) if is_wrong => {
                self.note(Note::WrongClock);
                Ok(self.arrival())
            }
            (Ok(time), Otherwise::Reject) if is_wrong => {
                Err(format!("the time {} is outside `time_window`", time::rfc3339(time)))
            }
            (Ok(time), _) => Ok(time),
            (Err(_), _) => Err("its time is outside the years 1678 to 2261".into()),
        }
    }

    /// Emits at a time that a program gave, which is doubted only if the type says so.
    #[inline]
    pub fn emit_exact(&mut self, time: Nanos) -> Result<(), String> {
        let time = self.believe_exact(time)?;
        self.emit(time)
    }

    #[inline]
    pub fn believe_exact(&mut self, time: Nanos) -> Result<Nanos, String> {
        if self.options.time_window.is_some() { self.believe(Some(time.into())) } else { Ok(time) }
    }

    #[inline]
    pub fn emit(&mut self, time: Nanos) -> Result<(), String> {
        if self.draft.field_count() == 0 {
            self.note(Note::NoFields);
            return Ok(());
        }
        self.check_age(time)?;
        for (key, value) in self.payload.tags {
            if !self.omits_topic || *key != "topic" {
                self.tag(key, value);
            }
        }
        if !self.options.drop_keys.is_empty() {
            self.draft.remove_tags(|key| self.options.drops(key));
        }
        self.check_size()?;
        self.draft.finish(time, self.block);
        self.check_growth(self.draft.size());
        Ok(())
    }

    /// As [`Self::emit`], with no draft.
    #[inline]
    pub fn emit_fit(&mut self, fit: &Fit<'_>, time: Nanos) -> Result<(), String> {
        self.check_age(time)?;
        let before = self.block.bytes.len();
        fit.write(time, self.block);
        self.check_growth(self.block.bytes.len() - before);
        Ok(())
    }

    /// Shapes know nothing of the rules for fields and records.
    #[inline]
    pub fn takes_shapes(&self) -> bool {
        !self.options.has_field_rules() && !self.options.reshapes() && self.options.script.is_none()
    }

    #[inline]
    pub fn teach(&mut self, span: Range<usize>, syntax: Syntax, role: impl FnOnce() -> Role) {
        if let Some(lesson) = &mut self.lesson {
            lesson.push((span, syntax, role()));
        }
    }

    /// Ends a lesson. It counts if `text[span]` has given just one reading since `mark`.
    pub fn end_lesson(
        &mut self,
        shapes: &mut Shapes,
        Mark(length, count): Mark,
        text: &str,
        span: Range<usize>,
    ) {
        if let Some(lesson) = self.lesson.take().filter(|_| self.block.count == count + 1)
            && let Some(reading) = Readings(&self.block.bytes[length..]).next()
        {
            shapes.learn(text, span, &lesson, self.payload.tags, reading);
        }
    }

    #[inline]
    fn check_age(&self, time: Nanos) -> Result<(), String> {
        match self.options.retention {
            Some(_) if self.payload.is_clock_ahead => Ok(()),
            Some(kept) if time < self.payload.arrival.saturating_sub(kept.as_nanos() as i64) => {
                Err(too_old(time))
            }
            _ => Ok(()),
        }
    }

    /// `latest` is the size of the last reading.
    #[inline]
    fn check_growth(&mut self, latest: usize) {
        let most = self.options.limits.inflated_bytes.saturating_mul(2);
        let own = self.gone.0 + self.block.bytes.len() - self.start.0;
        // The payloads of a job share the bound, but one of ordinary growth never pays for others.
        let ordinary = self.payload.bytes.len() * ORDINARY_GROWTH + 2 * latest;
        if own > most || self.block.bytes.len() > most && own > ordinary {
            self.reject_all(format!(
                "its readings, with those sent beside it, take over {most} bytes (twice limits.inflated_size)"
            ));
        }
    }

    pub fn note(&mut self, note: Note) {
        self.report.notes[note as usize] += 1;
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.block.bytes.len(), self.block.count)
    }

    /// Settles the part of `text` that was read since `mark`: all of it stands, or none. Returns which.
    #[inline]
    pub fn settle(
        &mut self,
        mark: Mark,
        text: &str,
        part: Range<usize>,
        outcome: Result<(), String>,
    ) -> bool {
        if let Err(cause) = self.check_encoding(part.clone()).and(outcome) {
            self.roll_back(mark);
            self.reject(text, part.start, &self.damaged.unwrap_or(text.as_bytes())[part], cause);
            return false;
        }
        if self.payload.spill && self.block.bytes.len() >= SPILL_BYTES {
            let next = Block { bytes: Vec::with_capacity(SPILL_BYTES + (4 << 10)), count: 0 };
            let full = std::mem::replace(self.block, next);
            self.gone = Mark(self.gone.0 + full.bytes.len(), self.gone.1 + full.count);
            self.report.spilled.push(full);
        }
        true
    }

    #[inline]
    fn check_encoding(&self, part: Range<usize>) -> Result<(), String> {
        let Some(bytes) = self.damaged.map(|bytes| &bytes[part]) else { return Ok(()) };
        str::from_utf8(bytes).map(drop).map_err(|error| {
            let byte = bytes[error.valid_up_to()];
            format!("byte 0x{byte:02X} is not UTF-8; if the sender uses a code page, set `encoding`, as in \"windows-1252\"")
        })
    }

    /// Keeps `bytes` for the dead letters, in place of the part of `text` that starts at `start`.
    #[cold]
    pub fn reject(&mut self, text: &str, start: usize, bytes: &[u8], cause: String) {
        let (offset, line) = &mut self.counted;
        *line += memchr::memchr_iter(b'\n', &text.as_bytes()[*offset..start]).count();
        *offset = start;
        let rejection = self.report.rejection.get_or_insert_default();
        if rejection.count == 0 {
            rejection.remainder.extend_from_slice(&text.as_bytes()[..self.heading]);
        }
        if !rejection.remainder.is_empty() {
            rejection.remainder.push(b'\n');
        }
        rejection.remainder.extend_from_slice(bytes);
        rejection.count += 1;
        if rejection.causes.len() < MOST_CAUSES {
            rejection.causes.push((Some(*line), cause));
        }
    }

    pub fn reject_all(&mut self, cause: String) {
        self.fatal.get_or_insert(cause);
    }

    /// Whether the whole payload is rejected, so that reading on is wasted.
    #[inline]
    pub fn is_void(&self) -> bool {
        self.fatal.is_some()
    }

    fn roll_back(&mut self, Mark(length, count): Mark) {
        self.block.bytes.truncate(length);
        self.block.count = count;
    }

    pub fn finish(mut self, whole: &[u8]) -> Report {
        if let Some(rejection) =
            self.report.rejection.as_ref().filter(|_| self.payload.framing.all_or_nothing)
        {
            self.fatal.get_or_insert(rejection.to_string());
        }
        if let Some(cause) = self.fatal.take() {
            self.roll_back(self.start);
            // It may have grown to many times the payload, which is about to be copied.
            self.block.bytes.shrink_to(1 << 20);
            self.report = Report::default();
            return Report::rejected(cause, whole);
        }
        self.report.readings = self.readings();
        if let Some(rejection) =
            self.report.rejection.as_mut().filter(|_| self.report.readings == 0)
        {
            // With nothing stored, the letter can be just what was sent.
            whole.clone_into(&mut rejection.remainder);
        }
        if self.report.readings == 0
            && self.report.rejection.is_none()
            && self.report.notes().count() == 0
        {
            self.note(Note::Empty);
        }
        self.report
    }
}

/// It begins with InfluxDB's words, which its clients know not to retry.
#[cold]
fn too_old(time: Nanos) -> String {
    let time = jiff::Timestamp::from_nanosecond(time.into()).unwrap_or_default();
    format!(
        "points beyond retention policy: {time} is older than the sink's `retention`; if the time \
         is not in nanoseconds, give its unit as `precision` in the URL or as the type's `time_unit`"
    )
}
