//! ECs that run closures.

use super::*;

const STACK_BYTES: u64 = 16 << 10;
/// So long that it never decides an ordering.
const ENDLESS_QUANTUM_US: u32 = 100_000_000;

fn new_stack() -> u64 {
    allocate(STACK_BYTES, 16) + STACK_BYTES
}

fn new_ec(flags: EcFlags, pd: Sel, cpu: u16, stack: u64, event_base: Sel) -> (Sel, &'static Utcb) {
    static NEXT: Bump = Bump::starting_at(UTCBS);
    let (ec, utcb) = (new_selector(), NEXT.take(PAGE_SIZE, PAGE_SIZE));
    create_ec(ec, EcConfig { flags, pd, cpu, utcb, stack, event_base }).unwrap();
    // SAFETY: It is mapped in `pd`, which is where cases use it.
    (ec, unsafe { Utcb::at(utcb) })
}

/// An EC that serves portals.
#[derive(Clone, Copy)]
pub struct Local {
    pub ec: Sel,
    pub stack: u64,
    pub utcb: &'static Utcb,
}

/// A portal's id is the address of one of these.
type Handler = &'static dyn Fn();

extern "C" fn serve(handler: &Handler) {
    handler();
}

impl Local {
    pub fn new(pd: Sel, cpu: u16, event_base: Sel) -> Self {
        let stack = new_stack();
        let (ec, utcb) = new_ec(EcFlags::LOCAL, pd, cpu, stack, event_base);
        Self { ec, stack, utcb }
    }

    /// In the caller's PD, on CPU 0, with the usual event portals.
    pub fn here() -> Self {
        Self::new(SELF, 0, events(0))
    }

    /// Like [`Self::here`], but any event kills it.
    pub fn unprotected() -> Self {
        Self::new(SELF, 0, new_selectors(5))
    }

    /// The handler's return is the reply.
    pub fn portal(self, handler: impl Fn(&'static Utcb) + 'static) -> Sel {
        self.portal_at(new_selector(), Mtd::NONE, handler)
    }

    pub fn portal_at(self, new: Sel, mtd: Mtd, handler: impl Fn(&'static Utcb) + 'static) -> Sel {
        self.bind(new, mtd, portal_entry!(serve), leak(move || handler(self.utcb)))
    }

    /// The handler returns the selector that its reply names.
    pub fn portal_replying_with(
        self,
        new: Sel,
        mtd: Mtd,
        handler: impl Fn(&'static Utcb) -> Sel + 'static,
    ) -> Sel {
        extern "C" fn serve(handler: &&dyn Fn() -> Sel) -> u64 {
            handler().0 << 12 | u64::from(number::REPLY)
        }
        #[unsafe(naked)]
        extern "C" fn entry() -> ! {
            core::arch::naked_asm!("call {}", "mov rdi, rax", "syscall", "ud2", sym serve)
        }
        self.bind(new, mtd, entry as *const () as u64, leak(move || handler(self.utcb)))
    }

    fn bind<R>(self, new: Sel, mtd: Mtd, entry: u64, handler: &'static dyn Fn() -> R) -> Sel {
        create_pt(new, SELF, self.ec, mtd, entry).unwrap();
        set_portal_id(new, core::ptr::from_ref(leak(handler)) as u64).unwrap();
        new
    }
}

/// A global EC.
#[derive(Clone, Copy)]
pub struct Thread {
    pub ec: Sel,
    pub sc: Sel,
    pub stack: u64,
}

/// Where the startup event sends a thread. Its closure lies at its stack pointer.
#[unsafe(naked)]
pub(super) extern "C" fn thread_entry() -> ! {
    extern "C" fn run(body: &Handler) -> ! {
        body();
        panic!("a parked thread woke with {:?}", down(PARK));
    }
    core::arch::naked_asm!("mov rdi, rsp", "call {}", sym run)
}

impl Thread {
    /// It has no SC yet.
    pub fn new(pd: Sel, cpu: u16, body: impl Fn() + 'static) -> Self {
        let stack = new_stack() - size_of::<Handler>() as u64;
        typed_at::<Handler>(stack).set(leak(body));
        let (ec, _) = new_ec(EcFlags::GLOBAL, pd, cpu, stack, events(cpu));
        Self { ec, sc: new_selector(), stack }
    }

    pub fn start(self, priority: u8, quantum_us: u32) -> Self {
        create_sc(self.sc, SELF, self.ec, Qpd::new(priority, quantum_us)).unwrap();
        self
    }
}

/// Starts a thread on CPU 0. The roottask has priority 1, so a higher one runs at once.
pub fn spawn(priority: u8, body: impl Fn() + 'static) -> Thread {
    spawn_on(0, priority, body)
}

pub fn spawn_on(cpu: u16, priority: u8, body: impl Fn() + 'static) -> Thread {
    Thread::new(SELF, cpu, body).start(priority, ENDLESS_QUANTUM_US)
}
