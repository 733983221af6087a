//! The values and layouts that a guest sees.

mod crd;
mod hip;
mod item;
mod registers;
mod status;
pub mod utcb;

pub use crd::{Block, Crd, Rights, Selector, Space};
pub(super) use hip::HipLayout;
pub use hip::{Hip, MemoryDescriptor, MemoryKind, TooManyDescriptors};
pub use item::{Item, ItemFlags, Transfer};
pub use registers::{Mtd, Registers};
pub use status::Status;

pub use crate::x86::is_canonical;

pub const PAGE_SIZE: u64 = 4096;
/// The first address that a PD cannot use.
pub const USER_END: u64 = 0x7fff_ffff_f000;
pub const USER_PAGES: u64 = USER_END / PAGE_SIZE;
pub const HIP_ADDRESS: u64 = USER_END - PAGE_SIZE;
pub const ROOT_UTCB_ADDRESS: u64 = HIP_ADDRESS - PAGE_SIZE;

pub const MAX_CPUS: usize = 128;
pub const SELECTORS: u64 = 1 << 26;
pub const PORTS: u64 = 1 << 16;
pub const USER_VECTORS: u8 = 192;
pub const THREAD_EVENTS: u32 = 32;
pub const VCPU_EVENTS: u32 = 256;

pub const ROOT_PD: Selector = Selector(32);
pub const ROOT_EC: Selector = Selector(33);
pub const ROOT_SC: Selector = Selector(34);
