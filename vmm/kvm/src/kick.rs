//! Getting a thread out of `KVM_RUN`, from another thread or at a given time.
//!
//! A signal does it. Its handler also sets `immediate_exit`, which covers a signal that comes just
//! before the thread enters.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::SeqCst};
use std::time::Duration;
use std::{io, mem, ptr};

use vmm_sys_util::signal::{SIGRTMIN, register_signal_handler, unblock_signal};

thread_local! {
    // Constant and without destructors, so a signal handler may use them.
    static KICKED: AtomicBool = const { AtomicBool::new(false) };
    static IMMEDIATE_EXIT: AtomicPtr<u8> = const { AtomicPtr::new(ptr::null_mut()) };
}

extern "C" fn on_kick(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    KICKED.with(|kicked| kicked.store(true, SeqCst));
    let flag = IMMEDIATE_EXIT.with(|flag| flag.load(SeqCst));
    if !flag.is_null() {
        // SAFETY: `kickable` leaves the pointer set only while it is valid.
        unsafe { flag.write_volatile(1) };
    }
}

/// Runs `enter` with `immediate_exit` following this thread's kicks.
///
/// # Safety
///
/// `immediate_exit` must be valid for writes until this returns.
pub(super) unsafe fn kickable<T>(immediate_exit: *mut u8, enter: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    let set = |value| unsafe { immediate_exit.write_volatile(value) };
    set(0);
    IMMEDIATE_EXIT.with(|flag| flag.store(immediate_exit, SeqCst));
    if KICKED.with(|kicked| kicked.load(SeqCst)) {
        set(1);
    }
    let result = enter();
    IMMEDIATE_EXIT.with(|flag| flag.store(ptr::null_mut(), SeqCst));
    result
}

/// Signals that come during `work` wait until it is done.
pub(super) fn without_signals<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: all zeroes are a valid set of signals, and each pointer is to a live local or null.
    unsafe {
        let (mut all, mut usual): (libc::sigset_t, libc::sigset_t) = mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut usual);
        let result = work();
        libc::pthread_sigmask(libc::SIG_SETMASK, &usual, ptr::null_mut());
        result
    }
}

/// Whether this thread was kicked. Until this is called, a kick ends every run at once.
pub fn take_kick() -> bool {
    KICKED.with(|kicked| kicked.swap(false, SeqCst))
}

/// Like [`take_kick`], but the kick stays.
pub fn is_kicked() -> bool {
    KICKED.with(|kicked| kicked.load(SeqCst))
}

/// Sleeps until this thread has been kicked. The kick stays.
pub fn wait_for_kick() {
    // SAFETY: all zeroes are a valid set of signals, and each pointer is to a live local or null.
    unsafe {
        let (mut kick, mut usual): (libc::sigset_t, libc::sigset_t) = mem::zeroed();
        libc::sigaddset(&mut kick, SIGRTMIN());
        // Blocked, so that it cannot come between the test and the sleep.
        libc::pthread_sigmask(libc::SIG_BLOCK, &kick, &mut usual);
        while !is_kicked() {
            libc::sigsuspend(&usual);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &usual, ptr::null_mut());
    }
}

/// Ends one thread's run, or its next one, from any thread.
#[derive(Clone, Copy, Debug)]
pub struct Kicker {
    thread: libc::pid_t,
}

impl Kicker {
    /// Installs the handler of `SIGRTMIN` for the process, and unblocks it for this thread.
    pub fn for_this_thread() -> io::Result<Self> {
        register_signal_handler(SIGRTMIN(), on_kick)?;
        // The mask is inherited from whatever started hedrun.
        unblock_signal(SIGRTMIN()).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self { thread: rustix::thread::gettid().as_raw_pid() })
    }

    /// Does nothing if the thread has ended.
    pub fn kick(self) {
        // SAFETY: the call takes no pointers, and reaches only threads of this process.
        unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), self.thread, SIGRTMIN()) };
    }
}

/// A timer that kicks one thread, with no other thread in between.
pub struct Alarm(libc::timer_t);

impl Alarm {
    /// It is off until it is set.
    pub fn new(kicker: Kicker) -> io::Result<Self> {
        // SAFETY: all zeroes are a valid `sigevent`.
        let mut event: libc::sigevent = unsafe { mem::zeroed() };
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = SIGRTMIN();
        event.sigev_notify_thread_id = kicker.thread;
        let mut timer = ptr::null_mut();
        // SAFETY: both pointers are to live locals.
        match unsafe { libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer) } {
            0 => Ok(Self(timer)),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Replaces any earlier setting.
    pub fn set(&self, delay: Duration) -> io::Result<()> {
        // A delay of zero would switch the timer off.
        let delay = delay.max(Duration::from_nanos(1));
        let setting = libc::itimerspec {
            it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: libc::timespec {
                tv_sec: delay.as_secs() as libc::time_t,
                tv_nsec: delay.subsec_nanos().into(),
            },
        };
        // SAFETY: the timer exists as long as `self`, and the old setting is optional.
        match unsafe { libc::timer_settime(self.0, 0, &setting, ptr::null_mut()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer exists, and nothing uses it after this.
        unsafe { libc::timer_delete(self.0) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kick_waits_while_signals_are_blocked_and_is_not_lost() {
        let kicker = Kicker::for_this_thread().unwrap();
        let came_early = without_signals(|| {
            kicker.kick();
            is_kicked()
        });
        assert_eq!((came_early, take_kick()), (false, true));
    }
}
