//! Ranges of capabilities, and how they are sent.

use core::fmt;

use crate::{PAGE_SIZE, Sel, bit_set};

bit_set! {
    /// Five bits whose meaning depends on the kind of capability.
    Rights {
        NONE = 0,
        ALL = 31,
        R = 1,
        W = 2,
        X = 4,
        RW = 3,
        RWX = 7,
        PORT_ACCESS = 1,
        EC_RECALL = 1,
        EC_CREATE_SC = 4,
        EC_CREATE_PT = 8,
        PT_CTRL = 1,
        PT_CALL = 2,
        SM_UP = 1,
        SM_DOWN = 2,
    }
}

/// The space that a [`Crd`] points into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Memory,
    Ports,
    Objects,
}

/// A capability range descriptor: 2^order pages, ports or selectors, and a mask of rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Crd(pub u64);

impl Crd {
    pub const NULL: Self = Self(0);

    /// `base` is a page number, a port or a selector.
    pub const fn new(kind: Kind, base: u64, order: u8, rights: Rights) -> Self {
        Self(base << 12 | (order as u64 & 31) << 7 | (rights.0 & 31) << 2 | kind as u64)
    }

    pub const fn memory(address: u64, order: u8, rights: Rights) -> Self {
        Self::new(Kind::Memory, address / PAGE_SIZE, order, rights)
    }

    pub const fn ports(base: u16, order: u8) -> Self {
        Self::new(Kind::Ports, base as u64, order, Rights::PORT_ACCESS)
    }

    pub const fn objects(base: Sel, order: u8, rights: Rights) -> Self {
        Self::new(Kind::Objects, base.0, order, rights)
    }

    /// One selector with all rights.
    pub const fn object(selector: Sel) -> Self {
        Self::objects(selector, 0, Rights::ALL)
    }

    pub const fn kind(self) -> Kind {
        match self.0 & 3 {
            0 => Kind::Null,
            1 => Kind::Memory,
            2 => Kind::Ports,
            _ => Kind::Objects,
        }
    }

    pub const fn base(self) -> u64 {
        self.0 >> 12
    }

    pub const fn order(self) -> u8 {
        (self.0 >> 7 & 31) as u8
    }

    pub const fn rights(self) -> Rights {
        Rights(self.0 >> 2 & 31)
    }
}

impl fmt::Display for Crd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind() {
            Kind::Null if *self == Self::NULL => return f.write_str("null"),
            Kind::Null => "null",
            Kind::Memory => "memory",
            Kind::Ports => "ports",
            Kind::Objects => "objects",
        };
        let (base, order, rights) = (self.base(), self.order(), self.rights().0);
        write!(f, "{kind} base {base:#x} order {order} rights {rights:#x}")
    }
}

bit_set! {
    /// How an [`Item`] is sent: one of the first three, and any of the rest.
    Transfer {
        TRANSLATE = 0,
        DELEGATE = 1,
        TRANSLATE_OR_DELEGATE = 2,
        /// Leaves the target's own page table or port bitmap alone.
        NO_HOST = 1 << 8,
        /// Also maps for DMA.
        DEVICE = 1 << 9,
        /// Also maps for the target's vCPUs.
        GUEST = 1 << 10,
        /// Takes from the hypervisor, if the source is the root PD.
        HYPERVISOR = 1 << 11,
    }
}

impl Transfer {
    /// Picks the place of the smaller range inside the larger, as a page number or selector.
    pub const fn hotspot(index: u64) -> Self {
        Self(index << 12)
    }
}

/// A typed item: a range on its way to another PD, or the report of what arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Item {
    pub crd: Crd,
    pub flags: Transfer,
}

const _: () = assert!(size_of::<Item>() == 16);

impl Item {
    pub const fn new(crd: Crd, flags: Transfer) -> Self {
        Self { crd, flags }
    }

    pub const fn delegate(crd: Crd) -> Self {
        Self::new(crd, Transfer::DELEGATE)
    }

    /// The same item with more flags.
    pub const fn with(self, flags: Transfer) -> Self {
        Self::new(self.crd, Transfer(self.flags.0 | flags.0))
    }
}
