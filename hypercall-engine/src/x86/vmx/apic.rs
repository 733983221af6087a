//! What the processor does with a virtual-APIC page, from the chapter "APIC Virtualization and
//! Virtual Interrupts" of Intel's manual.

use super::{Controls, Primary, Reason, Secondary, VmExit};

/// Offsets of registers.
pub const TPR: u16 = 0x80;
pub const PPR: u16 = 0xa0;
pub const EOI: u16 = 0xb0;
pub const ISR: u16 = 0x100;
pub const IRR: u16 = 0x200;
pub const ICR_LOW: u16 = 0x300;
pub const ICR_HIGH: u16 = 0x310;

/// The 32-bit registers of a virtual-APIC page. A VMM on another CPU may write them at any time.
pub trait Page {
    fn get(&self, offset: u16) -> u32;
    fn set(&self, offset: u16, value: u32);
    /// Atomically sets or clears one bit.
    fn set_bit(&self, offset: u16, bit: u8, value: bool);
}

/// The highest vectors that are requested and in service.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InterruptStatus {
    pub requested: u8,
    pub in_service: u8,
}

/// Whether an access to the APIC-access page goes to the virtual-APIC page. If not, it exits.
pub fn is_virtualized(controls: &Controls, offset: u16, size: usize, write: bool) -> bool {
    if !controls.has(Primary::TPR_SHADOW) || usize::from(offset & 15) + size > 4 {
        return false;
    }
    if !controls.has_secondary(Secondary::APIC_REGISTERS) {
        let interrupts = controls.has_secondary(Secondary::VIRTUAL_INTERRUPTS);
        return offset == TPR || write && interrupts && matches!(offset, EOI | ICR_LOW);
    }
    match offset & !15 {
        0x20 | TPR | EOI | 0xd0..=0xf0 | 0x280 | ICR_LOW..=0x380 | 0x3e0 => true,
        0x30 | ISR..=0x270 => !write,
        _ => false,
    }
}

/// A method that returns an error has done its work, and the exit follows the instruction.
pub struct VirtualApic<'a, P> {
    pub page: P,
    pub controls: &'a Controls,
    pub status: &'a mut InterruptStatus,
}

impl<P: Page> VirtualApic<'_, P> {
    fn delivers_interrupts(&self) -> bool {
        self.controls.has_secondary(Secondary::VIRTUAL_INTERRUPTS)
    }

    /// Follows an entry, and each write to the TPR.
    pub fn tpr_changed(&mut self) -> Result<(), VmExit> {
        let tpr = self.page.get(TPR) & 0xff;
        if self.delivers_interrupts() {
            self.page.set(PPR, tpr.max(u32::from(self.status.in_service & 0xf0)));
        } else if tpr >> 4 < self.controls.tpr_threshold {
            return Err(VmExit::new(Reason::TprBelowThreshold, 0));
        }
        Ok(())
    }

    /// Follows a virtualized write.
    pub fn written(&mut self, offset: u16) -> Result<(), VmExit> {
        let value = self.page.get(offset & !3);
        // Fixed, edge-triggered, to the sender alone, with no reserved bit and a legal vector.
        let is_self_ipi = value & 0xffff_b700 == 0x4_0000 && value & 0xf0 != 0;
        match offset {
            TPR => {
                self.page.set(TPR, value & 0xff);
                return self.tpr_changed();
            }
            EOI if self.delivers_interrupts() => return self.end_interrupt(),
            ICR_LOW if self.delivers_interrupts() && is_self_ipi => {
                self.mark(IRR, value as u8, true);
                self.status.requested = self.status.requested.max(value as u8);
            }
            ICR_HIGH..=0x313 => self.page.set(ICR_HIGH, value & 0xff00_0000),
            _ => return Err(VmExit::new(Reason::ApicWrite, offset.into())),
        }
        Ok(())
    }

    fn end_interrupt(&mut self) -> Result<(), VmExit> {
        let vector = self.status.in_service;
        self.page.set(EOI, 0);
        self.mark(ISR, vector, false);
        self.status.in_service = self.highest(ISR);
        self.tpr_changed()?;
        match self.controls.eoi_exits[usize::from(vector / 64)] >> (vector % 64) & 1 {
            0 => Ok(()),
            _ => Err(VmExit::new(Reason::VirtualEoi, vector.into())),
        }
    }

    /// Whether an interrupt waits for nothing but the guest's interrupt flag.
    pub fn has_interrupt(&self) -> bool {
        self.delivers_interrupts()
            && !self.controls.has(Primary::INTERRUPT_WINDOW)
            && self.status.requested >> 4 > self.page.get(PPR) as u8 >> 4
    }

    /// Puts the requested interrupt in service, and returns its vector.
    pub fn acknowledge(&mut self) -> u8 {
        let vector = self.status.requested;
        self.mark(ISR, vector, true);
        self.page.set(PPR, u32::from(vector & 0xf0));
        self.mark(IRR, vector, false);
        *self.status = InterruptStatus { requested: self.highest(IRR), in_service: vector };
        vector
    }

    fn mark(&self, register: u16, vector: u8, value: bool) {
        self.page.set_bit(register + 16 * u16::from(vector / 32), vector % 32, value);
    }

    fn highest(&self, register: u16) -> u8 {
        let in_word = |word: u8| {
            let bit = self.page.get(register + 16 * u16::from(word)).checked_ilog2()?;
            Some(32 * word + bit as u8)
        };
        (0..8).rev().find_map(in_word).unwrap_or(0)
    }
}
