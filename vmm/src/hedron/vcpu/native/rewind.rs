//! From where KVM stopped back to the start of the instruction that stopped it.
//!
//! **Invariant:** afterwards the guest's state and memory are as they were before that instruction,
//! and KVM holds no part of it. The interpreter then runs it, and gives the exit that VMX would. VMX
//! reports these exits before the instruction has any effect ("Architectural State Before a VM
//! Exit" in Intel's manual, volume 3C), and a Hedron VMM relies on that. KVM does not:
//!
//! - A read waits in KVM, and has no way to be cancelled. So KVM finishes it, in a state where it
//!   can store nothing, and the registers that result are dropped.
//! - A write may be reported when RIP has moved on. x86 code cannot be decoded backwards, so each
//!   length is tried, and a candidate counts only if it makes exactly the reported access.
//! - `hlt` is reported with RIP after it.
//!
//! An instruction that has lost information, such as one that stores and also overwrites a
//! register, cannot be taken back. That ends the vCPU, rather than let it go on in a wrong state.

use hypercall_engine::x86::gpr::{RCX, RDX, RSI, RSP};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::{CpuState, Segment, blocking, rflags};
use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, UsedRegister};

use crate::hedron::vcpu::space::GuestSpace;
use hedrun_kvm::{Exit, KvmError, Vcpu};
use hedrun_memory::{GuestPhysical, GuestVirtual, Ram};
use hedrun_x86::{Addressing, MAX_LENGTH, decode, general_register, mask, paging};

const STI: u8 = 0xfb;

pub struct Rewind<'a> {
    pub kvm: &'a mut Vcpu,
    /// The state at the exit.
    pub cpu: &'a mut CpuState,
    pub space: &'a GuestSpace,
    pub ram: &'a Ram,
}

impl Rewind<'_> {
    /// Also leaves KVM with no access to finish. False if the instruction cannot be taken back.
    pub fn back_from(mut self, exit: Exit) -> Result<bool, KvmError> {
        match exit {
            Exit::Halt => self.undo_halt(),
            Exit::Msr { .. } => self.kvm.finish_access()?,
            // A plain `in` writes only a register.
            Exit::PortRead { .. }
                if self
                    .instruction_at(self.cpu.rip)
                    .is_some_and(|i| i.mnemonic() == Mnemonic::In) =>
            {
                self.kvm.finish_access()?;
            }
            Exit::PortRead { .. } | Exit::MmioRead { .. } => {
                self.kvm.load_mode(&unable_to_write(self.cpu, self.space.first_hole()));
                self.kvm.finish_access()?;
            }
            Exit::PortWrite { port, .. } => {
                let (size, value) = self.written();
                self.kvm.finish_access()?;
                // If finishing moves RIP, it was still at the instruction.
                let mut finished = *self.cpu;
                self.kvm.save_registers(&mut finished);
                return Ok(finished.rip != self.cpu.rip || self.undo_port_write(port, size, value));
            }
            Exit::MmioWrite { address } => {
                let (size, value) = self.written();
                self.kvm.finish_access()?;
                return Ok(
                    self.undo_store(address, size, value) || self.undo_push(address, size, value)
                );
            }
            Exit::Interrupted { .. }
            | Exit::TripleFault
            | Exit::MemoryFault
            | Exit::EmulationFailed
            | Exit::InternalError
            | Exit::FailedEntry
            | Exit::Refused => {}
        }
        Ok(true)
    }

    /// The size and the value of the last exit's write.
    fn written(&mut self) -> (usize, u64) {
        let data = self.kvm.data();
        (data.len(), data.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    fn physical(&self, linear: GuestVirtual) -> Option<GuestPhysical> {
        let read = |address, bytes: &mut [u8]| self.space.read(self.ram, address, bytes);
        paging::translate(self.cpu, linear.0, read).map(GuestPhysical)
    }

    fn read(&self, linear: u64, bytes: &mut [u8]) -> usize {
        paging::read_pages(linear, bytes, |linear, part| {
            self.space.read(self.ram, self.physical(GuestVirtual(linear))?.0, part)
        })
    }

    fn code(&self, rip: u64, bytes: &mut [u8]) -> usize {
        self.read(CpuState { rip, ..*self.cpu }.linear_rip(), bytes)
    }

    fn instruction_at(&self, rip: u64) -> Option<Instruction> {
        let mut bytes = [0; MAX_LENGTH];
        let length = self.code(rip, &mut bytes);
        decode(self.cpu.code_bits(), rip, &bytes[..length]).ok()
    }

    /// Each way to read the bytes before RIP as one instruction, shortest first. Those that fit an
    /// access differ only in prefixes that change nothing.
    fn instructions_before(&self) -> impl Iterator<Item = Instruction> {
        let ending_here = |length: usize| {
            self.instruction_at(self.cpu.rip.checked_sub(length as u64)?)
                .filter(|i| i.len() == length)
        };
        (1..=MAX_LENGTH).filter_map(ending_here)
    }

    fn undo_halt(&mut self) {
        self.cpu.rip = self.cpu.rip.wrapping_sub(1);
        // Without the shadow of `sti; hlt`, an interrupt could come between the two.
        let mut before = [0];
        self.code(self.cpu.rip.wrapping_sub(1), &mut before);
        if before == [STI] && self.cpu.rflags & rflags::IF != 0 {
            self.cpu.blocking |= blocking::STI;
        }
    }

    fn undo_port_write(&mut self, port: u16, size: usize, value: u64) -> bool {
        // Between the iterations of a repeated instruction, RIP stays at it and RF is set.
        let repeated =
            self.instruction_at(self.cpu.rip).filter(|_| self.cpu.rflags & rflags::RF != 0);
        let before = |instruction: Instruction| {
            let is_repeated = instruction.has_rep_prefix() || instruction.has_repne_prefix();
            let is_current = instruction.ip() == self.cpu.rip;
            let mut cpu = CpuState { rip: instruction.ip(), ..*self.cpu };
            let (wrote, sent) = match instruction.mnemonic() {
                Mnemonic::Out if !is_current => (
                    instruction.op1_register().size(),
                    general_register(&cpu, instruction.op1_register()),
                ),
                Mnemonic::Outsb | Mnemonic::Outsw | Mnemonic::Outsd
                    if is_repeated == is_current =>
                {
                    undo_string_iteration(&mut cpu, &instruction, size, is_repeated);
                    let mut bytes = [0; 8];
                    self.read(cpu.linear(&instruction, 1)?, &mut bytes[..size]);
                    (instruction.memory_size().size(), u64::from_le_bytes(bytes))
                }
                _ => return None,
            };
            let to = instruction.try_immediate(0).unwrap_or(cpu.gpr[RDX]) as u16;
            ((to, wrote, sent) == (port, size, value)).then_some(cpu)
        };
        let found = repeated.into_iter().chain(self.instructions_before()).find_map(before);
        found.map(|cpu| *self.cpu = cpu).is_some()
    }

    /// Only an instruction that does nothing but store can be taken back.
    fn undo_store(&mut self, address: GuestPhysical, size: usize, value: u64) -> bool {
        let mut factory = InstructionInfoFactory::new();
        let fits = |instruction: &Instruction| {
            let info = factory.info(instruction);
            let is_read = |used: &UsedRegister| used.access() == OpAccess::Read;
            let source = instruction.op1_register();
            let stored = source
                .is_gpr()
                .then(|| general_register(self.cpu, source))
                .or(instruction.try_immediate(1).ok());
            instruction.op0_kind() == OpKind::Memory
                && info.op0_access() == OpAccess::Write
                && info.used_registers().iter().all(is_read)
                && instruction.memory_size().size().min(8) == size
                && self.cpu.linear(instruction, 0).and_then(|at| self.physical(GuestVirtual(at)))
                    == Some(address)
                && stored.is_none_or(|stored| stored & mask(size) == value)
        };
        let found = self.instructions_before().find(fits);
        found.map(|instruction| self.cpu.rip = instruction.ip()).is_some()
    }

    /// For a register or a constant, in 64-bit code.
    fn undo_push(&mut self, address: GuestPhysical, size: usize, value: u64) -> bool {
        let mut before = *self.cpu;
        before.gpr[RSP] = before.gpr[RSP].wrapping_add(size as u64);
        let fits = |instruction: &Instruction| {
            let source = instruction.op0_register();
            let pushed = source.is_gpr().then(|| general_register(&before, source));
            instruction.mnemonic() == Mnemonic::Push
                && instruction.stack_pointer_increment() == -(size as i32)
                && pushed
                    .or(instruction.try_immediate(0).ok())
                    .is_some_and(|pushed| pushed & mask(size) == value)
        };
        let is_at_top =
            self.cpu.is_64_bit() && self.physical(GuestVirtual(self.cpu.gpr[RSP])) == Some(address);
        let found = self.instructions_before().find(fits).filter(|_| is_at_top);
        found.map(|instruction| *self.cpu = CpuState { rip: instruction.ip(), ..before }).is_some()
    }
}

/// A state in which what remains of an instruction faults before it stores. 64-bit code ignores
/// the rights of segments, so it gets page tables at `hole`, where there is no memory.
fn unable_to_write(cpu: &CpuState, hole: u64) -> CpuState {
    let mut cpu = *cpu;
    if cpu.is_64_bit() {
        cpu.cr3 = hole;
    } else {
        for (_, segment) in cpu.segments.iter_mut().enumerate().filter(|(index, _)| *index != CS) {
            segment.attributes &= !Segment::READ_WRITE;
        }
    }
    cpu
}

fn undo_string_iteration(
    cpu: &mut CpuState,
    instruction: &Instruction,
    size: usize,
    is_repeated: bool,
) {
    let used = mask(match instruction.op1_kind() {
        OpKind::MemorySegSI => 2,
        OpKind::MemorySegESI => 4,
        _ => 8,
    });
    let back = if cpu.rflags & rflags::DF != 0 { size as i64 } else { -(size as i64) };
    for (index, change) in [(RSI, back), (RCX, is_repeated.into())] {
        cpu.gpr[index] = cpu.gpr[index] & !used | cpu.gpr[index].wrapping_add_signed(change) & used;
    }
}
