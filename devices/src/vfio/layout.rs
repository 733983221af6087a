//! Reads a real function's configuration space, and decides what the guest gets a model of.

use std::ops::Range;
use std::sync::Arc;

use vm_memory::MmapRegion;

use super::PAGE_SIZE;
use super::function::{CONFIG_REGION, Hardware};
use crate::pci::config_space::{
    CAPABILITIES, COMMAND, FIRST_BAR, HAS_CAPABILITIES, INTERRUPT_LINE, INTERRUPT_PIN, STATUS,
};
use crate::pci::{Bar, BarKind, ConfigSpace, Msi, MsiX};
use crate::register;

const HEADER_TYPE: usize = 0x0e;
const ROM: usize = 0x30;
const FIRST_CAPABILITY: usize = 0x40;
const POWER_MANAGEMENT_ID: u8 = 0x01;
const POWER_STATE: usize = 4;
/// Each vector takes a file descriptor, and an interrupt vector of the host.
const MOST_MSIX_VECTORS: u16 = 256;

/// A part of a BAR that needs no exit.
pub struct MappedPart {
    pub bar: usize,
    pub offset: u64,
    pub mapping: Arc<MmapRegion>,
}

pub struct Layout {
    pub config: ConfigSpace,
    /// The bytes that come from `config`. The others are the device's own.
    pub modelled: [bool; ConfigSpace::SIZE],
    pub msi: Option<Msi>,
    pub msix: Option<MsiX>,
    pub mapped: Vec<MappedPart>,
}

fn get(hardware: &impl Hardware, offset: usize, width: usize) -> u32 {
    let mut data = [0; 4];
    hardware.read(CONFIG_REGION, offset as u64, &mut data[..width]);
    register::value_of(&data) as u32
}

impl Layout {
    pub fn of(hardware: &impl Hardware) -> Self {
        let config = ConfigSpace::new(0, 0, 0);
        let mut layout =
            Self { config, modelled: [false; _], msi: None, msix: None, mapped: vec![] };
        for (offset, size) in [
            (COMMAND, 2),
            (HEADER_TYPE, 1), // It is alone in its slot.
            (FIRST_BAR, 4 * ConfigSpace::BARS),
            (ROM, 4),
            (INTERRUPT_LINE, 2),
        ] {
            layout.modelled[offset..offset + size].fill(true);
        }
        if let pin @ 1..=4 = get(hardware, INTERRUPT_PIN, 1) {
            layout.config.define_intx(pin as u8 - 1);
        }
        capabilities(hardware).for_each(|offset| layout.add_capability(hardware, offset));
        (0..ConfigSpace::BARS).for_each(|index| layout.add_bar(hardware, index));
        layout
    }

    fn add_capability(&mut self, hardware: &impl Hardware, offset: usize) {
        let control = get(hardware, offset + 2, 2) as u16;
        let registers = match get(hardware, offset, 1) as u8 {
            Msi::ID => {
                self.msi = Msi::define(&mut self.config, offset, control);
                self.msi.map(Msi::registers)
            }
            MsiX::ID => {
                let vectors = ((control & 0x7ff) + 1).min(MOST_MSIX_VECTORS);
                let places = [4, 8].map(|register| get(hardware, offset + register, 4));
                self.msix = MsiX::define(&mut self.config, offset, vectors, places);
                self.msix.as_ref().map(MsiX::registers)
            }
            // The device stays in D0: in D3, an access to a mapped BAR would be a fault of the host.
            POWER_MANAGEMENT_ID if offset + POWER_STATE < ConfigSpace::SIZE => {
                let state = offset + POWER_STATE;
                self.config.define(state, 1, get(hardware, state, 1) & !3, 3);
                Some(state..state + 1)
            }
            _ => None,
        };
        self.modelled[registers.unwrap_or_default()].fill(true);
    }

    /// The upper half of a 64-bit BAR has no size.
    fn add_bar(&mut self, hardware: &impl Hardware, index: usize) {
        let size = hardware.size(index as u32);
        if size == 0 {
            return;
        }
        let flags = get(hardware, FIRST_BAR + 4 * index, 4);
        let kind = match flags & 7 {
            4 if index + 1 < ConfigSpace::BARS => BarKind::Memory64,
            odd if odd & 1 != 0 => BarKind::Ports,
            _ => BarKind::Memory32,
        };
        let bar = Bar { kind, prefetchable: flags & 8 != 0, size: size.next_power_of_two() };
        self.config.define_bar(index, bar);

        let places = self.msix.iter().flat_map(MsiX::places);
        let trapped = places.filter(|(bar, _)| *bar == index).map(|(_, range)| range);
        for part in whole_pages_outside(hardware.mappable(index as u32), trapped) {
            // A part that cannot be mapped still works, through exits.
            if let Some(mapping) = hardware.map(index as u32, part.clone()) {
                self.mapped.push(MappedPart {
                    bar: index,
                    offset: part.start,
                    mapping: mapping.into(),
                });
            }
        }
    }
}

/// The offsets of the capabilities. A list that runs in a circle ends all the same.
fn capabilities(hardware: &impl Hardware) -> impl Iterator<Item = usize> {
    let link = |at| Some(get(hardware, at, 1) as usize & !3).filter(|&to| to >= FIRST_CAPABILITY);
    let first = link(CAPABILITIES).filter(|_| get(hardware, STATUS, 2) & HAS_CAPABILITIES != 0);
    std::iter::successors(first, move |offset| link(offset + 1)).take(ConfigSpace::SIZE / 4)
}

fn whole_pages_outside<'a>(
    mut parts: Vec<Range<u64>>,
    holes: impl Iterator<Item = &'a Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    for hole in holes {
        let cut = |part: Range<u64>| {
            [part.start..part.end.min(hole.start), part.start.max(hole.end)..part.end]
        };
        parts = parts.into_iter().flat_map(cut).collect();
    }
    parts
        .into_iter()
        .map(|part| part.start.next_multiple_of(PAGE_SIZE)..part.end / PAGE_SIZE * PAGE_SIZE)
        .filter(|part| !part.is_empty())
}
