//! Bus 0: slots, the placement of BARs, and address decoding.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use vm_allocator::{AddressAllocator, AllocPolicy};

use super::chipset::{Bridge, HOST_BRIDGE_SLOT, ISA_BRIDGE_SLOT, ioapic_pin, isa_pin};
use super::{Bar, BarKind, ConfigSpace, Function, Requester};
use crate::memory_map::{PCI_PORTS, PCI_WINDOW};

const FREE_SLOTS: Range<u8> = HOST_BRIDGE_SLOT + 1..ISA_BRIDGE_SLOT;
/// No two BARs share a page, so that each can go to a driver of its own.
const PAGE_SIZE: u64 = 4096;

/// Why a device cannot join the machine.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlugError {
    #[error("there is no free PCI slot {0:#x}: devices go into the slots 0x1 to 0x1e, one each")]
    SlotUnavailable(u8),
    #[error("all PCI slots are taken")]
    NoFreeSlot,
    #[error("the machine has no room for BAR {index}, of {size:#x} bytes")]
    NoRoomForBar { index: usize, size: u64 },
}

pub(crate) struct Bus {
    functions: BTreeMap<Requester, Box<dyn Function>>,
    ports: Window,
    low_memory: Window,
    high_memory: Window,
}

struct Window(Option<AddressAllocator>, AllocPolicy);

impl Window {
    fn new(range: Range<u64>, policy: AllocPolicy) -> Self {
        Self(AddressAllocator::new(range.start, range.end - range.start).ok(), policy)
    }

    fn take(&mut self, size: u64) -> Option<u64> {
        Some(self.0.as_mut()?.allocate(size, size, self.1).ok()?.start())
    }
}

impl Bus {
    pub fn new(high_memory: Range<u64>) -> Self {
        let bridges = [(HOST_BRIDGE_SLOT, Bridge::host()), (ISA_BRIDGE_SLOT, Bridge::isa())];
        Self {
            functions: bridges
                .map(|(slot, bridge)| (Requester::of_slot(slot), Box::new(bridge) as _))
                .into(),
            ports: Window::new(PCI_PORTS, AllocPolicy::FirstMatch),
            low_memory: Window::new(PCI_WINDOW, AllocPolicy::LastMatch),
            high_memory: Window::new(high_memory, AllocPolicy::FirstMatch),
        }
    }

    /// Sets the function up as firmware would. Without a slot it takes the lowest free one.
    pub fn plug(
        &mut self,
        slot: Option<u8>,
        mut function: Box<dyn Function>,
    ) -> Result<Requester, PlugError> {
        let mut free =
            FREE_SLOTS.filter(|&slot| !self.functions.contains_key(&Requester::of_slot(slot)));
        let slot = match slot {
            Some(slot) => {
                free.find(|&free| free == slot).ok_or(PlugError::SlotUnavailable(slot))?
            }
            None => free.next().ok_or(PlugError::NoFreeSlot)?,
        };
        let config = function.config_mut();
        let mut bars: Vec<_> = config.bars().collect();
        // BARs that can only lie below 4 GiB choose first.
        bars.sort_by_key(|(_, bar)| (bar.kind == BarKind::Memory64, Reverse(bar.size)));
        for (index, bar) in bars {
            let address =
                self.place(bar).ok_or(PlugError::NoRoomForBar { index, size: bar.size })?;
            config.place_bar(index, address);
        }
        if let Some(intx) = config.intx() {
            config.set_interrupt_line(isa_pin(slot, intx));
        }
        self.functions.insert(Requester::of_slot(slot), function);
        Ok(Requester::of_slot(slot))
    }

    fn place(&mut self, bar: Bar) -> Option<u64> {
        let pages = bar.size.max(PAGE_SIZE);
        match bar.kind {
            BarKind::Ports => self.ports.take(bar.size),
            BarKind::Memory32 => self.low_memory.take(pages),
            BarKind::Memory64 => {
                self.low_memory.take(pages).or_else(|| self.high_memory.take(pages))
            }
        }
    }

    pub fn functions(&self) -> impl Iterator<Item = (Requester, &dyn Function)> {
        self.functions.iter().map(|(&requester, function)| (requester, &**function))
    }

    pub fn functions_mut(&mut self) -> impl Iterator<Item = (Requester, &mut Box<dyn Function>)> {
        self.functions.iter_mut().map(|(&requester, function)| (requester, function))
    }

    pub fn function(&mut self, requester: Requester) -> Option<&mut Box<dyn Function>> {
        self.functions.get_mut(&requester)
    }

    /// The function that answers to a port or a memory address, its BAR, and the offset in that.
    pub fn decode(
        &mut self,
        address: u64,
        is_port: bool,
    ) -> Option<(Requester, &mut Box<dyn Function>, usize, u64)> {
        self.functions_mut().find_map(|(requester, function)| {
            let config = function.config();
            let (index, range) = config
                .bars()
                .filter(|(_, bar)| (bar.kind == BarKind::Ports) == is_port)
                .filter_map(|(index, _)| Some((index, config.decoded(index)?)))
                .find(|(_, range)| range.contains(&address))?;
            Some((requester, function, index, address - range.start))
        })
    }

    /// The IOAPIC pins that functions hold high, a bit each.
    pub fn lines(&self) -> u32 {
        self.functions()
            .filter(|(_, function)| function.config().asserts_intx())
            .fold(0, |lines, (requester, function)| lines | pins(requester, function.config()))
    }
}

/// The IOAPIC pins that a function's INTx is wired to, a bit each.
fn pins(requester: Requester, config: &ConfigSpace) -> u32 {
    let slot = requester.slot();
    config.intx().map_or(0, |intx| 1 << ioapic_pin(slot, intx) | 1 << isa_pin(slot, intx))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pci::Edu;

    #[test]
    fn a_slot_takes_one_device() {
        let mut bus = Bus::new(0..0);
        let mut plug = |slot| bus.plug(slot, Box::new(Edu::new()));
        assert_eq!(plug(Some(1)), Ok(Requester(8)));
        for slot in [0, 1, 31, 32, 255] {
            assert_eq!(plug(Some(slot)), Err(PlugError::SlotUnavailable(slot)));
        }
        (2..31).for_each(|slot| assert_eq!(plug(None), Ok(Requester(slot << 3))));
        assert_eq!(plug(None), Err(PlugError::NoFreeSlot));
    }

    #[test]
    fn only_a_wide_bar_can_go_above_4_gib() {
        let plug = |kind| {
            let (mut bus, mut bridge) = (Bus::new(1 << 32..1 << 39), Bridge::host());
            bridge.config_mut().define_bar(0, Bar { kind, prefetchable: true, size: 1 << 30 });
            let requester = bus.plug(None, Box::new(bridge))?;
            Ok(bus.function(requester).unwrap().config().decoded(0))
        };
        assert_eq!(plug(BarKind::Memory64), Ok(Some(4 << 30..5 << 30)));
        assert_eq!(
            plug(BarKind::Memory32),
            Err(PlugError::NoRoomForBar { index: 0, size: 1 << 30 })
        );
    }
}
