//! All that dialects differ in. 7.0 is spelled out, and every other is a difference from its
//! neighbour.

use crate::hedron::abi::{HipLayout, Mtd, USER_END, utcb};
use crate::hedron::calls::MsrAccess;
use crate::x86::msr;
use crate::x86::vmx::Reason;

pub struct Rules {
    pub name: &'static str,
    pub summary: &'static str,
    pub version: u32,

    /// The width of the hypercall number. Four flags and a selector follow it.
    pub number_bits: u8,
    pub hip: HipLayout,
    pub utcb: utcb::Layout,

    /// What each sub-operation does, by its number.
    pub pd_ctrl: [Operation; 4],
    pub ec_ctrl: [Operation; 4],
    pub hypercall_15: Fifteenth,
    pub interrupts: Interrupts,
    pub kernel_pages: KernelPages,
    pub vcpu_ecs: VcpuEcs,
    pub vcpu_objects: Option<VcpuObjects>,
    pub assigns_devices: bool,
    pub deadlines: Deadlines,
    /// In bytes, as the kernel is built by default.
    pub heap_size: u64,
    /// The first address that a PD cannot use. The HIP and the roottask's UTCB are just below.
    pub user_end: u64,

    /// A PD capability has a right for each kind of object, not one for all.
    pub creation_right_per_kind: bool,
    /// Semaphores can be bound to one another, and `revoke` can report to one.
    pub signals: bool,
    /// Memory in the reply to an EPT violation goes to a window around its address, not at 0.
    pub window_follows_guest_fault: bool,
    /// Memory beyond the processor's physical addresses cannot be delegated.
    pub checks_physical_addresses: bool,
    pub time_slices: bool,
    /// A hypercall returns by `iret`, with rsp in r11. Event messages show the interrupt flag clear.
    pub returns_by_iret: bool,
    /// `suspend` returns the waking vector.
    pub waking_vector: bool,
    /// `msr_access` fails when the processor rejects the access.
    pub reports_msr_faults: bool,
    /// Where access to an MSR is not as in 7.0.
    pub msr_exceptions: &'static [(u32, MsrAccess)],

    /// Memory has capabilities, like ports: they are revoked recursively and never replaced.
    pub memory_capabilities: bool,
    /// Otherwise an object lives on when its last capability is gone.
    pub destroys_objects: bool,
    /// A call that would wait for its own caller is refused.
    pub detects_deadlocks: bool,
    /// A page fault above user space kills an EC without an event.
    pub kills_above_user_space: bool,
    /// The kernel carries out a guest's `invlpg` and its moves to and from CR0, CR3 and CR4 itself.
    pub emulates_control_registers: bool,
    /// It has what Hedron's ancestors added to NOVA: passthrough PDs, remote revocation, replies
    /// that name a semaphore, further kinds of typed item, translation within one PD, and `assign_pci` by
    /// an address in the target PD.
    pub extends_nova: bool,
    /// A vCPU's TSC offset is added rather than set, and its message has one field for events.
    pub has_nova_vcpus: bool,
    /// Quota, calls across CPUs, migration, the time of ECs, and further forms of most hypercalls.
    pub has_genode_extensions: bool,
}

impl Rules {
    pub fn has_preemption_timer(&self) -> bool {
        self.utcb.groups.contains(Mtd::TSC_TIMEOUT)
    }

    pub fn has_xsave_pages(&self) -> bool {
        self.kernel_pages == KernelPages::AsProposed || self.vcpu_objects.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Unused,
    Lookup,
    MapApicAccessPage,
    Delegate,
    MsrAccess,
    Recall,
    Yield,
    YieldWithoutStatus,
    Help,
    Reschedule,
    Suspend,
    UpdateMicrocode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fifteenth {
    Absent,
    NamePd,
    MachineCtrl([Operation; 4]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interrupts {
    /// `assign_gsi`, and this many semaphores that the kernel made.
    Semaphores {
        count: u8,
        mode: GsiMode,
    },
    /// `irq_ctrl` with two bits for the sub-operation.
    Vectors,
    /// `irq_ctrl` with four, and the local APIC's entries.
    VectorsAndLvt,
    None,
}

/// Who sets a pin's trigger mode and polarity.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GsiMode {
    Firmware,
    FirmwareOrCaller,
    Caller,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KernelPages {
    None,
    AsReleased,
    /// Mapped once through a CRD, and given to `create_ec`.
    AsProposed,
}

/// How `create_ec` is asked for a vCPU.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum VcpuEcs {
    ByNullUtcb,
    ByFlag,
    Refused,
}

#[derive(Clone, Copy)]
pub struct VcpuObjects {
    /// Otherwise a new vCPU is on its creator's CPU.
    pub names_cpu: bool,
    pub poke_reason: Reason,
    /// The groups that each exit writes to the state page.
    pub returned_state: Mtd,
    pub returned_without_virtual_interrupts: Mtd,
    /// In a passthrough PD, `hlt` exits only if the VMM asks for that.
    pub passthrough_halts: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deadlines {
    Ignored,
    Kept,
    Refused,
}

use Operation::*;

const EVERY_GROUP: Mtd = Mtd::from_bits_retain(!0);
const FEATURE_CONTROL: u32 = 0x3a;
const SVM_HOST_SAVE_AREA: u32 = 0xc001_0117;

pub const V7_0: Rules = Rules {
    name: "7.0",
    summary: "Hedron of 2022: irq_ctrl, kernel pages, 128 CPUs",
    version: 7000,
    number_bits: 8,
    hip: HipLayout::V7_0,
    utcb: utcb::Layout::V4_3,
    pd_ctrl: [Lookup, MapApicAccessPage, Delegate, MsrAccess],
    ec_ctrl: [Recall, Unused, Unused, Unused],
    hypercall_15: Fifteenth::MachineCtrl([Suspend, UpdateMicrocode, Unused, Unused]),
    interrupts: Interrupts::Vectors,
    kernel_pages: KernelPages::AsReleased,
    vcpu_ecs: VcpuEcs::ByFlag,
    vcpu_objects: None,
    assigns_devices: true,
    deadlines: Deadlines::Kept,
    heap_size: 256 << 20,
    user_end: USER_END,
    creation_right_per_kind: false,
    signals: false,
    window_follows_guest_fault: false,
    checks_physical_addresses: false,
    time_slices: true,
    returns_by_iret: false,
    waking_vector: true,
    reports_msr_faults: true,
    msr_exceptions: &[],
    memory_capabilities: false,
    destroys_objects: true,
    detects_deadlocks: false,
    kills_above_user_space: false,
    emulates_control_registers: false,
    extends_nova: true,
    has_nova_vcpus: false,
    has_genode_extensions: false,
};

pub const V6_0: Rules = Rules {
    name: "6.0",
    summary: "irq_ctrl in place of assign_gsi; still has signal semaphores and 64 CPUs",
    version: 6000,
    hip: HipLayout::V6_0,
    signals: true,
    msr_exceptions: &[(SVM_HOST_SAVE_AREA, MsrAccess::None)],
    ..V7_0
};

pub const V5_6: Rules = Rules {
    name: "5.6",
    summary: "8-bit hypercall numbers, one PD right, kernel pages; the last with assign_gsi",
    version: 5006,
    hip: HipLayout::V4_3,
    interrupts: Interrupts::Semaphores { count: 192, mode: GsiMode::Caller },
    ..V6_0
};

pub const V4_3: Rules = Rules {
    name: "4.3",
    summary: "adds machine_ctrl and trigger modes; the last with 4-bit hypercall numbers",
    version: 4003,
    number_bits: 4,
    interrupts: Interrupts::Semaphores { count: 192, mode: GsiMode::FirmwareOrCaller },
    kernel_pages: KernelPages::None,
    creation_right_per_kind: true,
    window_follows_guest_fault: true,
    msr_exceptions: &[(SVM_HOST_SAVE_AREA, MsrAccess::None), (FEATURE_CONTROL, MsrAccess::None)],
    ..V5_6
};

pub const V2_0: Rules = Rules {
    name: "2.0",
    summary: "NOVA of 2020: 4-bit hypercall numbers, five PD rights, assign_gsi, signal semaphores",
    version: 2000,
    hip: HipLayout::V2_0,
    utcb: utcb::Layout::V2_0,
    ec_ctrl: [Recall, Yield, Help, Reschedule],
    hypercall_15: Fifteenth::Absent,
    interrupts: Interrupts::Semaphores { count: 192, mode: GsiMode::Firmware },
    heap_size: 64 << 20,
    reports_msr_faults: false,
    ..V4_3
};

pub const V8_4: Rules = Rules {
    name: "8.4",
    summary: "a new irq_ctrl layout, LVT calls, create_vcpu and vcpu_ctrl",
    version: 8004,
    utcb: utcb::Layout::V8_4,
    interrupts: Interrupts::VectorsAndLvt,
    vcpu_objects: Some(VcpuObjects {
        names_cpu: false,
        poke_reason: Reason::Timer,
        returned_state: Mtd::from_bits_retain(0x1dff_ffff),
        returned_without_virtual_interrupts: EVERY_GROUP,
        passthrough_halts: false,
    }),
    ..V7_0
};

pub const V13_2: Rules = Rules {
    name: "13.2",
    summary: "the last release: no interrupts, timeouts, time slices, recall or IOMMU",
    version: 13002,
    hip: HipLayout::V13_2,
    ec_ctrl: [Unused, YieldWithoutStatus, Unused, Unused],
    interrupts: Interrupts::None,
    vcpu_ecs: VcpuEcs::Refused,
    vcpu_objects: Some(VcpuObjects {
        names_cpu: true,
        poke_reason: Reason::Recall,
        returned_state: EVERY_GROUP
            .difference(Mtd::EOI_EXITS.union(Mtd::TPR_THRESHOLD).union(Mtd::TLB).union(Mtd::FPU)),
        returned_without_virtual_interrupts: EVERY_GROUP.difference(Mtd::VIRTUAL_INTERRUPTS),
        passthrough_halts: true,
    }),
    assigns_devices: false,
    deadlines: Deadlines::Refused,
    checks_physical_addresses: true,
    time_slices: false,
    returns_by_iret: true,
    msr_exceptions: &[
        (msr::TSC, MsrAccess::Full),
        (msr::APIC_BASE, MsrAccess::Full),
        (msr::TSC_ADJUST, MsrAccess::Full),
        (msr::TSC_DEADLINE, MsrAccess::Full),
    ],
    ..V8_4
};

pub const NOVA_PROPOSAL: Rules = Rules {
    name: "nova-proposal",
    summary: "2.0 with the proposals of 2020: machine_ctrl suspends and accesses MSRs",
    pd_ctrl: [Lookup, MapApicAccessPage, Delegate, Unused],
    hypercall_15: Fifteenth::MachineCtrl([Suspend, MsrAccess, Unused, Unused]),
    waking_vector: false,
    ..V2_0
};

pub const HEDRON_PROPOSAL: Rules = Rules {
    name: "hedron-proposal",
    summary: "7.0 with the proposals of 2021: kernel pages for create_ec, MSRs in machine_ctrl",
    pd_ctrl: [Lookup, MapApicAccessPage, Delegate, Unused],
    hypercall_15: Fifteenth::MachineCtrl([Suspend, MsrAccess, UpdateMicrocode, Unused]),
    kernel_pages: KernelPages::AsProposed,
    ..V7_0
};

pub const NRE: Rules = Rules {
    name: "nre",
    summary: "the patched NOVA of the NOVA Runtime Environment: nested UTCB frames, recursive unmapping",
    version: 6,
    hip: HipLayout::NRE,
    utcb: utcb::Layout::NRE,
    pd_ctrl: [Lookup; 4],
    ec_ctrl: [Recall; 4],
    hypercall_15: Fifteenth::NamePd,
    interrupts: Interrupts::Semaphores { count: 128, mode: GsiMode::Firmware },
    vcpu_ecs: VcpuEcs::ByNullUtcb,
    deadlines: Deadlines::Ignored,
    heap_size: V7_0.heap_size,
    signals: false,
    memory_capabilities: true,
    destroys_objects: false,
    detects_deadlocks: true,
    kills_above_user_space: true,
    emulates_control_registers: true,
    extends_nova: false,
    has_nova_vcpus: true,
    ..V2_0
};

/// The rest of its heap is a hundredth of the RAM, if that is more than the default.
pub const GENODE_STATIC_HEAP: u64 = 1895 << 12;

pub const GENODE: Rules = Rules {
    name: "genode",
    summary: "the NOVA of Genode 24.08: quota, calls across CPUs, migration, recursive unmapping",
    version: 10,
    hip: HipLayout::GENODE,
    utcb: utcb::Layout::GENODE,
    vcpu_ecs: VcpuEcs::ByNullUtcb,
    heap_size: GENODE_STATIC_HEAP + (28 << 20),
    user_end: 0x7fff_c000_0000,
    waking_vector: false,
    memory_capabilities: true,
    emulates_control_registers: true,
    has_nova_vcpus: true,
    has_genode_extensions: true,
    ..V2_0
};
