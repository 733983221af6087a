//! The nine hypercalls.

use super::communication::CellState;
use super::config::CellFlags;
use super::hypervisor::log;
use super::{
    Activity, CellId, Change, Counter, CpuId, Hardware, Hypervisor, PAGE_SIZE, Refusal, Request,
};
use crate::x86::{CpuState, gpr};

const REMAPPING_POOL_PAGES: u64 = 131_072;
const FIRST_STATISTIC: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hypercall {
    Disable,
    CellCreate { address: u64 },
    Cell { change: Change, id: u64 },
    HypervisorGetInfo { kind: u64 },
    CellGetState { id: u64 },
    CpuGetInfo { cpu: u64, kind: u64 },
    Putc { byte: u8 },
    Unknown { code: u64 },
}

impl Hypercall {
    /// By code.
    pub const NAMES: &[&str] = &[
        "disable",
        "cell_create",
        "cell_start",
        "cell_set_loadable",
        "cell_destroy",
        "hypervisor_get_info",
        "cell_get_state",
        "cpu_get_info",
        "debug_console_putc",
        "unknown",
    ];

    pub fn decode(registers: &CpuState) -> Self {
        let width = if registers.is_64_bit() { u64::MAX } else { u32::MAX.into() };
        let [first, second] = [gpr::RDI, gpr::RSI].map(|index| registers.gpr[index] & width);
        // No code outside 64-bit mode can see or clear the upper half.
        match registers.gpr[gpr::RAX] & width {
            0 => Self::Disable,
            1 => Self::CellCreate { address: first },
            2 => Self::Cell { change: Change::Start, id: first },
            3 => Self::Cell { change: Change::SetLoadable, id: first },
            4 => Self::Cell { change: Change::Destroy, id: first },
            5 => Self::HypervisorGetInfo { kind: first },
            6 => Self::CellGetState { id: first },
            7 => Self::CpuGetInfo { cpu: first, kind: second },
            8 => Self::Putc { byte: first as u8 },
            code => Self::Unknown { code },
        }
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[match self {
            Self::Disable => 0,
            Self::CellCreate { .. } => 1,
            Self::Cell { change, .. } => change as usize,
            Self::HypervisorGetInfo { .. } => 5,
            Self::CellGetState { .. } => 6,
            Self::CpuGetInfo { .. } => 7,
            Self::Putc { .. } => 8,
            Self::Unknown { .. } => 9,
        }]
    }

    pub fn arguments(self) -> Vec<(&'static str, String)> {
        match self {
            Self::Disable => Vec::new(),
            Self::CellCreate { address } => vec![("config", format!("{address:#x}"))],
            Self::Cell { id, .. } | Self::CellGetState { id } => vec![("id", id.to_string())],
            Self::HypervisorGetInfo { kind } => vec![("type", kind.to_string())],
            Self::CpuGetInfo { cpu, kind } => {
                vec![("cpu", cpu.to_string()), ("type", kind.to_string())]
            }
            Self::Putc { byte } => vec![("character", format!("{byte:#04x}"))],
            Self::Unknown { code } => vec![("code", code.to_string())],
        }
    }

    /// Whether success is more than 0.
    pub fn has_value(self) -> bool {
        use Hypercall::*;
        matches!(self, HypervisorGetInfo { .. } | CellGetState { .. } | CpuGetInfo { .. })
    }

    fn is_for_root(self) -> bool {
        use Hypercall::*;
        matches!(self, Disable | CellCreate { .. } | Cell { .. } | CellGetState { .. })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Served {
    /// Whoever gets this from Disable goes on only once it [may run](Hypervisor::may_run).
    Done(Result<u32, Refusal>),
    /// This takes time: see [`Hypervisor::begin`].
    Manage(Request),
}

impl Hypervisor {
    /// `registers` are those at the instruction.
    pub fn hypercall(
        &mut self,
        cpu: CpuId,
        registers: &CpuState,
        hardware: &mut impl Hardware,
    ) -> Served {
        if registers.is_virtual_8086() || registers.cpl() != 0 {
            self.cpu_mut(cpu).statistics.count(Counter::Total);
            return Served::Done(Err(Refusal::Unprivileged));
        }
        self.cpu_mut(cpu).statistics.count(Counter::Hypercall);
        let (call, cell) = (Hypercall::decode(registers), self.cell_of(cpu));
        Served::Done(match call {
            _ if call.is_for_root() && !cell.is_root() => {
                Err(Refusal::NotRoot { caller: cell.config.name })
            }
            Hypercall::CellCreate { address } => return Served::Manage(Request::CreateAt(address)),
            Hypercall::Cell { change, id } => return Served::Manage(Request::Change(change, id)),
            Hypercall::Disable => self.disable(cpu, hardware),
            Hypercall::HypervisorGetInfo { kind } => self.info(kind),
            Hypercall::CellGetState { id } => {
                self.find(id).and_then(|index| match self.cells[index].state(hardware) {
                    CellState(state @ ..=4) => Ok(state),
                    CellState(state) => Err(Refusal::InvalidState { id, state }),
                })
            }
            Hypercall::CpuGetInfo { cpu, kind } => self.cpu_info(cell.id, cpu, kind),
            Hypercall::Putc { byte } if cell.config.flags.contains(CellFlags::PUTC_PERMITTED) => {
                hardware.console(&[byte]);
                Ok(0)
            }
            Hypercall::Putc { .. } => Err(Refusal::PutcNotPermitted { caller: cell.config.name }),
            Hypercall::Unknown { code } => {
                let rip = registers.rip;
                log(hardware, format_args!("{cpu}: Unknown hypercall {code}, RIP: {rip:#018x}"));
                Err(Refusal::UnknownHypercall { code })
            }
        })
    }

    pub(super) fn find(&self, id: u64) -> Result<usize, Refusal> {
        let index = self.cells.iter().position(|cell| u64::from(cell.id.0) == id);
        index.ok_or(Refusal::NoSuchCell { id })
    }

    fn disable(&mut self, cpu: CpuId, hardware: &mut impl Hardware) -> Result<u32, Refusal> {
        if let Some(other) = self.cells.get(1) {
            return Err(Refusal::CellsExist { cell: other.config.name });
        }
        self.revision += 1;
        self.cpu_mut(cpu).activity = Activity::Disabling;
        if self.cpus.values().all(|cpu| cpu.activity == Activity::Disabling) {
            log(hardware, format_args!("Shutting down hypervisor"));
            self.is_enabled = false;
            self.cpus.values_mut().for_each(|cpu| cpu.activity = Activity::Running);
        }
        Ok(0)
    }

    fn info(&self, kind: u64) -> Result<u32, Refusal> {
        let mmconfig = self.system.mmconfig();
        let value = match kind {
            0 => self.pool_pages(),
            1 => self.used_pool_pages(),
            2 => REMAPPING_POOL_PAGES,
            // What the hypervisor maps for itself: MMCONFIG, the APIC and a window for each CPU.
            3 => (mmconfig.end - mmconfig.start) / PAGE_SIZE + 1 + 16 * self.cpus.len() as u64,
            4 => self.cells.len() as u64,
            _ => return Err(Refusal::InfoType { kind }),
        };
        Ok(value.min(i32::MAX as u64) as u32)
    }

    fn cpu_info(&self, caller: CellId, number: u64, kind: u64) -> Result<u32, Refusal> {
        let cpu = u8::try_from(number).ok().and_then(|number| self.cpus.get(&CpuId(number)));
        let cpu = cpu.ok_or(Refusal::NoSuchCpu { cpu: number })?;
        if caller != CellId::ROOT && caller != cpu.cell {
            return Err(Refusal::ForeignCpu { cpu: number });
        }
        let index = kind.checked_sub(FIRST_STATISTIC);
        match index.and_then(|index| cpu.statistics.0.get(index as usize)) {
            Some(count) => Ok((count % (1 << 31)) as u32),
            None if kind == 0 => Ok(if cpu.activity == Activity::Failed { 2 } else { 0 }),
            None => Err(Refusal::CpuInfoType { kind }),
        }
    }
}
