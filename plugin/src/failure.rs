//! Turns errors and panics into a return value and this thread's last error.

use std::cell::RefCell;
use std::error::Error;
use std::ffi::{CString, c_char};
use std::panic::{self, AssertUnwindSafe};

pub(crate) type Result<T> = std::result::Result<T, Box<dyn Error>>;

thread_local!(static LAST_ERROR: RefCell<CString> = RefCell::default());

/// Runs `call`, and gives `failed` if it fails or panics.
pub(crate) fn guard<T>(failed: T, call: impl FnOnce() -> Result<T>) -> T {
    let message = match panic::catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => return value,
        Ok(Err(error)) => error.to_string(),
        Err(payload) => {
            let text = payload.downcast_ref::<String>().map(String::as_str);
            let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
            format!("a bug in nvtier: {text}")
        }
    };
    let message = CString::new(message.replace('\0', "\\0")).unwrap_or_default();
    LAST_ERROR.try_with(|last| last.replace(message)).ok();
    failed
}

pub(crate) fn last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"the thread is ending".as_ptr())
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;

    fn message() -> String {
        // SAFETY: the message is a C string, and nothing fails on this thread while it is read.
        unsafe { CStr::from_ptr(last_error()) }.to_string_lossy().into_owned()
    }

    #[test]
    fn a_panic_becomes_an_error_of_its_own_thread() {
        assert_eq!(guard(-1, || panic!("out of {}\0", "turn")), -1);
        assert_eq!(message(), "a bug in nvtier: out of turn\\0");
        assert_eq!(std::thread::spawn(message).join().unwrap(), "");
    }
}
