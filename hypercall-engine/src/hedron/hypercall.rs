//! Hypercalls as typed values, the same for every API version.

use super::abi::{Crd, Item, Mtd, Selector};
use super::{CpuId, EcKind, Pin, PinMode, Vector};
use crate::x86::vmx::VmExit;

/// A decoded hypercall. Nothing in it has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hypercall {
    Call {
        portal: Selector,
        blocking: bool,
    },
    Reply {
        semaphore: Option<Selector>,
    },
    CreatePd {
        new: Selector,
        parent: Selector,
        objects: Crd,
        passthrough: bool,
        quota: Option<NewQuota>,
    },
    CreateEc(CreateEc),
    CreateSc {
        new: Selector,
        owner: Selector,
        ec: Selector,
        priority: u8,
        quantum_us: u32,
    },
    CreatePt {
        new: Selector,
        owner: Selector,
        ec: Selector,
        mtd: Mtd,
        entry: u64,
    },
    CreateSm {
        new: Selector,
        owner: Selector,
        count: u64,
    },
    CreateSignal {
        new: Selector,
        owner: Selector,
        label: u64,
        bound_to: Selector,
    },
    CreateVcpu(CreateVcpu),
    CreateKp {
        new: Selector,
        owner: Selector,
    },
    Revoke {
        range: Crd,
        including_self: bool,
        keeps_copies: bool,
        remote: Option<Selector>,
        then_up: Option<Selector>,
    },
    Lookup {
        range: Crd,
    },
    MapApicAccessPage {
        page: Crd,
    },
    Delegate {
        from: Selector,
        to: Selector,
        item: Item,
        window: Crd,
    },
    ReadMsr {
        family: Family,
        index: u32,
    },
    WriteMsr {
        family: Family,
        index: u32,
        value: u64,
    },
    NamePd {
        pd: Selector,
        name: u64,
    },
    Recall {
        ec: Selector,
    },
    Yield {
        sets_status: bool,
    },
    Help {
        ec: Selector,
        thread_word: u64,
    },
    Reschedule,
    ScTime {
        sc: Selector,
    },
    SetPortalId {
        portal: Selector,
        id: u64,
    },
    Up {
        sm: Selector,
    },
    Down {
        sm: Selector,
        to_zero: bool,
        deadline: Option<u64>,
    },
    AssignPci {
        pd: Selector,
        config_page: u64,
        hint: u64,
    },
    AssignGsi(AssignGsi),
    Suspend {
        type_a: u8,
        type_b: u8,
    },
    UpdateMicrocode {
        size: u64,
        address: u64,
    },
    MapKp {
        kp: Selector,
        pd: Selector,
        address: u64,
    },
    MapKpInWindow {
        kp: Selector,
        pd: Selector,
        window: Crd,
    },
    UnmapKp {
        kp: Selector,
    },
    ConfigureVector {
        vector: Vector,
        sm: Selector,
        kp: Selector,
        bit: u16,
    },
    AssignPin {
        vector: Vector,
        pin: Pin,
        mode: PinMode,
    },
    MaskPin {
        pin: Pin,
        masked: bool,
    },
    AssignMsi {
        vector: Vector,
        device_page: u64,
    },
    AssignLvt {
        vector: u8,
        entry: u8,
    },
    MaskLvt {
        entry: u8,
        masked: bool,
    },
    RunVcpu {
        vcpu: Selector,
        mtd: Mtd,
    },
    PokeVcpu {
        vcpu: Selector,
    },
    Genode(GenodeCall),
    Withdrawn(Withdrawn),
    UnknownOperation {
        family: Family,
        operation: u8,
    },
    Unknown {
        number: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CreateEc {
    pub new: Selector,
    pub pd: Selector,
    pub kind: EcKind,
    pub vcpu: bool,
    pub apic_access_page: bool,
    pub cpu: CpuId,
    /// The address of the UTCB. At 0 it is mapped nowhere.
    pub user_page: u64,
    pub user_page_in_caller: bool,
    /// Takes the place of the user page.
    pub user_kp: Option<Selector>,
    pub xsave_kp: Option<Selector>,
    pub stack_pointer: u64,
    pub event_base: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CreateVcpu {
    pub new: Selector,
    pub parent: Selector,
    /// None for the caller's.
    pub cpu: Option<CpuId>,
    pub state_kp: Selector,
    pub vlapic_kp: Selector,
    pub xsave_kp: Selector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AssignGsi {
    pub sm: Selector,
    pub device_page: u64,
    pub cpu: CpuId,
    pub mode: Option<PinMode>,
    pub forward_to: Option<Selector>,
}

/// What only Genode's kernel has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GenodeCall {
    DelegateItems { from: Selector, to: Selector, window: Crd },
    Suspend { authority: Selector, type_a: u8, type_b: u8 },
    RecallWithState { ec: Selector },
    Migrate { ec: Selector, cpu: CpuId, copy: Crd },
    EcTime { ec: Selector },
    GetVcpuState { vcpu: Selector, mtd: Mtd },
    SetVcpuState { vcpu: Selector, keeps_recall: bool },
    AccessMsrs { authority: Selector },
    ScTime { sc: Selector, kind: TimeKind },
    TransferQuota { from: Selector, to: Selector, pages: u64 },
    ReadQuota { pd: Selector },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeKind {
    Own,
    /// Of the calls that have come from other CPUs.
    CrossCpu,
    /// Of the SCs that are gone.
    Ended,
    WithEc(Selector),
}

/// In pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewQuota {
    pub reserved: u32,
    pub limit: u32,
}

/// A form of a call that the dialect no longer has. Its other arguments are checked first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withdrawn {
    VcpuEc { pd: Selector, cpu: CpuId },
    Deadline { sm: Selector, down: bool, deadline: u64 },
}

/// A hypercall number that has sub-operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Pd,
    Ec,
    Kp,
    Machine,
    Irq,
    Vcpu,
}

impl Hypercall {
    pub(super) fn needs_passthrough(&self) -> bool {
        matches!(
            self,
            Self::ReadMsr { .. }
                | Self::WriteMsr { .. }
                | Self::Suspend { .. }
                | Self::UpdateMicrocode { .. }
                | Self::UnknownOperation { family: Family::Machine | Family::Irq, .. }
                | Self::AssignLvt { .. }
                | Self::MaskLvt { .. }
                | Self::ConfigureVector { .. }
                | Self::AssignPin { .. }
                | Self::MaskPin { .. }
                | Self::AssignMsi { .. }
        )
    }
}

/// What a hypercall returns beside its status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    Nothing,
    Range(Crd),
    Item(Item),
    Value(u64),
    Microseconds(u64),
    /// In microseconds.
    Times {
        sc: u64,
        ec: u64,
    },
    /// In pages.
    Quota {
        limit: u64,
        used: u64,
    },
    Msi {
        address: u64,
        data: u64,
    },
    Signal {
        label: u64,
        ups: u64,
    },
    /// The guest finds it in the state page.
    Exit(VmExit),
    /// Not even the status is written.
    NoStatus,
}
