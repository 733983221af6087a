//! What is worth knowing about a hypercall that succeeded.

use thiserror::Error;

use super::{BadSelector, Refusal};
use crate::hedron::abi::{Crd, ItemFlags, Selector, Space, USER_END};
use crate::hedron::{PdId, Table};

/// The call, or a part of it, did nothing or not what its caller is likely to expect.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Remark {
    #[error("nothing transferred: the range is null")]
    NullRange,
    #[error("nothing delegated: the range is {range}, and the window is {window}")]
    WindowMismatch { range: Crd, window: Crd },
    #[error("nothing transferred: bits 1:0 of the flags are 3")]
    NoTransferKind,
    #[error("nothing translated: {range} comes from nothing that {pd} holds in {window}")]
    NoTranslation { range: Crd, pd: PdId, window: Crd },
    #[error("nothing transferred: a window of memory translates nothing, and returns the range")]
    MemoryNotTranslated,
    #[error("nothing delegated: ports keep their numbers, and {range} lies outside {window}")]
    PortsOutsideWindow { range: Crd, window: Crd },
    #[error("nothing delegated: {pd} holds nothing in {range}")]
    SourceEmpty { pd: PdId, range: Crd },
    #[error("{} {base:#x} not delegated: {pd} holds that {} already", unit(*space), unit(*space))]
    TargetOccupied { pd: PdId, space: Space, base: u64 },
    #[error("{} {base:#x} not delegated: none of its rights pass the range and the window", unit(*space))]
    RightsMasked { space: Space, base: u64 },
    #[error("selector {base:#x} not delegated: it is past the end of the object space")]
    SelectorTooHigh { base: u64 },
    #[error("the target is unmapped: the range and the window have no right in common")]
    UnmappedByRights,
    #[error(
        "{pages} of the target's pages are unmapped: {pd} has nothing there that can be delegated"
    )]
    UnmappedByHoles { pd: PdId, pages: u64 },
    #[error(
        "the page at {address:#x} is left out: it lies in the aligned block that starts at a UTCB or a kernel page"
    )]
    HoleAfterKernelPage { address: u64 },
    #[error("nothing delegated: a recall that follows a hypercall or an interrupt has no window")]
    NoWindowForRecall,
    #[error("nothing delegated: the flags select no page table")]
    NoTable,
    #[error("nothing delegated: {address:#x} is not below the end of user space, {USER_END:#x}")]
    NotUserAddress { address: u64 },
    #[error("the hypervisor flag is ignored: {pd} is not the root PD")]
    HypervisorFlagIgnored { pd: PdId },
    #[error("a typed item is incomplete: {0}")]
    ItemFailed(Refusal),
    #[error("nothing revoked: {pd} holds nothing in {range}")]
    NothingToRevoke { pd: PdId, range: Crd },
    #[error("nothing revoked: the base of {range} is not aligned to its size")]
    UnalignedMemoryKept { range: Crd },
    #[error("nothing revoked: no copy has those rights, and the self flag is not set")]
    NoCopyToRevoke,
    #[error("nothing revoked: no capability in the range has those rights")]
    NoRightToRevoke,
    #[error("the passthrough flag is dropped: the parent, {parent}, is not a passthrough PD")]
    PassthroughDropped { parent: PdId },
    #[error("this replaces the page that {pd} had at {address:#x}")]
    PageReplaced { pd: PdId, address: u64 },
    #[error("the message is cut to {limit} {what}: its count is {count}")]
    MessageCut { what: &'static str, count: u64, limit: u64 },
    #[error("this is a plain reply: {0}")]
    ReplySemaphoreIgnored(BadSelector),
    #[error("the EC is dead, so the recall does nothing")]
    RecallOfDeadEc,
    #[error("the vector is unconfigured: {0}")]
    VectorUnconfigured(BadSelector),
    #[error("MSR {index:#x} is not modelled: it reads as 0 and ignores writes")]
    MsrNotModelled { index: u32 },
    #[error("each access fails: this machine has no MSRs for power or temperature")]
    NoPowerMsrs,
    #[error(
        "the kernel loses the status of a call across CPUs, and calls through selector 0 instead"
    )]
    CallGoesToSelectorZero,
    #[error("the update is accepted, and never reaches the host's CPU")]
    MicrocodeIgnored,
    #[error("no semaphore will get an up: {0}")]
    RevokeSemaphoreIgnored(BadSelector),
    #[error("the device flag is ignored: this API has no IOMMU")]
    DeviceFlagIgnored,
    #[error("nothing written: {0}")]
    MsrFaultIgnored(Refusal),
    #[error("nothing written: guests read the host's TSC")]
    TscNotWritten,
    #[error("the interrupt will never come: this machine has no thermal sensor")]
    NoThermalSensor,
}

fn unit(space: Space) -> &'static str {
    match space {
        Space::Memory => "page",
        Space::Ports => "port",
        Space::Objects => "selector",
    }
}

/// The guest relies on what the real kernel does, against its written interface.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Quirk {
    #[error(
        "this delegates to the {0} table; the document has flag bits 9 and 10 the other way round"
    )]
    SwappedTableFlags(Table),
    #[error("the portal at selector {0} lacks the `call` right, which the document requires")]
    CallWithoutRight(Selector),
    #[error(
        "the document promises BAD_PAR for an address outside user space; the kernel says SUCCESS"
    )]
    InvalidAddressAccepted,
    #[error("bits 7:0 of the delegate flags are {:#x}; the document requires 1", .0.0 & 0xff)]
    ReservedDelegateFlags(ItemFlags),
    #[error("the base of {0} is not aligned, as the document requires")]
    UnalignedRange(Crd),
    #[error("the hypervisor flag works outside the roottask, where the document has it ignored")]
    HypervisorFlagOutsideRoot,
    #[error("passthrough follows the parent PD; the document has it follow the caller")]
    PassthroughFollowsParent,
    #[error(
        "create_pd delegates only objects, from the caller and to selector 0; the document has any range come from the parent"
    )]
    CreatePdDelegation,
    #[error("the document has sm_ctrl ignore ARG1 bit 9, which selects down to zero")]
    DownToZero,
    #[error("the document has sm_ctrl ignore ARG3 bits 63:32, which are ORed into the deadline")]
    WideDeadline,
    #[error("unconfiguring a vector leaves its pin unmasked; the document has it masked")]
    PinStaysUnmasked,
    #[error("the vector's previous level-triggered pin was not masked, as the document requires")]
    PreviousPinNotMasked,
    #[error("memory without the read right is readable all the same")]
    ReadableWithoutRight,
    #[error("the document gives reply no selector")]
    ReplyWithSelector,
    #[error("the document leaves reply in a global EC undefined; it blocks for good")]
    ReplyInGlobalEc,
    #[error("the microcode size is cut to ARG1 bits 31:12; the document gives it bits 52:12")]
    MicrocodeSizeCut,
    #[error("the translation lies outside its window, which counts only for the nearest ancestor")]
    TranslationIgnoresWindow,
    #[error("the window of this reply lies around {address:#x}, the CPU's last page fault")]
    WindowFollowsLastFault { address: u64 },
    #[error("selector {0} is past the end of the object space, and wraps around")]
    SelectorWraps(Selector),
}
