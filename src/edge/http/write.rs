//! One write: its type, its body within the limits, and the answer once it is on disk.

use std::borrow::Cow;
use std::future::poll_fn;
use std::task::Poll;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::http::request::Parts;
use hyper::{StatusCode, header};

use super::connection::Turn;
use super::influx::{self, Api, Problem};
use super::{Request, Response, parameter, station};
use crate::config::Format;
use crate::edge::Client;
use crate::edge::access::Pass;
use crate::edge::budget::ReadClaim;
use crate::edge::intake::{Patience, Verdict};
use crate::pipeline::{Fault, Refusal};
use crate::reading::{Framing, Via};

pub(super) async fn write(
    request: Request,
    api: Api,
    client: &Client,
    turn: &Turn,
) -> Result<Response, Problem> {
    let (intake, shared) = (&client.intake, &client.intake.shared);
    let Pass { grant, principal } = influx::authenticate(&request, client).await?;
    let (head, mut body) = request.into_parts();
    let routes = intake.routes();
    let (via, address, type_index) = match api {
        Api::Type(index) => {
            (Via::Type, Cow::Borrowed(routes.name(Some(index)).unwrap_or_default()), Some(index))
        }
        Api::Ingest => {
            let name =
                station::split(head.uri.path()).0.trim_end_matches('/').strip_prefix("/ingest/");
            (Via::Type, name.unwrap_or_default().into(), None)
        }
        _ => {
            let name = parameter(&head.uri, if api == Api::V2 { "bucket" } else { "db" })
                .unwrap_or_default();
            let type_index = routes.for_database(&name);
            (Via::Database, name, type_index)
        }
    };
    let lane = routes.lane(type_index);
    let own = lane.filter(|_| via == Via::Type).map(|lane| &*lane.of);
    if !grant.allows(routes.name(type_index)) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "these credentials do not allow this type",
        ));
    }
    let is_form = own.is_some_and(|of| of.format == Format::Form);
    let framing = framing(&head, api, is_form)?;
    // Firmware does not retry either.
    let is_webhook = via == Via::Type
        && (own.is_some_and(|of| matches!(of.format, Format::Chirpstack | Format::Tts))
            || is_form
            || parameter(&head.uri, "event").is_some()
            || head.headers.contains_key("x-tts-domain"));
    let success = own.map_or_else(influx::no_content, |of| station::success(of, &head.uri));
    let patience = if is_webhook { Patience::Webhook } else { Patience::Request };

    let mut claim = shared.budget.for_reader();
    claim.account = Some(type_index);
    let payload = read(&mut body, &mut claim, patience, client, turn).await?;
    let Some(mut payload) = payload.filter(|_| !shared.is_closing()) else {
        lane.inspect(|lane| lane.refused.inc());
        let lack = lane.and_then(|lane| lane.path.admission.lack_of_room());
        let refusal = lack.map_or(Refusal::Busy, Refusal::NoRoom);
        return Err(unavailable(if shared.is_closing() { &Refusal::Closing } else { &refusal }));
    };
    if is_form && payload.trim_ascii().is_empty() {
        let by_query = !grant.name.is_empty() && !head.headers.contains_key(header::AUTHORIZATION);
        payload = station::form(&head.uri, by_query).into();
    }
    intake.tick();
    let sender = client.sender("", &principal.label());
    let mut message = intake.message(via, &address, &payload, &sender);
    message.envelope.framing = framing;
    let mut ticket = intake.submit(type_index, patience, message);
    drop(address);
    // These share hyper's read buffer, which it can reuse only once they are gone.
    drop((payload, claim, head, body));

    match turn.take(ticket.settled()).await {
        Verdict::Stored => Ok(success),
        Verdict::Refused(refusal) => Err(unavailable(refusal)),
        Verdict::Rejected(rejected) => Err(match (rejected.fault, &rejected.cause) {
            (Fault::Unmatched, cause) => Problem::new(
                StatusCode::NOT_FOUND,
                format!("{cause}; the body is kept as a dead letter"),
            ),
            (Fault::TooLarge, cause) => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, cause),
            // InfluxDB's clients look for these words, and then do not send the batch again.
            (Fault::Malformed, cause) => {
                let partial = if rejected.readings > 0 { "partial write: " } else { "" };
                Problem::new(StatusCode::BAD_REQUEST, format!("{partial}unable to parse: {cause}"))
            }
        }),
    }
}

/// Never a 4xx, on which collectors drop their batch.
fn unavailable(refusal: &Refusal) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, refusal)
}

fn framing(head: &Parts, api: Api, is_form: bool) -> Result<Framing, Problem> {
    let gzip = match head
        .headers
        .get(header::CONTENT_ENCODING)
        .map(|value| value.as_bytes().to_ascii_lowercase())
        .as_deref()
    {
        None | Some(b"" | b"identity") => false,
        Some(b"gzip" | b"x-gzip") => true,
        Some(_) => {
            return Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "the Content-Encoding must be gzip or identity",
            ));
        }
    };
    let unit = parameter(&head.uri, "precision").filter(|_| !is_form);
    let unit_by_size = api == Api::V3 && unit.as_deref().is_none_or(|unit| unit == "auto");
    let precision = unit.filter(|_| !unit_by_size).map(|unit| unit.parse()).transpose();
    Ok(Framing {
        gzip,
        influx: matches!(api, Api::V1 | Api::V2 | Api::V3),
        precision: precision.map_err(|cause| Problem::new(StatusCode::BAD_REQUEST, cause))?,
        unit_by_size,
        all_or_nothing: api == Api::V3
            && parameter(&head.uri, "accept_partial").as_deref() == Some("false"),
        ..Framing::default()
    })
}

/// The whole body, or `None` if there was no room for it in time.
async fn read(
    body: &mut Incoming,
    claim: &mut ReadClaim,
    patience: Patience,
    client: &Client,
    turn: &Turn,
) -> Result<Option<Bytes>, Problem> {
    let most = client.intake.shared.config.limits.message_size;
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is over {most} (limits.message_size)"),
        )
    };
    if body.size_hint().lower() > most.0 {
        return Err(too_large());
    }
    let (mut gathered, mut length, mut has_room) = (Vec::new(), 0, true);
    while !body.is_end_stream() {
        if has_room && poll_fn(|context| Poll::Ready(claim.poll_room(context).is_pending())).await {
            let room = tokio::time::timeout(
                client.intake.longest_wait(patience),
                poll_fn(|context| claim.poll_room(context)),
            );
            has_room = Box::pin(turn.take(room)).await.is_ok();
        }
        let Some(frame) = body.frame().await else { break };
        let frame = frame.map_err(|error| {
            Problem::new(StatusCode::BAD_REQUEST, format!("the body is incomplete: {error}"))
        })?;
        let Ok(data) = frame.into_data() else { continue };
        length += data.len();
        if length > most.bytes() {
            return Err(too_large());
        } else if !has_room {
            // The rest is read and discarded, since many clients read no answer until it is sent.
            gathered = Vec::new();
            *claim = client.intake.shared.budget.for_reader();
        } else if gathered.is_empty() && body.is_end_stream() {
            return Ok(Some(data));
        } else {
            // Only so much, since the length that a client states costs it nothing.
            gathered.reserve(data.len() + body.size_hint().lower().min(128 << 10) as usize);
            gathered.extend_from_slice(&data);
            if claim.grow(length).is_err() {
                let cause = "the body came too slowly while others waited for its memory";
                return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause));
            }
        }
    }
    Ok(has_room.then(|| gathered.into()))
}
