//! The guest's accesses to its APIC. The rules are the engine's.

use std::cell::RefCell;

use hypercall_engine::x86::vmx::apic::{self, VirtualApic};
use hypercall_engine::x86::vmx::{Primary, Reason, Secondary};

use super::linear::Place;
use super::{Fault, Interpreter, Outcome, Stop};
use crate::bus::Physical;
use crate::operand::Access;

pub struct PageOnBus<'a, 'b> {
    bus: RefCell<&'a mut Physical<'b>>,
    address: u64,
}

impl apic::Page for PageOnBus<'_, '_> {
    fn get(&self, offset: u16) -> u32 {
        let mut bytes = [0; 4];
        self.bus.borrow_mut().read(self.address + u64::from(offset), &mut bytes);
        u32::from_le_bytes(bytes)
    }

    fn set(&self, offset: u16, value: u32) {
        self.bus.borrow_mut().write(self.address + u64::from(offset), &value.to_le_bytes());
    }

    fn set_bit(&self, offset: u16, bit: u8, value: bool) {
        loop {
            let old = self.get(offset);
            let new = old & !(1 << bit) | u32::from(value) << bit;
            let address = self.address + u64::from(offset);
            if self.bus.borrow_mut().exchange(address, &old.to_le_bytes(), &new.to_le_bytes()) {
                return;
            }
        }
    }
}

impl<'b> Interpreter<'b> {
    /// None without the TPR shadow.
    pub(super) fn virtual_apic(&mut self) -> Option<VirtualApic<'_, PageOnBus<'_, 'b>>> {
        let address = self.virtual_apic_page.filter(|_| self.controls.has(Primary::TPR_SHADOW))?;
        let page = PageOnBus { bus: RefCell::new(&mut self.bus), address };
        Some(VirtualApic { page, controls: self.controls, status: self.interrupt_status })
    }

    pub(super) fn apic_register(&self, offset: u16) -> u64 {
        self.virtual_apic_page.expect("the TPR shadow is refused without a page")
            + u64::from(offset)
    }

    pub(super) fn is_apic_access(&self, page_address: u64) -> bool {
        self.controls.has_secondary(Secondary::APIC_ACCESSES)
            && self.apic_access_page == Some(page_address)
    }

    pub(super) fn apic_place(&self, offset: u16, size: usize, access: Access) -> Outcome<Place> {
        let write = access == Access::Write;
        if access != Access::Fetch
            && self.aftermath.apic_write.is_none_or(|earlier| write && earlier == offset)
            && apic::is_virtualized(self.controls, offset, size, write)
        {
            return Ok(Place::Apic(offset));
        }
        let kind = if self.delivering_event { 3 } else { access as u64 };
        Err(Fault::exit(Reason::ApicAccess, kind << 12 | u64::from(offset)))
    }

    pub(super) fn finish_apic_write(&mut self) -> Result<(), Stop> {
        let Some(offset) = self.aftermath.apic_write.take() else { return Ok(()) };
        self.virtual_apic().map_or(Ok(()), |mut apic| apic.written(offset)).map_err(Stop::Exit)
    }

    pub(super) fn take_virtual_interrupt(&mut self) -> Option<u8> {
        self.virtual_apic().filter(VirtualApic::has_interrupt).map(|mut apic| apic.acknowledge())
    }
}
