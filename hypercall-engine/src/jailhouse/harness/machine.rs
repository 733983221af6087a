//! A hypervisor on hardware that only records.

use std::collections::BTreeMap;

use crate::jailhouse::config::*;
use crate::jailhouse::*;

pub const ROOT_CPU: CpuId = CpuId(0);
pub const COMMUNICATION: u64 = 0x10_0000;

/// Remembers memory and what reached the devices.
#[derive(Default)]
pub struct Recorder {
    memory: BTreeMap<u64, [u8; PAGE_SIZE as usize]>,
    pub reached: Vec<Access>,
    pub interrupts: Vec<(u8, u8)>,
    pub console: String,
}

impl Hardware for Recorder {
    fn read_memory(&mut self, physical: u64, bytes: &mut [u8]) {
        for (byte, address) in bytes.iter_mut().zip(physical..) {
            let page = self.memory.get(&(address / PAGE_SIZE));
            *byte = page.map_or(0, |page| page[(address % PAGE_SIZE) as usize]);
        }
    }

    fn write_memory(&mut self, physical: u64, bytes: &[u8]) {
        let offset = (physical % PAGE_SIZE) as usize;
        let (here, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE as usize - offset));
        let page = self.memory.entry(physical / PAGE_SIZE).or_insert([0; _]);
        page[offset..][..here.len()].copy_from_slice(here);
        if !rest.is_empty() {
            self.write_memory(physical + here.len() as u64, rest);
        }
    }

    fn bus(&mut self, access: Access) -> u64 {
        self.reached.push(access);
        0
    }

    fn port(&mut self, access: Access) -> u64 {
        self.bus(access)
    }

    fn pci_config(&mut self, _: Bdf, access: Access) -> u64 {
        self.bus(access)
    }

    fn local_apic(&mut self, _: CpuId, _: u8, _: Option<u32>) -> u32 {
        0
    }

    fn tsc_deadline(&mut self, _: CpuId, _: Option<u64>) -> u64 {
        0
    }

    fn interrupt(&mut self, cpu: CpuId, vector: u8) {
        self.interrupts.push((cpu.0, vector));
    }

    fn console(&mut self, bytes: &[u8]) {
        self.console += &String::from_utf8_lossy(bytes);
    }

    fn reset_ivshmem(&mut self, _: &Cell) {}

    fn remove_ivshmem(&mut self, _: &Cell) {}

    fn ivshmem_config(&mut self, _: &Cell, _: Bdf, _: Access) -> Result<u64, Violation> {
        Ok(0)
    }

    fn ivshmem_bar(&mut self, _: &Cell, _: Access) -> Option<Result<u64, Violation>> {
        None
    }
}

pub fn region(physical: u64, address: u64, size: u64, flags: MemoryFlags) -> MemoryRegion {
    MemoryRegion { physical, address, size, flags }
}

/// Passive, with the MiB at `id` MiB as its loadable RAM.
pub fn cell(id: u32, cpus: u8) -> CellConfig {
    CellConfig {
        name: Name::new(format!("cell{id}")),
        id,
        flags: CellFlags::PASSIVE,
        cpu_set: vec![cpus],
        memory: vec![
            region(u64::from(id) << 20, 0, 1 << 20, MemoryFlags::RAM | MemoryFlags::LOADABLE),
            region(0, COMMUNICATION, PAGE_SIZE, MemoryFlags::RAM | MemoryFlags::COMM_REGION),
        ],
        ..CellConfig::default()
    }
}

/// Four CPUs, 16 MiB, and every port and pin.
pub fn system() -> SystemConfig {
    let memory = vec![region(0, 0, 16 << 20, MemoryFlags::RAM)];
    SystemConfig::fitting(&CellConfig { cpu_set: vec![0xe], memory, ..CellConfig::default() })
}

pub struct Machine {
    pub hypervisor: Hypervisor,
    pub hardware: Recorder,
}

impl Machine {
    pub fn with(system: SystemConfig) -> Result<Self, Refusal> {
        let platform =
            Platform { tsc_khz: 1, apic_khz: 2, x2apic: false, is_amd: true, address_bits: 40 };
        let mut hardware = Recorder::default();
        Ok(Self { hypervisor: Hypervisor::new(system, platform, &mut hardware)?, hardware })
    }

    pub fn new() -> Self {
        Self::with(system()).unwrap()
    }

    /// With the cell started.
    pub fn running(config: CellConfig) -> Self {
        let (mut machine, id) = (Self::new(), config.id);
        machine.create(config).unwrap();
        machine.change(Change::Start, id).unwrap();
        for cpu in 0..4 {
            machine.hypervisor.take_start(CpuId(cpu));
        }
        machine.hardware.reached.clear();
        machine
    }

    /// None if a cell's reply is still awaited after a few polls.
    pub fn poll(&mut self, rounds: u64) -> Option<Result<(), Refusal>> {
        (0..20).find_map(|_| self.hypervisor.poll(rounds, &mut self.hardware))
    }

    pub fn create(&mut self, config: CellConfig) -> Result<(), Refusal> {
        self.hypervisor.begin(ROOT_CPU, Request::Create(Box::new(config)));
        self.poll(0).unwrap()
    }

    pub fn change(&mut self, change: Change, id: u32) -> Result<(), Refusal> {
        self.hypervisor.begin(ROOT_CPU, Request::Change(change, id.into()));
        self.poll(0).unwrap()
    }

    pub fn memory(&mut self, cpu: u8, access: Access) -> Result<u64, Violation> {
        self.hypervisor.access_memory(CpuId(cpu), access, &mut self.hardware)
    }

    pub fn port(&mut self, cpu: u8, access: Access) -> Result<u64, Violation> {
        self.hypervisor.access_port(CpuId(cpu), access, &mut self.hardware)
    }

    pub fn write_msr(&mut self, cpu: u8, index: u32, value: u64) -> Result<MsrOutcome, Violation> {
        self.hypervisor.access_msr(CpuId(cpu), index, Some(value), &mut self.hardware)
    }

    pub fn root_has(&self, address: u64) -> bool {
        self.hypervisor.cells()[0]
            .mappings()
            .iter()
            .any(|mapping| mapping.addresses.contains(&address))
    }
}
