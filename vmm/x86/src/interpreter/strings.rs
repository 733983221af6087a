//! String instructions and ports.

use hypercall_engine::x86::gpr::{RCX, RDX};
use hypercall_engine::x86::rflags::{DF, RF, TF, ZF};
use hypercall_engine::x86::vmx::{Primary, Reason};
use iced_x86::Mnemonic;

use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::{Access, string_pointer};

/// A repeated instruction is taken up again after this many rounds, so that events get through.
const ROUNDS_PER_STEP: usize = 64;
/// Where a TSS says where its I/O bitmap is.
pub const IO_MAP_BASE: u64 = 102;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StringKind {
    /// `movs`, `lods` and `stos`.
    Move,
    /// `cmps` and `scas`.
    Compare,
    Port,
}

impl Interpreter<'_> {
    fn is_repeated(&self) -> bool {
        self.instruction.has_rep_prefix() || self.instruction.has_repne_prefix()
    }

    pub(super) fn string(&mut self, kind: StringKind) -> Outcome {
        if kind == StringKind::Port {
            self.check_port()?;
        }
        let pointers = [0, 1].map(|operand| string_pointer(self.instruction.op_kind(operand)));
        if !self.is_repeated() {
            return self.string_round(kind).map(|()| self.advance(pointers, 1));
        }
        let width = pointers.into_iter().flatten().next().map_or(8, |(_, width)| width);
        for _ in 0..ROUNDS_PER_STEP {
            if self.gpr(RCX, width) == 0 {
                return Ok(());
            }
            let mut rounds =
                if kind == StringKind::Move { self.copy_within_page(width) } else { 0 };
            if rounds == 0 {
                self.string_round(kind)?;
                rounds = 1;
            }
            self.advance(pointers, rounds);
            self.set_gpr(RCX, width, self.cpu.gpr[RCX].wrapping_sub(rounds));
            let stops =
                kind == StringKind::Compare && self.flag(ZF) == self.instruction.has_repne_prefix();
            if stops || self.gpr(RCX, width) == 0 {
                return Ok(());
            }
            // A later fault keeps the rounds that are done.
            self.checkpoint.gpr = self.cpu.gpr;
            // On a clock, a fault that the guest never sees must not change what is left for the next step.
            if self.something_follows_each_round() || rounds > 1 || self.clock.is_some() {
                break;
            }
        }
        self.cpu.rip = self.checkpoint.rip;
        self.cpu.rflags |= RF;
        self.aftermath.keeps_resume_flag = true;
        Ok(())
    }

    pub(super) fn something_follows_each_round(&self) -> bool {
        self.flag(TF)
            || self.controls.has(Primary::MONITOR_TRAP)
            || self.aftermath.breakpoints != 0
            || self.aftermath.apic_write.is_some()
            || self.bus.wants_pause()
    }

    fn string_round(&mut self, kind: StringKind) -> Outcome {
        let size = self.instruction.memory_size().size();
        match kind {
            StringKind::Move => self.read(1).and_then(|value| self.write(0, value))?,
            StringKind::Compare => {
                let (a, b) = (self.read(0)?, self.read(1)?);
                self.subtract(a, b, false, size);
            }
            StringKind::Port => self.transfer_port()?,
        }
        Ok(())
    }

    fn advance(&mut self, pointers: [Option<(usize, usize)>; 2], rounds: u64) {
        let distance = self.instruction.memory_size().size() as i64 * rounds as i64;
        let step = if self.flag(DF) { -distance } else { distance };
        for (index, width) in pointers.into_iter().flatten() {
            self.set_gpr(index, width, self.cpu.gpr[index].wrapping_add_signed(step));
        }
    }

    /// Whether the instruction reads, the port, and the size in bytes.
    fn port_access(&self) -> (bool, u16, usize) {
        use Mnemonic::*;
        let reads = matches!(self.instruction.mnemonic(), In | Insb | Insw | Insd);
        let port = match self.is_register(reads.into()) {
            true => self.cpu.gpr[RDX] as u16,
            false => self.instruction.immediate8().into(),
        };
        (reads, port, self.size((!reads).into()))
    }

    fn tss_allows(&mut self, port: u16, size: usize) -> Outcome<bool> {
        let tss = self.cpu.tr;
        if tss.kind() != 11 || u64::from(tss.limit) <= IO_MAP_BASE {
            return Ok(false);
        }
        let offset = self.read_system(tss.base, IO_MAP_BASE, 2)? + u64::from(port / 8);
        Ok(offset < tss.limit.into()
            && self.read_system(tss.base, offset, 2)? >> (port % 8) & ((1 << size) - 1) == 0)
    }

    /// The guest's own check, then the hypervisor's.
    pub(super) fn check_port(&mut self) -> Outcome {
        let (reads, port, size) = self.port_access();
        if !self.is_thread() && (self.cpu.is_virtual_8086() || self.cpu.cpl() > self.cpu.iopl()) {
            ensure(self.tss_allows(port, size)?, Fault::PROTECTION)?;
        }
        let is_open = |byte| {
            port.checked_add(byte).is_some_and(|port| self.bus.call(|bus| bus.port_is_open(port)))
        };
        let passes = match self.controls.has(Primary::IO_BITMAP) {
            true => (0..size as u16).all(is_open),
            false => !self.controls.has(Primary::ALL_PORTS),
        };
        if passes {
            return Ok(());
        }
        let is_string = self.instruction.is_string_instruction();
        let qualification = (size as u64 - 1)
            | u64::from(reads) << 3
            | u64::from(is_string) << 4
            | u64::from(is_string && self.is_repeated()) << 5
            | u64::from(!self.is_register(reads.into())) << 6
            | u64::from(port) << 16;
        Err(Fault::exit(Reason::Port, qualification))
    }

    pub(super) fn transfer_port(&mut self) -> Outcome {
        let (reads, port, size) = self.port_access();
        self.check_port_breakpoints(port, size);
        if !reads {
            let value = self.read(1)?;
            self.bus.call(|bus| bus.write_port(port, &value.to_le_bytes()[..size]));
            return Ok(());
        }
        // Reading changes the device, so the write must be known to work.
        if !self.is_register(0) {
            self.operand_span(0, 0, size, Access::Write)?;
        }
        let mut bytes = [0; 8];
        self.bus.call(|bus| bus.read_port(port, &mut bytes[..size]));
        self.write(0, u64::from_le_bytes(bytes))
    }
}
