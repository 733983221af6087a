//! Creating, starting, stopping and destroying cells. That takes time: cells are asked and told,
//! and CPUs have to come to a stop.

use std::collections::VecDeque;
use std::ops::Range;

use zerocopy::FromBytes;

use super::communication::{Answer, CellState, Message};
use super::config::{CellConfig, Descriptor, MemoryFlags, Name, Revision};
use super::hypervisor::{log, pool_cost};
use super::{
    Activity, Cell, CellId, Cpu, CpuId, CpuSet, Hardware, Hypervisor, PAGE_SIZE, PHYSICAL_END,
    Refusal,
};

const LONGEST_CONFIG: u64 = 16 * PAGE_SIZE;
const LONGEST_CPU_SET: usize = 4096;
/// Bounds the host memory that a root cell can claim beyond what the system gives it.
const MOST_MEMORY_BEYOND_ROOT: u64 = 4 << 30;

/// The values are the codes of the hypercalls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Start = 2,
    SetLoadable = 3,
    Destroy = 4,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// The configuration lies at this address of the root cell.
    CreateAt(u64),
    Create(Box<CellConfig>),
    Change(Change, u64),
}

/// Cells are named by their index, since nothing else adds or removes one meanwhile.
pub(super) enum Operation {
    New {
        caller: CpuId,
        request: Request,
    },
    Asking {
        cell: usize,
        change: Change,
        rounds: u64,
    },
    Stopping {
        cell: usize,
        change: Change,
    },
    /// The first of the cells has its message.
    Notifying {
        cells: VecDeque<usize>,
        rounds: u64,
    },
}

impl Hypervisor {
    pub fn is_busy(&self) -> bool {
        self.operation.is_some()
    }

    /// Stops the root cell until [`Self::poll`] has the result. Only one request can be under way.
    pub fn begin(&mut self, caller: CpuId, request: Request) {
        assert!(!self.is_busy(), "requests take turns");
        self.revision += 1;
        self.operation = Some(Operation::New { caller, request });
    }

    /// Takes the request a step further, `rounds` of polling after the last step. Before each call,
    /// and after the last, every CPU that [may not run](Self::may_run) must have left its cell.
    pub fn poll(
        &mut self,
        rounds: u64,
        hardware: &mut impl Hardware,
    ) -> Option<Result<(), Refusal>> {
        self.revision += 1;
        let operation = self.operation.take()?;
        match self.step(operation, rounds, hardware) {
            Ok(next) => {
                self.operation = next;
                (!self.is_busy()).then_some(Ok(()))
            }
            Err(refusal) => Some(Err(refusal)),
        }
    }

    /// The cell whose reply the request waits for.
    pub fn awaited(&self) -> Option<(&Cell, Message)> {
        let (index, message) = self.awaited_index()?;
        Some((&self.cells[index], message))
    }

    /// Ends the wait for a reply as a timeout does: the cell fails, and that counts as consent.
    pub fn give_up_waiting(&mut self, hardware: &mut impl Hardware) {
        if let Some((index, _)) = self.awaited_index() {
            self.time_out(index, hardware);
        }
    }

    fn awaited_index(&self) -> Option<(usize, Message)> {
        match self.operation.as_ref()? {
            Operation::Asking { cell, .. } => Some((*cell, Message::ShutdownRequest)),
            Operation::Notifying { cells, .. } => {
                Some((*cells.front()?, Message::ReconfigurationDone))
            }
            Operation::New { .. } | Operation::Stopping { .. } => None,
        }
    }

    fn step(
        &mut self,
        operation: Operation,
        elapsed: u64,
        hardware: &mut impl Hardware,
    ) -> Result<Option<Operation>, Refusal> {
        Ok(match operation {
            Operation::New { request: Request::Change(change, id), .. } => {
                let cell = self.find(id)?;
                if cell == 0 {
                    return Err(Refusal::RootCell);
                }
                if change == Change::Destroy {
                    self.check_unlocked(Some(cell), hardware)?;
                }
                self.cells[cell].send(Message::ShutdownRequest, hardware);
                Some(Operation::Asking { cell, change, rounds: 0 })
            }
            Operation::New { caller, request: Request::CreateAt(address) } => {
                self.check_unlocked(None, hardware)?;
                let config = self.read_config(address, hardware)?;
                self.create(caller, config, hardware)?;
                self.notify((1..self.cells.len()).collect(), hardware)
            }
            Operation::New { caller, request: Request::Create(config) } => {
                self.check_unlocked(None, hardware)?;
                let size = config.to_bytes(Revision::R14).len() as u64;
                self.check_descriptor(config.name, config.id, size)?;
                self.create(caller, *config, hardware)?;
                self.notify((1..self.cells.len()).collect(), hardware)
            }
            Operation::Asking { cell, change, rounds } => {
                let rounds = rounds.saturating_add(elapsed);
                match self.answer(cell, Message::ShutdownRequest, rounds, hardware) {
                    None => Some(Operation::Asking { cell, change, rounds }),
                    Some(Answer::Refused { reply }) => {
                        let cell = self.cells[cell].config.name;
                        return Err(Refusal::ShutdownRefused { cell, reply });
                    }
                    Some(Answer::Agreed) => {
                        self.stop_cpus(cell);
                        Some(Operation::Stopping { cell, change })
                    }
                }
            }
            Operation::Stopping { cell, change: Change::Start } => {
                self.start(cell, hardware);
                None
            }
            Operation::Stopping { cell, change: Change::SetLoadable } => {
                self.set_loadable(cell, hardware);
                None
            }
            Operation::Stopping { cell, change: Change::Destroy } => {
                self.destroy(cell, hardware);
                self.notify((1..self.cells.len()).collect(), hardware)
            }
            Operation::Notifying { mut cells, rounds } => {
                let rounds = rounds.saturating_add(elapsed);
                match self.answer(cells[0], Message::ReconfigurationDone, rounds, hardware) {
                    None => Some(Operation::Notifying { cells, rounds }),
                    Some(_) => self.notify(cells.split_off(1), hardware),
                }
            }
        })
    }

    fn notify(&self, cells: VecDeque<usize>, hardware: &mut impl Hardware) -> Option<Operation> {
        self.cells[*cells.front()?].send(Message::ReconfigurationDone, hardware);
        Some(Operation::Notifying { cells, rounds: 0 })
    }

    fn answer(
        &mut self,
        index: usize,
        message: Message,
        rounds: u64,
        hardware: &mut impl Hardware,
    ) -> Option<Answer> {
        let timeout = self.cells[index].config.reply_timeout;
        self.cells[index].answer(message, hardware).or_else(|| {
            (timeout != 0 && rounds >= timeout).then(|| {
                self.time_out(index, hardware);
                Answer::Agreed
            })
        })
    }

    fn time_out(&mut self, index: usize, hardware: &mut impl Hardware) {
        log(hardware, format_args!("Timeout expired while waiting for reply from target cell"));
        self.stop_cpus(index);
        self.cells[index].set_state(CellState::FAILED, hardware);
    }

    fn stop_cpus(&mut self, index: usize) {
        self.revision += 1;
        for cpu in self.cells[index].cpus.clone() {
            self.cpu_mut(cpu).stop();
        }
    }

    fn check_unlocked(
        &self,
        except: Option<usize>,
        hardware: &mut impl Hardware,
    ) -> Result<(), Refusal> {
        let mut others = self.cells.iter().enumerate().skip(1).filter(|(n, _)| Some(*n) != except);
        match others.find(|(_, cell)| cell.state(hardware) == CellState::LOCKED) {
            Some((_, cell)) => Err(Refusal::Locked { cell: cell.config.name }),
            None => Ok(()),
        }
    }

    /// `span` counts from the start of the page in which the configuration begins.
    fn check_descriptor(&self, name: Name, id: u32, span: u64) -> Result<(), Refusal> {
        for cell in &self.cells {
            if cell.config.name == name {
                return Err(Refusal::NameTaken { name });
            }
            if cell.id == CellId(id) {
                return Err(Refusal::IdTaken { id, owner: cell.config.name });
            }
        }
        if span > LONGEST_CONFIG { Err(Refusal::TooBig { span }) } else { Ok(()) }
    }

    fn read_config(
        &self,
        address: u64,
        hardware: &mut impl Hardware,
    ) -> Result<CellConfig, Refusal> {
        let mut read = |part: Range<u64>| {
            let mut bytes = Vec::new();
            while let offset = part.start + bytes.len() as u64
                && offset < part.end
            {
                let address = address.saturating_add(offset);
                let (_, physical) = (self.cells[0].translate(address))
                    .filter(|(region, _)| region.has(MemoryFlags::READ) && !region.is_sub_page())
                    .ok_or(Refusal::Unreadable { address })?;
                let mut piece =
                    vec![0; (PAGE_SIZE - address % PAGE_SIZE).min(part.end - offset) as _];
                hardware.read_memory(physical, &mut piece);
                bytes.extend(piece);
            }
            Ok(bytes)
        };
        // Each byte is read once, since a cell that shares the memory could change it.
        let fixed = size_of::<Descriptor>() as u64;
        let mut bytes = read(0..fixed)?;
        let descriptor = Descriptor::read_from_bytes(&bytes).expect("that much was read");
        let size = descriptor.total_size();
        self.check_descriptor(descriptor.name(), descriptor.id, address % PAGE_SIZE + size)?;
        bytes.extend(read(fixed..size)?);
        Ok(CellConfig::parse_at(&bytes, 0, Revision::R14).expect("the arrays were read"))
    }

    fn create(
        &mut self,
        caller: CpuId,
        config: CellConfig,
        hardware: &mut impl Hardware,
    ) -> Result<(), Refusal> {
        let free = self.pool_pages().saturating_sub(self.used_pool_pages());
        let (needed, tables) = (pool_cost(&config), config.page_tables());
        let exhausted = Refusal::PoolExhausted { needed, tables, free };
        if needed - tables > free {
            return Err(exhausted);
        }
        if config.cpu_set.len() > LONGEST_CPU_SET {
            return Err(Refusal::CpuSetTooLong { size: config.cpu_set.len() });
        }
        let claim = |number| {
            let cpu = u8::try_from(number).ok().map(CpuId).filter(|id| self.cpus.contains_key(id));
            let cpu = cpu.ok_or(Refusal::AbsentCpu { cpu: number })?;
            match self.cell_of(cpu) {
                _ if cpu == caller => Err(Refusal::CallersCpu { cpu }),
                owner if owner.is_root() => Ok(cpu),
                owner => Err(Refusal::CpuTaken { cpu, owner: owner.config.name }),
            }
        };
        let cpus = config.cpus().map(claim).collect::<Result<CpuSet, _>>()?;
        self.check_devices(&config)?;
        let memory = self.memory_with(&config);
        let size = |config: &CellConfig| config.memory.iter().map(|r| u128::from(r.size)).sum();
        let distinct = memory.iter().map(|range| u128::from(range.end - range.start)).sum();
        if u128::max(distinct, size(&config))
            > size(&self.system.root) + u128::from(MOST_MEMORY_BEYOND_ROOT)
        {
            return Err(Refusal::TooMuchMemory);
        }
        // The regions are mapped last.
        if needed > free {
            return Err(exhausted);
        }

        let is_free = |page: &u64| self.cells.iter().all(|cell| cell.communication_page != *page);
        let page = (PHYSICAL_END..).step_by(PAGE_SIZE as usize).find(is_free).unwrap_or_default();
        let cell = Cell::new(CellId(config.id), config, cpus, page);
        self.used_memory = memory;
        self.cells[0].give_away(&cell);
        self.cpus.extend(cell.cpus.iter().map(|&cpu| (cpu, Cpu::waiting_in(cell.id))));
        cell.clear_communication_region(hardware);
        cell.set_state(CellState::SHUT_DOWN, hardware);
        log(hardware, format_args!("Created cell \"{}\"", cell.config.name));
        self.cells.push(cell);
        self.cells.last_mut().expect("it was just added").reset_pci(hardware);
        Ok(())
    }

    fn root_and(&mut self, index: usize) -> [&mut Cell; 2] {
        self.cells.get_disjoint_mut([0, index]).expect("the root is refused before")
    }

    fn start(&mut self, index: usize, hardware: &mut impl Hardware) {
        let [root, cell] = self.root_and(index);
        if std::mem::take(&mut cell.is_loadable) {
            cell.config.regions_with(MemoryFlags::LOADABLE).for_each(|r| root.lose_memory(r));
        }
        cell.reset_pci(hardware);
        cell.mask_pins(hardware);
        self.fill_communication_region(&self.cells[index], hardware);
        log(hardware, format_args!("Started cell \"{}\"", self.cells[index].config.name));
        self.start_cpus(index, hardware);
    }

    fn set_loadable(&mut self, index: usize, hardware: &mut impl Hardware) {
        for cpu in self.cells[index].cpus.clone() {
            self.cpu_mut(cpu).activity = Activity::WaitingForSipi;
        }
        let [root, cell] = self.root_and(index);
        if !std::mem::replace(&mut cell.is_loadable, true) {
            cell.set_state(CellState::SHUT_DOWN, hardware);
            cell.reset_pci(hardware);
            cell.config.regions_with(MemoryFlags::LOADABLE).for_each(|r| root.regain_memory(r));
            log(hardware, format_args!("Cell \"{}\" can be loaded", cell.config.name));
        }
    }

    fn destroy(&mut self, index: usize, hardware: &mut impl Hardware) {
        let mut cell = self.cells.remove(index);
        log(hardware, format_args!("Closing cell \"{}\"", cell.config.name));
        cell.mask_pins(hardware);
        cell.reset_pci(hardware);
        hardware.remove_ivshmem(&cell);
        self.cpus.extend(cell.cpus.iter().map(|&cpu| (cpu, Cpu::waiting_in(CellId::ROOT))));
        self.cells[0].take_back(&cell);
    }
}
