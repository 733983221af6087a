//! The guest's debug registers and breakpoints.

use hypercall_engine::x86::vmx::{Primary, Reason};
use hypercall_engine::x86::{blocking, cr4, dr6, dr7, rflags, vector};
use iced_x86::Register;

use super::{Exception, Fault, Interpreter, Outcome, ensure};
use crate::operand::Access;

/// The values of a breakpoint's R/W field.
const ON_FETCH: u64 = 0;
const ON_WRITE: u64 = 1;
const ON_PORT: u64 = 2;
const ON_READ_OR_WRITE: u64 = 3;

fn debug_fault(detail: u64) -> Fault {
    Fault::Exception(Exception { vector: vector::DB, error_code: 0, detail })
}

impl Interpreter<'_> {
    /// The DR6 bits of the enabled breakpoints of these kinds that touch the bytes.
    fn breakpoints(&self, address: u64, size: usize, kinds: &[u64]) -> u64 {
        let debug = &self.cpu.debug;
        if debug.dr7 & dr7::ENABLES == 0 {
            return 0;
        }
        let is_hit = |number: &usize| {
            let fields = debug.dr7 >> (16 + 4 * number);
            let length = [1, 2, 8, 4][fields as usize >> 2 & 3];
            let start = debug.addresses[*number] & !(length - 1);
            debug.dr7 >> (2 * number) & 3 != 0
                && kinds.contains(&(fields & 3))
                && (address.wrapping_sub(start) < length
                    || start.wrapping_sub(address) < size as u64)
        };
        (0..4).filter(is_hit).map(|number| 1 << number).sum()
    }

    pub(super) fn check_code_breakpoints(&self) -> Outcome {
        let hits = self.breakpoints(self.cpu.linear_rip(), 1, &[ON_FETCH]);
        let is_held_back = self.flag(rflags::RF) || self.cpu.blocking & blocking::MOV_SS != 0;
        ensure(hits == 0 || is_held_back, debug_fault(hits))
    }

    pub(super) fn check_data_breakpoints(&mut self, linear: u64, size: usize, access: Access) {
        let kinds = [ON_READ_OR_WRITE, ON_WRITE];
        let kinds = if access == Access::Write { &kinds } else { &kinds[..1] };
        self.aftermath.breakpoints |= self.breakpoints(linear, size, kinds);
    }

    pub(super) fn check_port_breakpoints(&mut self, port: u16, size: usize) {
        if self.cpu.cr4 & cr4::DE != 0 {
            self.aftermath.breakpoints |= self.breakpoints(port.into(), size, &[ON_PORT]);
        }
    }

    pub(super) fn move_debug_register(
        &mut self,
        debug: Register,
        general: Register,
        read: bool,
    ) -> Outcome {
        let number = debug.number();
        ensure(number < 8, Fault::UNDEFINED)?;
        // Unlike other exits, this one comes before the instruction's own checks.
        let qualification = number | usize::from(read) << 4 | general.number() << 8;
        self.exit_if(Primary::MOV_DR, Reason::DebugRegister, qualification as u64)?;
        ensure(!matches!(number, 4 | 5) || self.cpu.cr4 & cr4::DE == 0, Fault::UNDEFINED)?;
        self.require_ring_0()?;
        ensure(self.cpu.debug.dr7 & dr7::GD == 0, debug_fault(dr6::BD))?;

        let (value, registers) = (self.register(general), &mut self.cpu.debug);
        let (register, writable, always_set) = match number {
            0..4 => (&mut registers.addresses[number], u64::MAX, 0),
            4 | 6 => (
                &mut registers.dr6,
                dr6::BREAKPOINTS | dr6::BD | dr6::BS | dr6::BT,
                dr6::ALWAYS_SET,
            ),
            _ => (&mut registers.dr7, dr7::WRITABLE, dr7::ALWAYS_SET),
        };
        if read {
            let value = *register;
            self.set_register(general, value);
        } else {
            ensure(number < 4 || value >> 32 == 0, Fault::PROTECTION)?;
            *register = value & writable | always_set;
        }
        Ok(())
    }
}
