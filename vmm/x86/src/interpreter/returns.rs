//! Far returns, `iret`, and the fast system calls in both directions.

use hypercall_engine::x86::gpr::{R11, RCX, RDX, RSP};
use hypercall_engine::x86::rflags::{self, IF, NT, RF, VIF, VIP, VM};
use hypercall_engine::x86::sreg::{CS, DS, ES, FS, GS, SS};
use hypercall_engine::x86::vector::GP;
use hypercall_engine::x86::{Segment, blocking, efer, is_canonical};

use super::far::Transfer;
use super::stack::Stack;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::mask;

impl Interpreter<'_> {
    pub(super) fn return_far(&mut self) -> Outcome {
        let (mut stack, dropped) = (self.stack(), self.dropped_bytes());
        let size = (self.stack_bytes() - dropped) / 2;
        let rip = self.pop_from(&mut stack, size)?;
        let selector = self.pop_from(&mut stack, size)? as u16;
        stack.skip(dropped as u64);
        if !self.cpu.is_protected() {
            return self.continue_unprotected(selector, rip, stack);
        }
        self.return_to((selector, rip), stack, size, false, dropped as u64)
    }

    /// `stack` holds the stack to return to if that is in an outer ring, or if `always_pops_stack`.
    fn return_to(
        &mut self,
        (selector, rip): (u16, u64),
        mut stack: Stack,
        size: usize,
        always_pops_stack: bool,
        dropped: u64,
    ) -> Outcome {
        let descriptor = self.descriptor(selector, GP)?;
        let code = descriptor.segment();
        let cpl = code.rpl();
        let suits = code.dpl() == cpl || code.is_conforming_code() && code.dpl() < cpl;
        descriptor.ensure(self.is_valid_code(code) && cpl >= self.cpu.cpl() && suits, GP)?;
        descriptor.ensure_present()?;
        let goes_outward = cpl > self.cpu.cpl();
        if goes_outward || always_pops_stack {
            let pointer = self.pop_from(&mut stack, size)?;
            let selector = self.pop_from(&mut stack, size)? as u16;
            let is_64_bit = self.cpu.is_long_mode() && code.has(Segment::LONG);
            stack = Stack::new(
                self.stack_segment(selector, cpl, is_64_bit, GP)?,
                stack.pointer,
                is_64_bit,
            );
            stack.point_at(pointer.wrapping_add(dropped));
        }
        self.continue_at(descriptor, rip, stack)?;
        for index in [ES, DS, FS, GS].into_iter().filter(|_| goes_outward) {
            let segment = &mut self.cpu.segments[index];
            if segment.is_usable() && !segment.is_conforming_code() && segment.dpl() < cpl {
                *segment = Segment { base: segment.base, ..Segment::NULL };
            }
        }
        Ok(())
    }

    pub(super) fn return_from_interrupt(&mut self, size: usize) -> Outcome {
        // Even an `iret` that faults does this.
        self.aftermath.unblocked_nmi = self.cpu.blocking & blocking::NMI != 0;
        self.cpu.blocking &= !blocking::NMI;
        self.aftermath.keeps_resume_flag = size > 2;
        self.check_flags_access(size)?;
        if self.cpu.is_protected() && self.flag(NT) {
            ensure(!self.cpu.is_long_mode(), Fault::PROTECTION)?;
            let previous = self.read_system(self.cpu.tr.base, 0, 2)?;
            return self.switch_task(previous as u16, Transfer::Iret);
        }
        let mut stack = self.stack();
        let rip = self.pop_from(&mut stack, size)?;
        let selector = self.pop_from(&mut stack, size)? as u16;
        let flags = self.pop_from(&mut stack, size)?;
        self.take_virtual_interrupt_flag(flags)?;
        let is_kernel = self.cpu.is_protected() && self.cpu.cpl() == 0;
        let changed = self.poppable_flags() | RF | if is_kernel { VIF | VIP } else { 0 };
        self.set_flags(changed & mask(size), flags);
        if !self.cpu.is_protected() {
            self.continue_unprotected(selector, rip, stack)
        } else if is_kernel && flags & VM != 0 && !self.cpu.is_long_mode() {
            self.return_to_virtual_8086(selector, rip, stack)
        } else {
            self.return_to((selector, rip), stack, size, self.cpu.is_64_bit(), 0)
        }
    }

    fn return_to_virtual_8086(&mut self, selector: u16, rip: u64, mut stack: Stack) -> Outcome {
        let mut segments = [Segment::virtual_8086(selector); 6];
        let pointer = self.pop_from(&mut stack, 4)?;
        for index in [SS, ES, DS, FS, GS] {
            segments[index] = Segment::virtual_8086(self.pop_from(&mut stack, 4)? as u16);
        }
        (self.cpu.segments, self.cpu.rip, self.cpu.gpr[RSP]) = (segments, rip & 0xffff, pointer);
        self.cpu.rflags |= VM;
        Ok(())
    }

    /// The fast system calls read no descriptor.
    fn load_flat_segments(&mut self, [code, stack]: [u64; 2], cpl: u16, is_64_bit: bool) {
        let (code_attributes, dpl) = (if is_64_bit { 0xa9b } else { 0xc9b }, cpl << 5);
        self.cpu.segments[CS] = Segment::flat(code as u16 & !3 | cpl, code_attributes | dpl);
        self.cpu.segments[SS] = Segment::flat(stack as u16 | cpl, 0xc93 | dpl);
    }

    fn require_syscall(&self) -> Outcome {
        ensure(self.cpu.is_64_bit() && self.cpu.efer & efer::SCE != 0, Fault::UNDEFINED)
    }

    pub(super) fn syscall(&mut self) -> Outcome {
        self.require_syscall()?;
        let msrs = self.cpu.msrs;
        (self.cpu.gpr[RCX], self.cpu.gpr[R11]) = (self.cpu.rip, self.cpu.rflags & !RF);
        self.set_flags(msrs.fmask & !rflags::ALWAYS_SET, 0);
        self.load_flat_segments([msrs.star >> 32, (msrs.star >> 32) + 8], 0, true);
        self.cpu.rip = msrs.lstar;
        Ok(())
    }

    pub(super) fn sysret(&mut self, to_64_bit: bool) -> Outcome {
        self.require_syscall()?;
        self.require_ring_0()?;
        self.cpu.rip = self.gpr(RCX, if to_64_bit { 8 } else { 4 });
        ensure(is_canonical(self.cpu.rip), Fault::PROTECTION)?;
        self.cpu.rflags = self.cpu.gpr[R11] & rflags::DEFINED & !(RF | VM) | rflags::ALWAYS_SET;
        let base = self.cpu.msrs.star >> 48;
        self.load_flat_segments([base + if to_64_bit { 16 } else { 0 }, base + 8], 3, to_64_bit);
        Ok(())
    }

    fn sysenter_base(&self) -> Outcome<u64> {
        let base = self.cpu.msrs.sysenter_cs & 0xfffc;
        ensure(base != 0 && !self.cpu.is_real_mode(), Fault::PROTECTION).map(|()| base)
    }

    pub(super) fn sysenter(&mut self) -> Outcome {
        let (base, is_64_bit) = (self.sysenter_base()?, self.cpu.is_long_mode());
        let (msrs, used) = (self.cpu.msrs, mask(if is_64_bit { 8 } else { 4 }));
        self.set_flags(VM | IF, 0);
        self.load_flat_segments([base, base + 8], 0, is_64_bit);
        (self.cpu.rip, self.cpu.gpr[RSP]) = (msrs.sysenter_eip & used, msrs.sysenter_esp & used);
        Ok(())
    }

    pub(super) fn sysexit(&mut self, to_64_bit: bool) -> Outcome {
        let (base, size) = (self.sysenter_base()?, if to_64_bit { 8 } else { 4 });
        self.require_ring_0()?;
        (self.cpu.rip, self.cpu.gpr[RSP]) = (self.gpr(RDX, size), self.gpr(RCX, size));
        ensure(is_canonical(self.cpu.rip) && is_canonical(self.cpu.gpr[RSP]), Fault::PROTECTION)?;
        let code = base + if to_64_bit { 32 } else { 16 };
        self.load_flat_segments([code, code + 8], 3, to_64_bit);
        Ok(())
    }
}
