//! The 256 bytes of a function's configuration space, with a type 0 header.

use std::ops::Range;

use crate::register;

const VENDOR: usize = 0x00;
const DEVICE: usize = 0x02;
pub const COMMAND: usize = 0x04;
pub const STATUS: usize = 0x06;
const CLASS_AND_REVISION: usize = 0x08;
const CACHE_LINE_SIZE: usize = 0x0c;
pub const FIRST_BAR: usize = 0x10;
const SUBSYSTEM: usize = 0x2c;
pub const CAPABILITIES: usize = 0x34;
pub const INTERRUPT_LINE: usize = 0x3c;
pub const INTERRUPT_PIN: usize = 0x3d;

pub const DECODE_PORTS: u32 = 1 << 0;
pub const DECODE_MEMORY: u32 = 1 << 1;
const BUS_MASTER: u32 = 1 << 2;
const REPORT_ERRORS: u32 = 1 << 8;
const INTX_DISABLE: u32 = 1 << 10;
const INTX_PENDING: u32 = 1 << 3;
pub const HAS_CAPABILITIES: u32 = 1 << 4;

/// The ids that QEMU's devices carry.
const QEMU_SUBSYSTEM: u32 = 0x1100_1af4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BarKind {
    Ports,
    Memory32,
    /// Takes the next register as well.
    Memory64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bar {
    pub kind: BarKind,
    pub prefetchable: bool,
    /// A power of two.
    pub size: u64,
}

#[derive(Clone)]
pub(crate) struct ConfigSpace {
    bytes: [u8; Self::SIZE],
    /// The bits that a guest can change.
    writable: [u8; Self::SIZE],
    bars: [Option<Bar>; Self::BARS],
}

impl ConfigSpace {
    pub const SIZE: usize = 256;
    pub const BARS: usize = 6;

    /// Decoding is on, as after firmware.
    pub fn new(vendor: u16, device: u16, class_and_revision: u32) -> Self {
        let mut config = Self { bytes: [0; _], writable: [0; _], bars: [None; _] };
        let command = DECODE_PORTS | DECODE_MEMORY | REPORT_ERRORS;
        config.define(VENDOR, 2, vendor.into(), 0);
        config.define(DEVICE, 2, device.into(), 0);
        config.define(COMMAND, 2, command, command | BUS_MASTER | INTX_DISABLE);
        config.define(CLASS_AND_REVISION, 4, class_and_revision, 0);
        config.define(CACHE_LINE_SIZE, 1, 0, 0xff);
        config.define(SUBSYSTEM, 4, QEMU_SUBSYSTEM, 0);
        config.define(INTERRUPT_LINE, 1, 0, 0xff);
        config
    }

    /// Gives a register of `width` bytes its value and its writable bits.
    pub fn define(&mut self, offset: usize, width: usize, value: u32, writable: u32) {
        register::read(value.into(), 0, &mut self.bytes[offset..offset + width]);
        register::read(writable.into(), 0, &mut self.writable[offset..offset + width]);
    }

    pub fn get(&self, offset: usize, width: usize) -> u32 {
        register::value_of(&self.bytes[offset..offset + width]) as u32
    }

    /// What lies beyond the end reads as all ones.
    pub fn read(&self, offset: usize, data: &mut [u8]) {
        let mut bytes = self.bytes.iter().skip(offset);
        data.fill_with(|| *bytes.next().unwrap_or(&0xff));
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        let cells = self.bytes.iter_mut().zip(self.writable).skip(offset);
        for ((byte, writable), new) in cells.zip(data) {
            *byte = *byte & !writable | new & writable;
        }
    }

    /// Puts a capability at the head of the list.
    pub fn link_capability(&mut self, offset: usize, id: u8) {
        self.define(offset, 2, self.get(CAPABILITIES, 1) << 8 | u32::from(id), 0);
        self.define(CAPABILITIES, 1, offset as u32, 0);
        self.define(STATUS, 2, self.get(STATUS, 2) | HAS_CAPABILITIES, 0);
    }

    pub fn define_bar(&mut self, index: usize, bar: Bar) {
        let offset = FIRST_BAR + 4 * index;
        let prefetchable = u32::from(bar.prefetchable) << 3;
        let address_bits = !(bar.size - 1);
        match bar.kind {
            BarKind::Ports => self.define(offset, 4, 1, address_bits as u32 & !3),
            BarKind::Memory32 => self.define(offset, 4, prefetchable, address_bits as u32 & !15),
            BarKind::Memory64 => {
                self.define(offset, 4, prefetchable | 4, address_bits as u32 & !15);
                self.define(offset + 4, 4, 0, (address_bits >> 32) as u32);
            }
        }
        self.bars[index] = Some(bar);
    }

    pub fn bars(&self) -> impl Iterator<Item = (usize, Bar)> + use<> {
        self.bars.into_iter().enumerate().filter_map(|(index, bar)| Some((index, bar?)))
    }

    pub fn place_bar(&mut self, index: usize, address: u64) {
        let is_wide = self.bars[index].is_some_and(|bar| bar.kind == BarKind::Memory64);
        self.write(FIRST_BAR + 4 * index, &address.to_le_bytes()[..if is_wide { 8 } else { 4 }]);
    }

    /// The addresses that a BAR answers to now.
    pub fn decoded(&self, index: usize) -> Option<Range<u64>> {
        let bar = self.bars[index]?;
        let word = |index| u64::from(self.get(FIRST_BAR + 4 * index, 4));
        let (enable, start) = match bar.kind {
            BarKind::Ports => (DECODE_PORTS, word(index) & !3),
            BarKind::Memory32 => (DECODE_MEMORY, word(index) & !15),
            BarKind::Memory64 => (DECODE_MEMORY, word(index + 1) << 32 | word(index) & !15),
        };
        (self.commands(enable) && start != 0).then_some(start..start.checked_add(bar.size)?)
    }

    pub fn make_bus_master(&mut self) {
        self.bytes[COMMAND] |= BUS_MASTER as u8;
    }

    pub fn is_bus_master(&self) -> bool {
        self.commands(BUS_MASTER)
    }

    /// 0 is INTA.
    pub fn define_intx(&mut self, intx: u8) {
        self.define(INTERRUPT_PIN, 1, u32::from(intx) + 1, 0);
    }

    pub fn intx(&self) -> Option<u8> {
        self.bytes[INTERRUPT_PIN].checked_sub(1).filter(|&intx| intx < 4)
    }

    pub fn set_interrupt_line(&mut self, line: u8) {
        self.bytes[INTERRUPT_LINE] = line;
    }

    pub fn set_intx_pending(&mut self, pending: bool) {
        let others = self.get(STATUS, 2) & !INTX_PENDING;
        self.define(STATUS, 2, others | if pending { INTX_PENDING } else { 0 }, 0);
    }

    pub fn asserts_intx(&self) -> bool {
        self.get(STATUS, 2) & INTX_PENDING != 0 && !self.commands(INTX_DISABLE)
    }

    fn commands(&self, bit: u32) -> bool {
        self.get(COMMAND, 2) & bit != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_tells_its_size_and_decodes_only_while_enabled() {
        let mut config = ConfigSpace::new(1, 2, 0);
        config.define_bar(2, Bar { kind: BarKind::Memory64, prefetchable: true, size: 1 << 33 });
        config.write(0x18, &[0xff; 8]);
        assert_eq!((config.get(0x18, 4), config.get(0x1c, 4)), (0xc, 0xffff_fffe));
        assert_eq!(config.decoded(2), None);
        config.place_bar(2, 1 << 34);
        assert_eq!(config.decoded(2), Some(1 << 34..3 << 33));
        config.write(COMMAND, &[0]);
        assert_eq!(config.decoded(2), None);
    }

    #[test]
    fn ids_are_read_only() {
        let mut config = ConfigSpace::new(0x1234, 0x11e8, 0);
        config.write(VENDOR, &[0; 4]);
        assert_eq!(config.get(VENDOR, 4), 0x11e8_1234);
    }
}
