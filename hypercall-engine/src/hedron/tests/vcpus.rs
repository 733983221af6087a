//! What the kernel does between a vCPU's guest and its handler.

use super::prelude::*;
use crate::hedron::harness::random_vcpu::write_runnable_state;
use crate::x86::vmx::{Reason, VmExit, Vmcs};

const EVENT_BASE: u64 = 0x400;
const RIP: u64 = 48;
const RAX: u64 = 88;
const EVENT: u64 = 72;

/// A vCPU whose handler runs, with the startup event. Its UTCB holds a state that can run.
fn started() -> (Machine, Made<EcId>, EcId) {
    let mut machine = Machine::new();
    let handler = machine.local_in(ROOT_PD, CPU0);
    for reason in [Reason::Cpuid, Reason::InvalidState, Reason::Startup, Reason::Recall] {
        machine.must(create_pt(
            Selector(EVENT_BASE + reason as u64),
            handler.at,
            Mtd::all(),
            ENTRY,
        ));
    }
    let vcpu: Made<EcId> =
        machine.create(|new| create_ec(new, 0, 0, EVENT_BASE).with_flags(GLOBAL | VCPU));
    machine.create::<ScId>(|new| create_sc(new, vcpu.at, 2, QUANTUM_US));
    assert_eq!(machine.running(), Some(handler.id));
    write_runnable_state(&machine, machine.kernel.ecs[handler.id].utcb(0));
    machine.set_utcb(handler.id, RAX, 7);
    (machine, vcpu, handler.id)
}

fn enter(machine: &mut Machine) -> Vmcs {
    machine.begin(reply());
    let Next::RunVcpu(run) = machine.kernel.next(CPU0) else { panic!("the vCPU does not run") };
    machine.kernel.vcpu_state(run.ec).unwrap().vmcs
}

fn last_event(machine: &mut Machine) -> String {
    machine.next(CPU0);
    let event = |record: &Record| match record {
        Record::Sent { request: Request::Event(event), .. } => Some(event.to_string()),
        _ => None,
    };
    machine.records.iter().rev().find_map(event).unwrap()
}

#[test]
fn a_recall_comes_before_the_entry_checks() {
    let (mut machine, vcpu, handler) = started();
    machine.set_utcb(handler, 56, 0);
    machine.must(recall(vcpu.at));
    machine.begin(reply());
    assert_eq!(last_event(&mut machine), "recall");
    machine.begin(reply());
    assert_eq!(last_event(&mut machine), "invalid guest state (bit 1 of RFLAGS is clear)");
}

#[test]
fn an_exit_shows_the_state_that_the_guest_stopped_with() {
    let (mut machine, vcpu, handler) = started();
    let mut vmcs = enter(&mut machine);
    vmcs.cpu.rip += 5;
    let exit = VmExit { length: 2, ..VmExit::new(Reason::Cpuid, 0) };
    machine.kernel.vcpu_stopped(CPU0, &vmcs, VcpuStop::Exit(exit));
    assert_eq!(last_event(&mut machine), "CPUID");
    assert_eq!([40, RIP].map(|offset| machine.utcb(handler, offset)), [2, 0x105]);
    assert_eq!(machine.kernel.ec(vcpu.id).unwrap().user_registers().rip, 0x105);
}

#[test]
fn a_question_about_cpuid_leaves_no_trace_in_the_guest() {
    let refusal = (EVENT, 0x8000_0306);
    for ((offset, value), answer) in [((RIP, 0x102), [4, 0, 1, 0]), (refusal, [0; 4])] {
        let (mut machine, vcpu, handler) = started();
        let before = enter(&mut machine);
        machine.kernel.vcpu_stopped(CPU0, &before, VcpuStop::AskCpuid { leaf: 4, subleaf: 1 });
        assert_eq!(last_event(&mut machine), "CPUID");
        machine.set_utcb(handler, offset, value);
        let after = enter(&mut machine);
        assert_eq!((after.cpu, after.injection.is_valid()), (before.cpu, false));
        assert_eq!(machine.kernel.vcpu_state(vcpu.id).unwrap().cpuid_answer, Some(answer));
    }
}

#[test]
fn a_reply_to_a_question_can_send_the_guest_elsewhere() {
    let (mut machine, vcpu, handler) = started();
    let before = enter(&mut machine);
    machine.kernel.vcpu_stopped(CPU0, &before, VcpuStop::AskCpuid { leaf: 0, subleaf: 0 });
    machine.next(CPU0);
    machine.set_utcb(handler, RIP, 0x800);
    assert_eq!(enter(&mut machine).cpu.rip, 0x800);
    assert_eq!(machine.kernel.vcpu_state(vcpu.id).unwrap().cpuid_answer, None);
}

#[test]
fn an_instruction_that_cannot_be_carried_out_kills_the_vcpu() {
    let (mut machine, vcpu, _) = started();
    let vmcs = enter(&mut machine);
    machine.kernel.vcpu_stopped(CPU0, &vmcs, VcpuStop::CannotExecute("why"));
    assert_eq!(machine.death_of(vcpu.id), Some(Death::CannotExecute("why")));
    assert_eq!(machine.running(), Some(ROOT));
}
