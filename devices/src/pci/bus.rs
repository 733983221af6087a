//! Bus 0: slots, the placement of BARs, and address decoding.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use vm_allocator::{AddressAllocator, AllocPolicy};

use super::chipset::{Bridge, HOST_BRIDGE_SLOT, ISA_BRIDGE_SLOT, ioapic_pin, isa_pin};
use super::{Bar, BarKind, ConfigSpace, Function, Requester};
use crate::memory_map::{PCI_PORTS, PCI_WINDOW};
use crate::vfio::Window;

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
    ports: Pool,
    low_memory: Pool,
    high_memory: Pool,
}

#[derive(Clone)]
struct Pool(Option<AddressAllocator>, AllocPolicy);

impl Pool {
    fn new(range: Range<u64>, policy: AllocPolicy) -> Self {
        Self(AddressAllocator::new(range.start, range.end - range.start).ok(), policy)
    }

    fn covers(&self, range: &Range<u64>) -> bool {
        self.0
            .as_ref()
            .is_some_and(|pool| pool.base() <= range.start && range.end - 1 <= pool.end())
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
            ports: Pool::new(PCI_PORTS, AllocPolicy::FirstMatch),
            low_memory: Pool::new(PCI_WINDOW, AllocPolicy::LastMatch),
            high_memory: Pool::new(high_memory, AllocPolicy::FirstMatch),
        }
    }

    pub fn try_clone(&self) -> Option<Self> {
        let functions =
            self.functions.iter().map(|(at, function)| Some((*at, function.try_clone()?)));
        Some(Self {
            functions: functions.collect::<Option<_>>()?,
            ports: self.ports.clone(),
            low_memory: self.low_memory.clone(),
            high_memory: self.high_memory.clone(),
        })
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

    pub fn resample_intx(&mut self, ready_pins: u32) {
        for (requester, function) in self.functions_mut() {
            if pins(requester, function.config()) & ready_pins != 0 {
                function.resample_intx();
            }
        }
    }

    pub fn may_interrupt_unbidden(&self, unmasked_pins: u32) -> bool {
        self.functions().any(|(requester, function)| {
            function.may_interrupt_unbidden(pins(requester, function.config()) & unmasked_pins != 0)
        })
    }

    /// A guest can move a BAR anywhere, but only where BARs belong can it hide nothing else.
    pub fn windows(&self) -> Vec<Window> {
        let mut windows: Vec<Window> = Vec::new();
        for window in self.functions().flat_map(|(_, function)| function.windows()) {
            let range = window.range();
            let overlaps =
                |other: &Window| other.address < range.end && range.start < other.range().end;
            if (self.low_memory.covers(&range) || self.high_memory.covers(&range))
                && !windows.iter().any(overlaps)
            {
                windows.push(window);
            }
        }
        windows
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
