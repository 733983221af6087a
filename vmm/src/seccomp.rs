//! The system calls that remain to hedrun once a machine is set up.

#![expect(unsafe_code, reason = "it handles SIGSYS")]

use std::collections::BTreeMap;
use std::io::{self, Write};

use libc::*;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch,
};
use vmm_sys_util::signal::register_signal_handler;

use crate::debug::{control, gdb};
use crate::ending::STATUS_ERROR;
use crate::error::{Context, Error};

/// What a machine needs beyond what every one does.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It accepts connections on sockets that it has already.
    pub clients: bool,
    /// It removes the file of a socket at its end.
    pub unlink: bool,
    /// Its clients name files for it to read.
    pub files: bool,
}

impl Needs {
    pub fn of_servers(gdb: Option<&gdb::Listener>, control: Option<&control::Server>) -> Self {
        let unlink = control.is_some() || matches!(gdb, Some(gdb::Listener::Unix { .. }));
        Self { clients: unlink || gdb.is_some(), unlink, files: false }
    }
}

/// With glibc or with musl.
#[rustfmt::skip]
const ALWAYS: &[c_long] = &[
    // Files that are open.
    SYS_read, SYS_readv, SYS_pread64, SYS_write, SYS_writev, SYS_pwrite64, SYS_pwritev2, SYS_lseek,
    SYS_close, SYS_fdatasync, SYS_ftruncate,
    // Metadata. vfio-ioctls reads a link in sysfs when it closes a device.
    SYS_stat, SYS_lstat, SYS_fstat, SYS_newfstatat, SYS_statx, SYS_readlink,
    // Memory.
    SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise,
    // Waiting, and time.
    SYS_futex, SYS_poll, SYS_ppoll, SYS_eventfd2, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_wait,
    SYS_epoll_pwait, SYS_clock_gettime, SYS_nanosleep, SYS_clock_nanosleep, SYS_restart_syscall,
    SYS_timer_create, SYS_timer_settime, SYS_timer_delete, SYS_timerfd_create, SYS_timerfd_settime,
    // Signals.
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigsuspend, SYS_sigaltstack,
    // Threads.
    SYS_set_robust_list, SYS_rseq, SYS_sched_getaffinity, SYS_sched_yield, SYS_getpid, SYS_gettid,
    SYS_membarrier, SYS_getrandom, SYS_exit, SYS_exit_group,
];
const FOR_CLIENTS: &[c_long] = &[
    SYS_accept4,
    SYS_getsockname,
    SYS_setsockopt,
    SYS_recvfrom,
    SYS_sendto,
    SYS_sendmsg,
    SYS_shutdown,
];
/// Libraries try these, and do without. `clone3` hides its flags from a filter.
const ABSENT: &[c_long] = &[SYS_clone3, SYS_open, SYS_openat, SYS_getcwd];

const IOCTL_TYPE: u64 = 0xff00;
const KVM_IOCTLS: u64 = 0xae00;
const VFIO_IOCTLS: u64 = 0x3b00;

/// A call is let through if it meets one of its rules, or has none.
type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

fn argument(index: u8, test: SeccompCmpOp, value: u64) -> Result<SeccompRule, BackendError> {
    SeccompRule::new(vec![SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value)?])
}

fn allowed(needs: Needs) -> Result<Rules, BackendError> {
    let optional = [(needs.clients, FOR_CLIENTS), (needs.unlink, &[SYS_unlink])];
    let optional = optional.into_iter().filter(|(is_needed, _)| *is_needed).flat_map(|(_, n)| n);
    let mut rules: Rules =
        ALWAYS.iter().chain(ABSENT).chain(optional).map(|call| (*call, Vec::new())).collect();
    let bits = |bits: c_int| bits as u64;
    let limited = [
        (SYS_ioctl, 1, MaskedEq(IOCTL_TYPE), KVM_IOCTLS),
        (SYS_ioctl, 1, MaskedEq(IOCTL_TYPE), VFIO_IOCTLS),
        (SYS_ioctl, 1, Eq, FIONBIO as _),
        // These put the terminal back as it was.
        (SYS_ioctl, 1, Eq, TCSETS as _),
        (SYS_ioctl, 1, Eq, TCSETS2 as _),
        (SYS_fcntl, 1, Eq, bits(F_GETFD)),
        (SYS_fcntl, 1, Eq, bits(F_SETFD)),
        (SYS_fcntl, 1, Eq, bits(F_DUPFD_CLOEXEC)),
        (SYS_mmap, 2, MaskedEq(bits(PROT_EXEC)), 0),
        (SYS_mprotect, 2, MaskedEq(bits(PROT_EXEC)), 0),
        (SYS_clone, 0, MaskedEq(bits(CLONE_THREAD)), bits(CLONE_THREAD)),
        (SYS_tgkill, 0, Eq, std::process::id().into()),
        (SYS_sched_setaffinity, 0, Eq, 0),
        (SYS_prctl, 0, Eq, bits(PR_SET_NAME)),
    ];
    for (call, index, test, value) in limited {
        rules.entry(call).or_default().push(argument(index, test, value)?);
    }
    Ok(rules)
}

fn absent(needs: Needs) -> Result<Rules, BackendError> {
    let mut rules: Rules = ABSENT.iter().map(|call| (*call, Vec::new())).collect();
    if needs.files {
        let changes = [O_WRONLY, O_RDWR, O_CREAT, O_TRUNC].map(|flag| flag as u64);
        for (call, flags) in [(SYS_open, 1), (SYS_openat, 2)] {
            let changes = changes.into_iter().map(|flag| argument(flags, MaskedEq(flag), flag));
            rules.insert(call, changes.collect::<Result<_, _>>()?);
        }
    }
    Ok(rules)
}

/// The kernel runs both, and takes the stricter verdict. The second forbids adding a third.
fn filters(needs: Needs) -> Result<[BpfProgram; 2], BackendError> {
    use SeccompAction::{Allow, Errno, Trap};
    let compile = |rules, otherwise, on_match| {
        SeccompFilter::new(rules, otherwise, on_match, TargetArch::x86_64)?.try_into()
    };
    Ok([
        compile(absent(needs)?, Allow, Errno(ENOSYS as u32))?,
        compile(allowed(needs)?, Trap, Allow)?,
    ])
}

/// Holds for all threads, now and later, until the process ends.
pub fn confine(needs: Needs) -> Result<(), Error> {
    let install = || {
        register_signal_handler(SIGSYS, end_process)?;
        let filters = filters(needs).map_err(io::Error::other)?;
        let apply = |filter: &BpfProgram| seccompiler::apply_filter_all_threads(filter);
        filters.iter().try_for_each(apply).map_err(io::Error::other)
    };
    install().cannot("limit hedrun's system calls, which --no-seccomp would leave alone")
}

extern "C" fn end_process(_: c_int, info: *mut siginfo_t, _: *mut c_void) {
    /// Where `siginfo_t` has `si_syscall`, in words. The libc crate has no name for it.
    const SYSCALL: usize = 6;
    // SAFETY: the kernel passes a whole `siginfo_t`.
    let number = unsafe { info.cast::<c_int>().add(SYSCALL).read() };
    // The thread may hold any lock, so this neither allocates nor uses `stderr()`.
    let mut line = io::Cursor::new([0; 256]);
    let _ = writeln!(
        line,
        "hedrun: system call {number} is not on hedrun's allow-list, which is a bug in hedrun or \
         an attack by the guest. If you trust the guest, use --no-seccomp, and please report it"
    );
    // SAFETY: the bytes are a live local, and a signal handler may make both calls.
    unsafe {
        write(STDERR_FILENO, line.get_ref().as_ptr().cast(), line.position() as usize);
        _exit(STATUS_ERROR.into());
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::CommandExt;
    use std::process::Command;

    use super::*;

    /// Makes one call in a confined child. Returns its `errno` as the status, and its message.
    fn attempt(needs: Needs, call: c_long, [a, b, c]: [usize; 3]) -> (i32, String) {
        let mut child = Command::new("never-started");
        // SAFETY: glibc's allocator works after a fork, and no call below writes to memory.
        unsafe {
            child.pre_exec(move || {
                confine(needs).map_err(io::Error::other)?;
                _exit(if syscall(call, a, b, c) < 0 { *__errno_location() } else { 0 })
            })
        };
        let output = child.output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    }

    #[test]
    fn a_call_that_reaches_beyond_the_process_ends_it_with_a_message() {
        let all = Needs { clients: true, unlink: true, files: true };
        let calls = [
            (all, SYS_execve, [0; 3]),
            (all, SYS_socket, [0; 3]),
            (all, SYS_clone, [SIGCHLD as usize, 0, 0]),
            (all, SYS_tgkill, [0; 3]),
            (all, SYS_ioctl, [usize::MAX, TIOCSTI as usize, 0]),
            (all, SYS_mprotect, [0, 0, (PROT_READ | PROT_EXEC) as usize]),
            (Needs::default(), SYS_unlink, [0; 3]),
            (Needs::default(), SYS_accept4, [usize::MAX, 0, 0]),
        ];
        for (needs, call, arguments) in calls {
            let (status, message) = attempt(needs, call, arguments);
            assert_eq!(status, 125, "call {call}");
            assert!(message.contains(&format!("system call {call} is not on")), "{message}");
        }
    }

    /// The program makes the calls into the C library that hedrun and its crates make.
    #[test]
    fn the_filter_lets_musl_work() {
        let folder = tempfile::tempdir().unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/libc_calls.c");
        let mut compiler = Command::new("musl-gcc");
        compiler.args(["-static", "-o", "calls", source]).current_dir(&folder);
        assert!(compiler.status().expect("musl-gcc, from musl-tools").success());
        let needs = Needs { clients: true, unlink: true, files: true };
        for (name, filter) in ["first", "second"].into_iter().zip(filters(needs).unwrap()) {
            let fields =
                filter.iter().map(|it| format!("{} {} {} {}\n", it.code, it.jt, it.jf, it.k));
            std::fs::write(folder.path().join(name), fields.collect::<String>()).unwrap();
        }
        let mut program = Command::new(folder.path().join("calls"));
        let output = program.args(["first", "second"]).current_dir(&folder).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "done\n", "{}", output.status);
    }

    #[test]
    fn files_open_only_for_reading_and_only_if_needed() {
        let open = |files, flags: c_int| {
            let arguments = [AT_FDCWD as usize, c"/dev/null".as_ptr() as usize, flags as usize];
            attempt(Needs { files, ..Needs::default() }, SYS_openat, arguments).0
        };
        assert_eq!([open(false, O_RDONLY), open(true, O_RDONLY)], [ENOSYS, 0]);
        assert_eq!([O_WRONLY, O_RDWR, O_TRUNC, O_CREAT].map(|flag| open(true, flag)), [ENOSYS; 4]);
    }
}
