//! Event portals, and instructions that may fault.

use core::{
    fmt::{self, Formatter},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use super::*;

/// CPUs 1 to 7 have their event portals in the 256 selectors from here.
const OTHER_CPUS_EVENTS: Sel = Sel(0xf00);
/// In r14, this tells the event handler to report a fault and resume at r15.
pub const ATTEMPTING: u64 = 0x600d << 32;
/// The code `jmp r15`, for pages that [`jump_to`] enters.
pub const JUMP_BACK: u64 = 0xe7_ff41;

type Hook = &'static dyn Fn(&'static Utcb, u64) -> bool;
/// The address of a [`Hook`], or 0.
static HOOK: AtomicU64 = AtomicU64::new(0);

/// Shows every event and its number to `hook` first, which returns whether it dealt with it.
pub fn on_event(hook: impl Fn(&'static Utcb, u64) -> bool + 'static) {
    HOOK.store(core::ptr::from_ref(leak::<Hook>(leak(hook))) as u64, SeqCst);
}

pub fn remove_event_hook() {
    HOOK.store(0, SeqCst);
}

static MADE: [AtomicBool; 8] = [const { AtomicBool::new(false) }; 8];

pub(super) fn existing_events(cpu: u16) -> Option<Sel> {
    MADE[usize::from(cpu)].load(SeqCst).then(|| events(cpu))
}

/// The event base for ECs on this CPU. The portals are made on first use.
pub fn events(cpu: u16) -> Sel {
    let base = if cpu == 0 { Sel(0) } else { OTHER_CPUS_EVENTS + event::COUNT * u64::from(cpu) };
    if !MADE[usize::from(cpu)].swap(true, SeqCst) {
        let handler = Local::new(SELF, cpu, new_selectors(5));
        for number in 0..event::COUNT {
            handler.portal_at(base + number, Mtd::THREAD, move |utcb| handle(utcb, number));
        }
    }
    base
}

fn handle(utcb: &'static Utcb, number: u64) {
    let (hook, state) = (HOOK.load(SeqCst), utcb.state());
    if hook != 0 && typed_at::<Hook>(hook).get()(utcb, number) {
        return;
    }
    if number == event::STARTUP {
        return state.rip.set(thread_entry as *const () as u64);
    }
    let rip = state.rip.get();
    assert!(state.r14.get() == ATTEMPTING, "unexpected event {number} at {rip:#x}");
    state.r12.set(rip);
    state.r13.set(state.fault_address.get());
    state.r14.set(number << 16 | state.error_code.get());
    state.rip.set(state.r15.get());
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub vector: u64,
    pub error_code: u64,
    pub rip: u64,
    pub address: u64,
}

/// What came of an [`attempt!`]. It shows as `ok` or as the exception.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub fault: Option<Fault>,
    pub rax: u64,
    pub rdx: u64,
}

impl Show for Attempt {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.fault {
            None => f.write_str("ok"),
            Some(Fault { vector, error_code, .. }) => {
                write!(f, "exception {vector} error {error_code:#x}")
            }
        }
    }
}

/// An attempt that shows as rax if it did not fault.
pub struct Loaded(pub Attempt);

impl Show for Loaded {
    fn show(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.0.fault.is_some() { self.0.show(f) } else { write!(f, "{:#x}", self.0.rax) }
    }
}

/// Runs instructions that may fault, with values for rax and rdx. The EC needs [`events`].
///
/// They may change what a C function may, and must leave r14 and r15 alone.
#[macro_export]
macro_rules! attempt {
    ($code:expr) => { $crate::attempt!($code, 0, 0) };
    ($code:expr, $rax:expr, $rdx:expr) => {{
        use $crate::support::{ATTEMPTING, Attempt, Fault};
        let (mut rax, mut rdx): (u64, u64) = ($rax, $rdx);
        let (outcome, rip, address): (u64, u64, u64);
        // SAFETY: The instructions keep to the rule above, and so does the event handler.
        unsafe {
            core::arch::asm!(
                "lea r15, [rip + 9f]", $code, "9: mov rcx, r14", "mov r14d, 0",
                inout("rax") rax, inout("rdx") rdx, out("rcx") outcome,
                out("r12") rip, out("r13") address, inout("r14") ATTEMPTING => _, out("r15") _,
                clobber_abi("C"),
            );
        }
        let fault = Fault { vector: outcome >> 16, error_code: outcome & 0xffff, rip, address };
        Attempt { fault: (outcome != ATTEMPTING).then_some(fault), rax, rdx }
    }};
}

/// Like [`attempt!`], for instructions that must not fault. Yields rax.
#[macro_export]
macro_rules! execute {
    ($($arguments:tt)*) => {{
        let attempt = $crate::attempt!($($arguments)*);
        assert!(attempt.fault.is_none(), "{:x?}", attempt.fault);
        attempt.rax
    }};
}

pub fn load(address: u64) -> Loaded {
    Loaded(attempt!("mov rax, [rdx]", 0, address))
}

pub fn is_readable(address: u64) -> bool {
    load(address).0.fault.is_none()
}

pub fn store(address: u64, value: u64) -> Attempt {
    attempt!("mov [rdx], rax", value, address)
}

pub fn jump_to(address: u64) -> Attempt {
    attempt!("jmp rdx", 0, address)
}

pub fn read_port(port: u16) -> Attempt {
    attempt!("in al, dx", 0, port.into())
}
