//! The instructions that the host's processor carries out: x87, vectors, and the rarer integer ones.
//! The checks that depend on the guest's mode are made here, and so are the memory accesses.

#![expect(unsafe_code, reason = "it chooses the instructions that the host steps")]

use hypercall_engine::x86::gpr::{RAX, RDX};
use hypercall_engine::x86::{cr4, rflags, vector};
use iced_x86::{EncodingKind, InstructionInfoFactory, Mnemonic, OpAccess};

use super::linear::Place;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::cpuid::{host_features, xsave_size};
use crate::fpu::is_x87_control;
use crate::host::{HostFpu, Job, Operand};
use crate::operand::{Access, memory_operand};
use crate::paging::{PAGE_SIZE, within_page};
use crate::protection::{is_masked, required_alignment};
use crate::unit::Unit;

/// Where an `xsave` area says which components it holds, and then which it has room for.
const XSAVE_HEADER: usize = 512;
const COMPACTED_FORMAT: u64 = 1 << 63;
/// The bytes of an `fxsave` area that hold the upper eight XMM registers.
const UPPER_XMM: std::ops::Range<usize> = 288..416;

/// A memory operand on its way to the host's processor and back.
struct Copied {
    operand: Operand,
    /// What it held, unless the instruction overwrites all of it.
    before: Option<Vec<u8>>,
    /// For each of its two parts: where it is, or why it cannot be reached.
    places: [Outcome<Place>; 2],
    linear: u64,
    access: Access,
}

/// The integer instructions that the interpreter does not carry out itself.
fn is_offloaded(mnemonic: Mnemonic) -> bool {
    use Mnemonic::*;
    matches!(
        mnemonic,
        Rcl | Rcr | Bswap | Popcnt | Lzcnt | Tzcnt | Crc32 | Movbe | Movdiri | Adcx | Adox
    ) || matches!(mnemonic, Andn | Bextr | Blsi | Blsmsk | Blsr | Bzhi | Mulx | Pdep | Pext | Rorx)
        || matches!(mnemonic, Sarx | Shlx | Shrx | Rdrand | Rdseed)
}

impl Interpreter<'_> {
    /// A page that cannot be reached is no fault yet: a masked instruction may never touch it.
    fn copy_in(&mut self, index: u32, size: usize, unit: Unit) -> Outcome<Copied> {
        use Mnemonic::{Maskmovdqu, Maskmovq, Vmaskmovdqu};
        let usage = InstructionInfoFactory::new().info(&self.instruction).op_access(index);
        let access = match usage {
            OpAccess::Read | OpAccess::CondRead => Access::Read,
            _ => Access::Write,
        };
        let is_partial = matches!(unit, Unit::Fxsave | Unit::Xsave)
            || matches!(self.instruction.mnemonic(), Maskmovq | Maskmovdqu | Vmaskmovdqu)
            || is_masked(&self.instruction)
            // An unmasked exception suppresses the store, and is raised only by a later instruction.
            || unit == Unit::X87 && self.fpu.has_unmasked_x87_exceptions();
        let fills_all = usage == OpAccess::Write && !is_partial;
        let (segment, offset) = self.address(index);
        // The #GP for a misaligned operand comes before any #SS.
        let is_aligned =
            self.linear(segment, offset).is_multiple_of(required_alignment(&self.instruction));
        let linear = self.checked_linear(segment, offset, size, access);
        let linear = linear.map_err(|fault| if is_aligned { fault } else { Fault::PROTECTION })?;
        self.check_alignment(linear, size, self.cpu.cpl())?;

        let (head, privilege) = (within_page(linear, size), self.privilege());
        let first = self.place(linear, head, access, privilege);
        let second = match size - head {
            0 => Err(Fault::Retry),
            tail => {
                self.place(self.wrapped(linear.wrapping_add(head as u64)), tail, access, privilege)
            }
        };
        let mut bytes = vec![0; size];
        let (head_bytes, tail_bytes) = bytes.split_at_mut(head);
        for (place, part) in [(&first, head_bytes), (&second, tail_bytes)] {
            if let (Ok(place), false) = (place, fills_all) {
                self.read_place(*place, part);
            }
        }
        let before = (is_partial && access == Access::Write).then(|| bytes.clone());
        let reachable = [first.is_ok(), second.is_ok()];
        let operand = Operand { bytes, page_offset: linear % PAGE_SIZE, reachable };
        Ok(Copied { operand, before, places: [first, second], linear, access })
    }

    fn copy_out(&mut self, Copied { operand, before, places, linear, access }: Copied) {
        let (size, head) = (operand.bytes.len(), within_page(linear, operand.bytes.len()));
        self.check_data_breakpoints(linear, size, access);
        for (place, part) in places.into_iter().zip([0..head, head..size]) {
            let bytes = &operand.bytes[part.clone()];
            match (place, &before) {
                _ if access != Access::Write => {}
                (Ok(Place::Memory(address)), Some(before))
                    if self.bus.ram.frame_pointer(address).is_some() =>
                {
                    self.write_changes(address, &before[part], bytes);
                }
                (Ok(place), _) => self.write_place(place, bytes),
                (Err(_), _) => {}
            }
        }
    }

    /// Another CPU may be writing the bytes that the instruction has left out.
    fn write_changes(&mut self, address: u64, old: &[u8], new: &[u8]) {
        let mut done = 0;
        while let Some(start) = (done..new.len()).find(|at| old[*at] != new[*at]) {
            done = (start..new.len()).find(|at| old[*at] == new[*at]).unwrap_or(new.len());
            self.bus.write(address + start as u64, &new[start..done]);
        }
    }

    pub(super) fn offload(&mut self) -> Outcome {
        let instruction = self.instruction;
        let unit = Unit::of(&instruction).ok_or(Fault::UNDEFINED)?;
        let is_encodable =
            self.cpu.is_protected() || instruction.encoding() == EncodingKind::Legacy;
        let is_known = unit != Unit::Integer || is_offloaded(instruction.mnemonic());
        ensure(is_known && is_encodable && unit.is_enabled(self.cpu), Fault::UNDEFINED)?;
        ensure(unit.is_available(self.cpu), Fault::with_code(vector::NM, 0))?;
        if instruction.is_vsib() {
            return self.gather_or_scatter();
        }

        let (mut gpr, components) = (self.cpu.gpr, host_features().xcr0);
        let mut size = instruction.memory_size().size();
        if unit == Unit::Xsave {
            // The host has more components enabled.
            (gpr[RDX], gpr[RAX]) = (0, gpr[RAX] & self.cpu.xcr0 & components);
            size = xsave_size(gpr[RAX]);
        }
        let memory = memory_operand(&instruction);
        ensure(memory.is_none() || size > 0, Fault::UNDEFINED)?;
        let mut copied = memory.map(|index| self.copy_in(index, size, unit)).transpose()?;
        if let (Some(Copied { operand, access: Access::Read, .. }), Unit::Xsave) = (&copied, unit) {
            let [held, room] = [0, 1]
                .map(|word| u64::from_le_bytes(operand.bytes[XSAVE_HEADER..].as_chunks().0[word]));
            ensure((held | room & !COMPACTED_FORMAT) & !self.cpu.xcr0 == 0, Fault::PROTECTION)?;
        }

        let loaded =
            if unit == Unit::Integer { HostFpu::default() } else { HostFpu::whole(components) };
        let (operand, pointers) =
            (copied.as_mut().map(|it| &mut it.operand), self.fpu.x87_pointers());
        let mut job =
            Job { instruction, gpr, rflags: self.cpu.rflags, operand, fpu: self.fpu, loaded };
        // SAFETY: `Unit::of` and `is_offloaded` admit only such instructions, and all components of the
        // guest are loaded. The largest operand is an `xsave` area, which is smaller than a page.
        let stepped = unsafe { self.stepper.step(&mut job) };
        let Job { gpr, rflags: flags, .. } = job;
        self.correct_x87_pointers(unit, pointers, memory, stepped.is_ok());
        if let Err(vector) = stepped {
            return Err(self.fault_for(vector, copied));
        }
        if unit != Unit::Xsave {
            self.cpu.gpr = gpr;
        }
        self.set_flags(rflags::ARITHMETIC, flags);
        if let Some(mut copied) = copied {
            if let (Some(before), Unit::Fxsave | Unit::Xsave, false) =
                (&copied.before, unit, self.cpu.is_64_bit())
            {
                copied.operand.bytes[UPPER_XMM].copy_from_slice(&before[UPPER_XMM]);
            }
            self.copy_out(copied);
        }
        Ok(())
    }

    /// The host's FPU has noted host addresses, which the guest must not see.
    fn correct_x87_pointers(
        &mut self,
        unit: Unit,
        old: [u64; 2],
        memory: Option<u32>,
        is_done: bool,
    ) {
        if unit == Unit::X87 && !is_x87_control(self.instruction.mnemonic()) {
            let operand = memory.map_or(old[1], |index| self.address(index).1);
            self.fpu.set_x87_pointers(if is_done { [self.checkpoint.rip, operand] } else { old });
        }
    }

    /// What the guest gets for an exception on the host.
    fn fault_for(&self, vector: u8, copied: Option<Copied>) -> Fault {
        match vector {
            vector::PF => {
                let mut faults =
                    copied.into_iter().flat_map(|copied| copied.places).filter_map(Result::err);
                let beyond =
                    Fault::Unsupported("the instruction reaches beyond its memory operand");
                faults.find(|fault| !matches!(fault, Fault::Retry)).unwrap_or(beyond)
            }
            vector::XM if self.cpu.cr4 & cr4::OSXMMEXCPT == 0 => Fault::UNDEFINED,
            _ => Fault::with_code(vector, 0),
        }
    }
}
