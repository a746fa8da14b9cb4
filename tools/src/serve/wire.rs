//! A client's socket with its two buffers, which an idle connection does without.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::budget::{Lease, unless_recalled};
use super::counters::Event;
use super::server::Server;

/// A request or a value of up to this size needs no lease.
pub(super) const SMALL_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 16 << 10;
/// How long a client gets to notice that the server has hung up.
const LINGER: Duration = Duration::from_secs(1);

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub(super) struct Wire<'a, S> {
    stream: S,
    server: &'a Server,
    pub input: BytesMut,
    pub output: BytesMut,
    /// For a large request in `input`.
    lease: Option<Lease>,
}

impl<'a, S: Stream> Wire<'a, S> {
    pub(super) fn new(stream: S, server: &'a Server) -> Self {
        Self { stream, server, input: BytesMut::new(), output: BytesMut::new(), lease: None }
    }

    /// Reads more of a request that may take `wanted` bytes. Returns false if the client has no more.
    pub(super) async fn receive(&mut self, wanted: usize) -> io::Result<bool> {
        // A client must fill its own buffer first, so that a head alone keeps nobody waiting.
        if wanted > SMALL_BYTES && self.input.len() >= SMALL_BYTES && self.lease.is_none() {
            self.lease = Some(self.server.requests.lease(wanted).await);
        }
        let Self { stream, input, lease, .. } = self;
        let wanted = if lease.is_some() { wanted } else { wanted.min(SMALL_BYTES) };
        let room = wanted.saturating_sub(input.len()).max(READ_BYTES);
        let read = poll_fn(|context| {
            if input.capacity() - input.len() < room {
                // Not `reserve`, which may take twice as much.
                let mut larger = BytesMut::with_capacity(input.len() + room + READ_BYTES);
                larger.put_slice(input);
                *input = larger;
            }
            let poll = pin!(stream.read_buf(&mut (&mut *input).limit(SMALL_BYTES))).poll(context);
            if poll.is_pending() && input.is_empty() {
                *input = BytesMut::new();
            }
            poll
        });
        let bytes =
            unless_recalled(lease.as_ref(), read).await.ok_or_else(|| self.too_slow())??;
        self.server.items.counters.add(Event::BytesRead, bytes);
        Ok(bytes > 0)
    }

    /// Gives back the memory that a large request has not needed, now that it is whole in `bytes`.
    pub(super) fn fit_request(&mut self, bytes: usize) {
        if let Some(lease) = &mut self.lease {
            lease.shrink_to(bytes);
        }
    }

    /// Gives back the memory of a large request that has been answered.
    pub(super) fn end_request(&mut self) {
        self.lease = None;
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            self.send(&mut Bytes::new(), None).await?;
        }
        Ok(())
    }

    /// Sends the output and then `data`, or as much as it can before `lease` is recalled.
    pub(super) async fn send(&mut self, data: &mut Bytes, lease: Option<&Lease>) -> io::Result<()> {
        let mut all = Buf::chain(&mut self.output, data);
        let before = all.remaining();
        let write = unless_recalled(lease, self.stream.write_all_buf(&mut all));
        let written = unless_recalled(self.lease.as_ref(), write).await;
        self.server.items.counters.add(Event::BytesWritten, before - all.remaining());
        if self.output.is_empty() {
            self.output = BytesMut::new();
        }
        written.ok_or_else(|| self.too_slow())?.unwrap_or(Ok(()))
    }

    /// To close a socket with unread bytes resets it, and may take the last replies with it.
    pub(super) async fn hang_up(&mut self) -> io::Result<()> {
        self.flush().await?;
        (self.input, self.lease) = (BytesMut::new(), None);
        self.stream.shutdown().await?;
        let mut sink = tokio::io::sink();
        let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut self.stream, &mut sink)).await;
        Ok(())
    }

    pub(super) fn too_slow(&self) -> io::Error {
        self.server.items.counters.count(Event::Dropped);
        io::ErrorKind::TimedOut.into()
    }
}
