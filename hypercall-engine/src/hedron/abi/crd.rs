//! Selectors, rights and capability range descriptors.

use std::fmt;
use std::ops::{BitAnd, Range};

use super::{PAGE_SIZE, SELECTORS};

/// An index into one PD's object space. The slot may be empty: only a lookup can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector(pub u64);

impl Selector {
    /// The slot that a hypercall means by this selector.
    pub fn slot(self) -> u64 {
        self.0 % SELECTORS
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// Five permission bits, whose meaning depends on what they apply to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(0x1f);

    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const EXECUTE: Self = Self(4);
    pub const READ_WRITE: Self = Self(3);
    pub const READ_WRITE_EXECUTE: Self = Self(7);

    pub const PORT_ACCESS: Self = Self(1);
    pub const PD_CREATE: Self = Self(1);
    /// Allows the `*_ctrl` hypercall of an EC, SC, portal or kernel page.
    pub const CONTROL: Self = Self(1);
    pub const EC_BIND_SC: Self = Self(4);
    pub const EC_BIND_PT: Self = Self(8);
    pub const PT_CALL: Self = Self(2);
    pub const PT_CROSS_CPU: Self = Self(0x10);
    pub const SM_UP: Self = Self(1);
    pub const SM_DOWN: Self = Self(2);

    pub const fn from_bits(bits: u64) -> Self {
        Self(bits as u8 & Self::ALL.0)
    }

    pub const fn bits(self) -> u8 {
        self.0
    }

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Memory rights as `ls` would show them.
    pub fn letters(self) -> String {
        [(Self::READ, 'r'), (Self::WRITE, 'w'), (Self::EXECUTE, 'x')]
            .map(|(right, letter)| if self.contains(right) { letter } else { '-' })
            .iter()
            .collect()
    }
}

impl BitAnd for Rights {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Memory = 1,
    Ports = 2,
    Objects = 3,
}

impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Memory => "memory",
            Self::Ports => "ports",
            Self::Objects => "objects",
        })
    }
}

/// 2^order pages, ports or selectors, aligned to their number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    base: u64,
    order: u8,
}

impl Block {
    pub const MAX_ORDER: u8 = 31;

    /// The block of that order which holds `index`.
    pub fn around(index: u64, order: u8) -> Self {
        Self { base: index >> order << order, order }
    }

    pub fn base(self) -> u64 {
        self.base
    }

    pub fn order(self) -> u8 {
        self.order
    }

    pub fn range(self) -> Range<u64> {
        self.base..self.base + (1 << self.order)
    }

    /// Two blocks are either apart, or one lies within the other.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (small, large) = if self.order < other.order { (self, other) } else { (other, self) };
        large.range().contains(&small.base).then_some(small)
    }

    /// The part that the hotspot picks, or all of this block if it is no larger than `order`.
    pub fn part(self, order: u8, hotspot: u64) -> Self {
        Self::around(self.base | hotspot & ((1 << self.order) - 1), order.min(self.order))
    }
}

/// A capability range descriptor, bit for bit as the guest wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crd(pub u64);

impl Crd {
    pub const NULL: Self = Self(0);

    pub fn new(space: Space, block: Block, rights: Rights) -> Self {
        let (order, rights) = (u64::from(block.order), u64::from(rights.0));
        Self(block.base << 12 | order << 7 | rights << 2 | space as u64)
    }

    /// With another base, which need not be aligned.
    pub fn at(self, base: u64) -> Self {
        Self(base << 12 | self.0 & 0xfff)
    }

    pub fn space(self) -> Option<Space> {
        [None, Some(Space::Memory), Some(Space::Ports), Some(Space::Objects)][self.0 as usize & 3]
    }

    pub fn rights(self) -> Rights {
        Rights::from_bits(self.0 >> 2)
    }

    /// The base before it is rounded down.
    pub fn base(self) -> u64 {
        self.0 >> 12
    }

    pub fn block(self) -> Block {
        Block::around(self.base(), (self.0 >> 7) as u8 & Block::MAX_ORDER)
    }

    pub fn is_aligned(self) -> bool {
        self.base() == self.block().base
    }
}

impl fmt::Display for Crd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(space) = self.space() else { return f.write_str("null") };
        let (base, order, rights) = (self.base(), self.block().order, self.rights());
        let (base, rights) = match space {
            Space::Memory => (base * PAGE_SIZE, rights.letters()),
            Space::Ports | Space::Objects => (base, rights.to_string()),
        };
        match order {
            0 => write!(f, "{space}({base:#x}, {rights})"),
            _ => write!(f, "{space}({base:#x}, order {order}, {rights})"),
        }
    }
}
