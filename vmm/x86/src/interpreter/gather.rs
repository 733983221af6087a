//! Gathers and scatters. Each element has an address of its own, so the host cannot step them whole.

use iced_x86::{OpKind, Register};

use super::{Interpreter, Outcome};
use crate::operand::{Access, general_register};

impl Interpreter<'_> {
    pub(super) fn gather_or_scatter(&mut self) -> Outcome {
        let instruction = self.instruction;
        let (memory, access) = match instruction.op0_kind() {
            OpKind::Memory => (0, Access::Write),
            _ => (1, Access::Read),
        };
        let (register, index) = (instruction.op_register(1 - memory), instruction.memory_index());
        let (mut data, indices) =
            (self.fpu.vector(register.number()), self.fpu.vector(index.number()));
        let (segment, _) = self.address(memory);
        let size = instruction.memory_size().size();
        let index_size = if instruction.is_vsib64() { 8 } else { 4 };
        let count = (register.size() / size).min(index.size() / index_size);

        // AVX2 has its mask in the signs of a vector, and AVX-512 in a mask register.
        let (opmask, mask) = (instruction.op_mask(), instruction.op2_register());
        let mut signs = self.fpu.vector(if mask == Register::None { 0 } else { mask.number() });
        let mut wanted = match opmask {
            Register::None => {
                (0..count).map(|at| u64::from(signs[(at + 1) * size - 1] >> 7) << at).sum()
            }
            _ => self.fpu.opmask(opmask.number()),
        };

        // A fault keeps the elements that are done, and the mask says which.
        let done = (0..count).try_for_each(|element| {
            let place = element * size..(element + 1) * size;
            if wanted >> element & 1 != 0 {
                let value = |register: Register, element: usize, size: usize| {
                    Some(match register {
                        _ if register.is_gpr() => general_register(self.cpu, register),
                        _ if register.is_segment_register() => 0,
                        _ => indices[element * size..][..size]
                            .iter()
                            .rfold(0, |all, byte| all << 8 | u64::from(*byte)),
                    })
                };
                let offset = instruction.virtual_address(memory, element, value).unwrap_or(0);
                let linear = self.checked_linear(segment, offset, size, access)?;
                let span = self.span(linear, size, access, self.privilege())?;
                match access {
                    Access::Write => self.write_span(span, &data[place.clone()]),
                    _ => self.read_span(span, &mut data[place.clone()]),
                }
            }
            signs[place].fill(0);
            wanted &= !(1 << element);
            Ok(())
        });
        if done.is_ok() {
            data[count * size..].fill(0);
            (signs, wanted) = ([0; 64], 0);
        }
        if access == Access::Read {
            self.fpu.set_vector(register.number(), &data);
        }
        match opmask {
            Register::None => self.fpu.set_vector(mask.number(), &signs),
            _ => self.fpu.set_opmask(opmask.number(), wanted),
        }
        done
    }
}
