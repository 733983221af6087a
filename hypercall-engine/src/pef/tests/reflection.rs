//! What passes between a secure VM's registers and the hypervisor's.

use super::world::*;
use crate::pef::abi::*;
use crate::pef::*;

fn fill(r: &mut Registers, value: u64) {
    (r.gpr, r.sprg, r.cr) = ([value; 32], [value; 4], value as u32);
    [r.lr, r.ctr, r.xer, r.srr0, r.srr1, r.dar, r.dsisr, r.dec_deadline] = [value; 8];
}

#[test]
fn only_arguments_go_out_and_only_results_come_back() {
    let mut world = World::secure_vm(PAGES);
    fill(&mut world.r, 7);
    world.r.gpr[3] = H_LOGICAL_CI_LOAD;
    let mut guest = world.r.clone();
    world.uv.hypercall(&mut world.r);

    let cookie = world.r.gpr[31];
    let mut neutral = Registers::new(vector::SYSTEM_CALL, msr::KERNEL | msr::HV);
    neutral.gpr[3..6].copy_from_slice(&[H_LOGICAL_CI_LOAD, 7, 7]);
    (neutral.gpr[31], neutral.srr0, neutral.srr1) = (cookie, cookie, guest.msr);
    neutral.dec_deadline = 0x7fff_ffff;
    neutral.hv = HypervisorRegisters { hsrr0: cookie, hsrr1: guest.msr, ..guest.hv.clone() };
    assert_eq!(world.r, neutral);

    fill(&mut world.r, 1 << 20);
    assert_eq!(world.call(UV_RETURN, &[]), Status::PARAMETER, "the cookie is wrong");
    world.r.gpr[31] = cookie;
    world.uv_return(Status::BUSY).unwrap();
    (guest.gpr[3], guest.gpr[4], guest.hv) = (1, 1 << 20, neutral.hv);
    assert_eq!(world.r, guest);

    world.preempt();
    world.r.gpr[31] = cookie;
    assert_eq!(world.call(UV_RETURN, &[]), Status::PARAMETER, "a cookie serves once");
}

#[test]
fn random_numbers_and_unknown_hypercalls_never_reach_the_hypervisor() {
    let mut world = World::secure_vm(PAGES);
    let [first, second, unknown] = [H_RANDOM, H_RANDOM, 0x1234].map(|number| {
        world.r.gpr[3] = number;
        world.uv.hypercall(&mut world.r);
        assert!(world.r.is_secure());
        (Status::from_register(world.r.gpr[3]), world.r.gpr[4])
    });
    assert_eq!(
        [first.0, second.0, unknown.0],
        [Status::SUCCESS, Status::SUCCESS, Status::FUNCTION]
    );
    assert_ne!(first.1, second.1);
}

#[test]
fn only_an_asynchronous_interrupt_that_the_guest_has_enabled_is_injected() {
    let mut world = World::secure_vm(PAGES);
    let cases = [
        (vector::EXTERNAL, msr::EE, true),
        (vector::EXTERNAL, msr::RI, false),
        (vector::MACHINE_CHECK, msr::RI, true),
        (vector::MACHINE_CHECK, msr::EE, false),
        (vector::SYSTEM_CALL, msr::EE | msr::RI, false),
        (vector::EXTERNAL + 0x20, msr::EE | msr::RI, false),
    ];
    for ((vector, enabled, is_taken), in_r2) in
        cases.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let before = msr::KERNEL | msr::S | enabled;
        (world.r.pc, world.r.msr) = (KERNEL, before);
        world.preempt();
        *(if in_r2 { &mut world.r.gpr[2] } else { &mut world.r.hv.hsrr0 }) = vector;
        world.uv_return(Status::SUCCESS).unwrap();
        let r = &world.r;
        match is_taken {
            true => assert_eq!(
                [r.pc, r.msr, r.srr0, r.srr1],
                [vector, msr::KERNEL | msr::S, KERNEL, before]
            ),
            false => assert_eq!([r.pc, r.msr], [KERNEL, before], "{vector:#x}"),
        }
    }
}
