//! Stage 1: decodes a job and starts its append to the journal.

use std::mem::take;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::commit::{Append, Appends, Piece};
use super::duplicates::fingerprint;
use super::{Decoding, Fault, Job, Message, Rejected, TypeState};
use crate::decode::{Decoder, Payload, Report};
use crate::reading::{Block, Envelope, Identity, Via};

/// Keeps a record within one NATS message.
const MOST_RECORD_BYTES: usize = 512 << 10;
/// A payload over this has a job's end to itself.
const LARGE_BYTES: usize = 256 << 10;

/// `Decoder::decode`, unless a test injects a fault.
pub type Decode = fn(&mut Decoder, Payload<'_>, &mut Block) -> Report;

#[derive(Clone)]
pub(super) struct Handler {
    pub state: Arc<TypeState>,
    pub decoding: Arc<Decoding>,
    pub decode: Decode,
    pub appends: Appends,
}

impl Handler {
    /// Returns the readings that the job held. `inflated` is its last message, if that is done.
    pub fn handle(
        &self,
        decoder: &mut Decoder,
        Job { messages, reply }: Job,
        inflated: Option<Vec<u8>>,
    ) -> u32 {
        let state = &self.state;
        let mut append = Append::new(reply);
        let mut block =
            Block { bytes: Vec::with_capacity(messages.bytes().min(LARGE_BYTES)), count: 0 };
        let (mut tags, mut tagged) = (Vec::new(), None);
        for (index, mut message) in messages.iter().enumerate() {
            if let Some(inflated) = inflated.as_ref().filter(|_| index + 1 == messages.count()) {
                (message.payload, message.envelope.framing.gzip) = (inflated, false);
            }
            let topic = (message.envelope.via == Via::Topic).then_some(message.address);
            if topic != tagged {
                tags.clear();
                tags.extend(topic.into_iter().flat_map(|topic| state.config.topic_tags(topic)));
                tagged = topic;
            }
            let is_large = message.payload.len() > LARGE_BYTES || message.envelope.framing.gzip;
            let identity = messages.identity(index);
            let spill = is_large && index + 1 == messages.count();
            if (spill || identity.is_some()) && block.count > 0 {
                self.cut(take(&mut block), None, &mut append);
            }
            let pieces = append.pieces.len();
            let mut report = match message.envelope.via {
                Via::Readings(identity) => self.adopt(message, identity, &mut append),
                _ => self.decode(decoder, message, &tags, spill, &mut block),
            };
            report.spilled.drain(..).for_each(|full| self.cut(full, None, &mut append));
            if let Some(mut identity) = identity {
                self.cut(take(&mut block), None, &mut append);
                for piece in &mut append.pieces[pieces..] {
                    piece.identity = Some(identity);
                    identity.first += u64::from(piece.block.count);
                }
            }
            for (note, count) in report.notes() {
                state.metrics.note(note, count, message.address);
            }
            if let Some(mut rejection) = report.rejection {
                let cause = rejection.to_string();
                tracing::warn!(
                    r#type = state.config.name,
                    from = message.address,
                    sender = message.sender.map(ToString::to_string),
                    cause,
                    "a payload was rejected"
                );
                let mut letter = message.letter(
                    &state.config.name,
                    cause.clone(),
                    take(&mut rejection.remainder),
                );
                letter.envelope.framing.gzip = rejection.gzip;
                // Readings without a time are a nanosecond apart, and a replay must not repeat one.
                letter.envelope.arrival =
                    letter.envelope.arrival.saturating_add(report.readings.into());
                append.letters.push(letter);
                let fault = if rejection.too_large { Fault::TooLarge } else { Fault::Malformed };
                append.rejected.push(Rejected {
                    index,
                    fault,
                    cause,
                    readings: report.readings,
                    parts: rejection.count as u64,
                });
            }
        }
        drop(tags);
        drop((messages, inflated));
        if let Err(error) = self.decoding.save_births() {
            // Dropping the job has its messages sent again.
            tracing::error!(
                r#type = state.config.name,
                cause = error.to_string(),
                "cannot save Sparkplug's births"
            );
            return 0;
        }
        self.cut(block, None, &mut append);
        let readings = append.pieces.iter().map(|piece| piece.block.count).sum();
        self.appends.send(append);
        readings
    }

    /// A panic costs only the message that caused it, which becomes a dead letter.
    fn decode(
        &self,
        decoder: &mut Decoder,
        message: Message<'_>,
        tags: &[(&str, &str)],
        spill: bool,
        block: &mut Block,
    ) -> Report {
        let Message { envelope, payload: bytes, .. } = message;
        let Envelope { arrival, framing, .. } = envelope;
        // Only these rules go by the clock, and no other type pays for reading it.
        let options = &self.decoding.options;
        let judges_age = options.retention.is_some() || options.time_window.is_some();
        let is_clock_ahead = judges_age && self.state.clock.lead().is_some();
        let payload = Payload { bytes, arrival, is_clock_ahead, tags, framing, spill };
        let (length, count) = (block.bytes.len(), block.count);
        catch_unwind(AssertUnwindSafe(|| (self.decode)(decoder, payload, block))).unwrap_or_else(
            |_| {
                block.bytes.truncate(length);
                block.count = count;
                *decoder = self.decoding.decoder();
                let mut report = Report::rejected(
                    "the decoder panicked; this is a bug in tandemd".into(),
                    bytes,
                );
                report
                    .rejection
                    .iter_mut()
                    .for_each(|rejection| rejection.gzip = envelope.framing.gzip);
                report
            },
        )
    }

    /// Takes readings that already have an identity, from NATS or the dead letters.
    fn adopt(&self, message: Message<'_>, identity: Identity, append: &mut Append) -> Report {
        match Block::validate(message.payload) {
            Some(block) => {
                self.cut(block, Some(identity), append);
                Report::default()
            }
            None => Report::rejected("it is not a block of readings".into(), message.payload),
        }
    }

    /// Cuts a block into records that each fit a batch.
    fn cut(&self, mut block: Block, mut identity: Option<Identity>, append: &mut Append) {
        let most = self.state.most_record_readings;
        // Readings with an identity have been through a window already.
        let windowed = self.state.config.duplicates.is_some() && identity.is_none();
        let mut add = |block: Block| {
            let fingerprints =
                if windowed { block.readings().map(fingerprint).collect() } else { Vec::new() };
            let count = u64::from(block.count);
            append.pieces.push(Piece { identity, block, fingerprints });
            identity
                .iter_mut()
                .for_each(|identity| identity.first = identity.first.wrapping_add(count));
        };
        if block.count > most || block.bytes.len() > MOST_RECORD_BYTES {
            let whole = take(&mut block);
            for reading in whole.readings() {
                let size = block.bytes.len() + reading.encoded().len();
                if block.count == most || block.count > 0 && size > MOST_RECORD_BYTES {
                    block.bytes.shrink_to_fit();
                    add(take(&mut block));
                }
                block.push(reading);
            }
        }
        if block.count > 0 {
            // The bounds on memory count lengths, so capacity must not run far beyond them.
            if block.bytes.capacity() > block.bytes.len() * 3 / 2 {
                block.bytes.shrink_to_fit();
            }
            add(block);
        }
    }
}
