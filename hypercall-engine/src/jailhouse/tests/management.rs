use super::*;
use crate::jailhouse::communication::CellState;
use crate::x86::sreg::{CS, SS};
use crate::x86::{CpuState, Segment, efer};

const MIB: u64 = 1 << 20;

fn active(timeout: u64) -> CellConfig {
    CellConfig { flags: CellFlags::empty(), reply_timeout: timeout, ..cell(1, 0b0110) }
}

impl Machine {
    fn cell_writes(&mut self, offset: u64, value: u32) {
        let (_, page) = self.hypervisor.cells()[1].translate(COMMUNICATION).unwrap();
        self.hardware.write_memory(page + offset, &value.to_le_bytes());
    }

    fn state(&mut self) -> CellState {
        self.hypervisor.cells()[1].state(&mut self.hardware)
    }
}

#[test]
fn the_root_has_loadable_memory_only_from_set_loadable_until_start() {
    let mut machine = Machine::new();
    machine.create(cell(1, 2)).unwrap();
    let mut seen = vec![machine.root_has(MIB)];
    for change in [Change::SetLoadable, Change::Start, Change::Destroy] {
        machine.change(change, 1).unwrap();
        seen.push(machine.root_has(MIB));
    }
    assert_eq!(seen, [false, true, false, true]);
}

#[test]
fn memory_that_the_root_never_had_does_not_come_back_to_it() {
    let mut machine = Machine::running(cell(20, 2));
    machine.change(Change::Destroy, 20).unwrap();
    assert!(!machine.root_has(20 * MIB));
}

#[test]
fn a_refused_shutdown_leaves_the_cell_running() {
    let mut machine = Machine::running(active(0));
    machine.hypervisor.begin(ROOT_CPU, Request::Change(Change::Destroy, 1));
    assert_eq!(machine.poll(u64::MAX), None);
    machine.cell_writes(16, 2);
    assert_eq!(
        machine.poll(0),
        Some(Err(Refusal::ShutdownRefused { cell: Name::new("cell1"), reply: 2 }))
    );
    assert!(machine.hypervisor.may_run(CpuId(1)));
}

#[test]
fn an_abi_mismatch_waits_out_the_timeout_and_then_counts_as_consent() {
    let mut machine = Machine::running(active(100));
    machine.cell_writes(8, CellState::ABI_MISMATCH.0);
    machine.hypervisor.begin(ROOT_CPU, Request::Create(Box::new(cell(2, 8))));
    assert_eq!((machine.poll(4), machine.poll(4)), (None, Some(Ok(()))));
    assert_eq!((machine.state(), machine.hypervisor.may_run(CpuId(1))), (CellState::FAILED, false));
    assert!(machine.hardware.console.contains("Timeout expired"));
}

#[test]
fn a_cell_fails_with_its_last_cpu() {
    let mut machine = Machine::running(active(0));
    let states = [1, 2].map(|cpu| {
        machine.hypervisor.park(CpuId(cpu), &mut machine.hardware);
        machine.state()
    });
    assert_eq!(states, [CellState::RUNNING, CellState::FAILED]);
}

#[test]
fn a_call_from_ring_3_is_refused_and_not_counted() {
    let (mut machine, mut registers) = (Machine::new(), CpuState::default());
    registers.segments[SS].attributes = 0xf3;
    let served = machine.hypervisor.hypercall(ROOT_CPU, &registers, &mut machine.hardware);
    assert_eq!(served, Served::Done(Err(Refusal::Unprivileged)));
    assert_eq!(machine.hypervisor.cpus()[&ROOT_CPU].statistics.0[..4], [1, 0, 0, 0]);
}

#[test]
fn only_64_bit_code_passes_the_upper_halves() {
    let mut registers = CpuState { gpr: [1 << 32 | 5; 16], ..CpuState::default() };
    assert_eq!(Hypercall::decode(&registers), Hypercall::HypervisorGetInfo { kind: 5 });
    (registers.efer, registers.segments[CS].attributes) = (efer::LMA, Segment::LONG);
    assert_eq!(Hypercall::decode(&registers), Hypercall::Unknown { code: 1 << 32 | 5 });
}

#[test]
fn cells_cannot_claim_memory_without_end() {
    let mut machine = Machine::new();
    let results = [1, 2, 3].map(|number| {
        let memory = vec![region(number << 32, 0, 2 << 30, MemoryFlags::RAM)];
        machine.create(CellConfig { memory, ..cell(1, 2) })?;
        machine.change(Change::Destroy, 1)
    });
    assert_eq!(results, [Ok(()), Ok(()), Err(Refusal::TooMuchMemory)]);
}

#[test]
fn two_cells_on_the_same_ram_are_accepted_as_a_mistake() {
    let mut machine = Machine::running(cell(1, 2));
    machine.create(CellConfig { memory: cell(1, 0).memory, ..cell(2, 0) }).unwrap();
    let same = Mistake::SameMemory { region: 0, other: Name::new("cell1"), address: MIB };
    assert_eq!(machine.hypervisor.mistakes(&machine.hypervisor.cells()[2]), [Mistake::NoCpu, same]);
}
