//! Why a hypercall failed.

use thiserror::Error;

use crate::jailhouse::CpuId;
use crate::jailhouse::config::{Bdf, Name};

/// The caller gets the negative of the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errno {
    Perm = 1,
    NoEnt = 2,
    TooBig = 7,
    NoMem = 12,
    Busy = 16,
    Exist = 17,
    Inval = 22,
    NoSys = 38,
}

impl Errno {
    pub const ALL: &[Self] = &[
        Self::Perm,
        Self::NoEnt,
        Self::TooBig,
        Self::NoMem,
        Self::Busy,
        Self::Exist,
        Self::Inval,
        Self::NoSys,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Perm => "-EPERM",
            Self::NoEnt => "-ENOENT",
            Self::TooBig => "-E2BIG",
            Self::NoMem => "-ENOMEM",
            Self::Busy => "-EBUSY",
            Self::Exist => "-EEXIST",
            Self::Inval => "-EINVAL",
            Self::NoSys => "-ENOSYS",
        }
    }
}

/// The guest gets the [number](Self::errno), and the trace gets the sentence.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Refusal {
    #[error("only code in ring 0 may make a hypercall")]
    Unprivileged,
    #[error("there is no hypercall {code}")]
    UnknownHypercall { code: u64 },
    #[error("only the root cell may do that, and the caller is \"{caller}\"")]
    NotRoot { caller: Name },
    #[error("the .flags of cell \"{caller}\" lack JAILHOUSE_CELL_VIRTUAL_CONSOLE_PERMITTED")]
    PutcNotPermitted { caller: Name },
    #[error("cell \"{cell}\" still exists")]
    CellsExist { cell: Name },

    #[error("no cell has the id {id}")]
    NoSuchCell { id: u64 },
    #[error("the root cell cannot be started, loaded or destroyed")]
    RootCell,
    #[error("cell \"{cell}\" has locked the configuration")]
    Locked { cell: Name },
    #[error("cell \"{cell}\" refused to shut down: it replied {reply}, and consent is 3")]
    ShutdownRefused { cell: Name, reply: u32 },
    #[error("cell {id} has written {state} as its state, and the highest is 4")]
    InvalidState { id: u64, state: u32 },
    #[error("there is no information of type {kind}: the types are 0 to 4")]
    InfoType { kind: u64 },
    #[error("there is no information of type {kind}: the types are 0, and 1000 to 1011")]
    CpuInfoType { kind: u64 },
    #[error("the system has no CPU {cpu}")]
    NoSuchCpu { cpu: u64 },
    #[error("CPU {cpu} belongs to another cell")]
    ForeignCpu { cpu: u64 },

    #[error("the configuration reaches to {address:#x}, which the root cell cannot read")]
    Unreadable { address: u64 },
    #[error("a cell named \"{name}\" exists")]
    NameTaken { name: Name },
    #[error("cell \"{owner}\" has the id {id}")]
    IdTaken { id: u32, owner: Name },
    #[error("the configuration spans {span} bytes from the start of its page, and may span 65536")]
    TooBig { span: u64 },
    #[error(
        "the cell needs {needed} pages of .hypervisor_memory, {tables} of them for page tables, and {free} are \
         free. A region needs few tables if its .phys_start and .virt_start differ by a multiple of 2 MiB"
    )]
    PoolExhausted { needed: u64, tables: u64, free: u64 },
    #[error("cells may use at most 4 GiB of memory beyond the root cell's")]
    TooMuchMemory,
    #[error("the CPU set has {size} bytes, and may have 4096")]
    CpuSetTooLong { size: usize },
    #[error("the cell asks for CPU {cpu}, which the system does not have")]
    AbsentCpu { cpu: usize },
    #[error("the cell asks for {cpu}, which the root cell keeps to manage cells")]
    CallersCpu { cpu: CpuId },
    #[error("the cell asks for {cpu}, which belongs to cell \"{owner}\"")]
    CpuTaken { cpu: CpuId, owner: Name },
    #[error("it has CPU {cpu}, and hedrun's highest is {}", CpuId::HIGHEST)]
    CpuNumberTooHigh { cpu: usize },
    #[error("the root cell has no CPU")]
    RootWithoutCpu,
    #[error("the interrupt chip at {address:#x} starts at pin {pin}, and must start at 0")]
    FirstPin { address: u64, pin: u32 },
    #[error("the test device needs a communication region")]
    TestDeviceWithoutRegion,
    #[error("memory region {index} ends beyond the {bits} address bits of this host")]
    RegionOutOfReach { index: usize, bits: u32 },
    #[error("ivshmem device {bdf} needs {needed} memory regions, and the cell has {regions}")]
    IvshmemRegions { bdf: Bdf, needed: u64, regions: usize },
    #[error("ivshmem device {bdf} has {vectors} vectors, and may have 16")]
    IvshmemVectors { bdf: Bdf, vectors: u16 },
    #[error("ivshmem device {bdf} has the id {id}, and the highest is 11")]
    IvshmemId { bdf: Bdf, id: u8 },
    #[error("id {id} on the ivshmem link {bdf} belongs to cell \"{owner}\"")]
    IvshmemIdTaken { bdf: Bdf, id: u8, owner: Name },
}

impl Refusal {
    pub fn errno(self) -> Errno {
        use Refusal::*;
        match self {
            Unprivileged
            | NotRoot { .. }
            | PutcNotPermitted { .. }
            | Locked { .. }
            | ShutdownRefused { .. }
            | ForeignCpu { .. } => Errno::Perm,
            NoSuchCell { .. } => Errno::NoEnt,
            TooBig { .. } => Errno::TooBig,
            Unreadable { .. } | PoolExhausted { .. } | TooMuchMemory => Errno::NoMem,
            CellsExist { .. }
            | AbsentCpu { .. }
            | CallersCpu { .. }
            | CpuTaken { .. }
            | IvshmemIdTaken { .. } => Errno::Busy,
            NameTaken { .. } | IdTaken { .. } => Errno::Exist,
            RootCell
            | InvalidState { .. }
            | InfoType { .. }
            | CpuInfoType { .. }
            | NoSuchCpu { .. }
            | CpuSetTooLong { .. }
            | CpuNumberTooHigh { .. }
            | RootWithoutCpu
            | FirstPin { .. }
            | TestDeviceWithoutRegion
            | RegionOutOfReach { .. }
            | IvshmemRegions { .. }
            | IvshmemVectors { .. }
            | IvshmemId { .. } => Errno::Inval,
            UnknownHypercall { .. } => Errno::NoSys,
        }
    }
}
