//! Far jumps and calls, and what they share with events: gates and the stacks of inner rings.

use hypercall_engine::x86::Segment;
use hypercall_engine::x86::gpr::RSP;
use hypercall_engine::x86::sreg::{CS, SS};
use hypercall_engine::x86::vector::{GP, TS};
use hypercall_engine::x86::vmx::Reason;
use iced_x86::OpKind;

use super::segments::{Descriptor, IN_LDT, kind, null_stack};
use super::stack::Stack;
use super::{Fault, Interpreter, Outcome, ensure};

/// What starts a task switch, numbered as in its exit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transfer {
    Call = 0,
    Iret = 1,
    Jump = 2,
    Event = 3,
}

impl Interpreter<'_> {
    /// A guest never switches tasks itself: after the checks, it exits.
    pub(super) fn switch_task(&mut self, selector: u16, transfer: Transfer) -> Outcome {
        let (vector, busy) = if transfer == Transfer::Iret { (TS, 2) } else { (GP, 0) };
        ensure(selector & IN_LDT == 0, Fault::with_selector(vector, selector))?;
        let descriptor = self.descriptor(selector, vector)?;
        let tss = descriptor.segment();
        descriptor.ensure([kind::TSS_16 | busy, kind::TSS | busy].contains(&tss.kind()), vector)?;
        descriptor.ensure_present()?;
        descriptor.ensure(tss.limit >= if tss.kind() & 8 != 0 { 0x67 } else { 0x2b }, TS)?;
        Err(Fault::exit(Reason::TaskSwitch, u64::from(selector) | (transfer as u64) << 30))
    }

    /// Long mode has no segment with both L and D set.
    pub(super) fn is_valid_code(&self, segment: Segment) -> bool {
        segment.is_code() && !(self.cpu.is_long_mode() && segment.has(Segment::LONG | Segment::BIG))
    }

    /// The code segment behind a gate, and the privilege level that it will run at.
    pub(super) fn code_behind_gate(&mut self, selector: u16) -> Outcome<(Descriptor, u8)> {
        let descriptor = self.descriptor(selector, GP)?;
        let (code, cpl) = (descriptor.segment(), self.cpu.cpl());
        descriptor.ensure(self.is_valid_code(code) && code.dpl() <= cpl, GP)?;
        descriptor.ensure(!self.cpu.is_long_mode() || code.has(Segment::LONG), GP)?;
        descriptor.ensure_present()?;
        Ok((descriptor, if code.is_conforming_code() { cpl } else { code.dpl() }))
    }

    pub(super) fn read_tss(&mut self, offset: u64, size: usize) -> Outcome<u64> {
        let tss = self.cpu.tr;
        ensure(
            offset + size as u64 - 1 <= tss.limit.into(),
            Fault::with_selector(TS, tss.selector),
        )?;
        self.read_system(tss.base, offset, size)
    }

    /// The stack that the TSS has for an inner ring.
    pub(super) fn inner_stack(&mut self, cpl: u8) -> Outcome<Stack> {
        if self.cpu.is_long_mode() {
            return Ok(Stack::new(
                null_stack(cpl),
                self.read_tss(4 + 8 * u64::from(cpl), 8)?,
                true,
            ));
        }
        let size = if self.cpu.tr.kind() == kind::BUSY_TSS { 4 } else { 2 };
        let offset = size + 2 * size * u64::from(cpl);
        let selector = self.read_tss(offset + size, 2)? as u16;
        let pointer = self.read_tss(offset, size as usize)?;
        let segment = self.stack_segment(selector, cpl, false, TS)?;
        Ok(Stack { blamed_selector: selector, ..Stack::new(segment, pointer, false) })
    }

    /// The last step of a far transfer. If it fails, it has changed no register.
    pub(super) fn continue_at(&mut self, code: Descriptor, rip: u64, stack: Stack) -> Outcome {
        let is_64_bit = self.cpu.is_long_mode() && code.segment().has(Segment::LONG);
        let rip = if is_64_bit { rip } else { rip & 0xffff_ffff };
        self.check_target(code.segment(), rip)?;
        let selector = code.selector & !3 | u16::from(stack.segment.dpl());
        self.cpu.segments[CS] = Segment { selector, ..self.mark_accessed(code)? };
        self.cpu.segments[SS] = stack.segment;
        (self.cpu.rip, self.cpu.gpr[RSP]) = (rip, stack.pointer);
        Ok(())
    }

    /// The same for real mode and virtual-8086 mode.
    pub(super) fn continue_unprotected(
        &mut self,
        selector: u16,
        rip: u64,
        stack: Stack,
    ) -> Outcome {
        let code = self.unprotected_segment(CS, selector);
        self.check_target(code, rip)?;
        (self.cpu.segments[CS], self.cpu.rip, self.cpu.gpr[RSP]) = (code, rip, stack.pointer);
        Ok(())
    }

    fn return_address(&self) -> [u64; 2] {
        [self.cpu.segments[CS].selector.into(), self.cpu.rip]
    }

    pub(super) fn transfer_far(&mut self, transfer: Transfer) -> Outcome {
        let instruction = self.instruction;
        let selector = instruction.far_branch_selector();
        let ((selector, rip), size) = match instruction.op0_kind() {
            OpKind::FarBranch16 => ((selector, instruction.far_branch16().into()), 2),
            OpKind::FarBranch32 => ((selector, instruction.far_branch32().into()), 4),
            _ => (self.far_pointer(0)?, self.size(0) - 2),
        };
        let (mut stack, link) = (self.stack(), self.return_address());
        let pushed = if transfer == Transfer::Call { &link[..] } else { &[] };
        if !self.cpu.is_protected() {
            self.push_on(&mut stack, size, pushed)?;
            return self.continue_unprotected(selector, rip, stack);
        }

        let descriptor = self.descriptor(selector, GP)?;
        let (target, cpl) = (descriptor.segment(), self.cpu.cpl());
        if !target.has(Segment::NOT_SYSTEM) {
            return self.transfer_through(descriptor, transfer);
        }
        let may_enter = match target.is_conforming_code() {
            true => target.dpl() <= cpl,
            false => target.dpl() == cpl && target.rpl() <= cpl,
        };
        descriptor.ensure(self.is_valid_code(target) && may_enter, GP)?;
        descriptor.ensure_present()?;
        self.push_on(&mut stack, size, pushed)?;
        self.continue_at(descriptor, rip, stack)
    }

    fn transfer_through(&mut self, gate: Descriptor, transfer: Transfer) -> Outcome {
        let (segment, is_legacy) = (gate.segment(), !self.cpu.is_long_mode());
        gate.ensure(segment.dpl() >= self.cpu.cpl().max(segment.rpl()), GP)?;
        match segment.kind() {
            kind::TSS | kind::TSS_16 if is_legacy => self.switch_task(gate.selector, transfer),
            kind::TASK_GATE if is_legacy => {
                gate.ensure_present()?;
                self.switch_task(gate.gate_target().0, transfer)
            }
            kind::CALL_GATE_16 if is_legacy => self.pass_call_gate(gate, transfer),
            kind::CALL_GATE => self.pass_call_gate(gate, transfer),
            _ => gate.ensure(false, GP),
        }
    }

    fn pass_call_gate(&mut self, gate: Descriptor, transfer: Transfer) -> Outcome {
        gate.ensure_present()?;
        let is_long = self.cpu.is_long_mode();
        let (selector, rip) = gate.gate_target();
        let (rip, size, arguments) = match is_long {
            true => (rip | self.upper_half(gate)?, 8, 0),
            false => (rip, gate.gate_size(), gate.bits as usize >> 32 & 31),
        };
        let (code, cpl) = self.code_behind_gate(selector)?;
        let mut stack = Stack::new(self.cpu.segments[SS], self.cpu.gpr[RSP], is_long);
        if cpl < self.cpu.cpl() {
            code.ensure(transfer == Transfer::Call, GP)?;
            let mut outer = std::mem::replace(&mut stack, self.inner_stack(cpl)?);
            let mut frame = vec![outer.segment.selector.into(), outer.pointer];
            for _ in 0..arguments {
                frame.insert(2, self.pop_from(&mut outer, size)?);
            }
            self.push_on(&mut stack, size, &frame)?;
        }
        if transfer == Transfer::Call {
            self.push_on(&mut stack, size, &self.return_address())?;
        }
        self.continue_at(code, rip, stack)
    }
}
