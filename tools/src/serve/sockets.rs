//! Opening the sockets that the server listens on.

use std::fs::{self, Permissions};
use std::io;
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

use crate::exit::Usage;
use crate::output::printable;

/// `flag` is the one that gave the address.
pub(super) fn tcp(flag: &str, address: &str) -> Result<TcpListener> {
    let shown = printable(address);
    let listener = TcpListener::bind(address).map_err(|cause| match cause.kind() {
        io::ErrorKind::InvalidInput => {
            Usage(format!("{flag} takes HOST:PORT, such as 127.0.0.1:11211, not {shown}")).into()
        }
        _ => anyhow::Error::new(cause).context(format!("cannot listen on {shown}")),
    })?;
    // The standard library's backlog overflows when a fleet of clients connects at once.
    socket::listen(&listener, Backlog::MAXCONN)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Removes the socket's name when it is dropped.
pub(super) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Takes the place of a socket that a killed server has left, and of nothing else.
pub(super) fn unix(path: &Path, mode: u32) -> Result<(UnixListener, SocketFile)> {
    let is_dead = |cause: io::Error| cause.kind() == io::ErrorKind::ConnectionRefused;
    let listen = || -> io::Result<_> {
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket())
            && UnixStream::connect(path).is_err_and(is_dead)
        {
            fs::remove_file(path)?;
        }
        let socket =
            socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::empty(), None)?;
        socket::bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
        let file = SocketFile(path.into());
        // Nobody can connect before it listens.
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket::listen(&socket, Backlog::MAXCONN)?;
        let listener = UnixListener::from(socket);
        listener.set_nonblocking(true).map(|()| (listener, file))
    };
    listen().with_context(|| format!("cannot listen on {}", path.display()))
}
