//! A vCPU's guest that exits at random, and a VMM that mostly gives it a state that can run.

use super::prelude::*;
use crate::rng::Rng;
use crate::x86::vmx::{Reason, VmExit};

/// The exits that have portals.
pub const HANDLED: [Reason; 9] = {
    use Reason::*;
    [Startup, Recall, InvalidState, InvalidControls, Cpuid, Exception, Port, EptViolation, Timer]
};
const STATE_WORDS: u64 = 84;

/// Writes a state in real mode to a UTCB or a state page.
pub fn write_runnable_state(machine: &Machine, page: u64) {
    let segments = [0x93, 0x9b, 0x93, 0x93, 0x93, 0x93, 0x1000, 0x8b];
    for (offset, attributes) in (400..).step_by(16).zip(segments) {
        machine.write(page + offset, 0xffff << 32 | attributes << 16);
    }
    for (offset, value) in [(utcb::MTD, 0xff_ffff), (48, 0x100), (56, 2), (240, 1)] {
        machine.write(page + offset, value);
    }
}

pub fn write_random_state(machine: &Machine, page: u64, rng: &mut Rng) {
    if rng.one_in(2) {
        (4..STATE_WORDS).for_each(|word| machine.write(page + 8 * word, 0));
        write_runnable_state(machine, page);
    }
    for _ in 0..rng.among([0, 0, 1, 3]) {
        let address = page + 8 * (4 + rng.below(STATE_WORDS - 4));
        let change = if rng.one_in(4) { rng.extreme() } else { 1 << rng.below(64) };
        machine.write(address, machine.read(address) ^ change);
    }
    if rng.one_in(8) {
        machine.write(page + utcb::MTD, rng.extreme());
    }
}

/// Does nothing unless the CPU runs a vCPU. Returns whether it did.
pub fn leave_guest(machine: &mut Machine, cpu: CpuId, stop: impl FnOnce() -> VcpuStop) -> bool {
    let Next::RunVcpu(run) = machine.kernel.next(cpu) else { return false };
    let vmcs = machine.kernel.vcpu_state(run.ec).unwrap().vmcs;
    assert!(vmcs.cpu.rflags & 2 != 0 && vmcs.features.allows_xcr0(vmcs.cpu.xcr0), "{vmcs:x?}");
    machine.kernel.vcpu_stopped(cpu, &vmcs, stop());
    true
}

pub fn random_stop(rng: &mut Rng) -> VcpuStop {
    match rng.below(100) {
        0 => VcpuStop::CannotExecute("a test"),
        1 => VcpuStop::Exit(VmExit::new(Reason::Hlt, 0)),
        2..20 => VcpuStop::Interrupted,
        20..40 => VcpuStop::AskCpuid { leaf: rng.below(16) as u32, subleaf: 0 },
        _ => {
            let exit = VmExit::new(rng.pick(&HANDLED[4..]).unwrap(), rng.extreme());
            VcpuStop::Exit(VmExit { length: 2, address: rng.below(2) << 21, ..exit })
        }
    }
}
