//! The one error type of the library.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for callers that act on the cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system refused or failed a call.
    Io,
    /// Stored bytes are damaged or cut short.
    Corrupt,
    /// Stored bytes are sound, but use a version or feature that this release cannot read.
    Unsupported,
    /// An option or argument is out of range.
    InvalidInput,
    /// Another owner holds the device or directory.
    InUse,
    /// The target holds data that nvtier did not write, and `force` was not given.
    Foreign,
    /// A store has reached its capacity.
    Full,
}

/// A failure, with the file and offset that it concerns. It displays as one line.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    path: Option<PathBuf>,
    offset: Option<u64>,
    io: Option<io::Error>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            path: None,
            offset: None,
            io: None,
        }))
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    /// Reads as `PATH: cannot ACTION: CAUSE`.
    pub(crate) fn io(path: &Path, action: impl fmt::Display, cause: io::Error) -> Self {
        let mut error = Self::new(ErrorKind::Io, format!("cannot {action}: {cause}")).in_file(path);
        error.0.io = Some(cause);
        error
    }

    pub(crate) fn in_file(mut self, path: &Path) -> Self {
        self.0.path = Some(path.to_owned());
        self
    }

    /// Records the offset for [`Error::offset`]. The message words it in its own way.
    pub(crate) fn at(mut self, offset: u64) -> Self {
        self.0.offset = Some(offset);
        self
    }

    pub(crate) fn caused_by(mut self, cause: io::Error) -> Self {
        self.0.io = Some(cause);
        self
    }

    /// The same failure for another caller, with `remark` after its message.
    pub(crate) fn repeated(&self, remark: &str) -> Self {
        let Details { kind, message, path, offset, io } = &*self.0;
        let io = io.as_ref().map(|cause| {
            cause.raw_os_error().map_or_else(|| cause.kind().into(), io::Error::from_raw_os_error)
        });
        let message = format!("{message}{remark}");
        Self(Box::new(Details { kind: *kind, message, path: path.clone(), offset: *offset, io }))
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file, device or directory at fault, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The offset of the fault within [`path`](Self::path), if it has one.
    pub fn offset(&self) -> Option<u64> {
        self.0.offset
    }

    /// The operating system's error, for [`ErrorKind::Io`]. The message already quotes it.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.io.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.0.path {
            write!(f, "{}: ", path.display())?;
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}
