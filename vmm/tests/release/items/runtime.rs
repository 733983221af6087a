//! `hedron-rt`.

use std::fmt::{Debug, Display};
use std::ops::{Add, BitOr};

use hedron_rt::{
    Crd, EcFlags, Error, EventState, Item, Kind, Mtd, PAGE_SIZE, Qpd, Result, Rights, Sel,
    Transfer, USER_END, Utcb, Volatile, console, event, exit, hip, hypercall, port, portal_entry,
    root_utcb, start, vcpu,
};

const _: Crd = console::PORTS;

implements!(hip::Hip: Send, Sync);
fields!(hip::Hip {
    signature: u32,
    checksum: u16,
    length: u16,
    cpu_offset: u16,
    cpu_size: u16,
    ioapic_offset: u16,
    ioapic_size: u16,
    mem_offset: u16,
    mem_size: u16,
    features: u32,
    api_version: u32,
    selectors: u32,
    thread_events: u32,
    vcpu_events: u32,
    user_vectors: u32,
    page_sizes: u32,
    utcb_sizes: u32,
    tsc_khz: u32,
    bus_khz: u32,
    pci_bus_start: u32,
    mmconfig_base: u64,
    mmconfig_size: u64,
    dmar_table: u64,
    hpet_base: u64,
    vmx_secondary_controls: u64,
    xsdt_or_rsdt: u64,
    pm1a_control: hip::AcpiAddress,
    pm1b_control: hip::AcpiAddress,
    bsp_lapic_svr: u32,
    bsp_lapic_lint0: u32
});
const _: &[u32] = &[hip::Hip::FEATURE_IOMMU, hip::Hip::FEATURE_VMX, hip::Hip::FEATURE_UEFI];
const _: fn(&hip::Hip) -> u64 = hip::Hip::address;
fn hip_hip_cpus(this: &hip::Hip) -> impl Iterator<Item = hip::Cpu> {
    hip::Hip::cpus(this)
}
fn hip_hip_ioapics(this: &hip::Hip) -> impl Iterator<Item = hip::Ioapic> {
    hip::Hip::ioapics(this)
}
fn hip_hip_memory(this: &hip::Hip) -> impl Iterator<Item = hip::Memory> {
    hip::Hip::memory(this)
}
fn hip_hip_modules(this: &hip::Hip) -> impl Iterator<Item = hip::Memory> {
    hip::Hip::modules(this)
}

implements!(hip::AcpiAddress: Copy, Send, Sync);
fields!(hip::AcpiAddress {
    space: u8,
    bit_width: u8,
    bit_offset: u8,
    access_size: u8,
    address: u64
});

implements!(hip::Cpu: Copy, Send, Sync);
fields!(hip::Cpu { flags: u8, thread: u8, core: u8, package: u8, acpi_id: u8, apic_id: u8 });

implements!(hip::Ioapic: Copy, Send, Sync);
fields!(hip::Ioapic { id_register: u32, version_register: u32, gsi_base: u32, address: u32 });
const _: fn(&hip::Ioapic) -> u8 = hip::Ioapic::id;
const _: fn(&hip::Ioapic) -> u8 = hip::Ioapic::last_pin;

implements!(hip::Memory: Copy, Send, Sync);
fields!(hip::Memory { address: u64, size: u64, kind: i32, command_line: u32 });
const _: &[i32] = &[hip::Memory::RAM, hip::Memory::HYPERVISOR, hip::Memory::MODULE];

const _: &[u8] = &[
    hypercall::number::CALL,
    hypercall::number::REPLY,
    hypercall::number::CREATE_PD,
    hypercall::number::CREATE_EC,
    hypercall::number::CREATE_SC,
    hypercall::number::CREATE_PT,
    hypercall::number::CREATE_SM,
    hypercall::number::REVOKE,
    hypercall::number::PD_CTRL,
    hypercall::number::EC_CTRL,
    hypercall::number::SC_CTRL,
    hypercall::number::PT_CTRL,
    hypercall::number::SM_CTRL,
    hypercall::number::ASSIGN_PCI,
    hypercall::number::MACHINE_CTRL,
    hypercall::number::CREATE_KP,
    hypercall::number::KP_CTRL,
    hypercall::number::IRQ_CTRL,
];

implements!(hypercall::Output: Copy, Debug, Send, Sync);
fields!(hypercall::Output { rdi: u64, rsi: u64, rdx: u64, rax: u64 });
const _: fn(hypercall::Output) -> Result = hypercall::Output::status;

fn hypercall_raw<const N: usize>(
    number: u8,
    flags: u64,
    selector: Sel,
    arguments: [u64; N],
) -> hypercall::Output {
    hypercall::raw(number, flags, selector, arguments)
}
const _: fn(Sel) -> Result = hypercall::call;
const _: fn(Sel) -> Result = hypercall::try_call;
const _: fn() -> ! = hypercall::reply;
const _: fn(Sel) -> ! = hypercall::reply_retry_after;
const _: fn(Sel, Sel, Crd) -> Result = hypercall::create_pd;
const _: fn(Sel, Sel, Crd) -> Result = hypercall::create_passthrough_pd;

implements!(hypercall::EcConfig: Copy, Debug, Send, Sync);
fields!(hypercall::EcConfig {
    flags: EcFlags,
    pd: Sel,
    cpu: u16,
    utcb: u64,
    stack: u64,
    event_base: Sel
});

const _: fn(Sel, hypercall::EcConfig) -> Result = hypercall::create_ec;
const _: fn(Sel, Sel, Sel, Qpd) -> Result = hypercall::create_sc;
const _: fn(Sel, Sel, Sel, Mtd, u64) -> Result = hypercall::create_pt;
const _: fn(Sel, Sel, u64) -> Result = hypercall::create_sm;
const _: fn(Sel, Sel) -> Result = hypercall::create_kp;

implements!(hypercall::Revoke: Copy, Debug, Eq, Send, Sync);
const _: &[hypercall::Revoke] =
    &[hypercall::Revoke::Descendants, hypercall::Revoke::SelfAndDescendants];

const _: fn(Crd, hypercall::Revoke) -> Result = hypercall::revoke;
const _: fn(Sel, Crd, hypercall::Revoke) -> Result = hypercall::revoke_in;
const _: fn(Crd) -> Crd = hypercall::lookup;
const _: fn(Crd) -> Result = hypercall::map_apic_access_page;
const _: fn(Sel, Sel, Item, Crd) -> Result<Item> = hypercall::delegate;
const _: fn(Crd, Crd) -> Result<Item> = hypercall::take;
const _: fn(u32) -> Result<u64> = hypercall::read_msr;
const _: fn(u32, u64) -> Result = hypercall::write_msr;
const _: fn(Sel) -> Result = hypercall::recall;
const _: fn(Sel) -> Result<u64> = hypercall::consumed_time;
const _: fn(Sel, u64) -> Result = hypercall::set_portal_id;
const _: fn(Sel) -> Result = hypercall::up;
const _: fn(Sel) -> Result = hypercall::down;
const _: fn(Sel, u64) -> Result = hypercall::down_until;
const _: fn(Sel, u64) -> Result = hypercall::down_to_zero;
const _: fn(Sel, u64, u16) -> Result = hypercall::assign_pci;
const _: fn(u8, u8) -> Result<u64> = hypercall::suspend;
const _: fn(u64, u32) -> Result = hypercall::update_microcode;
const _: fn(Sel, Sel, u64) -> Result = hypercall::map_kp;
const _: fn(Sel) -> Result = hypercall::unmap_kp;

implements!(hypercall::Vector: Copy, Debug, Eq, Send, Sync);
fields!(hypercall::Vector { cpu: u16, number: u8 });

implements!(hypercall::Pin: Copy, Debug, Eq, Send, Sync);
fields!(hypercall::Pin { ioapic: u8, number: u8 });

implements!(hypercall::Trigger: Copy, Debug, Eq, Send, Sync);
const _: &[hypercall::Trigger] = &[
    hypercall::Trigger::RisingEdge,
    hypercall::Trigger::HighLevel,
    hypercall::Trigger::FallingEdge,
    hypercall::Trigger::LowLevel,
];

implements!(hypercall::Msi: Copy, Debug, Eq, Send, Sync);
fields!(hypercall::Msi { address: u64, data: u64 });

const _: fn(hypercall::Vector, Sel, Sel, u16) -> Result = hypercall::configure_vector;
const _: fn(hypercall::Vector, hypercall::Pin, hypercall::Trigger) -> Result =
    hypercall::assign_pin;
const _: fn(hypercall::Pin) -> Result = hypercall::mask_pin;
const _: fn(hypercall::Pin) -> Result = hypercall::unmask_pin;
const _: fn(hypercall::Vector, u64) -> Result<hypercall::Msi> = hypercall::assign_msi;

const _: fn(u16) -> u8 = port::read;
const _: fn(u16, u8) = port::write;

const _: u16 = start::EXIT_PORT;

implements!(start::Stack<16>: Default, Send, Sync);
fn start_stack_new<const BYTES: usize>() -> start::Stack<BYTES> {
    start::Stack::new()
}
fn start_stack_top<const BYTES: usize>(this: &start::Stack<BYTES>) -> u64 {
    start::Stack::top(this)
}

const _: &[u64] = &[
    vcpu::exit::EXCEPTION,
    vcpu::exit::TRIPLE_FAULT,
    vcpu::exit::INTERRUPT_WINDOW,
    vcpu::exit::CPUID,
    vcpu::exit::HLT,
    vcpu::exit::INVD,
    vcpu::exit::CONTROL_REGISTER,
    vcpu::exit::PORT,
    vcpu::exit::RDMSR,
    vcpu::exit::WRMSR,
    vcpu::exit::INVALID_STATE,
    vcpu::exit::EPT_VIOLATION,
    vcpu::exit::TIMEOUT,
    vcpu::exit::XSETBV,
    vcpu::exit::INVALID_CONTROLS,
    vcpu::exit::STARTUP,
    vcpu::exit::RECALL,
    vcpu::exit::COUNT,
];

const _: &[u32] = &[
    vcpu::primary::INTERRUPT_WINDOW,
    vcpu::primary::TSC_OFFSET,
    vcpu::primary::INVLPG,
    vcpu::primary::RDTSC,
    vcpu::primary::CR3_LOAD,
    vcpu::primary::CR3_STORE,
    vcpu::primary::TPR_SHADOW,
    vcpu::primary::MOV_DR,
    vcpu::primary::IO_BITMAP,
    vcpu::primary::MONITOR_TRAP,
    vcpu::primary::MSR_BITMAP,
    vcpu::primary::PAUSE,
];

const _: &[u32] = &[
    vcpu::secondary::APIC_ACCESSES,
    vcpu::secondary::DESCRIPTOR_TABLES,
    vcpu::secondary::ENABLE_RDTSCP,
    vcpu::secondary::WBINVD,
    vcpu::secondary::APIC_REGISTERS,
    vcpu::secondary::VIRTUAL_INTERRUPTS,
];

const _: &[u32] = &[
    vcpu::inject::VALID,
    vcpu::inject::INTERRUPT,
    vcpu::inject::NMI,
    vcpu::inject::EXCEPTION,
    vcpu::inject::SOFTWARE_INTERRUPT,
    vcpu::inject::WITH_ERROR_CODE,
    vcpu::inject::WANT_INTERRUPT_WINDOW,
    vcpu::inject::WANT_NMI_WINDOW,
];

implements!(vcpu::Segment: Copy, Debug, Eq, Send, Sync);
fields!(vcpu::Segment { selector: u16, attributes: u16, limit: u32, base: u64 });
const _: vcpu::Segment = vcpu::Segment::UNUSABLE;
const _: fn(u16, u16) -> vcpu::Segment = vcpu::Segment::flat;
const _: fn(u64, u32) -> vcpu::Segment = vcpu::Segment::table;

implements!(vcpu::VcpuState: Send);
fields!(vcpu::VcpuState {
    mtd: Volatile<Mtd>,
    length: Volatile<u64>,
    rip: Volatile<u64>,
    rflags: Volatile<u64>,
    blocking: Volatile<u32>,
    activity: Volatile<u32>,
    event: Volatile<u32>,
    event_error: Volatile<u32>,
    vectoring: Volatile<u32>,
    vectoring_error: Volatile<u32>,
    rax: Volatile<u64>,
    rcx: Volatile<u64>,
    rdx: Volatile<u64>,
    rbx: Volatile<u64>,
    rsp: Volatile<u64>,
    rbp: Volatile<u64>,
    rsi: Volatile<u64>,
    rdi: Volatile<u64>,
    r8: Volatile<u64>,
    r9: Volatile<u64>,
    r10: Volatile<u64>,
    r11: Volatile<u64>,
    r12: Volatile<u64>,
    r13: Volatile<u64>,
    r14: Volatile<u64>,
    r15: Volatile<u64>,
    qualification: Volatile<u64>,
    address: Volatile<u64>,
    primary: Volatile<u32>,
    secondary: Volatile<u32>,
    xcr0: Volatile<u64>,
    cr0: Volatile<u64>,
    cr2: Volatile<u64>,
    cr3: Volatile<u64>,
    cr4: Volatile<u64>,
    pdptes: Volatile<[u64; 4]>,
    cr8: Volatile<u64>,
    efer: Volatile<u64>,
    pat: Volatile<u64>,
    star: Volatile<u64>,
    lstar: Volatile<u64>,
    fmask: Volatile<u64>,
    kernel_gs_base: Volatile<u64>,
    dr7: Volatile<u64>,
    sysenter_cs: Volatile<u64>,
    sysenter_esp: Volatile<u64>,
    sysenter_eip: Volatile<u64>,
    es: Volatile<vcpu::Segment>,
    cs: Volatile<vcpu::Segment>,
    ss: Volatile<vcpu::Segment>,
    ds: Volatile<vcpu::Segment>,
    fs: Volatile<vcpu::Segment>,
    gs: Volatile<vcpu::Segment>,
    ldtr: Volatile<vcpu::Segment>,
    tr: Volatile<vcpu::Segment>,
    gdtr: Volatile<vcpu::Segment>,
    idtr: Volatile<vcpu::Segment>,
    tsc: Volatile<u64>,
    tsc_offset: Volatile<u64>,
    tsc_aux: Volatile<u32>,
    exceptions: Volatile<u32>,
    tpr_threshold: Volatile<u32>,
    eoi_exits: Volatile<[u64; 4]>,
    interrupt_status: Volatile<u16>,
    cr0_watch: Volatile<u64>,
    cr4_watch: Volatile<u64>,
    spec_ctrl: Volatile<u64>,
    timeout: Volatile<u64>,
});
const _: fn(&vcpu::VcpuState, u64) -> &Volatile<u64> = vcpu::VcpuState::register;
const _: fn(&vcpu::VcpuState, vcpu::Segment) = vcpu::VcpuState::set_data_segments;

implements!(EcFlags: BitOr, Copy, Debug, Eq, Send, Sync);
const _: fn(u64) -> EcFlags = EcFlags;
const _: &[EcFlags] = &[
    EcFlags::LOCAL,
    EcFlags::GLOBAL,
    EcFlags::VCPU,
    EcFlags::APIC_ACCESS_PAGE,
    EcFlags::UTCB_IN_CALLER,
];

implements!(Error: Copy, Eq, Send, Sync, std::error::Error);
const _: fn(u8) -> Error = Error::Unknown;
const _: &[Error] = &[
    Error::Timeout,
    Error::Abort,
    Error::BadHypercall,
    Error::BadCapability,
    Error::BadParameter,
    Error::BadFeature,
    Error::BadCpu,
    Error::BadDevice,
    Error::OutOfMemory,
];
const _: fn(u8) -> Result = Error::check;

implements!(Mtd: BitOr, Copy, Debug, Eq, Send, Sync);
const _: fn(u64) -> Mtd = Mtd;
const _: &[Mtd] = &[
    Mtd::NONE,
    Mtd::RAX_RCX_RDX_RBX,
    Mtd::RBP_RSI_RDI,
    Mtd::RSP,
    Mtd::RIP,
    Mtd::RFLAGS,
    Mtd::FS_GS,
    Mtd::QUALIFICATION,
    Mtd::R8_TO_R15,
    Mtd::FPU,
    Mtd::THREAD,
    Mtd::CONTROL_REGISTERS,
    Mtd::CONTROLS,
    Mtd::EVENTS,
    Mtd::INTERRUPTIBILITY,
    Mtd::TSC,
    Mtd::PDPTES,
    Mtd::VCPU,
    Mtd::TIMEOUT,
    Mtd::VIRTUAL_APIC,
    Mtd::TLB,
];

const _: u64 = PAGE_SIZE;

implements!(Qpd: Copy, Debug, Eq, Send, Sync);
const _: fn(u64) -> Qpd = Qpd;
const _: fn(u8, u32) -> Qpd = Qpd::new;

const _: Result = std::result::Result::<(), Error>::Ok(());

implements!(Sel: Add<u64>, Copy, Debug, Eq, Send, Sync);
const _: fn(u64) -> Sel = Sel;
const _: &[Sel] = &[Sel::ROOT_PD, Sel::ROOT_EC, Sel::ROOT_SC];

const _: u64 = USER_END;

const _: &[u64] = &[
    event::DEBUG,
    event::BREAKPOINT,
    event::INVALID_OPCODE,
    event::GENERAL_PROTECTION,
    event::PAGE_FAULT,
    event::STARTUP,
    event::RECALL,
    event::COUNT,
];

implements!(Crd: Copy, Debug, Display, Eq, Send, Sync);
const _: fn(u64) -> Crd = Crd;
const _: Crd = Crd::NULL;
const _: fn(Kind, u64, u8, Rights) -> Crd = Crd::new;
const _: fn(u64, u8, Rights) -> Crd = Crd::memory;
const _: fn(u16, u8) -> Crd = Crd::ports;
const _: fn(Sel, u8, Rights) -> Crd = Crd::objects;
const _: fn(Sel) -> Crd = Crd::object;
const _: fn(Crd) -> Kind = Crd::kind;
const _: fn(Crd) -> u64 = Crd::base;
const _: fn(Crd) -> u8 = Crd::order;
const _: fn(Crd) -> Rights = Crd::rights;

implements!(Item: Copy, Debug, Eq, Send, Sync);
fields!(Item { crd: Crd, flags: Transfer });
const _: fn(Crd, Transfer) -> Item = Item::new;
const _: fn(Crd) -> Item = Item::delegate;
const _: fn(Item, Transfer) -> Item = Item::with;

implements!(Kind: Copy, Debug, Eq, Send, Sync);
const _: &[Kind] = &[Kind::Null, Kind::Memory, Kind::Ports, Kind::Objects];

implements!(Rights: BitOr, Copy, Debug, Eq, Send, Sync);
const _: fn(u64) -> Rights = Rights;
const _: &[Rights] = &[
    Rights::NONE,
    Rights::ALL,
    Rights::R,
    Rights::W,
    Rights::X,
    Rights::RW,
    Rights::RWX,
    Rights::PORT_ACCESS,
    Rights::EC_RECALL,
    Rights::EC_CREATE_SC,
    Rights::EC_CREATE_PT,
    Rights::PT_CTRL,
    Rights::PT_CALL,
    Rights::SM_UP,
    Rights::SM_DOWN,
];

implements!(Transfer: BitOr, Copy, Debug, Eq, Send, Sync);
const _: fn(u64) -> Transfer = Transfer;
const _: &[Transfer] = &[
    Transfer::TRANSLATE,
    Transfer::DELEGATE,
    Transfer::TRANSLATE_OR_DELEGATE,
    Transfer::NO_HOST,
    Transfer::DEVICE,
    Transfer::GUEST,
    Transfer::HYPERVISOR,
];
const _: fn(u64) -> Transfer = Transfer::hotspot;

const _: fn(u8) -> ! = start::exit;
const _: fn() -> &'static hip::Hip = start::hip;
const _: fn() -> &'static Utcb = start::root_utcb;
const _: fn(u8) -> ! = exit;
const _: fn() -> &'static hip::Hip = hip;
const _: fn() -> &'static Utcb = root_utcb;

implements!(EventState: Send);
fields!(EventState {
    mtd: Volatile<Mtd>,
    rip: Volatile<u64>,
    rflags: Volatile<u64>,
    rax: Volatile<u64>,
    rcx: Volatile<u64>,
    rdx: Volatile<u64>,
    rbx: Volatile<u64>,
    rsp: Volatile<u64>,
    rbp: Volatile<u64>,
    rsi: Volatile<u64>,
    rdi: Volatile<u64>,
    r8: Volatile<u64>,
    r9: Volatile<u64>,
    r10: Volatile<u64>,
    r11: Volatile<u64>,
    r12: Volatile<u64>,
    r13: Volatile<u64>,
    r14: Volatile<u64>,
    r15: Volatile<u64>,
    error_code: Volatile<u64>,
    fault_address: Volatile<u64>,
});

implements!(Utcb: Send);
fields!(Utcb {
    counts: Volatile<u64>,
    translate_window: Volatile<Crd>,
    delegate_window: Volatile<Crd>,
    thread_local: Volatile<u64>,
    words: [Volatile<u64>; 508],
});
const _: &[usize] = &[Utcb::MAX_WORDS, Utcb::MAX_ITEMS];
const _: unsafe fn(u64) -> &'static Utcb = Utcb::at;
const _: fn(&Utcb) -> u64 = Utcb::address;
const _: fn(&Utcb) -> u16 = Utcb::word_count;
const _: fn(&Utcb) -> u16 = Utcb::item_count;
const _: fn(&Utcb, u16, u16) = Utcb::set_counts;
const _: fn(&Utcb, usize) -> Item = Utcb::item;
const _: fn(&Utcb, usize, Item) = Utcb::set_item;
const _: fn(&Utcb, &[u64], &[Item]) = Utcb::set_message;
const _: fn(&Utcb) -> &EventState = Utcb::state;
const _: fn(&Utcb) -> &vcpu::VcpuState = Utcb::vcpu_state;

implements!(Volatile<u64>: Send);
fn volatile_new<T: Copy>(value: T) -> Volatile<T> {
    Volatile::new(value)
}
fn volatile_get<T: Copy>(this: &Volatile<T>) -> T {
    Volatile::get(this)
}
fn volatile_set<T: Copy>(this: &Volatile<T>, value: T) {
    Volatile::set(this, value)
}
fn volatile_update<T: Copy>(this: &Volatile<T>, change: impl FnOnce(T) -> T) {
    Volatile::update(this, change)
}

/// What a constant may call.
const _: () = {
    let crd = Crd::new(Kind::Memory, 0, 0, Rights::R);
    let _ = (crd.kind(), crd.base(), crd.order(), crd.rights());
    let _ = (Crd::memory(0, 0, Rights::R), Crd::ports(0, 0));
    let _ = (Crd::objects(Sel(0), 0, Rights::ALL), Crd::object(Sel(0)));
    let _ = (Item::new(crd, Transfer::hotspot(0)), Item::delegate(crd).with(Transfer::GUEST));
    let _ = (vcpu::Segment::flat(0, 0), vcpu::Segment::table(0, 0));
    let _ = (Qpd::new(1, 1), Error::check(0), Volatile::new(0), start::Stack::<16>::new());
};

fn macros() -> u64 {
    extern "C" fn handler(_portal_id: u64) {}
    hedron_rt::print!("{}", 1);
    hedron_rt::println!("{}", 1);
    hedron_rt::println!();
    portal_entry!(handler)
}

#[expect(unused_imports, reason = "it defines `_start`, so only a roottask can call it")]
use hedron_rt::roottask;
