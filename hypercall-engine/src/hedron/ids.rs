//! The names and kinds of kernel objects.

use std::fmt;

use super::abi::Rights;
use super::table::Id;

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
            Self::Pt => &[
                (Rights::CONTROL, "ct"),
                (Rights::PT_CALL, "call"),
                (Rights::PT_CROSS_CPU, "xcpu"),
            ],
            Self::Sm => &[(Rights::SM_UP, "up"), (Rights::SM_DOWN, "down")],
        }
    }

    /// The right of a PD to create this kind, in the dialects that have one for each.
    pub(super) fn creation_right(self) -> Rights {
        Rights::from_bits(1 << self as u8)
    }

    /// But for the right to call across CPUs, which only one dialect has.
    pub fn all_rights(self) -> Rights {
        let all = self.named_rights().iter().fold(Rights::NONE, |all, (right, _)| all.with(*right));
        all.without(Rights::PT_CROSS_CPU)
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
