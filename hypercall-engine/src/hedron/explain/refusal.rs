//! Why a hypercall failed.

use thiserror::Error;

use crate::hedron::abi::{Crd, Rights, Selector, Status, USER_VECTORS};
use crate::hedron::{CpuId, EcId, Object, ObjectKind, PdId, SmId};

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum BadSelector {
    #[error("selector {selector} is empty, and should hold {wanted}")]
    Empty { selector: Selector, wanted: ObjectKind },
    #[error("selector {selector} holds {found}, not {wanted}")]
    WrongKind { selector: Selector, found: ObjectKind, wanted: ObjectKind },
    #[error(
        "selector {selector} holds {kind} without the `{}` right (it has `{}`)",
        kind.name_rights(*needed),
        kind.name_rights(*held)
    )]
    MissingRight { selector: Selector, kind: ObjectKind, needed: Rights, held: Rights },
}

/// The guest gets the [status](Self::status), and the trace gets the sentence.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Refusal {
    #[error("there is no hypercall {number}")]
    UnknownHypercall { number: u8 },
    #[error("{family} has no sub-operation {operation}")]
    UnknownOperation { family: &'static str, operation: u8 },

    #[error(transparent)]
    Selector(#[from] BadSelector),
    #[error("selector {selector} is in use: it holds {} ({object})", object.kind())]
    SelectorInUse { selector: Selector, object: Object },
    #[error("selector {selector} holds a PD without the right to create {kind}")]
    NoCreationRight { selector: Selector, kind: ObjectKind },
    #[error("selector {selector} of the parent, {pd}, is in use: it holds {object}")]
    ParentsSelectorInUse { selector: Selector, pd: PdId, object: Object },
    #[error("{sm} is a signal, and no signal can be bound to another")]
    SignalOfSignal { sm: SmId },
    #[error("{sm} is a signal: wait on the semaphore that it is bound to")]
    DownOnSignal { sm: SmId },
    #[error("{sm} is not one of the hypervisor's interrupt semaphores")]
    NotInterruptSemaphore { sm: SmId },
    #[error("ARG4 is neither all ones nor a semaphore to forward to: {0}")]
    BadForwarding(BadSelector),
    #[error("{sm} is an interrupt semaphore, and no interrupt can be forwarded to another")]
    ForwardingToInterrupt { sm: SmId },
    #[error("{pd} is not a passthrough PD")]
    NotPassthrough { pd: PdId },
    #[error("{ec} is a local EC, and only a global one can have an SC")]
    ScForLocalEc { ec: EcId },
    #[error("{ec} is a global EC, and only a local one can serve a portal")]
    PortalForGlobalEc { ec: EcId },
    #[error("{ec} is a vCPU, and only a local EC can serve a portal")]
    PortalForVcpu { ec: EcId },
    #[error("{sm} was destroyed during the wait")]
    SemaphoreDestroyed { sm: SmId },

    #[error("{cpu} is offline: the highest CPU number is {highest}")]
    OfflineCpu { cpu: CpuId, highest: usize },
    #[error("the portal's handler, {handler}, is on {handler_cpu}, and the caller on {caller_cpu}")]
    PortalOnOtherCpu { handler: EcId, handler_cpu: CpuId, caller_cpu: CpuId },
    #[error("{ec} is on {cpu}, and the caller on {caller_cpu}")]
    EcOnOtherCpu { ec: EcId, cpu: CpuId, caller_cpu: CpuId },

    #[error("the vCPU, {ec}, is dead")]
    VcpuDead { ec: EcId },
    #[error("{thread} is running the vCPU already")]
    VcpuBusy { thread: EcId },
    #[error("the portal's handler, {handler}, is the caller or waits for it")]
    Deadlock { handler: EcId },
    #[error("the portal's handler, {handler}, is busy and the call is non-blocking")]
    HandlerBusy { handler: EcId },
    #[error("the portal's handler, {handler}, is dead")]
    HandlerDead { handler: EcId },
    #[error("the deadline passed while the count of {sm} was 0")]
    DeadlinePassed { sm: SmId },
    #[error("the portal's handler, {handler}, was killed during the call")]
    HandlerKilled { handler: EcId },

    #[error("create_ec makes no vCPUs in this API: create_vcpu does")]
    VcpuEcsWithdrawn,
    #[error("this API has no timeouts: ARG2 and ARG3 must be 0, for an up too")]
    DeadlinesWithdrawn,
    #[error("{ec} cannot be helped: {why}")]
    CannotHelp { ec: EcId, why: &'static str },
    #[error("{pd} has memory or a UTCB at {address:#x} already")]
    UtcbAddressInUse { pd: PdId, address: u64 },
    #[error("{window} is not a window of memory with the right to read")]
    BadKpWindow { window: Crd },
    #[error("GSI {gsi} has a pin, so flag 0 must be set and ARG3 must hold its trigger mode")]
    NoTriggerMode { gsi: u8 },
    #[error("LVT entry {entry} cannot be used: only 0, the thermal sensor's, can")]
    UnknownLvtEntry { entry: u8 },
    #[error("the update's size, {size:#x}, is above 2 MiB")]
    MicrocodeTooLarge { size: u64 },
    #[error("the range goes beyond the {bits} bits of a physical address")]
    BeyondPhysicalAddresses { bits: u32 },
    #[error("priority {priority} is not between 1 and 127")]
    BadPriority { priority: u8 },
    #[error("the quantum is 0")]
    ZeroQuantum,
    #[error("address {address:#x} is not below the end of user space, {end:#x}")]
    NotUserAddress { address: u64, end: u64 },
    #[error("address {address:#x} is not page-aligned")]
    Unaligned { address: u64 },
    #[error("the kernel page is mapped already, at {address:#x} in {pd}")]
    KpMapped { pd: PdId, address: u64 },
    #[error("the kernel page is not mapped")]
    KpNotMapped,
    #[error("{crd} is not one page of memory with exactly the rights rw-")]
    BadApicAccessPage { crd: Crd },
    #[error("the kernel lets no one read MSR {index:#x}")]
    MsrNotReadable { index: u32 },
    #[error("the kernel lets no one write MSR {index:#x}")]
    MsrNotWritable { index: u32 },
    #[error("the CPU rejects {value:#x} for MSR {index:#x}: the address is not canonical")]
    MsrValueNotCanonical { index: u32, value: u64 },
    #[error("sleep type {sleep_type} is above 7")]
    BadSleepType { sleep_type: u8 },
    #[error("{ec} is suspending the machine already")]
    SuspendUnderWay { ec: EcId },
    #[error("vector {number} is not below {USER_VECTORS}")]
    BadVector { number: u8 },
    #[error("there is no IOAPIC with id {id}")]
    UnknownIoapic { id: u8 },
    #[error("pin {pin} does not exist: the highest pin of IOAPIC {id} is {highest}")]
    UnknownPin { id: u8, pin: u8, highest: u8 },

    #[error("address {address:#x} is not mapped in {pd}")]
    DevicePageUnmapped { pd: PdId, address: u64 },
    #[error("address {address:#x} of {pd} maps to {physical:#x}, which is not {wanted}")]
    NotDevicePage { pd: PdId, address: u64, physical: u64, wanted: &'static str },
    #[error("the hint {hint:#x} is not the requester id of a PCI device")]
    UnknownDevice { hint: u64 },
    #[error("this machine has no IOMMU (--iommu adds one)")]
    NoIommu,

    #[error("selector {selector} is not the semaphore that the roottask got at {needed}")]
    NoAuthority { selector: Selector, needed: Selector },
    #[error("{ec} is a thread, not a vCPU")]
    NotVcpu { ec: EcId },
    #[error("{ec} is recalled, but still runs on another CPU: ask for its state again")]
    StillRunning { ec: EcId },
    #[error("the EC cannot migrate: {why}")]
    CannotMigrate { why: &'static str },
    #[error("migration needs an EC, a portal and an SC in a row: {0}")]
    BadMigration(BadSelector),
    #[error("GSI {gsi} has a pin, so it cannot be a device's MSI")]
    MsiForPin { gsi: u8 },
    #[error("{pd} has too little quota left: it uses {used} of {limit} pages")]
    OverQuota { pd: PdId, used: u64, limit: u64 },
    #[error("{pd} can spare {spare} pages of quota, not {pages}")]
    NoSpareQuota { pd: PdId, pages: u64, spare: u64 },
    #[error("the lower limit of the quota, {reserved}, is above the upper one, {limit}")]
    ReserveAboveLimit { reserved: u32, limit: u32 },
    #[error("the kernel heap of {} MiB is full (--kernel-heap sets its size)", size >> 20)]
    HeapFull { size: u64 },
    #[error(
        "hedrun keeps up to {most} separate runs of pages (a larger --kernel-heap allows more)"
    )]
    TooManyRuns { most: u64 },
    #[error("all {frames} pages for UTCBs and kernel pages are in use")]
    OutOfFrames { frames: u64 },
    #[error("allocation {allocation} fails on request (--fail-alloc)")]
    InjectedFailure { allocation: u64 },
}

impl Refusal {
    pub fn status(&self) -> Status {
        use Refusal::*;
        match self {
            UnknownHypercall { .. } => Status::BadHyp,
            Selector(_)
            | SelectorInUse { .. }
            | NoCreationRight { .. }
            | ParentsSelectorInUse { .. }
            | SignalOfSignal { .. }
            | DownOnSignal { .. }
            | NotInterruptSemaphore { .. }
            | BadForwarding(_)
            | ForwardingToInterrupt { .. }
            | NotPassthrough { .. }
            | ScForLocalEc { .. }
            | PortalForGlobalEc { .. }
            | PortalForVcpu { .. }
            | NoAuthority { .. }
            | NotVcpu { .. }
            | SemaphoreDestroyed { .. } => Status::BadCap,
            OfflineCpu { .. } | PortalOnOtherCpu { .. } | EcOnOtherCpu { .. } => Status::BadCpu,
            VcpuBusy { .. } => Status::Busy,
            Deadlock { .. } => Status::Deadlock,
            HandlerBusy { .. }
            | HandlerDead { .. }
            | StillRunning { .. }
            | DeadlinePassed { .. } => Status::Timeout,
            HandlerKilled { .. } | VcpuDead { .. } => Status::Abort,
            UnknownOperation { .. }
            | VcpuEcsWithdrawn
            | DeadlinesWithdrawn
            | CannotHelp { .. }
            | UtcbAddressInUse { .. }
            | BadKpWindow { .. }
            | NoTriggerMode { .. }
            | UnknownLvtEntry { .. }
            | MicrocodeTooLarge { .. }
            | BeyondPhysicalAddresses { .. }
            | BadPriority { .. }
            | ZeroQuantum
            | NotUserAddress { .. }
            | Unaligned { .. }
            | KpMapped { .. }
            | KpNotMapped
            | BadApicAccessPage { .. }
            | MsrNotReadable { .. }
            | MsrNotWritable { .. }
            | MsrValueNotCanonical { .. }
            | BadSleepType { .. }
            | SuspendUnderWay { .. }
            | BadVector { .. }
            | UnknownIoapic { .. }
            | CannotMigrate { .. }
            | BadMigration(_)
            | NoSpareQuota { .. }
            | ReserveAboveLimit { .. }
            | UnknownPin { .. } => Status::BadPar,
            DevicePageUnmapped { .. }
            | NotDevicePage { .. }
            | UnknownDevice { .. }
            | MsiForPin { .. }
            | NoIommu => Status::BadDev,
            HeapFull { .. }
            | OverQuota { .. }
            | TooManyRuns { .. }
            | OutOfFrames { .. }
            | InjectedFailure { .. } => Status::Oom,
        }
    }
}
