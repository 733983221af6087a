//! Exceptions that a guest's instruction raises on the host's processor.
//!
//! They arrive as signals. A signal from anywhere else goes to the handler that was there before.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;
use std::{io, mem, ptr};

use libc::{REG_RIP, REG_TRAPNO, sigaction, siginfo_t, ucontext_t};

const SIGNALS: [c_int; 4] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL];

static PREVIOUS: OnceLock<Result<[sigaction; 4], i32>> = OnceLock::new();

thread_local! {
    // Constant and without destructors, so a signal handler may use them.
    /// The start and end of the code that may fault, and where to go on if it does.
    static WATCHED: Cell<[u64; 3]> = const { Cell::new([0; 3]) };
    static CAUGHT: Cell<Option<Fault>> = const { Cell::new(None) };
    static IS_UNBLOCKED: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub vector: u8,
    pub rip: u64,
}

/// For the whole process, once.
pub(super) fn install_handlers() -> io::Result<()> {
    let install = || {
        // SAFETY: all zeroes are a valid action, and the pointers are to live locals.
        unsafe {
            let (mut action, mut previous): (sigaction, [sigaction; 4]) = mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            for (signal, previous) in SIGNALS.into_iter().zip(&mut previous) {
                if sigaction(signal, &action, previous) != 0 {
                    return Err(*libc::__errno_location());
                }
            }
            Ok(previous)
        }
    };
    PREVIOUS.get_or_init(install).map(drop).map_err(io::Error::from_raw_os_error)
}

/// The mask is inherited from whatever started hedrun, and a blocked fault kills the process.
#[cold]
fn unblock_signals() {
    // SAFETY: all zeroes are a valid set, and the pointers are to a live local or null.
    unsafe {
        let mut set = mem::zeroed();
        SIGNALS.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
    }
}

/// If an instruction in `code` faults during `run`, the thread goes on at `landing` with all other
/// registers as they were. A [`Stepper`](super::Stepper) must have been made before.
#[inline]
pub fn catching_faults<T>(
    code: Range<u64>,
    landing: u64,
    run: impl FnOnce() -> T,
) -> Result<T, Fault> {
    if !IS_UNBLOCKED.replace(true) {
        unblock_signals();
    }
    WATCHED.set([code.start, code.end, landing]);
    let result = run();
    WATCHED.set([0; 3]);
    CAUGHT.take().map_or(Ok(result), Err)
}

extern "C" fn on_signal(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes valid pointers to a handler with SA_SIGINFO.
    let (is_exception, registers) =
        unsafe { ((*info).si_code > 0, &mut (*context.cast::<ucontext_t>()).uc_mcontext.gregs) };
    let ([start, end, landing], rip) = (WATCHED.get(), registers[REG_RIP as usize] as u64);
    if is_exception && (start..end).contains(&rip) {
        CAUGHT.set(Some(Fault { vector: registers[REG_TRAPNO as usize] as u8, rip }));
        registers[REG_RIP as usize] = landing as i64;
        return;
    }
    let index = SIGNALS.iter().position(|known| *known == signal).unwrap_or(0);
    let previous = PREVIOUS.get().and_then(|all| all.as_ref().ok()).map(|all| all[index]);
    type WithInfo = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);
    // SAFETY: the flags of an action say which type its handler has.
    unsafe {
        match previous.map_or((libc::SIG_DFL, 0), |it| (it.sa_sigaction, it.sa_flags)) {
            (libc::SIG_IGN, _) if !is_exception => {}
            (libc::SIG_DFL | libc::SIG_IGN, _) => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            (handler, flags) if flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, WithInfo>(handler)(signal, info, context);
            }
            (handler, _) => mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
        }
    }
}
