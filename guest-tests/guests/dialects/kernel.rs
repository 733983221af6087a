//! Hypercalls, threads and mappings, in whichever dialect the kernel speaks.

use core::{
    arch::{asm, naked_asm, x86_64::_rdtsc},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use hedron_rt::{Qpd, console, event, start};

use crate::{hip, prelude::*};

pub const ASSIGN_GSI: u8 = 14;
pub const CREATE_VCPU: u8 = 19;
pub const VCPU_CTRL: u8 = 20;

/// The version in the HIP of NRE's kernel, which sorts before all of Hedron's.
pub const NRE: u32 = 6;
pub const GENODE: u32 = 10;
pub const SELF: Sel = Sel::ROOT_PD;
/// A selector that is never filled.
pub const EMPTY: Sel = Sel(63);
/// The groups of state that a thread has, without the FPU.
pub const THREAD_STATE: u64 = 0x40_801f;

/// A semaphore that gets no up.
const PARK: Sel = Sel(37);
const TRANSFER_PORTAL: Sel = Sel(38);
/// So long that it never decides an ordering.
const ENDLESS_QUANTUM_US: u32 = 1_000_000;
const STACK_BYTES: usize = 4 << 10;
/// How long to wait for something that must happen. A loaded or emulated host can be very slow.
const PATIENCE_MS: u64 = 20_000;

static PROPOSAL: AtomicBool = AtomicBool::new(false);
static USER_END: Shared = Shared::new();
static TRANSFER_UTCB: Shared = Shared::new();
static STACKS: [start::Stack<STACK_BYTES>; 40] = [const { start::Stack::new() }; 40];

/// Other PDs have no HIP, so it is read once.
pub fn version() -> u32 {
    static VERSION: Shared = Shared::new();
    if VERSION.get() == 0 {
        VERSION.set(hip::field(hip::features() + 4).into());
    }
    VERSION.get() as u32
}

pub fn user_end() -> u64 {
    USER_END.get()
}

pub fn root_utcb() -> Utcb {
    Utcb(user_end() - 2 * PAGE_SIZE)
}

/// Neither is a release of Hedron.
pub fn is_nova() -> bool {
    version() <= GENODE
}

pub fn is_proposal() -> bool {
    PROPOSAL.load(SeqCst)
}

/// Whether `create_ec` takes kernel pages.
pub fn has_proposed_kernel_pages() -> bool {
    is_proposal() && version() == 7000
}

pub fn number_bits() -> u32 {
    if version() < 5000 { 4 } else { 8 }
}

/// `arguments` go to rsi, rdx, rax and r8; those left out are 0.
pub fn sys(number: u8, flags: u64, value: Sel, arguments: &[u64]) -> Output {
    let argument = |index| arguments.get(index).copied().unwrap_or(0u64);
    let first = (value.0 << 4 | flags) << number_bits() | u64::from(number);
    let (rdi, rsi, rdx, rax);
    // SAFETY: The kernel changes only the registers named here, the flags, and memory.
    unsafe {
        asm!(
            "syscall",
            inout("rdi") first => rdi, inout("rsi") argument(0) => rsi,
            inout("rdx") argument(1) => rdx, inout("rax") argument(2) => rax, in("r8") argument(3),
            out("rcx") _, out("r11") _,
        );
    }
    Output { rdi, rsi, rdx, rax }
}

/// Memory or a device register.
pub fn at<T: Copy>(address: u64) -> &'static Volatile<T> {
    // SAFETY: Cases pass aligned addresses of integers that no Rust reference covers.
    unsafe { &*(address as *const Volatile<T>) }
}

pub fn word(address: u64) -> &'static Volatile<u64> {
    at(address)
}

pub fn new_selector() -> Sel {
    static NEXT: AtomicU64 = AtomicU64::new(0x100);
    Sel(NEXT.fetch_add(1, SeqCst))
}

/// The first of 16 unmapped pages.
pub fn new_address() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0x1000_0000);
    NEXT.fetch_add(16 * PAGE_SIZE, SeqCst)
}

pub fn try_create(number: u8, flags: u64, arguments: &[u64]) -> Result<Sel> {
    let new = new_selector();
    sys(number, flags, new, arguments).status().map(|()| new)
}

pub fn create(number: u8, arguments: &[u64]) -> Sel {
    try_create(number, 0, arguments).unwrap()
}

pub fn new_sm(count: u64) -> Sel {
    create(CREATE_SM, &[SELF.0, count])
}

/// A kernel page, and where it is mapped.
pub fn new_kp() -> (Sel, u64) {
    let (kp, address) = (create(CREATE_KP, &[SELF.0]), new_address());
    let mapped = match has_proposed_kernel_pages() {
        true => sys(KP_CTRL, 0, SELF, &[page(address, Rights::RW).0, kp.0]),
        false => sys(KP_CTRL, 0, kp, &[SELF.0, address]),
    };
    mapped.status().unwrap();
    (kp, address)
}

pub fn up(sm: Sel) -> Output {
    sys(SM_CTRL, 0, sm, &[])
}

pub fn down(sm: Sel) -> Output {
    sys(SM_CTRL, 1, sm, &[])
}

pub fn call(portal: Sel) -> Output {
    sys(CALL, 0, portal, &[])
}

pub fn lookup(range: Crd) -> Crd {
    Crd(sys(PD_CTRL, 0, Sel(0), &[range.0]).rsi)
}

pub fn revoke(range: Crd, including_self: bool) {
    sys(REVOKE, including_self.into(), Sel(0), &[range.0]).status().unwrap();
}

pub fn page(address: u64, rights: Rights) -> Crd {
    Crd::memory(address, 0, rights)
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Utcb(pub u64);

impl Utcb {
    pub const COUNTS: u64 = 0;
    pub const WINDOWS: [u64; 2] = [8, 0x10];
    pub const THREAD_WORD: u64 = 0x18;
    pub const MTD: u64 = 0x20;
    pub const RIP: u64 = 0x30;
    pub const RAX: u64 = 0x58;
    pub const RDX: u64 = 0x68;
    pub const R8: u64 = 0x98;
    pub const QUALIFICATION: u64 = 0xd8;
    pub const FIRST_ITEM: u64 = 0xff0;

    /// By its offset in 7.0. NRE's longer header moves those before the general registers, and
    /// Genode lacks a word there.
    pub fn field(self, offset: u64) -> &'static Volatile<u64> {
        word(
            self.0
                + match (version(), offset) {
                    (NRE, ..0x50) => offset + 8,
                    (GENODE, 0x58..0xf0) => offset - 8,
                    (GENODE, 0xf0) => 0x108,
                    (GENODE, 0xf8..0x118) => offset - 0x10,
                    _ => offset,
                },
        )
    }

    /// Makes the item its whole message.
    pub fn send(self, item: Item) {
        self.item().set(item);
        self.field(Self::COUNTS).set(1 << 16);
    }

    fn item(self) -> &'static Volatile<Item> {
        at(self.0 + Self::FIRST_ITEM)
    }
}

/// Sends an item within the root PD, by a message since NRE's kernel knows no other way.
pub fn transfer(item: Item, window: Crd) -> Item {
    let receiver = Utcb(TRANSFER_UTCB.get());
    for offset in Utcb::WINDOWS {
        receiver.field(offset).set(window.0);
    }
    root_utcb().send(item);
    call(TRANSFER_PORTAL).status().unwrap();
    receiver.item().get()
}

pub fn delegate(range: Crd, window: Crd) -> Crd {
    transfer(Item::delegate(range), window).crd
}

/// For the root's thread, in a dialect that has a hypercall for it.
pub fn give(from: Sel, to: Sel, item: Item, window: Crd) -> Output {
    if version() != GENODE {
        return sys(PD_CTRL, 2, from, &[to.0, item.crd.0, item.flags.0, window.0]);
    }
    root_utcb().send(item);
    sys(PD_CTRL, 1, from, &[window.0, to.0])
}

/// Delegates from the hypervisor.
pub fn take(range: Crd, window: Crd) {
    let item = Item::delegate(range).with(Transfer::HYPERVISOR);
    if version() == NRE {
        transfer(item, window);
    } else {
        give(SELF, SELF, item, window).status().unwrap();
    }
}

/// Maps the page that holds `physical` and the next one. Returns the address of `physical`.
pub fn view(physical: u64) -> u64 {
    let address = new_address();
    for offset in [0, PAGE_SIZE] {
        take(page(physical + offset, Rights::RW), page(address + offset, Rights::ALL));
    }
    address + physical % PAGE_SIZE
}

/// Four pages of RAM, mapped with all rights as one range.
pub fn new_pages() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0x1c00_0000);
    let (physical, address) = (NEXT.fetch_add(4 * PAGE_SIZE, SeqCst), new_address());
    take(Crd::memory(physical, 2, Rights::RWX), Crd::memory(address, 2, Rights::ALL));
    address
}

/// An EC whose events go to the portals from selector 0.
#[derive(Clone, Copy)]
pub struct Ec {
    pub selector: Sel,
    pub utcb: Utcb,
    /// The word at its first stack pointer.
    top: &'static Volatile<u64>,
}

impl Ec {
    /// `xsave_kp` is for the proposal that has it.
    pub fn with(global: bool, xsave_kp: Sel) -> Self {
        Self::in_pd(SELF, global, xsave_kp)
    }

    pub fn in_pd(pd: Sel, global: bool, xsave_kp: Sel) -> Self {
        Self::at(new_selector(), pd, global, 0, xsave_kp)
    }

    pub fn on_cpu(cpu: u64) -> Self {
        Self::at(new_selector(), SELF, false, cpu, Sel(0))
    }

    pub fn at(selector: Sel, pd: Sel, global: bool, cpu: u64, xsave_kp: Sel) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let stack = STACKS[NEXT.fetch_add(1, SeqCst) as usize].top() - 16;
        let (utcb, argument) = if has_proposed_kernel_pages() {
            let (kp, address) = new_kp();
            (address, kp.0 << 12)
        } else {
            let address = new_address();
            (address, address)
        };
        let arguments = [pd.0, argument | cpu, stack, xsave_kp.0 << 32];
        sys(CREATE_EC, global.into(), selector, &arguments).status().unwrap();
        Self { selector, utcb: Utcb(utcb), top: word(stack) }
    }

    pub fn local() -> Self {
        Self::with(false, Sel(0))
    }

    /// The handler's return is the reply.
    pub fn portal_at(self, new: Sel, mtd: u64, handler: extern "C" fn(Utcb)) -> Sel {
        self.portal_to(new, mtd, handler as *const ())
    }

    /// For a kernel that passes rsi and rdx.
    pub fn portal_with_arguments(self, new: Sel, handler: extern "C" fn(Utcb, u64, u64)) -> Sel {
        self.portal_to(new, 0, handler as *const ())
    }

    fn portal_to(self, new: Sel, mtd: u64, handler: *const ()) -> Sel {
        #[unsafe(naked)]
        extern "C" fn entry() -> ! {
            naked_asm!("mov rax, rdi", "mov rdi, [rsp]", "call rax", "mov edi, 1", "syscall", "ud2")
        }
        self.top.set(self.utcb.0);
        let arguments = [SELF.0, self.selector.0, mtd, entry as *const () as u64];
        sys(CREATE_PT, 0, new, &arguments).status().unwrap();
        sys(PT_CTRL, 0, new, &[handler as u64]).status().unwrap();
        new
    }

    pub fn portal(self, handler: extern "C" fn(Utcb)) -> Sel {
        self.portal_at(new_selector(), 0, handler)
    }

    /// For a global EC.
    pub fn start(self, priority: u8, quantum_us: u32, body: fn()) -> Self {
        self.start_on(new_selector(), priority, quantum_us, body)
    }

    pub fn start_on(self, sc: Sel, priority: u8, quantum_us: u32, body: fn()) -> Self {
        self.top.set(body as *const () as u64);
        let arguments = [SELF.0, self.selector.0, Qpd::new(priority, quantum_us).0];
        sys(CREATE_SC, 0, sc, &arguments).status().unwrap();
        self
    }
}

/// The roottask has priority 1, so a higher one runs at once.
pub fn spawn(priority: u8, body: fn()) -> Ec {
    Ec::with(true, Sel(0)).start(priority, ENDLESS_QUANTUM_US, body)
}

/// A selector or a count that threads share.
pub struct Shared(AtomicU64);

impl Shared {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, SeqCst);
    }

    pub fn selector(&self) -> Sel {
        Sel(self.get())
    }

    pub fn hold(&self, selector: Sel) -> Sel {
        self.set(selector.0);
        selector
    }
}

/// Spins, because not every dialect has timeouts. False if the condition never held.
pub fn within_ms(milliseconds: u64, condition: impl Fn() -> bool) -> bool {
    // SAFETY: Every x86-64 CPU has the instruction.
    let now = || unsafe { _rdtsc() };
    let end = now() + milliseconds * u64::from(hip::field(hip::tsc_khz()));
    while !condition() && now() < end {}
    condition()
}

pub fn eventually(condition: impl Fn() -> bool) -> bool {
    within_ms(PATIENCE_MS, condition)
}

pub fn spin_ms(milliseconds: u64) {
    within_ms(milliseconds, || false);
}

/// Runs an instruction on the address in rcx. Yields whether it had no page fault.
#[macro_export]
macro_rules! succeeds {
    ($code:literal, $address:expr) => {{
        let address: u64 = $address;
        let faulted: u64;
        // SAFETY: The fault handler changes only rax, and resumes at rdx.
        unsafe {
            core::arch::asm!(
                "lea rdx, [rip + 2f]", $code, "2:",
                inout("rax") 0u64 => faulted, inout("rcx") address => _, out("rdx") _,
            );
        }
        faulted == 0
    }};
}

pub fn is_readable(address: u64) -> bool {
    succeeds!("mov cl, [rcx]", address)
}

pub fn is_writable(address: u64) -> bool {
    succeeds!("or byte ptr [rcx], 0", address)
}

extern "C" fn on_page_fault(utcb: Utcb) {
    utcb.field(Utcb::RAX).set(1);
    utcb.field(Utcb::RIP).set(utcb.field(Utcb::RDX).get());
}

extern "C" fn on_startup(utcb: Utcb) {
    extern "C" fn run(body: &fn()) -> ! {
        body();
        panic!("a parked thread woke with {:?}", down(PARK).status());
    }
    #[unsafe(naked)]
    extern "C" fn entry() -> ! {
        naked_asm!("mov rdi, rsp", "call {}", sym run)
    }
    utcb.field(Utcb::RIP).set(entry as *const () as u64);
}

pub extern "C" fn reply_with_nothing(utcb: Utcb) {
    utcb.field(Utcb::COUNTS).set(0);
}

/// Returns the name of the case, and the arguments after it.
pub fn set_up(hip: u64) -> (&'static str, impl Iterator<Item = &'static str>) {
    USER_END.set(hip + PAGE_SIZE);
    let make_transfer_portal = || {
        let receiver = Ec::local();
        receiver.portal_at(TRANSFER_PORTAL, 0, reply_with_nothing);
        TRANSFER_UTCB.set(receiver.utcb.0);
    };
    // Elsewhere it takes the command line to know how to make an EC.
    if version() == NRE {
        make_transfer_portal();
    }
    for ports in [console::PORTS, Crd::ports(start::EXIT_PORT, 0)] {
        take(ports, ports);
    }
    // Eight data bits, which Bochs does not start with.
    port::write(0x3fb, 3);
    // SAFETY: The boot loader put a string there, and the view stays mapped.
    let line = unsafe { core::ffi::CStr::from_ptr(view(hip::command_line()) as *const _) };
    let mut arguments = line.to_str().unwrap().split(' ').skip(1);
    let case = arguments.next().unwrap_or_default();
    PROPOSAL.store(arguments.clone().next() == Some("proposal"), SeqCst);
    if version() != NRE {
        make_transfer_portal();
    }

    sys(CREATE_SM, 0, PARK, &[SELF.0]).status().unwrap();
    let handler = Ec::local();
    handler.portal_at(Sel(event::PAGE_FAULT), THREAD_STATE, on_page_fault);
    handler.portal_at(Sel(event::STARTUP), THREAD_STATE, on_startup);
    (case, arguments)
}
