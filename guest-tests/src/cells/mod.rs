//! Configurations and scripts for Jailhouse cells that run the [puppet](crate::puppet).

mod root;
pub mod scenarios;

use hypercall_engine::jailhouse::config::*;
pub use root::{Instruction, Root};

use crate::puppet::Step;

pub const MIB: u32 = 1 << 20;
/// Where each cell has its communication region, and the fields of that.
pub const COMMUNICATION: u32 = MIB;
pub const STATE: u32 = COMMUNICATION + 8;
pub const MESSAGE: u32 = COMMUNICATION + 12;
pub const REPLY: u32 = COMMUNICATION + 16;
/// A page that all cells and the root have, at this address.
pub const SHARED: u32 = 15 * MIB;
pub const ENABLE_APIC: Step = Step::WriteMsr(0x80f, 0x1ff);
pub const ICR: u32 = 0x830;

pub const EPERM: i64 = -1;
pub const ENOENT: i64 = -2;
pub const E2BIG: i64 = -7;
pub const ENOMEM: i64 = -12;
pub const EBUSY: i64 = -16;
pub const EEXIST: i64 = -17;
pub const EINVAL: i64 = -22;
pub const ENOSYS: i64 = -38;

pub const DISABLE: u32 = 0;
pub const CREATE: u32 = 1;
pub const START: u32 = 2;
pub const SET_LOADABLE: u32 = 3;
pub const DESTROY: u32 = 4;
pub const INFO: u32 = 5;
pub const GET_STATE: u32 = 6;
pub const CPU_INFO: u32 = 7;
pub const PUTC: u32 = 8;

pub fn region(physical: u32, address: u32, size: u32, flags: MemoryFlags) -> MemoryRegion {
    MemoryRegion { physical: physical.into(), address: address.into(), size: size.into(), flags }
}

pub fn ports(first: u16, length: u16) -> PortRange {
    PortRange { first, length }
}

/// A passive cell on CPU `id`, whose RAM is the MiB at `id` MiB. It has COM1.
pub fn cell(id: u32) -> CellConfig {
    let data = MemoryFlags::READ | MemoryFlags::WRITE;
    CellConfig {
        name: Name::new(format!("cell{id}")),
        id,
        flags: CellFlags::PASSIVE,
        cpu_set: vec![1 << id, 0, 0, 0],
        memory: vec![
            region(id * MIB, 0, MIB, MemoryFlags::RAM | MemoryFlags::LOADABLE),
            region(0, COMMUNICATION, 0x1000, data | MemoryFlags::COMM_REGION),
            region(SHARED, SHARED, 0x1000, data | MemoryFlags::ROOTSHARED),
        ],
        ports: vec![ports(0x3f8, 8)],
        ..CellConfig::default()
    }
}

/// Four CPUs and 16 MiB.
pub fn system() -> SystemConfig {
    let memory = vec![region(0, 0, 16 * MIB, MemoryFlags::RAM)];
    SystemConfig::fitting(&CellConfig { cpu_set: vec![0xe], memory, ..CellConfig::default() })
}

/// Each step, and then `Print`.
pub fn printing(steps: &[Step]) -> Vec<Step> {
    steps.iter().flat_map(|step| [*step, Step::Print]).collect()
}

/// What `Print` writes for these results.
pub fn printed(values: &[i64]) -> String {
    values.iter().map(|value| format!("{:08x}\n", *value as u32)).collect()
}
