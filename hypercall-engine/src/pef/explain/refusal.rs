//! Why a call failed.

use thiserror::Error;

use super::EntryFailure;
use crate::pef::Mode;
use crate::pef::abi::{GUEST_ADDRESS_END, LPIDS, MAX_SVMS, SLOTS, Status};

/// The caller gets the [status](Self::status), and the trace gets the sentence.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Refusal {
    #[error("there is no ultracall {number:#x}")]
    UnknownUltracall { number: u64 },
    #[error("this machine does not support the call (--unsupported)")]
    Unsupported,
    #[error("the ultravisor does not know which registers hypercall {number:#x} needs (--reflect)")]
    UnknownHypercall { number: u64 },

    #[error("only the hypervisor may make this call, and the caller is {caller}")]
    NotFromHypervisor { caller: Mode },
    #[error("only the hypervisor can return to a secure VM, and the caller is {caller}")]
    ReturnFromOutside { caller: Mode },
    #[error("only a VM can enter secure mode, and the caller is {caller}")]
    NotFromVm { caller: Mode },
    #[error("only a secure VM may make this call, and the caller is {caller}")]
    NotFromSvm { caller: Mode },
    #[error("user mode may not make this call")]
    NotFromKernel,
    #[error("r31 holds {cookie:#x}, which is not the cookie that the ultravisor passed in it")]
    BadCookie { cookie: u64 },

    #[error("LPID {lpid} is not below {LPIDS}")]
    LpidTooHigh { lpid: u64 },
    #[error("no secure VM has LPID {lpid}")]
    NoSuchSvm { lpid: u64 },
    #[error("LPID {lpid} is a normal VM")]
    NormalVm { lpid: u64 },
    #[error("LPID {lpid} is a secure VM, whose entry only the ultravisor may change")]
    PateOfSvm { lpid: u64 },
    #[error("LPID {lpid} is in the middle of UV_ESM")]
    InTransition { lpid: u64 },
    #[error("dw0, {dw0:#x}, {flaw}")]
    BadDw0 { dw0: u64, flaw: &'static str },
    #[error("dw1, {dw1:#x}, {flaw}")]
    BadDw1 { dw1: u64, flaw: &'static str },

    #[error("{gpa:#x} is not the start of a 64 KiB page below {GUEST_ADDRESS_END:#x}")]
    BadSlotStart { gpa: u64 },
    #[error("{gpa:#x} is in slot {other} already")]
    SlotStartsInOther { gpa: u64, other: u64 },
    #[error("size {size:#x} is 0, is not whole 64 KiB pages, or leads past {GUEST_ADDRESS_END:#x}")]
    BadSlotSize { size: u64 },
    #[error("with size {size:#x} it would overlap slot {other}")]
    SlotReachesOther { size: u64, other: u64 },
    #[error("slot id {id} is not below {SLOTS}")]
    SlotIdTooHigh { id: u64 },
    #[error("slot id {id} is in use")]
    SlotIdInUse { id: u64 },
    #[error("there is no slot {id}")]
    NoSuchSlot { id: u64 },
    #[error("the guest is sharing or unsharing pages right now")]
    SlotsPinned,

    #[error("{ra:#x} is 0, or not the start of a 64 KiB page of normal memory")]
    BadRealAddress { ra: u64 },
    #[error("{gpa:#x} is not the start of a 64 KiB page in a slot")]
    BadGuestAddress { gpa: u64 },
    #[error("{gpa:#x} is not the start of a 64 KiB page in a slot")]
    BadAddressToInvalidate { gpa: u64 },
    #[error("flags {flags:#x} are unknown")]
    UnknownFlags { flags: u64 },
    #[error("CACHE_INHIBITED and CACHE_ENABLED exclude each other")]
    ContraryFlags,
    #[error("the order is {order}, and the only page size has order 16")]
    BadOrder { order: u64 },
    #[error("the order is {order}, and the only page size has order 16")]
    BadOrderToInvalidate { order: u64 },
    #[error("page {gpa:#x} is in secure memory already")]
    Resident { gpa: u64 },
    #[error("page {gpa:#x} is not in secure memory")]
    NotResident { gpa: u64 },
    #[error("page {gpa:#x} lost its contents when its slot was removed")]
    Unplugged { gpa: u64 },
    #[error("page {gpa:#x} is not shared")]
    NotShared { gpa: u64 },
    #[error("the guest is sharing or unsharing page {gpa:#x} right now")]
    Changing { gpa: u64 },
    #[error("all {pages} pages of secure memory are in use")]
    SecureMemoryFull { pages: u64 },
    #[error(
        "{ra:#x} does not hold the latest ciphertext of page {gpa:#x}: \
         it was changed, swapped or replayed"
    )]
    BadCiphertext { ra: u64, gpa: u64 },

    #[error("page number {gfn:#x} is in no slot")]
    BadFrameNumber { gfn: u64 },
    #[error("the count is 0")]
    NoPages,
    #[error("{count} pages reach page number {gap:#x}, which is in no slot")]
    RangeLeavesSlots { count: u64, gap: u64 },
    #[error("the hypervisor supplied no frame for page {gpa:#x}, so no page was changed")]
    NoFrameToShare { gpa: u64 },

    #[error("the kernel base, {kernel:#x}, is 0, unaligned or too high")]
    BadKernelBase { kernel: u64 },
    #[error("{fdt:#x} is not the aligned address of a device tree above the interrupt vectors")]
    BadTreeAddress { fdt: u64 },
    #[error("LPID 0 is the hypervisor's own")]
    HypervisorPartition,
    #[error("LPID {lpid} still has a secure VM, which the hypervisor must terminate first")]
    LpidTaken { lpid: u64 },
    #[error("there are {MAX_SVMS} secure VMs already")]
    TooManySvms,
    #[error(transparent)]
    Entry(#[from] EntryFailure),

    #[error("the ESM blob has no file {name:?}")]
    NoSuchFile { name: String },
    #[error(
        "offset {offset} is not between {position}, where reading stopped, and the size, {size}"
    )]
    BadFileOffset { offset: u64, position: usize, size: usize },
}

impl Refusal {
    pub fn status(&self) -> Status {
        use Refusal::*;
        match self {
            UnknownUltracall { .. } | Unsupported | UnknownHypercall { .. } => Status::FUNCTION,
            NotFromHypervisor { .. } | NotFromKernel | PateOfSvm { .. } | HypervisorPartition => {
                Status::PERMISSION
            }
            ReturnFromOutside { .. } | NotFromVm { .. } | NotFromSvm { .. } | NormalVm { .. } => {
                Status::INVALID
            }
            InTransition { .. } | SlotsPinned | Changing { .. } | SecureMemoryFull { .. } => {
                Status::BUSY
            }
            LpidTaken { .. } | TooManySvms => Status::RETRY,
            BadCookie { .. }
            | LpidTooHigh { .. }
            | NoSuchSvm { .. }
            | BadFrameNumber { .. }
            | BadKernelBase { .. }
            | BadFileOffset { .. } => Status::PARAMETER,
            BadDw0 { .. }
            | BadSlotStart { .. }
            | SlotStartsInOther { .. }
            | NoSuchSlot { .. }
            | BadRealAddress { .. }
            | BadAddressToInvalidate { .. }
            | Resident { .. }
            | NotShared { .. }
            | NoPages
            | RangeLeavesSlots { .. }
            | NoFrameToShare { .. }
            | BadTreeAddress { .. }
            | NoSuchFile { .. } => Status::P2,
            BadDw1 { .. }
            | BadSlotSize { .. }
            | SlotReachesOther { .. }
            | BadGuestAddress { .. }
            | BadOrderToInvalidate { .. }
            | NotResident { .. }
            | Unplugged { .. }
            | BadCiphertext { .. } => Status::P3,
            UnknownFlags { .. } | ContraryFlags => Status::P4,
            SlotIdTooHigh { .. } | SlotIdInUse { .. } | BadOrder { .. } => Status::P5,
            Entry(failure) => failure.status(),
        }
    }
}
