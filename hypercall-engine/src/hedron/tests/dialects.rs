//! What no guest can show of the dialects. The rest is in `guest-tests/guests/dialects`.

use super::prelude::*;
use crate::x86::vmx::{Reason, VmExit, Vmcs};
use crate::x86::{cr0, gpr};

fn speaking(api: Api) -> Machine {
    Machine::with(|config| config.api = api)
}

fn take_console() -> Call {
    take(ports(0x3f8, 3), ports(0x3f8, 3))
}

fn hint(api: Api, calls: &[Call]) -> Vec<Api> {
    let mut machine = speaking(api);
    for call in calls {
        machine.begin(*call);
    }
    machine.kernel.likelier_dialects()
}

#[test]
fn a_call_that_succeeds_by_accident_still_gives_a_hint() {
    let mut machine = speaking(Api::V4_3);
    assert!(matches!(machine.must(take_console()), Output::Range(_)));
    assert_eq!(machine.kernel.likelier_dialects()[0], Api::V7_0);
}

#[test]
fn the_hint_names_the_dialects_that_have_the_calls() {
    use Api::*;
    assert_eq!(hint(V7_0, &[narrow(take_console())]), [V4_3, V2_0, Genode, NovaProposal]);
    let poke_of_no_vcpu = Call::new(20, 1, ROOT_EC.0, []);
    assert_eq!(hint(V7_0, &[take_console(), poke_of_no_vcpu]), [V13_2, V8_4]);
    let junk_in_rax = narrow(Call::new(6, 0, 0x41, [ROOT_PD.0, 0, 0x1234]));
    assert_eq!(hint(V2_0, &[junk_in_rax]), [Nre]);
}

#[test]
fn a_mistake_in_every_dialect_gives_no_hint() {
    assert_eq!(hint(Api::V7_0, &[]), []);
    assert_eq!(hint(Api::V7_0, &[take_console(), up(Selector(0x45))]), []);
    assert_eq!(hint(Api::V7_0, &[take_console(), Call::new(99, 0, 0, [])]), []);
}

#[test]
fn each_hip_has_room_for_its_kernels_number_of_descriptors() {
    use Api::*;
    let descriptor = MemoryDescriptor { address: 0, size: 0, kind: MemoryKind::Hypervisor };
    for (api, room) in [(V2_0, 34), (V4_3, 31), (V6_0, 26), (V7_0, 111), (V13_2, 123), (Nre, 110)] {
        let machine = speaking(api);
        let hip = |count| {
            Hip { config: machine.kernel.config(), memory: &vec![descriptor; count] }.to_bytes()
        };
        assert!(hip(room).is_ok(), "{api}");
        assert_eq!(hip(room + 2), Err(TooManyDescriptors { excess: 2 }), "{api}");
    }
}

#[test]
fn only_the_released_suspend_returns_the_waking_vector() {
    for (api, rsi) in [(Api::V4_3, 0x8000), (Api::NovaProposal, 0)] {
        let mut machine = speaking(api);
        machine.begin(narrow(suspend(1)));
        assert!(machine.effects.contains(&Effect::Sleep { sleep_type: 1 }));
        machine.kernel.wake(0x8000);
        let registers = machine.registers();
        assert_eq!((registers.rdi, registers.rsi), (0, rsi));
    }
}

/// QEMU's CPU takes any value, so no recording shows this.
#[test]
fn a_rejected_msr_write_succeeds_in_2_0() {
    let write = narrow(write_msr(0xc000_0100, 1 << 60));
    assert!(speaking(Api::V4_3).refusal(write).starts_with("BAD_PAR"));
    let mut machine = speaking(Api::V2_0);
    machine.must(write);
    assert!(matches!(machine.remarks(), [Remark::MsrFaultIgnored(_)]));
    assert_eq!(machine.registers().fs_base, 0);
}

#[test]
fn nothing_ends_a_turn_in_13_2() {
    let mut machine = speaking(Api::V13_2);
    machine.thread(1);
    machine.pass_time(100_000_000);
    machine.kernel.preempt(CPU0);
    let run = machine.next(CPU0).unwrap();
    assert_eq!(run.ec, EcId::ROOT);
    assert!(run.until > machine.now());
}

#[test]
fn an_interrupt_semaphore_keeps_the_machine_alive_once_its_pin_is_open() {
    let (mut machine, sm) = (speaking(Api::V5_6), Selector(0x40));
    machine.must(take(object(Selector(64 + 4)), object(sm)));
    assert!(!machine.kernel.awaits_interrupt());
    machine.begin(down(sm));
    assert!(machine.kernel.awaits_interrupt());
    machine.kernel.interrupt(Vector { cpu: CPU0, number: 4 });
    assert_eq!(machine.running(), Some(EcId::ROOT));
}

#[test]
fn nre_ends_a_thread_by_a_jump_to_the_end_of_user_space() {
    let mut machine = speaking(Api::Nre);
    let registers = Registers { rip: USER_END, ..machine.registers() };
    let fault = Event::Exception { vector: Event::PAGE_FAULT, error_code: 0x14, address: USER_END };
    machine.kernel.stopped(CPU0, &registers, Stop::Exception(fault));
    assert_eq!(machine.death_of(EcId::ROOT), Some(Death::Ended));
}

#[test]
fn a_delegation_in_13_2_stops_at_the_end_of_physical_addresses() {
    let last_frame = (1 << 28) - 1;
    let everything = take(pages(0, 29, Rights::READ), pages(1 << 29, 29, Rights::READ));
    speaking(Api::V8_4).must(everything);
    let mut machine = speaking(Api::V13_2);
    let refusal = machine.refusal(everything);
    assert_eq!(refusal, "BAD_PAR: the range goes beyond the 40 bits of a physical address");
    let frame_at = |frame: u64| machine.page(PdId::ROOT, 1 << 29 | frame).map(|(frame, _)| frame);
    assert_eq!((frame_at(last_frame), frame_at(last_frame + 1)), (Some(last_frame), None));
}

#[test]
fn the_device_flag_does_nothing_in_13_2() {
    let (mut machine, page) = (speaking(Api::V13_2), pages(IMAGE_PAGE, 0, Rights::READ));
    let flags = ItemFlags::DELEGATE | ItemFlags::DEVICE;
    machine.must(transfer(ROOT_PD, ROOT_PD, page, flags, page));
    assert_eq!(machine.remarks(), [Remark::DeviceFlagIgnored]);
    assert_eq!(machine.kernel.mapping(PdId::ROOT, Table::Device, IMAGE_PAGE), None);
}

#[test]
fn up_to_4_3_the_reply_to_an_ept_violation_maps_near_the_guests_address() {
    const FAR_PAGE: u64 = 1 << 32;
    for (api, landing) in [(Api::V4_3, FAR_PAGE), (Api::V5_6, 0)] {
        let (mut machine, [handler, vcpu, sc]) = (speaking(api), [0x40, 0x41, 0x42].map(Selector));
        let encoded = |call| if api == Api::V4_3 { narrow(call) } else { call };
        machine.must(encoded(create_ec(handler, 0, 0x100, 0)));
        let portal = Selector(0x100 + Reason::EptViolation as u64);
        machine.must(encoded(create_pt(portal, handler, Mtd::empty(), ENTRY)));
        machine.must(encoded(create_ec(vcpu, 0, 0, 0x100).with_flags(GLOBAL | VCPU)));
        let exit = VmExit { address: FAR_PAGE * PAGE_SIZE, ..VmExit::new(Reason::EptViolation, 0) };
        machine.kernel.raise(EcId(3), Event::VmExit(exit));
        machine.begin(encoded(create_sc(sc, vcpu, 2, 1000)));

        let item = (pages(IMAGE_PAGE, 0, Rights::READ), ItemFlags::DELEGATE | ItemFlags::GUEST);
        machine.set_message(EcId(2), &[], &[item]);
        machine.begin(reply());
        assert!(machine.kernel.mapping(PdId::ROOT, Table::Guest, landing).is_some(), "{api}");
    }
}

/// A machine that runs a vCPU as EC 2, with no portals.
fn in_guest(api: Api) -> (Machine, Vmcs) {
    let (mut machine, [vcpu, sc]) = (speaking(api), [0x41, 0x42].map(Selector));
    let flags = if api == Api::Nre { GLOBAL } else { GLOBAL | VCPU };
    machine.must(narrow(create_ec(vcpu, 0, 0, 0x100).with_flags(flags)));
    let ec = &mut machine.kernel.ecs[EcId(2)];
    (ec.activity, ec.vcpu.as_mut().unwrap().checked) = (Activity::Ready, true);
    machine.begin(narrow(create_sc(sc, vcpu, 2, 1000)));
    assert!(matches!(machine.kernel.next(CPU0), Next::RunVcpu(_)), "{api}");
    let vmcs = machine.kernel.vcpu_state(EcId(2)).unwrap().vmcs;
    (machine, vmcs)
}

#[test]
fn no_timer_ends_a_guests_run_before_4_3() {
    let timers = [Api::Nre, Api::V2_0, Api::V4_3].map(|api| in_guest(api).1.timer);
    assert_eq!(timers, [u64::MAX, u64::MAX, 32 * u64::from(u32::MAX)]);
}

#[test]
fn only_nre_keeps_a_write_to_cr0_from_the_vmm() {
    const FROM_RBX: u64 = (gpr::RBX as u64) << 8;
    for api in [Api::Nre, Api::V2_0, Api::V4_3] {
        let (mut machine, mut vmcs) = in_guest(api);
        vmcs.cpu.gpr[gpr::RBX] = 1 << 32 | cr0::CD | cr0::NE;
        let exit = VmExit::new(Reason::ControlRegister, FROM_RBX);
        machine.kernel.vcpu_stopped(CPU0, &vmcs, VcpuStop::Exit(exit));
        let goes_on = matches!(machine.kernel.next(CPU0), Next::RunVcpu(_));
        assert_eq!(goes_on, api == Api::Nre, "{api}");
        if goes_on {
            let shown = machine.kernel.vcpu_state(EcId(2)).unwrap().control_registers();
            assert_eq!(shown[0], cr0::CD | cr0::NE);
        }
    }
}
