//! The page that a cell shares with the hypervisor.

use std::fmt;

use zerocopy::{Immutable, IntoBytes};

use super::config::{CellFlags, Console};
use super::{Cell, Hardware, Hypervisor, PAGE_SIZE};

const STATE: u64 = 8;
const MESSAGE: u64 = 12;
const REPLY: u64 = 16;

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Region {
    signature: [u8; 6],
    revision: u16,
    state: u32,
    message: u32,
    reply: u32,
    flags: u32,
    console: Console,
    mmconfig_base: u64,
    pm_timer_port: u16,
    cpus: u16,
    tsc_khz: u32,
    apic_khz: u32,
}

const _: () = assert!(size_of::<Region>() == 76);

/// What a cell claims to be doing. It can write any value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CellState(pub u32);

impl CellState {
    pub const RUNNING: Self = Self(0);
    pub const LOCKED: Self = Self(1);
    pub const SHUT_DOWN: Self = Self(2);
    pub const FAILED: Self = Self(3);
    pub const ABI_MISMATCH: Self = Self(4);
}

/// The words of `jailhouse cell list`.
impl fmt::Display for CellState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = ["running", "running/locked", "shut down", "failed", "Comm ABI mismatch"];
        f.pad(names.get(self.0 as usize).unwrap_or(&"invalid"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    ShutdownRequest = 1,
    ReconfigurationDone = 2,
}

impl Message {
    fn fitting_reply(self) -> u32 {
        match self {
            Self::ShutdownRequest => 3,
            Self::ReconfigurationDone => 4,
        }
    }
}

pub(super) enum Answer {
    Agreed,
    Refused { reply: u32 },
}

impl Cell {
    pub fn state(&self, hardware: &mut impl Hardware) -> CellState {
        CellState(self.field(STATE, hardware))
    }

    pub(super) fn set_state(&self, state: CellState, hardware: &mut impl Hardware) {
        self.set_field(STATE, state.0, hardware);
    }

    pub(super) fn send(&self, message: Message, hardware: &mut impl Hardware) {
        if !self.config.flags.contains(CellFlags::PASSIVE) {
            self.set_field(REPLY, 0, hardware);
            self.set_field(MESSAGE, message as u32, hardware);
        }
    }

    pub(super) fn answer(&self, message: Message, hardware: &mut impl Hardware) -> Option<Answer> {
        if self.config.flags.contains(CellFlags::PASSIVE)
            || matches!(self.state(hardware), CellState::SHUT_DOWN | CellState::FAILED)
        {
            return Some(Answer::Agreed);
        }
        match self.field(REPLY, hardware) {
            0 => None,
            reply if reply == message.fitting_reply() => Some(Answer::Agreed),
            reply => Some(Answer::Refused { reply }),
        }
    }

    pub(super) fn clear_communication_region(&self, hardware: &mut impl Hardware) {
        hardware.write_memory(self.communication_page, &[0; PAGE_SIZE as usize]);
    }

    fn field(&self, offset: u64, hardware: &mut impl Hardware) -> u32 {
        let mut bytes = [0; 4];
        hardware.read_memory(self.communication_page + offset, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    fn set_field(&self, offset: u64, value: u32, hardware: &mut impl Hardware) {
        hardware.write_memory(self.communication_page + offset, &value.to_le_bytes());
    }
}

impl Hypervisor {
    pub(super) fn fill_communication_region(&self, cell: &Cell, hardware: &mut impl Hardware) {
        let region = Region {
            signature: *b"JHCOMM",
            revision: if cell.config.is_revision_10 { 1 } else { 2 },
            state: CellState::RUNNING.0,
            message: 0,
            reply: 0,
            flags: cell.config.flags.bits() >> 30,
            console: cell.config.console,
            mmconfig_base: self.system.mmconfig_base,
            pm_timer_port: self.system.pm_timer_port,
            cpus: cell.cpus.len() as u16,
            tsc_khz: self.platform.tsc_khz,
            apic_khz: self.platform.apic_khz,
        };
        cell.clear_communication_region(hardware);
        hardware.write_memory(cell.communication_page, region.as_bytes());
    }
}
