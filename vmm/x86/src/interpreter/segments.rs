//! Descriptors, and the instructions that load or inspect them.

use hypercall_engine::x86::rflags::ZF;
use hypercall_engine::x86::sreg::{CS, SS};
use hypercall_engine::x86::vector::{GP, NP, SS as STACK_FAULT};
use hypercall_engine::x86::vmx::{Reason, Secondary};
use hypercall_engine::x86::{DescriptorTable, Segment, blocking, is_canonical};
use iced_x86::{Code, Mnemonic};

use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::{Access, mask};

/// The types of system descriptors.
pub mod kind {
    pub const TSS_16: u8 = 1;
    pub const LDT: u8 = 2;
    pub const BUSY_TSS_16: u8 = 3;
    pub const CALL_GATE_16: u8 = 4;
    pub const TASK_GATE: u8 = 5;
    pub const INTERRUPT_GATE_16: u8 = 6;
    pub const TRAP_GATE_16: u8 = 7;
    pub const TSS: u8 = 9;
    pub const BUSY_TSS: u8 = 11;
    pub const CALL_GATE: u8 = 12;
    pub const INTERRUPT_GATE: u8 = 14;
    pub const TRAP_GATE: u8 = 15;
}

pub const IN_LDT: u16 = 4;
const BUSY: u16 = 2;

pub fn is_null(selector: u16) -> bool {
    selector < 4
}

/// Eight bytes of a descriptor table, and the selector that named them.
#[derive(Clone, Copy)]
pub struct Descriptor {
    pub selector: u16,
    pub bits: u64,
}

impl Descriptor {
    pub fn segment(self) -> Segment {
        Segment::from_descriptor(self.selector, self.bits)
    }

    pub fn ensure(self, holds: bool, vector: u8) -> Outcome {
        ensure(holds, Fault::with_selector(vector, self.selector))
    }

    pub fn ensure_present(self) -> Outcome {
        self.ensure(self.segment().has(Segment::PRESENT), NP)
    }

    /// The size of what a gate pushes outside long mode.
    pub fn gate_size(self) -> usize {
        if self.segment().kind() & 8 != 0 { 4 } else { 2 }
    }

    /// A gate's selector, and the low half of its offset.
    pub fn gate_target(self) -> (u16, u64) {
        let offset = self.bits & 0xffff | self.bits >> 32 & 0xffff_0000;
        ((self.bits >> 16) as u16, offset & mask(self.gate_size()))
    }
}

impl Interpreter<'_> {
    /// The base of the selector's table, if that holds `size` bytes for it.
    fn table_with(&self, selector: u16, size: u32) -> Option<u64> {
        let (ldtr, gdtr) = (self.cpu.ldtr, self.cpu.gdtr);
        let (base, limit) = match selector & IN_LDT {
            0 => (gdtr.base, gdtr.limit),
            _ => ldtr.is_usable().then_some((ldtr.base, ldtr.limit))?,
        };
        (!is_null(selector) && u32::from(selector & !7) + size - 1 <= limit).then_some(base)
    }

    /// A selector that is null or outside its table raises `vector`.
    pub(super) fn descriptor(&mut self, selector: u16, vector: u8) -> Outcome<Descriptor> {
        let table = self.table_with(selector, 8).ok_or(Fault::with_selector(vector, selector))?;
        Ok(Descriptor { selector, bits: self.read_system(table, (selector & !7).into(), 8)? })
    }

    /// Bits 63:32 of the address in a system descriptor of long mode.
    pub(super) fn upper_half(&mut self, descriptor: Descriptor) -> Outcome<u64> {
        let selector = descriptor.selector;
        let table = self.table_with(selector, 16).ok_or(Fault::with_selector(GP, selector))?;
        let bits = self.read_system(table, u64::from(selector & !7) + 8, 8)?;
        descriptor.ensure(bits >> 40 & 0x1f == 0, GP)?;
        Ok(bits << 32)
    }

    /// Sets a bit of the type, in the table too.
    fn mark(&mut self, descriptor: Descriptor, bit: u16) -> Outcome<Segment> {
        let (selector, segment) = (descriptor.selector, descriptor.segment());
        let marked = Segment { attributes: segment.attributes | bit, ..segment };
        if let Some(table) = self.table_with(selector, 8).filter(|_| marked != segment) {
            let span = self.system_span(table, u64::from(selector & !7) + 5, 1, Access::Write)?;
            self.store(span, 1, marked.attributes.into());
        }
        Ok(marked)
    }

    pub(super) fn mark_accessed(&mut self, descriptor: Descriptor) -> Outcome<Segment> {
        self.mark(descriptor, Segment::ACCESSED)
    }

    /// A segment register after a load in real mode or virtual-8086 mode.
    pub(super) fn unprotected_segment(&self, index: usize, selector: u16) -> Segment {
        let (old, new) = (self.cpu.segments[index], Segment::virtual_8086(selector));
        match old.is_usable() || index == CS {
            _ if self.cpu.is_virtual_8086() => new,
            true => Segment { selector, base: new.base, ..old },
            false => Segment { attributes: 0x93, ..new },
        }
    }

    /// SS for code of this privilege level. A bad selector raises `vector`.
    pub(super) fn stack_segment(
        &mut self,
        selector: u16,
        cpl: u8,
        is_64_bit: bool,
        vector: u8,
    ) -> Outcome<Segment> {
        if is_64_bit && cpl < 3 && selector == u16::from(cpl) {
            return Ok(null_stack(cpl));
        }
        let descriptor = self.descriptor(selector, vector)?;
        let segment = descriptor.segment();
        descriptor.ensure(
            segment.is_writable() && segment.rpl() == cpl && segment.dpl() == cpl,
            vector,
        )?;
        descriptor.ensure(segment.has(Segment::PRESENT), STACK_FAULT)?;
        self.mark_accessed(descriptor)
    }

    fn may_use(&self, segment: Segment) -> bool {
        segment.is_conforming_code() || segment.dpl() >= self.cpu.cpl().max(segment.rpl())
    }

    /// Any segment register but CS.
    pub(super) fn load_segment(&mut self, index: usize, selector: u16) -> Outcome {
        self.cpu.segments[index] = if !self.cpu.is_protected() {
            self.unprotected_segment(index, selector)
        } else if index == SS {
            self.stack_segment(selector, self.cpu.cpl(), self.cpu.is_64_bit(), GP)?
        } else if is_null(selector) {
            Segment { selector, ..Segment::NULL }
        } else {
            let descriptor = self.descriptor(selector, GP)?;
            let segment = descriptor.segment();
            descriptor.ensure(segment.is_readable() && self.may_use(segment), GP)?;
            descriptor.ensure_present()?;
            self.mark_accessed(descriptor)?
        };
        Ok(())
    }

    /// Writes the first operand of `mov` or `pop`, which may be a segment register.
    pub(super) fn assign(&mut self, value: u64) -> Outcome {
        let register = self.instruction.op0_register();
        if !register.is_segment_register() {
            return self.write(0, value);
        }
        if register.number() == SS && self.cpu.blocking & blocking::MOV_SS == 0 {
            self.aftermath.shadow = blocking::MOV_SS;
        }
        self.load_segment(register.number(), value as u16)
    }

    /// The selector and the offset in a memory operand.
    pub(super) fn far_pointer(&mut self, operand: u32) -> Outcome<(u16, u64)> {
        let size = self.size(operand) - 2;
        let offset = self.read_part(operand, 0, size)?;
        Ok((self.read_part(operand, size, 2)? as u16, offset))
    }

    /// `lds` and its kin.
    pub(super) fn load_far_pointer(&mut self, index: usize) -> Outcome {
        let (selector, offset) = self.far_pointer(1)?;
        self.load_segment(index, selector)?;
        self.write(0, offset)
    }

    /// `lar`, `lsl`, `verr` and `verw`.
    pub(super) fn inspect_selector(&mut self, mnemonic: Mnemonic) -> Outcome {
        use kind::*;
        ensure(self.cpu.is_protected(), Fault::UNDEFINED)?;
        let selector = self.read(self.instruction.op_count() - 1)? as u16;
        self.set_flag(ZF, false);
        if self.table_with(selector, 8).is_none() {
            return Ok(());
        }
        let descriptor = self.descriptor(selector, GP)?;
        let (segment, is_legacy) = (descriptor.segment(), !self.cpu.is_long_mode());
        let suits = match (mnemonic, segment.kind()) {
            (Mnemonic::Verr, _) => segment.is_readable(),
            (Mnemonic::Verw, _) => segment.is_writable(),
            (_, 16.. | LDT | TSS | BUSY_TSS) | (Mnemonic::Lar, CALL_GATE) => true,
            (_, TSS_16 | BUSY_TSS_16) | (Mnemonic::Lar, CALL_GATE_16 | TASK_GATE) => is_legacy,
            _ => false,
        };
        self.set_flag(ZF, suits && self.may_use(segment));
        match mnemonic {
            Mnemonic::Lar if self.flag(ZF) => self.write(0, descriptor.bits >> 32 & 0x00ff_ff00),
            Mnemonic::Lsl if self.flag(ZF) => self.write(0, segment.limit.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn adjust_rpl(&mut self) -> Outcome {
        ensure(self.cpu.is_protected(), Fault::UNDEFINED)?;
        let (selector, least) = (self.read(0)?, self.read(1)? & 3);
        self.set_flag(ZF, selector & 3 < least);
        if self.flag(ZF) { self.write(0, selector & !3 | least) } else { Ok(()) }
    }

    fn check_table_access(&self, loads: bool, reason: Reason) -> Outcome {
        if loads {
            self.require_ring_0()?;
        }
        self.exit_if_secondary(Secondary::DESCRIPTOR_TABLES, reason, self.displacement())
    }

    /// `lgdt`, `lidt`, `sgdt` and `sidt`.
    pub(super) fn move_table_register(&mut self, mnemonic: Mnemonic) -> Outcome {
        let loads = matches!(mnemonic, Mnemonic::Lgdt | Mnemonic::Lidt);
        self.check_table_access(loads, Reason::GdtrOrIdtr)?;
        let size = if self.cpu.is_64_bit() { 10 } else { 6 };
        let span =
            self.operand_span(0, 0, size, if loads { Access::Read } else { Access::Write })?;
        if !loads {
            let table = if mnemonic == Mnemonic::Sgdt { self.cpu.gdtr } else { self.cpu.idtr };
            let image = u128::from(table.base) << 16 | u128::from(table.limit);
            self.write_span(span, &image.to_le_bytes()[..size]);
            return Ok(());
        }
        let mut bytes = [0; 16];
        self.read_span(span, &mut bytes[..size]);
        let image = u128::from_le_bytes(bytes);
        let is_24_bit =
            matches!(self.instruction.code(), Code::Lgdt_m1632_16 | Code::Lidt_m1632_16);
        let base = (image >> 16) as u64 & mask(if is_24_bit { 3 } else { 8 });
        ensure(is_canonical(base), Fault::PROTECTION)?;
        let table =
            if mnemonic == Mnemonic::Lgdt { &mut self.cpu.gdtr } else { &mut self.cpu.idtr };
        *table = DescriptorTable { base, limit: (image as u16).into() };
        Ok(())
    }

    /// `lldt`, `ltr`, `sldt` and `str`.
    pub(super) fn move_system_segment(&mut self, mnemonic: Mnemonic) -> Outcome {
        ensure(self.cpu.is_protected(), Fault::UNDEFINED)?;
        let loads = matches!(mnemonic, Mnemonic::Lldt | Mnemonic::Ltr);
        self.check_table_access(loads, Reason::LdtrOrTr)?;
        let is_task = matches!(mnemonic, Mnemonic::Ltr | Mnemonic::Str);
        if !loads {
            return self
                .write(0, if is_task { self.cpu.tr } else { self.cpu.ldtr }.selector.into());
        }
        let selector = self.read(0)? as u16;
        if !is_task && is_null(selector) {
            self.cpu.ldtr = Segment { selector, ..Segment::NULL };
            return Ok(());
        }
        ensure(selector & IN_LDT == 0, Fault::with_selector(GP, selector))?;
        let descriptor = self.descriptor(selector, GP)?;
        let suits = match descriptor.segment().kind() {
            kind::LDT => !is_task,
            kind::TSS => is_task,
            kind::TSS_16 => is_task && !self.cpu.is_long_mode(),
            _ => false,
        };
        descriptor.ensure(suits, GP)?;
        descriptor.ensure_present()?;
        let upper = if self.cpu.is_long_mode() { self.upper_half(descriptor)? } else { 0 };
        let base = descriptor.segment().base | upper;
        descriptor.ensure(is_canonical(base), GP)?;
        if is_task {
            self.cpu.tr = Segment { base, ..self.mark(descriptor, BUSY)? };
        } else {
            self.cpu.ldtr = Segment { base, ..descriptor.segment() };
        }
        Ok(())
    }
}

/// Even a null SS holds the privilege level.
pub fn null_stack(cpl: u8) -> Segment {
    let attributes = Segment::UNUSABLE | u16::from(cpl) << 5;
    Segment { selector: cpl.into(), attributes, ..Segment::NULL }
}
