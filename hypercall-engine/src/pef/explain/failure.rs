//! Why a VM did not become secure, or did not live on.

use thiserror::Error;

use super::Call;
use crate::pef::Access;
use crate::pef::abi::Status;
use crate::pef::esm::{BlobError, TreeError};

/// Something that UV_ESM looks at.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Part {
    #[error("the kernel")]
    Kernel,
    #[error("the device tree")]
    DeviceTree,
    #[error("the ESM blob")]
    Blob,
    #[error("the initrd")]
    Initrd,
    #[error("the RTAS area")]
    Rtas,
    #[error("the command line")]
    Bootargs,
    #[error("the interrupt vectors")]
    Vectors,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum EntryFailure {
    #[error("this machine has no key to open an ESM blob with (--key)")]
    NoMachineKey,
    #[error("it takes {needed} more pages of secure memory, and {available} are free")]
    NoSecureMemory { needed: u64, available: u64 },
    #[error("the hypervisor answered {} with {}", Call::hypercall(*number, &[]).name(), status.name('H'))]
    HypervisorRefused { number: u64, status: Status },
    #[error("the hypervisor reported success, but did not supply page {gpa:#x} of {part}")]
    PageNotSupplied { part: Part, gpa: u64 },
    #[error("{part} reaches {gpa:#x}, which is in no memory slot")]
    OutsideSlots { part: Part, gpa: u64 },
    #[error("{part} takes {size} bytes, and the limit is {limit}")]
    TooLarge { part: Part, size: u64, limit: u64 },
    #[error("{0} overlaps {1}")]
    Overlap(Part, Part),
    #[error("the device tree {0}")]
    Tree(#[from] TreeError),
    #[error("there is no ESM blob: /chosen names none, and no initrd starts with one")]
    NoBlob,
    #[error("the ESM blob {0}")]
    Blob(#[from] BlobError),
    #[error("{0} is not what was sealed")]
    Mismatch(Part),
    #[error("the kernel is at {actual:#x}, and was sealed for {sealed:#x}")]
    Moved { actual: u64, sealed: u64 },
}

impl EntryFailure {
    /// What UV_ESM returns, unless the hypervisor resumes the guest itself after an abort.
    pub fn status(&self) -> Status {
        use EntryFailure::*;
        match self {
            NoMachineKey | Blob(BlobError::WrongKey) => Status::NO_KEY,
            NoSecureMemory { .. } | HypervisorRefused { .. } | PageNotSupplied { .. } => {
                Status::RETRY
            }
            OutsideSlots { part: Part::Kernel | Part::Blob, .. }
            | TooLarge { part: Part::Blob, .. }
            | NoBlob => Status::PARAMETER,
            OutsideSlots { .. } | TooLarge { .. } | Overlap(..) | Tree(_) => Status::P2,
            Blob(_) | Mismatch(_) | Moved { .. } => Status::PERMISSION,
        }
    }
}

/// Why the ultravisor ended a secure VM.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Death {
    #[error("it made {access} {address:#x}, which is in no memory slot")]
    OutsideSlots { address: u64, access: Access },
    #[error(
        "it made {access} {address:#x}, whose contents were lost when its slot was removed. \
         UV_UNSHARE_PAGE makes such a page usable again"
    )]
    Unplugged { address: u64, access: Access },
    #[error("it needs page {gpa:#x}, and the hypervisor fails again and again to supply it")]
    PageWithheld { gpa: u64 },
    #[error(
        "secure memory is full, and the hypervisor fails again and again to take page {gpa:#x}"
    )]
    EvictionRefused { gpa: u64 },
    #[error("other VMs hold all of secure memory")]
    NoSecureMemory,
}
