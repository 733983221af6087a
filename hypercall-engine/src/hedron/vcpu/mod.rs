//! vCPUs: what Hedron adds to VMX.

mod genode_fields;
mod life;
mod message;
mod object;
mod question;

use super::{EcId, PdId};
use crate::x86::vmx::{Interruption, Primary, Reason, Secondary, Shadow, VmExit, Vmcs};
use crate::x86::{DebugRegisters, Features, cr0, cr4, msr, vector, xcr0};

/// The bits that the kernel keeps for itself, and those of them that are set in hardware.
const KERNEL_CR0: Shadow = Shadow { mask: cr0::NE | cr0::NW | cr0::CD | !0 << 32, value: cr0::NE };
const KERNEL_CR4: Shadow = Shadow { mask: cr4::VMXE | !cr4::SUPPORTED, value: cr4::VMXE };

/// The timer counts units of this many TSC ticks, as on most of Intel's processors.
const TIMER_UNIT: u64 = 32;
const LONGEST_TIMEOUT: u64 = u32::MAX as u64 * TIMER_UNIT;

/// The MSRs that a guest reaches without an exit, once its VMM has turned on the MSR bitmap.
pub const OPEN_MSRS: [u32; 8] = [
    msr::SPEC_CTRL,
    msr::PRED_CMD,
    msr::ARCH_CAPABILITIES,
    msr::FLUSH_CMD,
    msr::FS_BASE,
    msr::GS_BASE,
    msr::KERNEL_GS_BASE,
    msr::TSC_AUX,
];

/// For the HIP: the secondary controls that may be set, above those that must be.
pub const SECONDARY_CAPABILITIES: u64 = (Secondary::all().bits() as u64) << 32
    | Secondary::VPID.union(Secondary::UNRESTRICTED_GUEST).bits() as u64;

/// The part of an EC that makes it a vCPU.
#[derive(Clone, Debug)]
pub struct Vcpu {
    /// While the guest runs, this is the state that it started from.
    pub vmcs: Vmcs,
    /// EAX, EBX, ECX and EDX, if the last turn ended with [`VcpuStop::AskCpuid`] and has an answer.
    pub cpuid_answer: Option<[u32; 4]>,
    question: Option<question::Question>,
    /// Its fields reach the handler of each later event, until an exit replaces them.
    last_exit: VmExit,
    /// Only stored: it never reaches the guest.
    dr7: u64,
    /// Likewise, since `syscall` never uses it.
    cstar: u64,
    /// Its last event, until new state answers that. Then it is a recall.
    pub(super) unanswered: Reason,
    /// The state has passed the entry checks since the last reply.
    pub(super) checked: bool,
    /// The kernel does not force an exit on `hlt`.
    may_halt: bool,
    /// Set while the timer stands in for a poke.
    timer_before_poke: Option<u64>,
}

/// What the real kernel keeps for each CPU, where one would expect it for each vCPU.
#[derive(Clone, Copy, Default)]
pub struct SharedByCpu {
    debug: DebugRegisters,
    watched: [u64; 2],
}

/// A vCPU whose state a processor would enter. [`Kernel::vcpu_state`] has that state.
///
/// [`Kernel::vcpu_state`]: super::Kernel::vcpu_state
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VcpuRun {
    pub ec: EcId,
    pub pd: PdId,
    pub until: u64,
}

/// Why a vCPU left its guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VcpuStop {
    Exit(VmExit),
    /// A kick or a timer, which the VMM does not hear of.
    Interrupted,
    /// The machine wants to know what the VMM answers to this CPUID.
    AskCpuid {
        leaf: u32,
        subleaf: u32,
    },
    /// The machine cannot carry out the guest's next instruction, for this reason.
    CannotExecute(&'static str),
}

impl Vcpu {
    fn new(features: Features, shared: &SharedByCpu, may_halt: bool) -> Self {
        let mut vcpu = Self {
            vmcs: Vmcs { timer: LONGEST_TIMEOUT, ..Vmcs::new(features) },
            last_exit: VmExit::new(Reason::Startup, 0),
            dr7: 0,
            cstar: 0,
            unanswered: Reason::Startup,
            checked: false,
            may_halt,
            timer_before_poke: None,
            cpuid_answer: None,
            question: None,
        };
        vcpu.vmcs.cpu.xcr0 = xcr0::X87;
        vcpu.set_control_registers(0, 0);
        vcpu.set_controls([0, 0], 0, shared.watched);
        vcpu
    }

    /// CR0 and CR4 as the VMM sees them.
    pub fn control_registers(&self) -> [u64; 2] {
        let Vmcs { cpu, controls, .. } = &self.vmcs;
        [
            Shadow { mask: KERNEL_CR0.mask, ..controls.cr0 }.read(cpu.cr0),
            Shadow { mask: KERNEL_CR4.mask, ..controls.cr4 }.read(cpu.cr4),
        ]
    }

    /// Whether the VMM watches a bit of CR0 or CR4 beyond the kernel's own.
    pub fn watches_control_registers(&self) -> bool {
        let controls = &self.vmcs.controls;
        (controls.cr0.mask, controls.cr4.mask) != (KERNEL_CR0.mask, KERNEL_CR4.mask)
    }

    fn set_control_registers(&mut self, cr0: u64, cr4: u64) {
        let Vmcs { cpu, controls, .. } = &mut self.vmcs;
        (cpu.cr0, cpu.cr4) = (KERNEL_CR0.read(cr0), KERNEL_CR4.read(cr4));
        (controls.cr0.value, controls.cr4.value) = (cr0, cr4);
    }

    /// If a move to CR0 or CR4 caused the exit, sets the shadow so that its retry goes through.
    fn permit_write(&mut self, exit: VmExit) -> bool {
        let Vmcs { cpu, controls, .. } = &mut self.vmcs;
        // The low byte has the control register's number, and 0 above it for a write.
        let shadow = match (exit.reason, exit.qualification as u8) {
            (Reason::ControlRegister, 0) => &mut controls.cr0,
            (Reason::ControlRegister, 4) => &mut controls.cr4,
            _ => return false,
        };
        let value = cpu.gpr[(exit.qualification >> 8 & 0xf) as usize];
        shadow.value = if cpu.is_64_bit() { value } else { value & 0xffff_ffff };
        true
    }

    /// Forces some controls on, and drops those that the processor lacks.
    fn set_controls(&mut self, words: [u32; 2], exceptions: u32, watched: [u64; 2]) {
        let controls = &mut self.vmcs.controls;
        controls.primary = Primary::from_bits_truncate(words[0])
            | if self.may_halt { Primary::empty() } else { Primary::HLT }
            | Primary::ALL_PORTS
            | Primary::SECONDARY;
        if !controls.has(Primary::TPR_SHADOW) {
            controls.primary |= Primary::CR8_LOAD | Primary::CR8_STORE;
        }
        controls.secondary = Secondary::from_bits_truncate(words[1])
            | Secondary::EPT
            | Secondary::VPID
            | Secondary::UNRESTRICTED_GUEST;
        controls.exceptions = exceptions | 1 << vector::AC;
        controls.cr0.mask = KERNEL_CR0.mask | watched[0];
        controls.cr4.mask = KERNEL_CR4.mask | watched[1];
    }

    /// The checks of the kernel, then those of the processor.
    fn enter(&mut self, virtual_tpr: u8) -> Result<(), VmExit> {
        if !self.vmcs.features.allows_xcr0(self.vmcs.cpu.xcr0) {
            let problem = Some("XCR0 is not a valid set of this host's state components");
            return Err(VmExit { problem, ..VmExit::new(Reason::InvalidState, 0) });
        }
        self.vmcs.check_entry(virtual_tpr).inspect_err(|refusal| {
            if refusal.reason == Reason::InvalidState {
                self.last_exit.qualification = refusal.qualification;
            }
        })?;
        self.vmcs.cpu.cr0 = self.vmcs.cpu.cr0 & cr0::DEFINED | cr0::ET;
        self.checked = true;
        Ok(())
    }

    fn exited(&mut self, exit: VmExit) {
        self.last_exit = exit;
        self.vmcs.cpu.debug.dr7 = DebugRegisters::default().dr7;
        match exit.reason {
            Reason::Timer => self.vmcs.timer = LONGEST_TIMEOUT,
            Reason::Exception if exit.vectoring.is_valid() => {
                self.vmcs.injection = Interruption { length: exit.length.into(), ..exit.vectoring };
            }
            _ => {}
        }
    }
}
