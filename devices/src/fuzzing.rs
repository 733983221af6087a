//! A fuzz target for all emulated devices: any accesses, at any time, with any bytes for DMA.

use std::io::{self, sink};
use std::time::Duration;

use crate::register::value_of;
use crate::*;

const SECTORS: usize = 64;
const MEMORY: usize = 0x2000;
/// A kind, a device, an offset and a value.
const STEP: usize = 12;

/// The first address of each device's registers, and how many there are. Those below 65536 are ports.
const DEVICES: [(u64, u64); 20] = [
    (0x40, 4),
    (0x60, 5),
    (0x70, 2),
    (0x1ce, 3),
    (0x3c0, 32),
    (0x3f8, 8),
    (0x600, 12),
    (0xcf8, 8),
    (0xb000_8000, 0x100),
    (0xb001_0000, 0x100),
    (0xb001_8000, 0x100),
    (EDU_BAR, 0x100),
    (VGA_BAR + 0x400, 0x20),
    (VGA_BAR + 0x500, 0x20),
    (FRAMEBUFFER + 0xff_ffc0, 0x40),
    (AHCI_BAR, 0x20),
    (AHCI_BAR + 0x100, 0x40),
    (AHCI_BAR + 0x100, 0x400),
    (0xfec0_0000, 0x48),
    (0xfed0_0000, 0x180),
];
pub(crate) const EDU_BAR: u64 = 0xfeb0_0000;
pub(crate) const FRAMEBUFFER: u64 = 0xfd00_0000;
pub(crate) const VGA_BAR: u64 = 0xfeaf_f000;
pub(crate) const AHCI_BAR: u64 = 0xfeaf_e000;

/// Two pages of RAM at bus address 0.
pub(crate) struct Memory(pub [u8; MEMORY]);

impl Memory {
    fn at(&mut self, address: u64, length: usize) -> Result<&mut [u8], DmaFault> {
        assert!(address as usize % 4096 + length <= 4096);
        let rest = self.0.get_mut(address as usize..).unwrap_or_default();
        rest.get_mut(..length).ok_or(DmaFault::Unmapped)
    }
}

impl DmaSpace for Memory {
    fn read(&mut self, _: Requester, address: u64, data: &mut [u8]) -> Result<(), DmaFault> {
        self.at(address, data.len()).map(|bytes| data.copy_from_slice(bytes))
    }

    fn write(&mut self, _: Requester, address: u64, data: &[u8]) -> Result<(), DmaFault> {
        self.at(address, data.len()).map(|bytes| bytes.copy_from_slice(data))
    }
}

/// It panics at an access beyond its end. Its last sector cannot be written.
pub(crate) struct SmallDisk(Vec<u8>);

impl SmallDisk {
    /// Each sector is filled with its number.
    pub fn new() -> Box<Self> {
        Box::new(Self((0..SECTORS as u8).flat_map(|number| [number; SECTOR_SIZE]).collect()))
    }
}

impl Storage for SmallDisk {
    fn sectors(&self) -> u64 {
        SECTORS as u64
    }

    fn read(&mut self, first: u64, data: &mut [u8]) -> io::Result<()> {
        data.copy_from_slice(&self.0[first as usize * SECTOR_SIZE..][..data.len()]);
        Ok(())
    }

    fn write(&mut self, first: u64, data: &[u8]) -> io::Result<()> {
        let rest = &mut self.0[first as usize * SECTOR_SIZE..];
        if rest.len() == data.len() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        rest[..data.len()].copy_from_slice(data);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Panics unless the machine survives the input, has few events at a time, and lets time move on.
pub fn check(input: &[u8]) {
    let config = Config { cpus: 2, iommu: input.len() % 2 == 1, ..Config::default() };
    let mut pc = Pc::new(config, Box::new(sink()), Box::new(sink()));
    pc.plug_edu(None).unwrap();
    assert_eq!(pc.plug_vga(None).unwrap().address, FRAMEBUFFER);
    pc.plug_ahci(vec![SmallDisk::new()]).unwrap();
    let (mut memory, mut now) = (Memory([0; _]), Duration::ZERO);
    for step in input.as_chunks::<STEP>().0 {
        let (kind, offset, bytes) = (step[0], value_of(&step[2..4]), &step[4..]);
        let (first, count) = DEVICES[usize::from(step[1]) % DEVICES.len()];
        let (address, width) =
            (first + offset % count, [4, 4, 1, 2, 8, 3, 4, 1][usize::from(kind) / 32]);
        match (kind % 16, u16::try_from(address)) {
            (0..8, Ok(port)) => pc.write_port(port, &bytes[..width], now),
            (0..8, Err(_)) => pc.write_mmio(address, &bytes[..width], now),
            (8, Ok(port)) => pc.read_port(port, &mut [0; 8][..width], now),
            (8, Err(_)) => pc.read_mmio(address, &mut [0; 8][..width], now),
            (9..12, _) => memory.0[offset as usize % (MEMORY - 8)..][..8].copy_from_slice(bytes),
            (12, _) => now += Duration::from_nanos(1 << (offset % 48)),
            (13, _) => {
                now =
                    now.max(pc.next_deadline().unwrap_or(now).min(now + Duration::from_secs(1000)));
                pc.advance(now, &mut memory);
                assert!(pc.next_deadline().is_none_or(|next| next > now));
            }
            (14, _) => {
                let target = Interrupt { apic_id: bytes[0], vector: bytes[1] };
                let route = PinRoute { target, level_triggered: kind > 127, remapping_index: 7 };
                pc.route_pin(step[1] % 32, route, now);
            }
            _ => {
                pc.console_input(bytes);
                pc.keyboard_input(&[KeyEvent { scancode: offset as u16, is_pressed: kind > 127 }]);
            }
        }
        assert!(std::iter::from_fn(|| pc.next_event()).count() < 64);
    }
    let read = |address: u64, bytes: &mut [u8]| {
        assert!(TEXT_MEMORY.start <= address && address + bytes.len() as u64 <= TEXT_MEMORY.end);
    };
    if let Screen::Picture(picture) = pc.screen(read) {
        assert_eq!(picture.pixels.len(), picture.width * picture.height);
    }
}

/// One sets a graphics mode, and one reads a sector.
pub fn seeds() -> Vec<Vec<u8>> {
    let step = |kind: u8, device: u8, offset: u16, value: u64| {
        [&[kind, device][..], &offset.to_le_bytes(), &value.to_le_bytes()].concat()
    };
    let store = |address, value| step(9, 0, address, value);
    let read_sector = [
        store(0, 1 << 16 | 5),
        store(8, 0x400),
        store(0x400, 3 << 32 | 0x25_8027),
        store(0x408, 1 << 32),
        store(0x480, 0x1000),
        store(0x488, 511 << 32),
        step(0, 16, 0x18, 0x11),
        step(0, 16, 0x38, 1),
        step(13, 0, 0, 0),
    ];
    vec![step(96, 4, 0x10, 0x101), read_sector.concat()]
}
