//! AVX2's gathers. Each element has an address of its own, so no sandbox can step them whole.

use iced_x86::{Code, Instruction, MemoryOperand, Register};

use super::{Fault, Interpreter, Outcome, ensure};
use crate::job::{Job, Operand};
use crate::{Access, general_register};

const VECTOR_SIZE: usize = 32;

impl Interpreter<'_> {
    /// Swaps the whole YMM register with `bytes`, in one direction.
    fn move_vector(&mut self, register: Register, loads: bool, bytes: Vec<u8>) -> Outcome<Vec<u8>> {
        let (register, memory) =
            (Register::YMM0 + register.number() as u32, MemoryOperand::with_base(Register::RIP));
        let instruction = match loads {
            true => Instruction::with2(Code::VEX_Vmovdqu_ymm_ymmm256, register, memory),
            false => Instruction::with2(Code::VEX_Vmovdqu_ymmm256_ymm, memory, register),
        };
        let instruction = instruction.expect("the operands suit the instruction");
        let mut operand = Operand { bytes, page_offset: 0, reachable: [true; 2] };
        let mut job = Job { instruction, gpr: [0; 16], rflags: 0, operand: Some(&mut operand) };
        self.bus.offload(&mut job).ok_or(Fault::Retry)?.or(Err(Fault::UNDEFINED))?;
        Ok(operand.bytes)
    }

    pub(super) fn gather(&mut self) -> Outcome {
        let instruction = self.instruction;
        let (target, mask) = (instruction.op0_register(), instruction.op2_register());
        ensure(
            mask != Register::None,
            Fault::Unsupported("hedrun cannot step the gathers and scatters of AVX-512"),
        )?;
        let mut read = |register| self.move_vector(register, false, vec![0; VECTOR_SIZE]);
        let (mut data, mut wanted, indices) =
            (read(target)?, read(mask)?, read(instruction.memory_index())?);
        let size = instruction.memory_size().size();
        let index_size = if instruction.is_vsib64() { 8 } else { 4 };
        let count = (target.size() / size).min(instruction.memory_index().size() / index_size);

        // A fault keeps the elements that are done, and the mask says which.
        let gathered = (0..count).try_for_each(|element| {
            let place = element * size..(element + 1) * size;
            if wanted[place.end - 1] & 0x80 != 0 {
                let value = |register: Register, element: usize, size: usize| {
                    Some(match register {
                        _ if register.is_gpr() => general_register(self.cpu, register),
                        _ if register.is_segment_register() => 0,
                        _ => indices[element * size..][..size]
                            .iter()
                            .rfold(0, |all, byte| all << 8 | u64::from(*byte)),
                    })
                };
                let offset = instruction.virtual_address(1, element, value).unwrap_or(0);
                let linear = self.checked_linear(
                    instruction.memory_segment().number(),
                    offset,
                    size,
                    Access::Read,
                )?;
                let span = self.span(linear, size, Access::Read, self.privilege())?;
                self.read_span(span, &mut data[place.clone()]);
            }
            wanted[place].fill(0);
            Ok(())
        });
        if gathered.is_ok() {
            data[count * size..].fill(0);
            wanted.fill(0);
        }
        self.move_vector(target, true, data)?;
        self.move_vector(mask, true, wanted)?;
        gathered
    }
}
