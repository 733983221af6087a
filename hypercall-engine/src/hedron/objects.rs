//! The kernel objects.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use super::abi::{Mtd, PAGE_SIZE, Registers, Rights, Selector};
use super::scheduler::{QueuePosition, TimerKey};
use super::space::{AddressSpace, CapabilitySpace};
use super::table::Id;
use super::{Death, Hypercall, Remark, Vcpu};
use crate::x86::vmx::VmExit;

macro_rules! ids {
    ($($name:ident $label:literal),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl Id for $name {
            fn from_serial(serial: u64) -> Self {
                Self(serial)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!($label, " {}"), self.0)
            }
        }
    )*};
}

ids!(PdId "PD", EcId "EC", ScId "SC", PtId "PT", SmId "SM", KpId "KP", VcpuId "vCPU");

impl EcId {
    pub const ROOT: Self = Self(1);
}

impl VcpuId {
    pub fn ec(self) -> EcId {
        EcId(self.0)
    }
}

impl PdId {
    /// The source of all physical memory and all ports. No capability names it.
    pub const HYPERVISOR: Self = Self(0);
    pub const ROOT: Self = Self(1);
}

/// A CPU number. One that comes from a guest may be offline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CpuId(pub u16);

impl CpuId {
    pub const BOOT: Self = Self(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for CpuId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CPU {}", self.0)
    }
}

/// What an object capability refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Pd(PdId),
    Ec(EcId),
    Sc(ScId),
    Pt(PtId),
    Sm(SmId),
    Kp(KpId),
    /// What `create_vcpu` makes. Its state is that of the EC with the same number.
    Vcpu(VcpuId),
}

/// In the order of the rights to create them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    Pd,
    Ec,
    Sc,
    Pt,
    Sm,
    Kp,
    Vcpu,
}

/// The id of one kind of object.
pub trait ObjectId: Sized {
    const KIND: ObjectKind;

    fn of(object: Object) -> Option<Self>;
}

macro_rules! object_ids {
    ($($variant:ident $id:ident),*) => {
        $(impl ObjectId for $id {
            const KIND: ObjectKind = ObjectKind::$variant;

            fn of(object: Object) -> Option<Self> {
                if let Object::$variant(id) = object { Some(id) } else { None }
            }
        })*

        impl Object {
            pub fn kind(self) -> ObjectKind {
                match self {
                    $(Self::$variant(_) => ObjectKind::$variant),*
                }
            }
        }

        impl fmt::Display for Object {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant(id) => id.fmt(f)),*
                }
            }
        }
    };
}

object_ids!(Pd PdId, Ec EcId, Sc ScId, Pt PtId, Sm SmId, Kp KpId, Vcpu VcpuId);

impl ObjectKind {
    /// Every right that applies to this kind, with its name in the written interface.
    pub fn named_rights(self) -> &'static [(Rights, &'static str)] {
        match self {
            Self::Pd => &[(Rights::PD_CREATE, "create")],
            Self::Ec => {
                &[(Rights::CONTROL, "ct"), (Rights::EC_BIND_SC, "sc"), (Rights::EC_BIND_PT, "pt")]
            }
            Self::Sc | Self::Kp | Self::Vcpu => &[(Rights::CONTROL, "ct")],
            Self::Pt => &[(Rights::CONTROL, "ct"), (Rights::PT_CALL, "call")],
            Self::Sm => &[(Rights::SM_UP, "up"), (Rights::SM_DOWN, "down")],
        }
    }

    /// The right of a PD to create this kind, in the dialects that have one for each.
    pub(super) fn creation_right(self) -> Rights {
        Rights::from_bits(1 << self as u8)
    }

    pub fn all_rights(self) -> Rights {
        self.named_rights().iter().fold(Rights::NONE, |all, (right, _)| all.with(*right))
    }

    /// For example "up+down".
    pub(super) fn name_rights(self, rights: Rights) -> String {
        let held = self.named_rights().iter().filter(|(right, _)| rights.contains(*right));
        held.map(|(_, name)| *name).collect::<Vec<_>>().join("+")
    }
}

/// With its article, to stand in a sentence.
impl fmt::Display for ObjectKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pd => "a PD",
            Self::Ec => "an EC",
            Self::Sc => "an SC",
            Self::Pt => "a portal",
            Self::Sm => "a semaphore",
            Self::Kp => "a kernel page",
            Self::Vcpu => "a vCPU",
        })
    }
}

/// A protection domain.
#[derive(Default)]
pub struct Pd {
    pub objects: CapabilitySpace,
    pub ports: CapabilitySpace,
    /// Empty unless the dialect has capabilities for memory.
    pub memory: CapabilitySpace,
    /// Indexed by [`Table`](super::Table).
    pub tables: [AddressSpace; 3],
    pub passthrough: bool,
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
    /// After a hypercall, `rflags` is what it was at the last exception or preemption. The real
    /// kernel shows that value to a recall handler.
    pub(super) registers: Registers,
    /// It returns to user mode as from a hypercall, which sets rcx, r11 and rflags.
    pub(super) sysret: bool,
    pub(super) fault_address: u64,
    pub(super) recalled: bool,
    pub(super) pending: Option<Pending>,
    pub(super) utcb_frame: u64,
    pub(super) utcb_mapping: Option<PageIn>,
    pub(super) kernel_pages: EcPages,
    /// The SCs that can run again once this EC can, oldest first.
    pub(super) parked: Vec<ScId>,
    /// The capability that made it, its portals and its SCs.
    pub(super) holders: u64,
}

impl Ec {
    /// The registers that it resumes with.
    pub fn user_registers(&self) -> Registers {
        let registers = self.registers;
        if let Some(vcpu) = &self.vcpu {
            vcpu.registers()
        } else if self.sysret {
            Registers {
                rcx: registers.rip,
                r11: Registers::INTERRUPT_FLAG,
                rflags: Registers::BASE_FLAGS,
                cs: Registers::SYSRET_CS,
                ..registers
            }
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
}

/// A semaphore.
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
pub struct Kp {
    pub frame: u64,
    pub mapping: Option<PageIn>,
    /// The capability that made it and the vectors that set its bits.
    pub holders: u64,
}
