//! The instructions that virtual-8086 mode leaves to its monitor, and how CR4.VME keeps some of them.

use hypercall_engine::x86::cr4;
use hypercall_engine::x86::rflags::{IF, IOPL, RF, TF, VIF, VIP, VM};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::EventKind;

use super::strings::IO_MAP_BASE;
use super::{Fault, Interpreter, Outcome, ensure};

impl Interpreter<'_> {
    /// Whether VIF stands in for IF.
    pub(super) fn has_virtual_interrupt_flag(&self) -> bool {
        self.cpu.is_virtual_8086() && self.cpu.iopl() < 3
    }

    /// For `pushf`, `popf` and `iret` with operands of this size.
    pub(super) fn check_flags_access(&self, size: usize) -> Outcome {
        let is_extended = self.cpu.cr4 & cr4::VME != 0 && size == 2;
        ensure(!self.has_virtual_interrupt_flag() || is_extended, Fault::PROTECTION)
    }

    /// The flags as the program pushes them.
    pub(super) fn visible_flags(&self) -> u64 {
        let flags = self.cpu.rflags & !(RF | VM);
        match self.has_virtual_interrupt_flag() {
            true => flags & !IF | IOPL | if self.flag(VIF) { IF } else { 0 },
            false => flags,
        }
    }

    /// For flags that the program has popped.
    pub(super) fn take_virtual_interrupt_flag(&mut self, flags: u64) -> Outcome {
        if self.has_virtual_interrupt_flag() {
            ensure(flags & TF == 0 && (flags & IF == 0 || !self.flag(VIP)), Fault::PROTECTION)?;
            self.set_flag(VIF, flags & IF != 0);
        }
        Ok(())
    }

    /// Whether the TSS sends this interrupt to the program's own vector table.
    fn is_redirected(&mut self, vector: u8) -> Outcome<bool> {
        const BITMAP_SIZE: u64 = 32;
        if !self.cpu.is_virtual_8086() || self.cpu.cr4 & cr4::VME == 0 {
            return Ok(false);
        }
        let tss = self.cpu.tr;
        ensure(IO_MAP_BASE < tss.limit.into(), Fault::PROTECTION)?;
        let offset = (self.read_system(tss.base, IO_MAP_BASE, 2)? + u64::from(vector / 8))
            .wrapping_sub(BITMAP_SIZE);
        ensure(offset <= tss.limit.into(), Fault::PROTECTION)?;
        Ok(self.read_system(tss.base, offset, 1)? >> (vector % 8) & 1 == 0)
    }

    /// `int n`, in any mode.
    pub(super) fn interrupt_instruction(&mut self) -> Outcome {
        let vector = self.instruction.immediate8();
        if !self.is_redirected(vector)? {
            return Err(Fault::Software(EventKind::SoftwareInterrupt, vector));
        }
        let (mut stack, handler) = (self.stack(), self.read_system(0, 4 * u64::from(vector), 4)?);
        let frame = [self.visible_flags(), self.cpu.segments[CS].selector.into(), self.cpu.rip];
        self.push_on(&mut stack, 2, &frame)?;
        self.set_flags(TF | if self.has_virtual_interrupt_flag() { VIF } else { IF }, 0);
        self.continue_unprotected((handler >> 16) as u16, handler & 0xffff, stack)
    }
}
