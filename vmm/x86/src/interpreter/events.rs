//! Exceptions and interrupts: the exception bitmap, delivery through the IDT, and double faults.

use hypercall_engine::x86::gpr::RSP;
use hypercall_engine::x86::rflags::{AC, IF, NT, RF, TF, VM};
use hypercall_engine::x86::sreg::{CS, DS, ES, FS, GS, SS};
use hypercall_engine::x86::vector::{self, DB, DE, DF, GP, NP, PF, TS};
use hypercall_engine::x86::vmx::{EventChain, EventKind, Interruption, Reason, VmExit, activity};
use hypercall_engine::x86::{Segment, blocking, dr6, dr7};

use super::far::Transfer;
use super::segments::{Descriptor, kind};
use super::stack::Stack;
use super::{Aftermath, Exception, Fault, Interpreter, Outcome, Stop, ensure, exit};

/// Whether `second`, raised while `first` was delivered, makes a double fault.
fn escalates(first: Interruption, second: u8) -> bool {
    // A misaligned stack in ring 3 would raise #AC without end, so that counts as contributory.
    const MISALIGNED: u8 = vector::AC;
    first.kind() == EventKind::Exception
        && matches!(
            (first.vector(), second),
            (DE | TS..=GP, TS..=GP | MISALIGNED) | (PF | DF, _) | (MISALIGNED, MISALIGNED)
        )
}

impl Interpreter<'_> {
    /// Makes an event of an exception, unless the hypervisor wants it.
    fn admit(&mut self, exception: Exception, during: Interruption) -> Result<Interruption, Stop> {
        let Exception { vector, error_code, detail } = exception;
        let has_code = vector::has_error_code(vector) && !self.cpu.is_real_mode();
        let mut event =
            Interruption::new(EventKind::Exception, vector, has_code.then_some(error_code));
        // So that the instruction's breakpoint does not fire again when it is retried.
        if vector != DB {
            self.cpu.rflags |= RF;
        }
        if self.controls.catches(vector) {
            if self.aftermath.unblocked_nmi && vector != DB {
                event.word |= Interruption::NMI_UNBLOCKED;
            }
            let length =
                if during.is_valid() { during.length } else { self.instruction.len() as u32 };
            let exit = VmExit::new(Reason::Exception, detail);
            return Err(Stop::Exit(VmExit {
                event,
                vectoring: during,
                length: length as u8,
                ..exit
            }));
        }
        match vector {
            PF => self.cpu.cr2 = detail,
            DB => {
                let debug = &mut self.cpu.debug;
                debug.dr6 = debug.dr6 & !dr6::BREAKPOINTS | detail;
                debug.dr7 &= !dr7::GD;
            }
            _ => {}
        }
        Ok(event)
    }

    pub(super) fn raise(&mut self, exception: Exception) -> Result<(), Stop> {
        let event = self.admit(exception, Interruption::NONE)?;
        self.deliver(event)
    }

    /// RIP is still at the instruction.
    pub(super) fn raise_by_software(&mut self, kind: EventKind, vector: u8) -> Result<(), Stop> {
        let length = self.instruction.len() as u8;
        let mut event =
            Interruption { length: length.into(), ..Interruption::new(kind, vector, None) };
        self.cpu.rflags &= !RF;
        if self.is_thread() || kind != EventKind::SoftwareInterrupt && self.controls.catches(vector)
        {
            return Err(Stop::Exit(VmExit { event, length, ..VmExit::new(Reason::Exception, 0) }));
        }
        // Virtual-8086 mode checks IOPL as part of the delivery, but not for an injected event.
        if kind == EventKind::SoftwareInterrupt && self.has_virtual_interrupt_flag() {
            let refusal = Exception { vector: GP, error_code: 0, detail: 0 };
            event = self.after_failed_delivery(event, refusal, &mut { EventChain::EMPTY })?;
        }
        self.deliver(event)
    }

    /// Ends in a handler, or with an exit.
    pub(super) fn deliver(&mut self, mut event: Interruption) -> Result<(), Stop> {
        // A data breakpoint on `mov ss` outlasts `int n`, `int3` and `into`, and is taken before the handler's
        // first instruction (Intel's manual, volume 3A, section 6.8.3).
        let is_int = is_asked_for(event);
        let is_held_back = is_int && self.cpu.blocking & blocking::MOV_SS != 0;
        *self.pending_debug &= if is_held_back { dr6::BREAKPOINTS } else { 0 };
        *self.activity = activity::ACTIVE;
        self.cpu.blocking &= !blocking::SHADOW;
        if event.kind() == EventKind::Nmi {
            self.cpu.blocking |= blocking::NMI;
        }
        let mut chain = EventChain::EMPTY;
        chain.push(event, self.cpu.cr2);
        // Failures escalate, so a triple fault ends this after a few rounds.
        loop {
            self.save_checkpoint();
            self.aftermath = Aftermath::default();
            self.delivering_event = true;
            let entered = self.enter_handler(event);
            self.delivering_event = false;
            let Err(fault) = entered else { return self.finish_apic_write() };
            self.roll_back();
            event = match fault {
                Fault::Exception(exception) => {
                    self.after_failed_delivery(event, exception, &mut chain)?
                }
                Fault::Exit(exit) => {
                    let length = event.length as u8;
                    return Err(Stop::Exit(VmExit { vectoring: event, length, ..*exit }));
                }
                Fault::Software(..) | Fault::Retry | Fault::Unsupported(_) => {
                    unreachable!("only instructions end this way")
                }
            };
        }
    }

    fn after_failed_delivery(
        &mut self,
        event: Interruption,
        mut exception: Exception,
        chain: &mut EventChain,
    ) -> Result<Interruption, Stop> {
        const EXTERNAL: u32 = 1;
        if matches!(exception.vector, TS..=GP) && !is_asked_for(event) {
            exception.error_code |= EXTERNAL;
        }
        let next = self.admit(exception, event)?;
        chain.push(next, self.cpu.cr2);
        if !escalates(event, exception.vector) {
            return Ok(next);
        }
        if event.vector() == DF {
            *self.event_chain = *chain;
            exit(Reason::TripleFault)?;
        }
        let double = Exception { vector: DF, error_code: 0, detail: 0 };
        self.admit(double, Interruption::NONE).inspect(|double| chain.push(*double, 0))
    }

    fn enter_handler(&mut self, event: Interruption) -> Outcome {
        let length = if event.is_software() { event.length } else { 0 };
        let rip = self.cpu.rip.wrapping_add(length.into());
        let frame = [self.cpu.rflags, self.cpu.segments[CS].selector.into(), rip];
        if self.cpu.is_real_mode() {
            return self.enter_real_handler(event.vector(), frame);
        }
        let (gate, upper) = self.gate(event)?;
        let (selector, target) = gate.gate_target();
        if gate.segment().kind() == kind::TASK_GATE {
            return self.switch_task(selector, Transfer::Event);
        }
        let (code, cpl) = self.code_behind_gate(selector)?;
        let (is_long, from_8086) = (self.cpu.is_long_mode(), self.cpu.is_virtual_8086());
        code.ensure(!from_8086 || cpl == 0, GP)?;

        let old = Stack::new(self.cpu.segments[SS], self.cpu.gpr[RSP], is_long);
        let goes_inward = cpl < self.cpu.cpl();
        let mut stack = if goes_inward { self.inner_stack(cpl)? } else { old };
        let size = if is_long { 8 } else { gate.gate_size() };
        if is_long {
            if let table_entry @ 1.. = gate.bits >> 32 & 7 {
                stack.pointer = self.read_tss(28 + 8 * table_entry, 8)?;
            }
            stack.pointer &= !15;
        }
        let data = [GS, FS, DS, ES];
        if from_8086 {
            self.push_on(
                &mut stack,
                size,
                &data.map(|index| self.cpu.segments[index].selector.into()),
            )?;
        }
        if is_long || goes_inward {
            self.push_on(&mut stack, size, &[old.segment.selector.into(), old.pointer])?;
        }
        self.push_on(&mut stack, size, &frame)?;
        self.push_on(&mut stack, size, event.pushed_error_code().map(u64::from).as_slice())?;
        self.continue_at(code, target | upper << 32, stack)?;
        for index in data.into_iter().filter(|_| from_8086) {
            self.cpu.segments[index] = Segment::NULL;
        }
        let is_trap_gate = gate.segment().kind() & 1 != 0;
        self.set_flags(TF | NT | RF | VM | if is_trap_gate { 0 } else { IF }, 0);
        Ok(())
    }

    /// The event's gate and, in long mode, its second half.
    fn gate(&mut self, event: Interruption) -> Outcome<(Descriptor, u64)> {
        use kind::*;
        const IN_IDT: u32 = 2;
        let fault = |vector| Fault::with_code(vector, u32::from(event.vector()) << 3 | IN_IDT);
        let (idt, is_long) = (self.cpu.idtr, self.cpu.is_long_mode());
        let size = if is_long { 16 } else { 8 };
        let offset = size * u64::from(event.vector());
        ensure(offset + size - 1 <= idt.limit.into(), fault(GP))?;
        let gate = Descriptor { selector: 0, bits: self.read_system(idt.base, offset, 8)? };
        let upper = if is_long { self.read_system(idt.base, offset + 8, 8)? } else { 0 };
        let suits = match gate.segment().kind() {
            INTERRUPT_GATE | TRAP_GATE => true,
            TASK_GATE | INTERRUPT_GATE_16 | TRAP_GATE_16 => !is_long,
            _ => false,
        };
        ensure(
            suits && (!is_asked_for(event) || gate.segment().dpl() >= self.cpu.cpl()),
            fault(GP),
        )?;
        ensure(gate.segment().has(Segment::PRESENT), fault(NP))?;
        Ok((gate, upper))
    }

    fn enter_real_handler(&mut self, vector: u8, frame: [u64; 3]) -> Outcome {
        let (table, offset) = (self.cpu.idtr, 4 * u64::from(vector));
        ensure(offset + 3 <= table.limit.into(), Fault::PROTECTION)?;
        let mut stack = self.stack();
        self.push_on(&mut stack, 2, &frame)?;
        let handler = self.read_system(table.base, offset, 4)?;
        self.set_flags(IF | TF | AC | RF, 0);
        self.continue_unprotected((handler >> 16) as u16, handler & 0xffff, stack)
    }
}

/// Whether the program itself raised the event, so that the gate's privilege level counts.
fn is_asked_for(event: Interruption) -> bool {
    matches!(event.kind(), EventKind::SoftwareInterrupt | EventKind::SoftwareException)
}
