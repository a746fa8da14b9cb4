//! As much of HTTP as `GET /metrics` takes. Each connection gets one answer.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::report;
use super::server::Server;
use super::wire::Stream;

const MAX_REQUEST_BYTES: u64 = 16 << 10;

pub(super) async fn serve(mut stream: impl Stream, server: &Server) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}

    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next(), words.next());
    let (status, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => ("200 OK", report::metrics(server)),
        (_, Some("/metrics")) => ("405 Method Not Allowed", "Use GET.\n".into()),
        _ => ("404 Not Found", "The metrics are at /metrics.\n".into()),
    };
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == Some("HEAD") { "" } else { &body },
    );
    stream.write_all(reply.as_bytes()).await
}
