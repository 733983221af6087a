//! The state in which a CPU begins.

use hypercall_engine::jailhouse::{Activity, CellId, CpuId, Start};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::{CpuState, DescriptorTable, Segment, cpuid, cr0, msr, rflags};

use super::{Cpu, Locked};
use crate::error::Error;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::machine::Machine;
use crate::jailhouse::state::State;
use hedrun_kvm::{Identity, Vcpu};

const CR0_AT_START: u64 = cr0::CD | cr0::NW | cr0::ET;
const LEAVES: [[u32; 4]; 2] =
    [[cpuid::leaf::HYPERVISOR_FIRST + 1, word(b"Jail"), word(b"hous"), word(b"e\0\0\0")], [0; 4]];

const fn word(text: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*text)
}

pub fn is_due(state: &State, id: CpuId) -> bool {
    matches!(state.hypervisor.cpus()[&id].activity, Activity::Starting(_))
}

pub fn new_processor(machine: &Machine, state: &mut State, id: CpuId) -> Result<Vcpu, Error> {
    let hypervisor_bit = !state.hypervisor.cell_of(id).is_root();
    let identity = Identity { hypervisor_leaves: &LEAVES, hypervisor_bit };
    let mut vcpu = Vcpu::new(&state.vm_of(id, &machine.host)?, id.0.into())?;
    vcpu.set_up_bare_metal(&identity)?;
    Ok(vcpu)
}

fn real_mode(start: Start) -> CpuState {
    let (base, rip) = start.entry();
    let segment = |attributes| Segment { selector: 0, attributes, limit: 0xffff, base: 0 };
    let mut segments = [segment(0x93); 6];
    segments[CS] = Segment { selector: (base >> 4) as u16, base, ..segment(0x9b) };
    let table = DescriptorTable { base: 0, limit: 0xffff };
    CpuState {
        rip,
        rflags: rflags::ALWAYS_SET,
        segments,
        ldtr: segment(0x82),
        tr: segment(0x8b),
        gdtr: table,
        idtr: table,
        cr0: CR0_AT_START,
        ..CpuState::default()
    }
}

impl Cpu<'_> {
    pub(super) fn start(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        if self.finish_access(state)? {
            return Ok(());
        }
        let vm = state.vm_of(self.id, &self.machine.host)?;
        if !self.processor.belongs_to(&vm) {
            let new = match self.in_root.take_if(|kept| kept.belongs_to(&vm)) {
                Some(kept) => kept,
                None => new_processor(self.machine, state, self.id)?,
            };
            let old = std::mem::replace(&mut self.processor, new);
            if state.spaces.vm(CellId::ROOT).is_some_and(|root| old.belongs_to(root)) {
                self.in_root = Some(old);
            }
        }
        let Some(start) = state.hypervisor.take_start(self.id) else { return Ok(()) };
        self.software = None;
        self.processor.load_now(&real_mode(start))?;
        if let Start::Cell { .. } = start {
            self.processor.set_msrs(&[(msr::PAT, msr::PAT_AT_RESET)])?;
        }
        state.board.apic(self.id).silence();
        let thread = &mut state.cpus[self.id];
        (thread.is_halted, thread.is_edited, thread.state) = (false, false, ThreadState::Awake);
        self.machine.runtime.changed.notify_all();
        Ok(())
    }
}
