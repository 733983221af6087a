//! Whether hedrun sees a guest write the TSC deadline.
//!
//! KVM has a fast path for that `wrmsr`, which comes before the MSR filter and drops the value if the
//! APIC is not KVM's. Which hosts take it depends on the kernel and the processor, so hedrun tries.

use std::sync::Arc;

use hedrun_memory::Ram;
use hypercall_engine::x86::gpr::RCX;
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::{CpuState, Segment, cr0, msr, rflags};

use super::error::{KvmError, cannot};
use super::{Exit, Host, Vcpu, Vm};

const WRMSR_HLT: [u8; 3] = [0x0f, 0x30, 0xf4];

/// For a VM that [reports MSR accesses](Vm::report_msr_accesses). The first call makes a VM.
pub fn reports_tsc_deadline(host: &Arc<Host>) -> Result<bool, KvmError> {
    if let Some(known) = host.reports_tsc_deadline.get() {
        return Ok(*known);
    }
    let found = try_write(host)?;
    Ok(*host.reports_tsc_deadline.get_or_init(|| found))
}

fn try_write(host: &Arc<Host>) -> Result<bool, KvmError> {
    let page = 0..4096;
    let (vm, ram) = (Vm::new(Arc::clone(host))?, Ram::new(&[page]).map_err(cannot("get a page"))?);
    vm.report_msr_accesses()?;
    vm.map_identity(&ram)?;
    ram.write(0, &WRMSR_HLT);
    // In real mode some hosts emulate the instruction, and so miss the fast path.
    let mut cpu = CpuState {
        cr0: cr0::PE | cr0::ET | cr0::NE,
        rflags: rflags::ALWAYS_SET,
        segments: [Segment::flat(0x10, 0xc93); 6],
        tr: Segment { selector: 0, attributes: 0x8b, limit: 0xffff, base: 0 },
        ldtr: Segment::NULL,
        ..CpuState::default()
    };
    (cpu.segments[CS], cpu.gpr[RCX]) = (Segment::flat(0x08, 0xc9b), msr::TSC_DEADLINE.into());
    let mut vcpu = Vcpu::new(&vm, 0)?;
    vcpu.load_now(&cpu)?;
    loop {
        match vcpu.enter()? {
            Exit::Interrupted { .. } => {}
            Exit::Msr { .. } => return Ok(true),
            Exit::Halt => return Ok(false),
            other => return Err(other.unexpected()),
        }
    }
}
