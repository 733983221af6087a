//! The state of the whole machine.

use std::collections::BTreeMap;
use std::fmt;

use rangemap::RangeSet;

use super::communication::CellState;
use super::config::{ApicMode, CellConfig, CellFlags, MemoryFlags, SystemConfig};
use super::manage::Operation;
use super::{
    Activity, Cell, CellId, Cpu, CpuId, CpuSet, Hardware, PAGE_SIZE, PHYSICAL_END, Platform,
    Refusal, Start,
};

/// The pages of its memory that the hypervisor needs for itself.
const OWN_PAGES: u64 = 557;
const MOST_IVSHMEM_PEERS: u8 = 12;
const MOST_IVSHMEM_VECTORS: u16 = 16;

pub struct Hypervisor {
    pub(super) system: SystemConfig,
    pub(super) platform: Platform,
    /// In the order of their creation, so the root comes first.
    pub(super) cells: Vec<Cell>,
    pub(super) cpus: BTreeMap<CpuId, Cpu>,
    pub(super) operation: Option<Operation>,
    /// All physical memory that the root or a cell has ever been given.
    pub(super) used_memory: RangeSet<u64>,
    pub(super) is_enabled: bool,
    pub(super) revision: u64,
}

impl Hypervisor {
    /// No CPU runs yet.
    pub fn new(
        system: SystemConfig,
        mut platform: Platform,
        hardware: &mut impl Hardware,
    ) -> Result<Self, Refusal> {
        if system.apic_mode != ApicMode::AsFound {
            platform.x2apic = system.apic_mode == ApicMode::X2apic;
        }
        if system.apic_khz != 0 {
            platform.apic_khz = system.apic_khz;
        }
        let id = |cpu| match u8::try_from(cpu) {
            Ok(number @ ..=CpuId::HIGHEST) => Ok(CpuId(number)),
            _ => Err(Refusal::CpuNumberTooHigh { cpu }),
        };
        let cpus = system.root.cpus().map(id).collect::<Result<CpuSet, _>>()?;
        if cpus.is_empty() {
            return Err(Refusal::RootWithoutCpu);
        }
        let mut hypervisor = Self {
            platform,
            cells: Vec::new(),
            cpus: cpus.iter().map(|&cpu| (cpu, Cpu::waiting_in(CellId::ROOT))).collect(),
            operation: None,
            used_memory: RangeSet::new(),
            is_enabled: true,
            revision: 0,
            system,
        };
        let config = hypervisor.system.root.clone();
        hypervisor.check_devices(&config)?;
        hypervisor.used_memory = hypervisor.memory_with(&config);
        let root = Cell::new(CellId::ROOT, config, cpus, PHYSICAL_END);
        hypervisor.fill_communication_region(&root, hardware);
        hardware.reset_ivshmem(&root);
        hypervisor.cells.push(root);
        Ok(hypervisor)
    }

    /// For a root cell that is a guest: its CPUs begin as those of any cell do.
    pub fn start_root(&mut self, hardware: &mut impl Hardware) {
        self.start_cpus(0, hardware);
    }

    pub fn system(&self) -> &SystemConfig {
        &self.system
    }

    pub fn platform(&self) -> Platform {
        self.platform
    }

    /// False once the root has called Disable.
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Changes whenever a cell, its mappings or the activity of a CPU may have.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The root, then the others in the order of their creation.
    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    pub fn cell(&self, id: CellId) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.id == id)
    }

    pub fn cpus(&self) -> &BTreeMap<CpuId, Cpu> {
        &self.cpus
    }

    /// Here and elsewhere, `cpu` must be one of [`Self::cpus`].
    pub fn cell_of(&self, cpu: CpuId) -> &Cell {
        &self.cells[self.index_of(cpu)]
    }

    /// Whether the CPU may execute its cell's code now. The root stands while it manages cells.
    pub fn may_run(&self, cpu: CpuId) -> bool {
        let Cpu { cell, activity, .. } = self.cpus[&cpu];
        activity == Activity::Running && (cell != CellId::ROOT || self.operation.is_none())
    }

    /// Once this has returned something, the CPU counts as running from there.
    pub fn take_start(&mut self, cpu: CpuId) -> Option<Start> {
        let cpu = self.cpu_mut(cpu);
        let Activity::Starting(start) = cpu.activity else { return None };
        cpu.activity = Activity::Running;
        cpu.mtrrs_enabled &= matches!(start, Start::Sipi { .. });
        Some(start)
    }

    /// Parks a CPU after a violation. The cell has failed once all of its CPUs have.
    pub fn park(&mut self, cpu: CpuId, hardware: &mut impl Hardware) {
        self.revision += 1;
        self.cpu_mut(cpu).activity = Activity::Failed;
        let cell = self.cell_of(cpu);
        log(hardware, format_args!("Parking {cpu} (Cell: \"{}\")", cell.config.name));
        if cell.cpus.iter().all(|cpu| self.cpus[cpu].activity == Activity::Failed) {
            cell.set_state(CellState::FAILED, hardware);
        }
    }

    pub(super) fn index_of(&self, cpu: CpuId) -> usize {
        let id = self.cpus[&cpu].cell;
        self.cells.iter().position(|cell| cell.id == id).expect("a cell hands its CPUs back")
    }

    pub(super) fn cpu_mut(&mut self, cpu: CpuId) -> &mut Cpu {
        self.cpus.get_mut(&cpu).expect("only the machine's CPUs run")
    }

    pub(super) fn start_cpus(&mut self, index: usize, hardware: &mut impl Hardware) {
        let reset_address = self.cells[index].config.reset_address;
        for cpu in self.cells[index].cpus.clone() {
            self.start_cpu(cpu, Start::Cell { reset_address }, hardware);
        }
    }

    pub(super) fn start_cpu(&mut self, cpu: CpuId, start: Start, hardware: &mut impl Hardware) {
        self.revision += 1;
        let vector = if let Start::Sipi { vector } = start { vector.into() } else { 0x100 };
        log(hardware, format_args!("{cpu} received SIPI, vector {vector:x}"));
        self.cpu_mut(cpu).activity = Activity::Starting(start);
    }

    pub(super) fn pool_pages(&self) -> u64 {
        (self.system.hypervisor_memory.size / PAGE_SIZE).saturating_sub(OWN_PAGES)
    }

    pub(super) fn used_pool_pages(&self) -> u64 {
        self.cells.iter().map(|cell| pool_cost(&cell.config)).sum()
    }

    pub(super) fn memory_with(&self, config: &CellConfig) -> RangeSet<u64> {
        let mut memory = self.used_memory.clone();
        let regions = config.regions_with(MemoryFlags::empty());
        let regions = regions.filter(|region| !region.has(MemoryFlags::COMM_REGION));
        memory.extend(regions.map(|region| region.physical_range()));
        memory
    }

    /// The checks of a new cell's memory, interrupt chips and virtual devices.
    pub(super) fn check_devices(&self, config: &CellConfig) -> Result<(), Refusal> {
        if let Some(chip) = config.interrupt_chips.iter().find(|chip| chip.first_pin != 0) {
            return Err(Refusal::FirstPin { address: chip.address, pin: chip.first_pin });
        }
        for (index, device) in config.pci_devices.iter().enumerate().filter(|(_, d)| d.is_ivshmem())
        {
            let (bdf, id, vectors) = (device.bdf(), device.peer_id, device.msix_vectors);
            let needed = u64::from(device.first_shared_region) + 2 + u64::from(device.peers);
            if needed > config.memory.len() as u64 {
                return Err(Refusal::IvshmemRegions { bdf, needed, regions: config.memory.len() });
            }
            if vectors > MOST_IVSHMEM_VECTORS {
                return Err(Refusal::IvshmemVectors { bdf, vectors });
            }
            if id >= MOST_IVSHMEM_PEERS {
                return Err(Refusal::IvshmemId { bdf, id });
            }
            let others = self.cells.iter().map(|cell| (&cell.config, &cell.config.pci_devices[..]));
            for (owner, devices) in others.chain([(config, &config.pci_devices[..index])]) {
                if devices.iter().any(|d| d.is_ivshmem() && d.bdf() == bdf && d.peer_id == id) {
                    return Err(Refusal::IvshmemIdTaken { bdf, id, owner: owner.name });
                }
            }
        }
        if config.flags.contains(CellFlags::TEST_DEVICE)
            && config.regions_with(MemoryFlags::COMM_REGION).next().is_none()
        {
            return Err(Refusal::TestDeviceWithoutRegion);
        }
        let bits = self.platform.address_bits;
        for (index, region) in config.memory.iter().enumerate().filter(|(_, r)| r.size != 0) {
            let is_real = !region.has(MemoryFlags::COMM_REGION);
            if region.addresses().end > 1 << bits
                || is_real && region.physical_range().end > PHYSICAL_END
            {
                return Err(Refusal::RegionOutOfReach { index, bits });
            }
        }
        Ok(())
    }
}

/// A model of the pages for a cell's own data, its port bitmap and its page tables.
pub(super) fn pool_cost(config: &CellConfig) -> u64 {
    10 + config.pci_devices.len() as u64 + config.page_tables()
}

pub(super) fn log(hardware: &mut impl Hardware, line: fmt::Arguments<'_>) {
    hardware.console(format!("{line}\n").as_bytes());
}
