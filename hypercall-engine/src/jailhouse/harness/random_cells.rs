//! A root that manages cells at random, and cells that reach for anything.

use super::machine::*;
use super::random_config::{PORTS, address, random_cell, random_system};
use crate::jailhouse::config::*;
use crate::jailhouse::*;
use crate::rng::Rng;
use crate::x86::msr;
use crate::x86::sreg::{CS, SS};
use crate::x86::{CpuState, Segment, efer, gpr};

const MSRS: [u32; 12] = [
    msr::TSC,
    msr::APIC_BASE,
    msr::MTRR_PHYSBASE0,
    msr::PAT,
    msr::MTRR_DEF_TYPE,
    msr::PERF_GLOBAL_CTRL,
    msr::TSC_DEADLINE,
    msr::X2APIC_ICR,
    msr::X2APIC_ICR,
    msr::X2APIC_SELF_IPI,
    msr::X2APIC_SELF_IPI + 1,
    msr::EFER,
];

/// Returns how many cells were created.
pub fn play(rng: &mut Rng) -> usize {
    let system = random_system(rng);
    let is_amd = rng.one_in(2);
    let Ok(mut machine) = Machine::with(system) else { return 0 };
    machine.hypervisor.platform.is_amd = is_amd;
    machine.hypervisor.start_root(&mut machine.hardware);
    let at_first = holdings(&machine.hypervisor.cells()[0]);
    while rng.has_input() {
        machine.step(rng);
        check_ownership(&machine.hypervisor);
    }

    machine.settle();
    let ids: Vec<_> = machine.hypervisor.cells()[1..].iter().map(|cell| cell.id.0).collect();
    for cell in &machine.hypervisor.cells()[1..] {
        cell.set_state(communication::CellState::SHUT_DOWN, &mut machine.hardware);
    }
    ids.into_iter().for_each(|id| machine.change(Change::Destroy, id).unwrap());
    let root = &machine.hypervisor.cells()[0];
    // Only a root that sees each physical address as itself, and once, gets exactly that back.
    if root.config.memory.len() == 1 {
        assert_eq!(holdings(root), at_first);
    }
    machine.hardware.console.matches("Created cell").count()
}

pub fn fuzz(input: &[u8]) {
    play(&mut Rng::from_input(input));
}

fn holdings(cell: &Cell) -> impl PartialEq + std::fmt::Debug + use<> {
    (cell.mappings(), cell.cpus.clone(), cell.ports.clone(), cell.pins_at(SystemConfig::IOAPIC))
}

/// Whether the cell's configuration gives it these physical bytes.
fn is_given(cell: &Cell, physical: u64, size: u64, flags: MemoryFlags) -> bool {
    cell.config.regions_with(flags).any(|region| {
        let (start, most) = match region.physical {
            _ if region.has(MemoryFlags::COMM_REGION) => (cell.communication_page, PAGE_SIZE),
            physical if region.is_sub_page() => (physical, u64::MAX),
            physical => (physical & !(PAGE_SIZE - 1), u64::MAX),
        };
        start <= physical && physical + size <= start + region.size.min(most)
    })
}

fn check_ownership(hypervisor: &Hypervisor) {
    let owned = hypervisor.cells().iter().map(|cell| cell.cpus.len());
    assert_eq!(owned.sum::<usize>(), hypervisor.cpus().len());
    for cell in hypervisor.cells() {
        assert!(cell.cpus.iter().all(|cpu| hypervisor.cpus()[cpu].cell == cell.id));
        for Mapping { addresses, physical, writable } in cell.mappings() {
            let flags = if writable { MemoryFlags::WRITE } else { MemoryFlags::READ };
            let size = addresses.end - addresses.start;
            assert!((addresses.start | size | physical).is_multiple_of(PAGE_SIZE));
            assert!(is_given(cell, physical, size, flags), "{cell} maps {physical:#x}+{size:#x}");
        }
    }
}

fn access(address: u64, size: usize, rng: &mut Rng) -> Access {
    let mut access = Access::read(address, size);
    if rng.one_in(2) {
        let value = match rng.below(4) {
            0 => rng.extreme(),
            1 => rng.below(4) << 8 | rng.below(256),
            2 => rng.below(4) << 32 | rng.below(4) << 18 | rng.below(1 << 12),
            _ => rng.below(64),
        };
        access.written = Some(value & access.ones());
    }
    access
}

impl Machine {
    fn step(&mut self, rng: &mut Rng) {
        if self.hypervisor.is_busy() && rng.one_in(2) {
            if rng.one_in(8) {
                self.hypervisor.give_up_waiting(&mut self.hardware);
            }
            return self.advance(rng.among([0, 1, u64::MAX]));
        }
        let cpu = CpuId(rng.below(4) as u8);
        self.hypervisor.take_start(cpu);
        if !self.hypervisor.may_run(cpu) {
            return;
        }
        self.hardware.reached.clear();
        self.hardware.interrupts.clear();
        let result = match rng.below(16) {
            0..6 => return self.hypercall(cpu, rng),
            6 => {
                let page = self.hypervisor.cell_of(cpu).communication_page;
                let (field, value) = (rng.among([8, 12, 16, 16]), rng.below(6) as u32);
                return self.hardware.write_memory(page + field, &value.to_le_bytes());
            }
            7..11 => self.touch_memory(cpu, rng),
            11..13 => self.touch_port(cpu, rng),
            13 => self.hypervisor.check_fetch(cpu, address(rng)),
            _ => {
                let choices =
                    [rng.among(MSRS), msr::X2APIC_FIRST + rng.below(64) as u32, rng.word() as u32];
                let (index, written) = (rng.among(choices), access(0, 8, rng).written);
                self.hypervisor.access_msr(cpu, index, written, &mut self.hardware).map(drop)
            }
        };
        let own = &self.hypervisor.cell_of(cpu).cpus;
        assert!(self.hardware.interrupts.iter().all(|(cpu, _)| own.contains(&CpuId(*cpu))));
        if let Err(violation) = result {
            assert_eq!((&*self.hardware.reached, &*self.hardware.interrupts), (&[][..], &[][..]));
            let words = violation.to_string() + &self.hypervisor.advice(cpu, violation);
            assert!(!words.contains(char::is_control), "{words:?}");
            if rng.one_in(16) {
                self.hypervisor.park(cpu, &mut self.hardware);
            }
        }
    }

    fn hypercall(&mut self, cpu: CpuId, rng: &mut Rng) {
        let code =
            if rng.one_in(32) { rng.extreme() } else { rng.among([1, 1, 2, 2, 3, 4, 5, 6, 7, 8]) };
        let mut first = if rng.one_in(16) { rng.extreme() } else { rng.below(6) };
        if code == 1 {
            let mut bytes = random_cell(rng).to_bytes(Revision::R14);
            if rng.one_in(8) {
                bytes[rng.below(132) as usize] = rng.below(256) as u8;
            }
            first = if rng.one_in(8) { address(rng) } else { rng.below(PAGE_SIZE) };
            self.hardware.write_memory(first.min(PHYSICAL_END / 2), &bytes);
        }
        let mut registers = CpuState::default();
        (registers.gpr[gpr::RAX], registers.gpr[gpr::RDI]) = (code, first);
        registers.gpr[gpr::RSI] = rng.among([0, 1000, u64::MAX - 15]) + rng.below(16);
        if rng.one_in(2) {
            (registers.efer, registers.segments[CS].attributes) = (efer::LMA, Segment::LONG);
        }
        registers.segments[SS].attributes = if rng.one_in(32) { 0xf3 } else { 0x93 };
        let is_root = self.hypervisor.cell_of(cpu).is_root();
        match self.hypervisor.hypercall(cpu, &registers, &mut self.hardware) {
            Served::Done(Ok(value)) => {
                assert!(i32::try_from(value).is_ok(), "it looks like an error")
            }
            Served::Done(Err(refusal)) => check_words(refusal),
            Served::Manage(request) => {
                assert!(is_root && registers.cpl() == 0);
                self.hypervisor.begin(cpu, request);
                self.advance(0);
            }
        }
    }

    /// A request that is refused changes nothing, and a new cell's own memory leaves the root.
    fn advance(&mut self, rounds: u64) {
        let before: Vec<_> = self.hypervisor.cells().iter().map(holdings).collect();
        if let Some(Err(refusal)) = self.hypervisor.poll(rounds, &mut self.hardware) {
            check_words(refusal);
            assert_eq!(self.hypervisor.cells().iter().map(holdings).collect::<Vec<_>>(), before);
        }
        let Some(new) = self.hypervisor.cells().get(before.len()) else { return };
        for region in new.config.memory.iter().filter(|region| region.is_exclusive()) {
            assert!(!self.root_has(region.physical));
        }
        let mistakes = self.hypervisor.mistakes(new);
        assert!(mistakes.iter().all(|mistake| !mistake.to_string().contains(char::is_control)));
    }

    /// No cell can keep a request from ending.
    fn settle(&mut self) {
        for _ in 0..2 * self.hypervisor.cells().len() + 4 {
            self.hypervisor.give_up_waiting(&mut self.hardware);
            self.advance(0);
        }
        assert!(!self.hypervisor.is_busy());
    }

    fn touch_memory(&mut self, cpu: CpuId, rng: &mut Rng) -> Result<(), Violation> {
        let (cell, mmconfig) = (self.hypervisor.cell_of(cpu), self.hypervisor.system().mmconfig());
        let own = rng.pick(&cell.config.memory).unwrap_or_default();
        let place = match rng.below(8) {
            0 => address(rng),
            1 => own.address.wrapping_add(rng.below(16)),
            2 => own.addresses().end.wrapping_sub(rng.below(16)),
            3 => COMMUNICATION + 2 * PAGE_SIZE - rng.below(10),
            4 => APIC_PAGE + 16 * rng.below(64) + u64::from(rng.one_in(8)),
            5 => SystemConfig::IOAPIC + rng.among([0, 0x10, 0x10, 0x40, 4]),
            _ => mmconfig.start.wrapping_add(rng.below(4) << 12 | rng.below(0x60)),
        };
        let access = access(place, rng.among([1, 2, 3, 4, 4, 4, 4, 8]), rng);
        let (is_listed, is_enabled) =
            (cell.translate(place).is_some(), self.hypervisor.is_enabled());
        self.memory(cpu.0, access)?;
        let cell = self.hypervisor.cell_of(cpu);
        for reached in self.hardware.reached.iter().filter(|_| is_enabled) {
            let flags =
                if access.written.is_some() { MemoryFlags::WRITE } else { MemoryFlags::READ };
            let page = reached.address & !(PAGE_SIZE - 1);
            let is_allowed = match place {
                _ if is_listed => is_given(cell, reached.address, reached.size as u64, flags),
                _ if mmconfig.contains(&place) => !cell.config.pci_devices.is_empty(),
                _ if page == SystemConfig::IOAPIC => !cell.config.interrupt_chips.is_empty(),
                _ => page == cell.communication_page,
            };
            assert!(is_allowed, "{access:x?} of {cell} reached {reached:x?}");
        }
        Ok(())
    }

    fn touch_port(&mut self, cpu: CpuId, rng: &mut Rng) -> Result<(), Violation> {
        let port = u64::from(rng.among(PORTS)) + rng.among([0, 0, 1, 3]);
        let access = access(port, rng.among([1, 2, 4]), rng);
        self.port(cpu.0, access)?;
        let config = &self.hypervisor.cell_of(cpu).config;
        let is_given = |port| {
            config.ports.iter().any(|range| range.ports().contains(&port))
                || (0x608..0x60c).contains(&port)
                || (0xcfc..0xd00).contains(&port) && !config.pci_devices.is_empty()
        };
        let is_checked = self.hypervisor.is_enabled() && !self.hardware.reached.is_empty();
        assert!(!is_checked || (port..port + access.size as u64).all(is_given), "{access:x?}");
        Ok(())
    }
}

fn check_words(refusal: Refusal) {
    let words = format!("{}: {refusal}", refusal.errno().name());
    assert!(!words.contains(char::is_control), "{words:?}");
}
