//! Accepting clients, each onto a thread of its own, so that one that waits for flash holds up no other.

use std::collections::HashMap;
use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use nix::sys::socket;
use parking_lot::{Condvar, Mutex};

use super::connection::Connection;
use super::items::Items;
use super::stats::{Event, Stats};

const STACK_BYTES: usize = 256 << 10;
/// How long clients get to take their last replies.
const GRACE: Duration = Duration::from_secs(1);
/// The wait after a failure to accept, which is mostly for lack of descriptors.
const BACK_OFF: Duration = Duration::from_millis(50);

pub(super) struct Listener<'a> {
    socket: TcpListener,
    items: &'a Items,
    stats: Stats,
    clients: Mutex<Clients>,
    left: Condvar,
}

#[derive(Default)]
struct Clients {
    streams: HashMap<i32, Arc<TcpStream>>,
    closing: bool,
}

impl<'a> Listener<'a> {
    pub(super) fn new(socket: TcpListener, items: &'a Items, max_connections: u64) -> Self {
        let stats = Stats::new(max_connections);
        Self { socket, items, stats, clients: Mutex::default(), left: Condvar::new() }
    }

    /// Returns after [`close`](Self::close), when every client has gone.
    pub(super) fn run(&self) {
        thread::scope(|scope| {
            loop {
                match self.socket.accept() {
                    _ if self.clients.lock().closing => return,
                    Ok((stream, _)) => self.admit(scope, &Arc::new(stream)),
                    Err(_) => thread::sleep(BACK_OFF),
                }
            }
        });
    }

    /// Lets the commands that have arrived finish, and then ends every connection.
    pub(super) fn close(&self) {
        let mut clients = self.clients.lock();
        clients.closing = true;
        let _ = socket::shutdown(self.socket.as_raw_fd(), socket::Shutdown::Both);
        for how in [Shutdown::Read, Shutdown::Both] {
            clients.streams.values().for_each(|stream| drop(stream.shutdown(how)));
            let is_busy = |clients: &mut Clients| !clients.streams.is_empty();
            self.left.wait_while_until(&mut clients, is_busy, Instant::now() + GRACE);
        }
    }

    fn admit<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>, stream: &Arc<TcpStream>) {
        let (id, own) = (stream.as_raw_fd(), Arc::clone(stream));
        let serve = move || {
            let _ = own.set_nodelay(true);
            // However a client leaves, there is nobody to tell.
            let _ = Connection::new(&*own, self.items, &self.stats).serve();
            self.clients.lock().streams.remove(&id);
            self.stats.count(Event::Closed);
            self.left.notify_all();
        };
        let mut clients = self.clients.lock();
        if !clients.closing
            && (clients.streams.len() as u64) < self.stats.max_connections
            && thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, serve).is_ok()
        {
            clients.streams.insert(id, Arc::clone(stream));
            self.stats.count(Event::Opened);
        } else {
            self.stats.count(Event::Rejected);
            let _ = (&**stream).write_all(b"ERROR Too many open connections\r\n");
        }
    }
}
