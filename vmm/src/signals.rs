//! Turns Ctrl-C and its relatives into an event, so that a run can end in good order.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI32, Ordering};

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::signal::register_signal_handler;

static TERMINATION: OnceLock<Termination> = OnceLock::new();

pub struct Termination {
    /// Becomes readable once a signal has come.
    pub event: EventFd,
    signal: AtomicI32,
}

impl Termination {
    pub fn catch() -> io::Result<&'static Self> {
        let event = EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?;
        let termination = TERMINATION.get_or_init(|| Self { event, signal: AtomicI32::new(0) });
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
            register_signal_handler(signal, note_signal)?;
        }
        // A write beyond `ulimit -f` then fails as one to a full disk does.
        register_signal_handler(libc::SIGXFSZ, ignore)?;
        Ok(termination)
    }

    pub fn signal(&self) -> i32 {
        self.signal.load(Ordering::SeqCst)
    }
}

extern "C" fn note_signal(signal: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    if let Some(termination) = TERMINATION.get() {
        termination.signal.store(signal, Ordering::SeqCst);
        let _ = termination.event.write(1);
    }
}

extern "C" fn ignore(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {}

/// A write beyond `ulimit -f` then fails like one to a full disk, and does not end the process.
pub fn survive_file_size_limit() {
    extern "C" fn do_nothing(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {}
    // It fails only for a signal that does not exist.
    let _ = vmm_sys_util::signal::register_signal_handler(libc::SIGXFSZ, do_nothing);
}
