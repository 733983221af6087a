//! Configurations whose parts mostly make sense, and often collide.

use super::machine::*;
use crate::jailhouse::config::*;
use crate::jailhouse::*;
use crate::rng::Rng;

pub const PORTS: [u16; 8] = [0x60, 0x64, 0x80, 0x3f8, 0x608, 0xcf8, 0xcfc, 0xfffc];

pub fn address(rng: &mut Rng) -> u64 {
    match rng.below(16) {
        0 => rng.extreme(),
        1 => rng.below(0x3000),
        2 => APIC_PAGE - PAGE_SIZE * rng.below(2),
        3 => COMMUNICATION,
        _ => rng.below(72) << 18,
    }
}

fn memory(rng: &mut Rng) -> MemoryRegion {
    let size = if rng.one_in(3) { address(rng) } else { PAGE_SIZE << rng.below(8) };
    let flags = if rng.one_in(2) { MemoryFlags::RAM.bits() } else { rng.below(1 << 20) };
    region(address(rng), address(rng), size, MemoryFlags::from_bits_retain(flags))
}

fn device(rng: &mut Rng) -> PciDevice {
    PciDevice {
        kind: rng.below(4) as u8,
        bdf: Bdf(rng.below(4) as u16),
        bar_masks: [rng.extreme() as u32; 6],
        first_capability: rng.below(3) as u16,
        capabilities: rng.below(3) as u16,
        msix_vectors: rng.below(18) as u16,
        first_shared_region: rng.among([0, 0, 0, 1, u32::MAX]),
        peer_id: rng.among([0, 0, 1, 2, 12]),
        peers: rng.below(3) as u8,
        ..PciDevice::default()
    }
}

fn capability(rng: &mut Rng) -> PciCapability {
    let start = rng.among([0x40, 0x50, 0xffff]);
    PciCapability { id: 5, start, length: rng.below(32) as u16, flags: rng.below(2) as u16 }
}

fn chip(rng: &mut Rng) -> InterruptChip {
    let address = if rng.one_in(8) { address(rng) } else { SystemConfig::IOAPIC };
    let chip = InterruptChip::new(address, rng.word().into());
    InterruptChip { first_pin: rng.one_in(16).into(), ..chip }
}

fn ports(rng: &mut Rng) -> PortRange {
    PortRange { first: rng.among(PORTS), length: rng.below(9) as u16 }
}

fn some<T>(rng: &mut Rng, make: fn(&mut Rng) -> T) -> Vec<T> {
    (0..rng.below(3)).map(|_| make(rng)).collect()
}

pub fn random_cell(rng: &mut Rng) -> CellConfig {
    let cpus = if rng.one_in(4) { rng.below(32) } else { 2 << rng.below(3) };
    let plain = cell(rng.below(6) as u32, cpus as u8);
    CellConfig {
        id: if rng.one_in(16) { rng.below(6) as u32 } else { plain.id },
        flags: CellFlags::from_bits_retain((rng.below(4) | rng.below(4) << 30) as u32),
        reset_address: if rng.one_in(8) { address(rng) } else { 0 },
        reply_timeout: rng.among([0, 2, u64::MAX]),
        memory: [&plain.memory[..rng.among([0, 1, 2, 2])], &some(rng, memory)].concat(),
        interrupt_chips: some(rng, chip),
        ports: some(rng, ports),
        pci_devices: some(rng, device),
        pci_capabilities: some(rng, capability),
        ..plain
    }
}

pub fn random_system(rng: &mut Rng) -> SystemConfig {
    let mut system = system();
    system.apic_mode = rng.among([ApicMode::AsFound, ApicMode::Xapic, ApicMode::X2apic]);
    system.root.pci_devices = some(rng, device);
    if rng.one_in(8) {
        system.root.memory.push(memory(rng));
    }
    if rng.one_in(16) {
        (system.mmconfig_base, system.hypervisor_memory.size) = (address(rng), address(rng));
    }
    system
}
