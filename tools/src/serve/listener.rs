//! The event loops, and accepting clients onto them in turn. A connection stays with its loop.

use std::io::{self, Write};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{net, thread};

use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::runtime::{self, Handle};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;

use super::counters::Event;
use super::server::Server;
use super::wire::Stream;
use super::{connection, metrics};

/// The wait after a failure to accept, which is mostly for lack of descriptors.
const BACK_OFF: Duration = Duration::from_millis(50);
pub(super) const MAX_SCRAPES: usize = 8;
const SCRAPE_TIME: Duration = Duration::from_secs(10);

/// Dropping it ends every connection.
pub(super) struct Loops {
    server: Arc<Server>,
    handles: Arc<[Handle]>,
    acceptors: Vec<JoinHandle<()>>,
    threads: Vec<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

/// A client's place among the connections.
struct Seat(Arc<Server>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

impl Loops {
    pub(super) fn start(server: &Arc<Server>) -> io::Result<Self> {
        let (mut handles, mut threads) = (Vec::new(), Vec::new());
        for _ in 0..server.settings.threads {
            // Only flushes block, and they take turns.
            let mut builder = runtime::Builder::new_current_thread();
            let runtime = builder.enable_all().max_blocking_threads(1).build()?;
            let (stop, stopped) = oneshot::channel();
            handles.push(runtime.handle().clone());
            let thread = thread::Builder::new().name("nvtier-serve".into());
            threads.push((stop, thread.spawn(move || _ = runtime.block_on(stopped))?));
        }
        let (server, handles) = (Arc::clone(server), handles.into());
        Ok(Self { server, handles, acceptors: Vec::new(), threads })
    }

    pub(super) fn accept_tcp(&mut self, listener: net::TcpListener) -> io::Result<()> {
        let listener = self.register(|| TcpListener::from_std(listener))?;
        let (server, handles) = (Arc::clone(&self.server), Arc::clone(&self.handles));
        self.spawn(async move {
            for handle in handles.iter().cycle() {
                let (stream, _) = until_accepted(&server, || listener.accept()).await;
                if let Ok(stream) = stream.set_nodelay(true).and_then(|()| stream.into_std()) {
                    admit(&server, handle, stream, TcpStream::from_std);
                }
            }
        });
        Ok(())
    }

    pub(super) fn accept_unix(&mut self, listener: UnixListener) -> io::Result<()> {
        let listener = self.register(|| tokio::net::UnixListener::from_std(listener))?;
        let (server, handles) = (Arc::clone(&self.server), Arc::clone(&self.handles));
        self.spawn(async move {
            for handle in handles.iter().cycle() {
                let (stream, _) = until_accepted(&server, || listener.accept()).await;
                if let Ok(stream) = stream.into_std() {
                    admit(&server, handle, stream, UnixStream::from_std);
                }
            }
        });
        Ok(())
    }

    pub(super) fn accept_scrapes(&mut self, listener: net::TcpListener) -> io::Result<()> {
        let listener = self.register(|| TcpListener::from_std(listener))?;
        let (server, places) = (Arc::clone(&self.server), Arc::new(Semaphore::new(MAX_SCRAPES)));
        self.spawn(async move {
            while let Ok(place) = Arc::clone(&places).acquire_owned().await {
                let (stream, _) = until_accepted(&server, || listener.accept()).await;
                let server = Arc::clone(&server);
                tokio::spawn(async move {
                    let _ =
                        tokio::time::timeout(SCRAPE_TIME, metrics::serve(stream, &server)).await;
                    drop(place);
                });
            }
        });
        Ok(())
    }

    pub(super) fn stop_accepting(&self) {
        self.acceptors.iter().for_each(JoinHandle::abort);
    }

    fn register<T>(&self, register: impl FnOnce() -> T) -> T {
        let _context = self.handles[0].enter();
        register()
    }

    fn spawn(&mut self, acceptor: impl Future<Output = ()> + Send + 'static) {
        self.acceptors.push(self.handles[0].spawn(acceptor));
    }
}

impl Drop for Loops {
    fn drop(&mut self) {
        let threads = Vec::from_iter(self.threads.drain(..).map(|(_stop, thread)| thread));
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

async fn until_accepted<T, F>(server: &Server, accept: impl Fn() -> F) -> T
where
    F: Future<Output = io::Result<T>>,
{
    loop {
        match accept().await {
            Ok(client) => return client,
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => {
                server.items.counters.count(Event::ListenDisabled);
                tokio::time::sleep(BACK_OFF).await;
                let micros = BACK_OFF.as_micros() as usize;
                server.items.counters.add(Event::ListenDisabledMicros, micros);
            }
        }
    }
}

/// `register` ties the stream to the loop that calls it.
fn admit<T: Write + Send + 'static, S: Stream + Send + 'static>(
    server: &Arc<Server>,
    handle: &Handle,
    mut stream: T,
    register: fn(T) -> io::Result<S>,
) {
    let others = server.connections.fetch_add(1, Relaxed);
    let seat = Seat(Arc::clone(server));
    if others >= server.settings.max_connections {
        server.items.counters.count(Event::Rejected);
        let _ = stream.write_all(b"ERROR Too many open connections\r\n");
        return;
    }
    server.items.counters.count(Event::Opened);
    // However a client leaves, there is nobody to tell.
    handle.spawn(async move {
        let seat = seat;
        connection::serve(register(stream)?, &seat.0).await
    });
}
