//! The kernel objects.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::abi::{Mtd, PAGE_SIZE, Registers, Selector};
use super::calls::{OutOfMemory, Quota, Stopwatch};
use super::scheduler::{QueuePosition, TimerKey};
use super::space::{AddressSpace, CapabilitySpace, PageTables};
use super::{CpuId, Death, EcId, Hypercall, KpId, PdId, PtId, Remark, ScId, SmId, Vcpu};
use crate::x86::vmx::VmExit;

/// A protection domain.
#[derive(Clone, Default)]
pub struct Pd {
    pub objects: CapabilitySpace,
    pub ports: CapabilitySpace,
    /// Empty unless the dialect has capabilities for memory.
    pub memory: CapabilitySpace,
    /// Indexed by [`Table`](super::Table).
    pub tables: [AddressSpace; 3],
    /// Likewise.
    pub page_tables: [PageTables; 3],
    /// The pages of its object space that have ever held a capability.
    pub selector_pages: BTreeSet<u64>,
    /// What those take of the heap.
    pub selector_bytes: u64,
    pub has_stale_guest_tlb: bool,
    pub passthrough: bool,
    pub quota: Quota,
    /// It may be gone.
    pub creator: Option<PdId>,
    pub apic_access_frame: Option<u64>,
    /// The capability that made it, its ECs and the devices assigned to it.
    pub holders: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EcKind {
    /// Serves portals, on its callers' time.
    Local,
    /// Runs on SCs of its own.
    Global,
}

/// An execution context.
#[derive(Clone)]
pub struct Ec {
    pub pd: PdId,
    pub cpu: CpuId,
    pub kind: EcKind,
    pub event_base: u64,
    pub activity: Activity,
    /// The EC whose call or event it serves.
    pub caller: Option<EcId>,
    /// None for a thread.
    pub vcpu: Option<Box<Vcpu>>,
    pub(super) registers: Registers,
    /// It returns to user mode as from a hypercall, which sets rcx, r11 and rflags.
    pub(super) sysret: bool,
    /// The dialect's rule.
    pub(super) returns_by_iret: bool,
    /// It has last left user mode for neither a hypercall nor an exception.
    pub(super) was_interrupted: bool,
    pub(super) frame: ExceptionFrame,
    pub(super) recalled: bool,
    /// The capability that made it is gone.
    pub(super) destroyed: bool,
    pub(super) pending: Option<Pending>,
    pub(super) utcb_frame: u64,
    pub(super) utcb_mapping: Option<PageIn>,
    pub(super) kernel_pages: EcPages,
    pub(super) out_of_memory_portal: Option<PtId>,
    /// The SC that runs its call on another CPU.
    pub(super) proxy: Option<ScId>,
    pub(super) time: Stopwatch,
    /// The SCs that can run again once this EC can, oldest first.
    pub(super) parked: Vec<ScId>,
    /// The capability that made it, its portals and its SCs.
    pub(super) holders: u64,
}

/// What the real kernel has saved at the EC's last exception. A recall message shows it, however old.
#[derive(Clone, Copy, Default)]
pub struct ExceptionFrame {
    pub rflags: u64,
    pub error_code: u64,
    pub cr2: u64,
}

impl ExceptionFrame {
    /// Hypercalls and interrupts leave an address of the real kernel's in the place of CR2.
    pub const NO_CR2: u64 = 0xffff_ffff_8800_0000;
}

impl Ec {
    /// The registers that it resumes with.
    pub fn user_registers(&self) -> Registers {
        let registers = self.registers;
        if let Some(vcpu) = &self.vcpu {
            vcpu.registers()
        } else if self.sysret {
            let (r11, cs) = match self.returns_by_iret {
                true => (registers.rsp, Registers::NEW_THREAD_CS),
                false => (Registers::INTERRUPT_FLAG, Registers::SYSRET_CS),
            };
            Registers { rcx: registers.rip, r11, rflags: Registers::BASE_FLAGS, cs, ..registers }
        } else {
            let rflags = registers.rflags & Registers::USER_FLAGS | Registers::BASE_FLAGS;
            Registers { rflags, ..registers }
        }
    }

    /// The hypercall that it is in.
    pub fn hypercall(&self) -> Option<&Hypercall> {
        self.pending.as_ref().map(|pending| &pending.call)
    }

    pub(super) fn utcb(&self, offset: u64) -> u64 {
        self.utcb_frame * PAGE_SIZE + offset
    }
}

/// The kernel pages that an EC was given, and holds.
#[derive(Clone, Copy, Default)]
pub struct EcPages {
    /// Its frame is the EC's `utcb_frame`.
    pub user: Option<KpId>,
    pub xsave: Option<KpId>,
    /// Only what `create_vcpu` made has one.
    pub state: Option<KpId>,
}

impl EcPages {
    pub fn all(self) -> impl Iterator<Item = KpId> {
        [self.user, self.xsave, self.state].into_iter().flatten()
    }
}

/// A hypercall that has not returned yet.
#[derive(Clone)]
pub struct Pending {
    pub call: Hypercall,
    pub started: u64,
    pub remarks: Vec<Remark>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageIn {
    pub pd: PdId,
    pub page: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Runs user code whenever an SC gets to it.
    Ready,
    /// Waits for a call. In a global EC, none can come.
    Receiving,
    /// Has a message to send. If the handler is busy, it helps.
    Sending(Request),
    AwaitingReply {
        handler: EcId,
        request: Request,
    },
    /// Waits on a semaphore. `then` is the request whose reply told it to.
    Down {
        sm: SmId,
        deadline: Option<TimerKey>,
        then: Option<Request>,
    },
    Dead(Death),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Call { portal: Selector, blocking: bool },
    Event(Event),
    OutOfMemory(OutOfMemory),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// `address` means something only for a page fault.
    Exception {
        vector: u8,
        error_code: u64,
        address: u64,
    },
    Startup,
    Recall,
    /// Any event of a vCPU.
    VmExit(VmExit),
}

impl Event {
    pub const DEBUG: u8 = 1;
    pub const BREAKPOINT: u8 = 3;
    pub const INVALID_OPCODE: u8 = 6;
    pub const GENERAL_PROTECTION: u8 = 13;
    pub const PAGE_FAULT: u8 = 14;

    pub fn exception(vector: u8, error_code: u64) -> Self {
        Self::Exception { vector, error_code, address: 0 }
    }

    /// Its portal's distance from the event base.
    pub fn number(self) -> u64 {
        match self {
            Self::Exception { vector, .. } => vector.into(),
            Self::Startup => 30,
            Self::Recall => 31,
            Self::VmExit(exit) => exit.reason as u64,
        }
    }
}

/// A scheduling context. Times are in TSC ticks.
#[derive(Clone)]
pub struct Sc {
    /// None for the idle SC of a CPU.
    pub ec: Option<EcId>,
    pub cpu: CpuId,
    pub priority: u8,
    pub quantum: u64,
    pub left: u64,
    pub consumed: u64,
    pub(super) place: ScPlace,
    /// Its capability is gone, so it ends when it next has to wait outside a call.
    pub(super) destroyed: bool,
    /// It runs one call for an EC of another CPU.
    pub(super) is_proxy: bool,
    /// How much of its time a hypercall has returned.
    pub(super) reported: u64,
}

impl Sc {
    /// With the shortest quantum.
    pub(super) fn new(ec: Option<EcId>, cpu: CpuId, priority: u8) -> Self {
        Self {
            ec,
            cpu,
            priority,
            quantum: 1,
            left: 0,
            consumed: 0,
            place: ScPlace::Current,
            destroyed: false,
            is_proxy: false,
            reported: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScPlace {
    Current,
    Queued(QueuePosition),
    ParkedOn(EcId),
}

/// A portal.
#[derive(Clone, Copy)]
pub struct Pt {
    pub handler: EcId,
    pub mtd: Mtd,
    pub entry: u64,
    pub id: u64,
    /// The capability that made it, and the ECs whose out-of-memory portal it is.
    pub holders: u64,
}

/// A semaphore.
#[derive(Clone)]
pub struct Sm {
    pub count: u64,
    pub waiters: VecDeque<EcId>,
    /// The EC whose down was the last to succeed, unless an up has come since.
    pub taken_by: Option<EcId>,
    /// The PD and selector at which it was made, by which users know it.
    pub origin: (PdId, Selector),
    /// The capability that made it, its waiters' deadlines, and the vectors and signals that lead to it.
    pub(super) holders: u64,
    /// The interrupt that the hypervisor made it for.
    pub(super) gsi: Option<u8>,
    pub(super) signal: Option<Signal>,
    /// Its signals that have had an up, by their tickets.
    pub(super) raised: BTreeMap<u64, SmId>,
    pub(super) awaits_grace_period: bool,
}

/// What makes a semaphore a signal.
#[derive(Clone, Copy)]
pub struct Signal {
    pub target: SmId,
    pub label: u64,
    /// Its place among the target's raised signals.
    pub ticket: Option<u64>,
}

/// A kernel page.
#[derive(Clone)]
pub struct Kp {
    pub frame: u64,
    pub mapping: Option<PageIn>,
    /// The capability that made it and the vectors that set its bits.
    pub holders: u64,
}
