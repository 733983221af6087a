//! Configurations whose parts mostly make sense, and often collide.

use super::machine::*;
use crate::dice::Dice;
use crate::jailhouse::config::*;
use crate::jailhouse::*;

pub const PORTS: [u16; 8] = [0x60, 0x64, 0x80, 0x3f8, 0x608, 0xcf8, 0xcfc, 0xfffc];

pub fn address(dice: &mut Dice) -> u64 {
    match dice.below(16) {
        0 => dice.extreme(),
        1 => dice.below(0x3000),
        2 => APIC_PAGE - PAGE_SIZE * dice.below(2),
        3 => COMMUNICATION,
        _ => dice.below(72) << 18,
    }
}

fn memory(dice: &mut Dice) -> MemoryRegion {
    let size = if dice.one_in(3) { address(dice) } else { PAGE_SIZE << dice.below(8) };
    let flags = if dice.one_in(2) { MemoryFlags::RAM.bits() } else { dice.below(1 << 20) };
    region(address(dice), address(dice), size, MemoryFlags::from_bits_retain(flags))
}

fn device(dice: &mut Dice) -> PciDevice {
    PciDevice {
        kind: dice.below(4) as u8,
        bdf: Bdf(dice.below(4) as u16),
        bar_masks: [dice.extreme() as u32; 6],
        first_capability: dice.below(3) as u16,
        capabilities: dice.below(3) as u16,
        msix_vectors: dice.below(18) as u16,
        first_shared_region: dice.among([0, 0, 0, 1, u32::MAX]),
        peer_id: dice.among([0, 0, 1, 2, 12]),
        peers: dice.below(3) as u8,
        ..PciDevice::default()
    }
}

fn capability(dice: &mut Dice) -> PciCapability {
    let start = dice.among([0x40, 0x50, 0xffff]);
    PciCapability { id: 5, start, length: dice.below(32) as u16, flags: dice.below(2) as u16 }
}

fn chip(dice: &mut Dice) -> InterruptChip {
    let address = if dice.one_in(8) { address(dice) } else { SystemConfig::IOAPIC };
    let chip = InterruptChip::new(address, dice.word().into());
    InterruptChip { first_pin: dice.one_in(16).into(), ..chip }
}

fn ports(dice: &mut Dice) -> PortRange {
    PortRange { first: dice.among(PORTS), length: dice.below(9) as u16 }
}

fn some<T>(dice: &mut Dice, make: fn(&mut Dice) -> T) -> Vec<T> {
    (0..dice.below(3)).map(|_| make(dice)).collect()
}

pub fn random_cell(dice: &mut Dice) -> CellConfig {
    let cpus = if dice.one_in(4) { dice.below(32) } else { 2 << dice.below(3) };
    let plain = cell(dice.below(6) as u32, cpus as u8);
    CellConfig {
        id: if dice.one_in(16) { dice.below(6) as u32 } else { plain.id },
        flags: CellFlags::from_bits_retain((dice.below(4) | dice.below(4) << 30) as u32),
        reset_address: if dice.one_in(8) { address(dice) } else { 0 },
        reply_timeout: dice.among([0, 2, u64::MAX]),
        memory: [&plain.memory[..dice.among([0, 1, 2, 2])], &some(dice, memory)].concat(),
        interrupt_chips: some(dice, chip),
        ports: some(dice, ports),
        pci_devices: some(dice, device),
        pci_capabilities: some(dice, capability),
        ..plain
    }
}

pub fn random_system(dice: &mut Dice) -> SystemConfig {
    let mut system = system();
    system.apic_mode = dice.among([ApicMode::AsFound, ApicMode::Xapic, ApicMode::X2apic]);
    system.root.pci_devices = some(dice, device);
    if dice.one_in(8) {
        system.root.memory.push(memory(dice));
    }
    if dice.one_in(16) {
        (system.mmconfig_base, system.hypervisor_memory.size) = (address(dice), address(dice));
    }
    system
}
