//! A CPUID exit that no instruction has caused. It lets a machine that cannot stop its guest at
//! CPUID learn the VMM's answers beforehand. The guest notices nothing.

use super::Vcpu;
use crate::x86::gpr::{RAX, RBX, RCX, RDX};
use crate::x86::vmx::{EventKind, Interruption, Reason, VmExit};

const CPUID_LENGTH: u8 = 2;

/// What the guest had before the question: RAX, RCX, RDX and RBX, and RIP.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    registers: [u64; 4],
    rip: u64,
}

impl Vcpu {
    pub(super) fn ask_cpuid(&mut self, leaf: u32, subleaf: u32) -> VmExit {
        let cpu = &mut self.vmcs.cpu;
        let [rax, rcx, rdx, rbx, ..] = cpu.gpr;
        self.question = Some(Question { registers: [rax, rcx, rdx, rbx], rip: cpu.rip });
        (cpu.gpr[RAX], cpu.gpr[RCX]) = (leaf.into(), subleaf.into());
        self.last_exit = VmExit { length: CPUID_LENGTH, ..VmExit::new(Reason::Cpuid, 0) };
        self.last_exit
    }

    /// Follows each reply.
    pub(super) fn take_answer(&mut self) {
        let Some(Question { registers, rip }) = self.question.take() else { return };
        let (cpu, injection) = (&mut self.vmcs.cpu, &mut self.vmcs.injection);
        self.cpuid_answer = if cpu.rip == rip.wrapping_add(CPUID_LENGTH.into()) {
            Some([RAX, RBX, RCX, RDX].map(|index| cpu.gpr[index] as u32))
        } else if cpu.rip == rip {
            // The VMM has refused the leaf, which is no fault of the guest's.
            if injection.kind() == EventKind::Exception {
                injection.word &= !Interruption::VALID;
            }
            Some([0; 4])
        } else {
            // The VMM has sent the guest elsewhere.
            return;
        };
        cpu.gpr[..4].copy_from_slice(&registers);
        cpu.rip = rip;
    }
}
