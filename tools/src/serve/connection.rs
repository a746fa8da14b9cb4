//! One client: running its requests in order, and sending the replies at the pace at which it reads.
//!
//! Reads that follow each other are made together, whatever their protocol. The replies to a pipeline
//! share their writes.

use std::io;
use std::ops::ControlFlow;

use bytes::{BufMut, Bytes};

use super::budget::Lease;
use super::command::{Command, Mode, Outcome};
use super::counters::Event;
use super::protocol::{self, Decoder, Request, Style};
use super::server::Server;
use super::wire::{SMALL_BYTES, Stream, Wire};
use super::{item, report};

/// The most requests that are taken from the input at a time, and so the most keys of one read.
const BATCH_REQUESTS: usize = 64;
/// The most bytes of small values that are read together.
const BATCH_BYTES: usize = 128 << 10;
/// Replies are sent when this much has gathered, even if more requests wait.
const OUTPUT_BYTES: usize = 32 << 10;
/// Room for the head of a reply with a short key.
const HEAD_BYTES: usize = 64;

struct Connection<'a, S> {
    wire: Wire<'a, S>,
    server: &'a Server,
    decoder: Decoder,
    /// An error has ended the reply to a text `get`, whose other keys are left out.
    has_get_failed: bool,
}

/// Returns when the client has left, or has to.
pub(super) async fn serve(stream: impl Stream, server: &Server) -> io::Result<()> {
    let (wire, decoder) = (Wire::new(stream, server), Decoder::new(server.items.max_value_bytes));
    let (mut connection, mut wanted) =
        (Connection { wire, server, decoder, has_get_failed: false }, 1);
    while connection.wire.receive(wanted).await? {
        // Boxed, so that an idle connection does not hold the state of a busy one.
        match Box::pin(connection.answer_all()).await? {
            ControlFlow::Continue(bytes) => wanted = bytes,
            ControlFlow::Break(()) => break,
        }
    }
    Ok(())
}

impl<S: Stream> Connection<'_, S> {
    /// Answers the requests that are whole. If the client stays, gives the room that the next one needs.
    async fn answer_all(&mut self) -> io::Result<ControlFlow<(), usize>> {
        let (mut requests, received) = (Vec::new(), self.wire.input.len());
        loop {
            let mut wanted = None;
            while requests.len() < BATCH_REQUESTS && wanted.is_none() {
                match self.decoder.next(&mut self.wire.input) {
                    Ok(request) => requests.push(request),
                    Err(bytes) => wanted = Some(bytes),
                }
            }
            if !requests.is_empty() {
                self.wire.fit_request(received);
            }
            let mut rest = &requests[..];
            while let [first, ..] = rest {
                rest = &rest[self.answer_some(rest).await?..];
                if let Command::Quit = first.command {
                    drop(requests);
                    return self.wire.hang_up().await.map(ControlFlow::Break);
                }
            }
            if requests.drain(..).len() > 0 && !self.decoder.has_keys_left() {
                self.wire.end_request();
            }
            if let Some(bytes) = wanted {
                return self.wire.flush().await.map(|()| ControlFlow::Continue(bytes));
            }
        }
    }

    /// Answers the first request, and the reads that can go with it. Returns how many that is.
    async fn answer_some(&mut self, requests: &[Request]) -> io::Result<usize> {
        let items = &self.server.items;
        let (mut keys, mut total_bytes) = (Vec::new(), 0);
        for Request { key, command, .. } in requests {
            let bytes = match command {
                Command::Get(get) if get.only_reads() => items.read_bytes(key),
                _ => break,
            };
            if bytes > SMALL_BYTES || total_bytes + bytes > BATCH_BYTES {
                break;
            }
            keys.push(&key[..]);
            total_bytes += bytes;
        }
        if keys.is_empty() {
            return self.answer(&requests[0]).await.map(|()| 1);
        }
        let Ok(found) = items.read_many(&keys, item::now()).await else {
            // Each is to hear of its own failure.
            for request in &requests[..keys.len()] {
                self.answer(request).await?;
            }
            return Ok(keys.len());
        };
        let reply_bytes = found.iter().flatten().map(|item| HEAD_BYTES + item.data.len());
        self.wire.output.reserve(reply_bytes.sum::<usize>().min(OUTPUT_BYTES));
        for (request, item) in requests.iter().zip(found) {
            let Command::Get(get) = &request.command else { continue };
            match items.conclude(get, item) {
                Some(outcome) => self.reply(request, outcome, None).await?,
                None => self.answer(request).await?,
            }
        }
        Ok(keys.len())
    }

    async fn answer(&mut self, request: &Request) -> io::Result<()> {
        let (Request { key, command, .. }, server) = (request, self.server);
        let bytes = match command {
            Command::Noop => return self.reply(request, Outcome::Done, None).await,
            Command::Stats => return self.reply(request, report::stats(server, key), None).await,
            Command::Store(store) if store.mode == Mode::Set && store.cas.is_none() => 0,
            Command::Get(_) | Command::Store(_) | Command::Delete(_) | Command::Count(_) => {
                server.items.read_bytes(key)
            }
            _ => 0,
        };
        let mut lease = None;
        if bytes > SMALL_BYTES {
            self.wire.flush().await?;
            lease = Some(server.replies.lease(bytes).await);
        }
        let outcome = Box::pin(server.items.run(key, command)).await;
        self.reply(request, outcome, lease).await
    }

    async fn reply(
        &mut self,
        request: &Request,
        outcome: Outcome,
        lease: Option<Lease>,
    ) -> io::Result<()> {
        match request.style {
            Style::End if std::mem::take(&mut self.has_get_failed) => return Ok(()),
            Style::Value { .. } if self.has_get_failed => return Ok(()),
            Style::Value { .. } => self.has_get_failed = matches!(outcome, Outcome::Refused(_)),
            Style::Meta { .. } | Style::MetaDebug { .. } => {
                self.server.items.counters.count(Event::Meta);
            }
            _ => {}
        }
        let cas = if let Outcome::Found(found) = &outcome { found.item.cas } else { 0 };
        match protocol::encode(request, outcome, &mut self.wire.output) {
            Some(body) if body.data.len() > SMALL_BYTES => {
                Box::pin(self.send_large((&request.key, cas), body.data, lease)).await?;
                self.wire.output.put_slice(body.end);
            }
            body => {
                drop(lease);
                if let Some(body) = body {
                    self.wire.output.reserve(body.data.len() + body.end.len());
                    self.wire.output.put_slice(&body.data);
                    self.wire.output.put_slice(body.end);
                }
            }
        }
        if self.wire.output.len() >= OUTPUT_BYTES { self.wire.flush().await } else { Ok(()) }
    }

    /// A client that reads slowly must not keep others from their values. So when its lease is
    /// recalled, the value is dropped, and read again once the client has made room for more of it.
    async fn send_large(
        &mut self,
        (key, cas): (&[u8], u64),
        mut rest: Bytes,
        lease: Option<Lease>,
    ) -> io::Result<()> {
        let (server, length) = (self.server, rest.len());
        let mut lease = match lease {
            Some(lease) => lease,
            None => server.replies.lease(length).await,
        };
        loop {
            self.wire.send(&mut rest, Some(&lease)).await?;
            self.wire.output.put(rest.split_to(rest.len().min(OUTPUT_BYTES)));
            if rest.is_empty() {
                return Ok(());
            }
            let sent = length - rest.len();
            drop((rest, lease));
            self.wire.flush().await?;
            lease = server.replies.lease(length).await;
            let data = server.items.read_again(key, cas).await.filter(|it| it.len() == length);
            rest = data.ok_or_else(|| self.wire.too_slow())?.slice(sent..);
        }
    }
}
