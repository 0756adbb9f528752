//! Runs hyper on one connection, within the limits on idle and slow clients.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::config::Limits;
use crate::edge::connection::{Stream, close};
use crate::edge::deadline::Deadline;
use crate::metrics::Closure;

pub type Request = hyper::Request<Incoming>;
pub type Response = hyper::Response<Full<Bytes>>;

/// A connection keeps this for as long as it lasts. It is also the limit on a request's head.
const MOST_BUFFERED_BYTES: usize = 32 << 10;

/// Whose turn it is, and until when.
pub(crate) struct Turn {
    deadline: RefCell<Deadline>,
    ours: Cell<bool>,
}

impl Turn {
    pub fn new(limits: &Limits) -> Self {
        Self {
            deadline: Deadline::new(limits.idle_timeout, limits.slow_timeout).into(),
            ours: Cell::new(false),
        }
    }

    /// Waits without holding the time against the client.
    pub async fn take<T>(&self, work: impl Future<Output = T>) -> T {
        self.ours.set(true);
        let outcome = work.await;
        self.ours.set(false);
        self.deadline.borrow_mut().excuse();
        outcome
    }

    fn poll_passed(&self, context: &mut Context<'_>) -> Poll<(Closure, String)> {
        let mut deadline = self.deadline.borrow_mut();
        loop {
            ready!(deadline.poll_passed(context));
            match (self.ours.get(), deadline.in_message()) {
                (true, _) => deadline.excuse(),
                (_, true) => {
                    return Poll::Ready((
                        Closure::Slow,
                        "a request had no end within limits.slow_timeout".into(),
                    ));
                }
                (_, false) => {
                    return Poll::Ready((Closure::Idle, "it was silent for too long".into()));
                }
            }
        }
    }
}

/// Answers requests until the connection ends. An error is why we ended it.
pub(crate) async fn serve(
    mut stream: Stream,
    turn: &Turn,
    answer: impl AsyncFn(Request) -> Response,
) -> Result<(), (Closure, String)> {
    let conversation = async {
        // A connection that has said nothing gets none of hyper's buffers.
        let mut first = Vec::with_capacity(512);
        if stream.read_buf(&mut first).await.unwrap_or(0) == 0 {
            return Ok(());
        }
        let service = hyper::service::service_fn(|request| async {
            let response = answer(request).await;
            turn.deadline.borrow_mut().rest();
            Ok::<_, Infallible>(response)
        });
        let io = TokioIo::new(Watched { first: first.into(), stream: &mut stream, turn });
        let mut builder = http1::Builder::new();
        builder
            .half_close(true)
            .writev(false)
            .max_buf_size(MOST_BUFFERED_BYTES)
            .header_read_timeout(None);
        match Box::pin(builder.serve_connection(io, service)).await {
            Err(error) if error.is_parse() => Err((Closure::Protocol, error.to_string())),
            _ => Ok(()),
        }
    };
    let outcome = {
        let mut conversation = pin!(conversation);
        std::future::poll_fn(|context| match conversation.as_mut().poll(context) {
            Poll::Pending => turn.poll_passed(context).map(Err),
            ready => ready,
        })
        .await
    };
    if !matches!(outcome, Err((Closure::Idle | Closure::Slow, _))) {
        close(stream, &[]).await;
    }
    outcome
}

/// Tells the deadline of each read.
struct Watched<'a> {
    first: Bytes,
    stream: &'a mut Stream,
    turn: &'a Turn,
}

impl AsyncRead for Watched<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        if self.first.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        } else {
            let length = self.first.len().min(buffer.remaining());
            buffer.put_slice(&self.first.split_to(length));
        }
        self.turn.deadline.borrow_mut().progress(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// The connection is closed afterwards, with more care.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}
