//! A small VMM for tests. A vCPU's handler only wakes the main thread and sleeps until it is told
//! to reply, so a test reads from top to bottom: set the state, go, look at the next exit.

mod state;

use core::{
    ops::Deref,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
};

pub use hedron_rt::vcpu::*;
pub use state::*;

pub use crate::{code, support::*};

pub const GUEST_ONLY: Transfer = Transfer(Transfer::NO_HOST.0 | Transfer::GUEST.0);
/// As long as the roottask's.
const QUANTUM_US: u32 = 10_000;
/// With this argument, each [`Vm::run`] first spins for long enough to reach KVM in native mode.
const WARM: &str = "warm";

/// The CPUID exits that came from no instruction of a guest.
pub static QUESTIONS: AtomicU64 = AtomicU64::new(0);

/// Bits of ECX that [`Vm::answer_cpuid`] sets and clears in leaf 1.
pub static SHOWN_FEATURES: AtomicU32 = AtomicU32::new(0);
pub static HIDDEN_FEATURES: AtomicU32 = AtomicU32::new(0);

type Hook = &'static dyn Fn(&Vm) -> bool;

#[derive(Clone, Copy)]
pub struct Options {
    pub pd: Sel,
    pub cpu: u16,
    pub mtd: Mtd,
    /// The main thread has 1.
    pub priority: u8,
    pub flags: EcFlags,
    pub has_vlapic: bool,
    pub is_recalled_first: bool,
}

pub const USUAL: Options = Options {
    pd: SELF,
    cpu: 0,
    mtd: Mtd::VCPU,
    priority: 2,
    flags: EcFlags::GLOBAL,
    has_vlapic: false,
    is_recalled_first: false,
};

/// A vCPU and its handler. It dereferences to the handler's message.
pub struct Vm {
    pub ec: Sel,
    pub handler: Local,
    pub exited: Sel,
    resume: Sel,
    event_base: Sel,
    vlapic: u64,
    reason: Volatile<u64>,
    /// Runs on the handler, and returns whether to reply at once.
    hook: Volatile<Option<Hook>>,
    warms_up: bool,
}

impl Deref for Vm {
    type Target = VcpuState;

    fn deref(&self) -> &VcpuState {
        self.handler.utcb.vcpu_state()
    }
}

pub fn map_guest(pd: Sel, address: u64, source: Crd) -> Result {
    let window = Crd::memory(address, source.order(), Rights::RWX);
    delegate(SELF, pd, Item::delegate(source).with(GUEST_ONLY), window).map(drop)
}

/// As the kernel's number.
pub fn status<T>(result: Result<T>) -> u8 {
    (0..=u8::MAX)
        .find(|number| Error::check(*number).err() == result.as_ref().err().copied())
        .unwrap()
}

impl Vm {
    pub fn new() -> &'static Self {
        Self::with(USUAL)
    }

    /// Returns at the vCPU's first event.
    pub fn with(options: Options) -> &'static Self {
        static HAS_MEMORY: AtomicBool = AtomicBool::new(false);
        static VLAPICS: Bump = Bump::starting_at(slot(0x100));
        if !HAS_MEMORY.swap(true, Relaxed) {
            map_memory();
        }
        let vm: &'static Self = leak(Self {
            ec: new_selector(),
            handler: Local::new(SELF, options.cpu, events(options.cpu)),
            exited: new_sm(0),
            resume: new_sm(0),
            event_base: new_selectors(8),
            vlapic: if options.has_vlapic { VLAPICS.take(PAGE_SIZE, PAGE_SIZE) } else { 0 },
            reason: Volatile::new(0),
            hook: Volatile::new(None),
            warms_up: arguments_of(hip().modules().next().unwrap()).ends_with(WARM),
        });
        (0..70)
            .chain(exit::INVALID_CONTROLS..exit::COUNT)
            .for_each(|event| vm.add_portal(event, options.mtd));
        let Options { pd, cpu, .. } = options;
        if pd != SELF {
            let portals = Crd::objects(vm.event_base, 8, Rights::ALL);
            pass(SELF, pd, portals, portals).unwrap();
        }
        map_guest(pd, 0, Crd::memory(RAM, RAM_ORDER, Rights::RWX)).unwrap();
        let flags = options.flags | EcFlags::VCPU;
        create_ec(
            vm.ec,
            EcConfig { flags, pd, cpu, utcb: vm.vlapic, stack: 0, event_base: vm.event_base },
        )
        .unwrap();
        if options.is_recalled_first {
            recall(vm.ec).unwrap();
        }
        create_sc(new_selector(), SELF, vm.ec, Qpd::new(options.priority, QUANTUM_US)).unwrap();
        vm.wait();
        vm
    }

    fn handle(&self, event: u64) {
        self.reason.set(event);
        if event == exit::CPUID && self.answer_question()
            || self.hook.get().is_some_and(|hook| hook(self))
        {
            return;
        }
        up(self.exited).unwrap();
        down(self.resume).unwrap();
    }

    /// In native mode hedrun asks for each leaf, at whatever instruction the guest has reached.
    fn answer_question(&self) -> bool {
        const CPUID: u16 = 0xa20f;
        let address = self.cs.get().base.wrapping_add(self.rip.get());
        if self.length.get() != 2 || address >= RAM_SIZE || read::<u16>(address) == CPUID {
            return false;
        }
        QUESTIONS.fetch_add(1, Relaxed);
        self.answer_cpuid();
        self.mtd.set(Mtd::RIP | Mtd::RAX_RCX_RDX_RBX);
        true
    }

    /// As the host does, but with [`SIGNATURE`] in the first hypervisor leaf. Skips the instruction.
    pub fn answer_cpuid(&self) {
        let leaf = self.rax.get() as u32;
        let host = core::arch::x86_64::__cpuid_count(leaf, self.rcx.get() as u32);
        let (shown, hidden) = (SHOWN_FEATURES.load(Relaxed), HIDDEN_FEATURES.load(Relaxed));
        let answer = match leaf {
            1 => [host.eax, host.ebx, host.ecx & !hidden | shown, host.edx],
            0x4000_0000 => [leaf, SIGNATURE, 0, 0],
            _ => [host.eax, host.ebx, host.ecx, host.edx],
        };
        for (register, value) in [&self.rax, &self.rbx, &self.rcx, &self.rdx].iter().zip(answer) {
            register.set(value.into());
        }
        self.rip.update(|rip| rip + self.length.get());
    }

    pub fn on_exit(&self, hook: impl Fn(&Vm) -> bool + 'static) {
        self.hook.set(Some(leak(hook)));
    }

    pub fn add_portal(&'static self, event: u64, mtd: Mtd) {
        self.handler.portal_at(self.event_base + event, mtd, move |_| self.handle(event));
    }

    pub fn drop_portal(&self, event: u64) {
        destroy(self.event_base + event).unwrap();
    }

    pub fn replace_portal(&'static self, event: u64, mtd: Mtd) {
        self.drop_portal(event);
        self.add_portal(event, mtd);
    }

    pub fn vlapic(&self, offset: u64) -> &'static Volatile<u32> {
        typed_at(self.vlapic + offset)
    }

    /// Of the last event.
    pub fn reason(&self) -> u64 {
        self.reason.get()
    }

    pub fn wait(&self) -> u64 {
        wait_for(self.exited).expect("no exit");
        self.reason()
    }

    /// Replies with these groups.
    pub fn release(&self, mtd: Mtd) {
        self.mtd.set(mtd);
        up(self.resume).unwrap();
    }

    /// Replies, and returns the next event.
    pub fn go(&self, mtd: Mtd) -> u64 {
        self.release(mtd);
        self.wait()
    }

    pub fn start(&self) -> u64 {
        self.go(Mtd::VCPU | Mtd::TLB)
    }

    /// Goes on after the instruction that exited.
    pub fn skip(&self, mtd: Mtd) -> u64 {
        self.rip.update(|rip| rip + self.length.get());
        self.go(Mtd::RIP | mtd)
    }

    /// Runs code from a fresh state until its first exit.
    pub fn run(&self, code: Code) -> u64 {
        self.run_with(code, |_| {})
    }

    pub fn run_with(&self, code: Code, change: impl FnOnce(&Self)) -> u64 {
        self.prepare(code);
        change(self);
        if self.warms_up && self.event.get() == 0 && self.rflags.get() == 2 {
            self.spin_first(code.bits);
        }
        self.start()
    }
}

/// Each prints only the fields that the architecture defines for that kind of exit.
impl Vm {
    fn show(&self, name: &str, more: core::fmt::Arguments<'_>) {
        println!("{name}: reason={} rip={:#x}{more}", self.reason(), self.rip.get());
    }

    pub fn show_rip(&self, name: &str) {
        self.show(name, format_args!(""));
    }

    pub fn show_instruction(&self, name: &str) {
        self.show(name, format_args!(" len={}", self.length.get()));
    }

    pub fn show_qualification(&self, name: &str) {
        self.show(
            name,
            format_args!(" len={} qual={:#x}", self.length.get(), self.qualification.get()),
        );
    }

    pub fn show_ept(&self, name: &str) {
        let (qualification, address) = (self.qualification.get() & 0x1bf, self.address.get());
        self.show(name, format_args!(" qual={qualification:#x} gpa={address:#x}"));
    }

    pub fn show_exception(&self, name: &str) {
        let event = self.event.get() & !0x1000;
        let error = if event & inject::WITH_ERROR_CODE != 0 { self.event_error.get() } else { 0 };
        self.show(name, format_args!(" event={event:#x} error={error:#x}"));
    }

    /// For a guest that should have stopped in one of its handlers.
    pub fn show_vector(&self, name: &str) {
        match self.rip.get().wrapping_sub(STUBS) / 4 {
            vector @ ..256 if self.reason() == exit::HLT => {
                println!("{name}: guest handler {vector}, rsp={:#x}", self.rsp.get());
            }
            _ => self.show_rip(name),
        }
    }
}

pub fn show_segment(name: &str, Segment { selector, attributes, limit, base }: Segment) {
    println!("{name}: sel={selector:#x} attr={attributes:#x} limit={limit:#x} base={base:#x}");
}

/// Prints `name: key=value ...`. A value is hexadecimal after `=`, and decimal after `:`.
#[macro_export]
macro_rules! show {
    ($name:expr, $($key:ident $sign:tt $value:expr),*) => {
        $crate::vm::show_fields($name, &[$((stringify!($key), stringify!($sign), $crate::vm::Number::number(&$value))),*])
    };
}

pub fn show_fields(name: &str, fields: &[(&str, &str, u64)]) {
    print!("{name}:");
    for (key, sign, value) in fields {
        if *sign == "=" { print!(" {key}={value:#x}") } else { print!(" {key}={value}") }
    }
    println!();
}

/// What [`show!`] takes.
pub trait Number {
    fn number(&self) -> u64;
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Number for $type {
            fn number(&self) -> u64 {
                (*self).into()
            }
        }
    )*};
}
numbers!(bool, u8, u16, u32, u64);

impl<T: Number + Copy> Number for Volatile<T> {
    fn number(&self) -> u64 {
        self.get().number()
    }
}
