//! Single rules of the architecture that random programs do not reach, or that they have found.

use hypercall_engine::x86::gpr::{RAX, RBX, RSP};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::Reason;
use hypercall_engine::x86::{DescriptorTable, Segment, dr6, efer, vector};

use super::machine::{PAGE, TestMachine};
use crate::cpu::Writers;
use crate::interpreter::Stop;

fn exception(machine: &mut TestMachine) -> u8 {
    let Stop::Exit(exit) = machine.run_to_stop() else { panic!("the guest has not exited") };
    assert_eq!(exit.reason, Reason::Exception);
    exit.event.vector()
}

#[test]
fn a_data_breakpoint_on_mov_ss_comes_before_the_handler_of_int_n() {
    const HANDLER: u64 = 0x200;
    for interrupt in [&[0xcc][..], &[0xcd, 3]] {
        let mut machine = TestMachine::new(2, Writers::Tracked);
        let cpu = &mut machine.vmcs.cpu;
        cpu.efer &= !(efer::LME | efer::LMA);
        cpu.segments[CS] = Segment::flat(8, 0xc9b);
        cpu.gdtr = DescriptorTable { base: 0x300, limit: 23 };
        cpu.idtr = DescriptorTable { base: 0x400, limit: 31 };
        (cpu.gpr[RBX], cpu.gpr[RSP]) = (PAGE, 2 * PAGE);
        (cpu.debug.addresses[0], cpu.debug.dr7) = (PAGE, 0xf_0401);
        machine.vmcs.controls.exceptions = 1 << vector::DB;
        let words = [
            (0x308, 0xcf_9b00_0000_ffff),
            (0x310, 0xcf_9300_0000_ffff),
            (0x418, 0x8e00_0008_0000 | HANDLER),
            (PAGE, 0x10),
        ];
        words.into_iter().for_each(|(at, word)| machine.ram.store_u64(at, word));
        machine.ram.write(0, &[&[0x8e, 0x13], interrupt].concat()); // mov ss, [ebx]
        machine.ram.write(HANDLER, &[0xf4]);
        let Stop::Exit(exit) = machine.run_to_stop() else { panic!("the guest has not exited") };
        let found = (exit.reason, exit.qualification & dr6::BREAKPOINTS, machine.vmcs.cpu.rip);
        assert_eq!(found, (Reason::Exception, 1, HANDLER));
    }
}

#[test]
fn the_x87_shows_the_addresses_of_the_guest() {
    // fld dword [rbx]; fxsave64 [rbx]; hlt
    let code = [0xd9, 0x03, 0x48, 0x0f, 0xae, 0x03, 0xf4];
    let mut machine = TestMachine::new(2, Writers::Tracked);
    machine.ram.write(0x123, &code);
    machine.vmcs.cpu.gpr[RBX] = PAGE;
    machine.call(0x123);
    assert_eq!(machine.fpu.x87_pointers(), [0x123, PAGE]);
    // Some of AMD's processors store them only while an exception is pending.
    let stored = [8, 16].map(|offset| machine.ram.read_u64(PAGE + offset));
    assert!(stored == [0x123, PAGE] || stored == [0, 0], "{stored:x?}");
}

#[test]
fn a_bit_number_reaches_memory_only_through_the_tlb() {
    let mut machine = TestMachine::new(2, Writers::Tracked);
    machine.bus.pages = Box::new(|number| (number < 2).then(|| super::machine::full_page(number)));
    machine.ram.write(0, &[0x48, 0x0f, 0xab, 0x03, 0xf4]); // bts [rbx], rax; hlt
    for (bit, reason) in
        [(5, Reason::Hlt), (8 * PAGE, Reason::EptViolation), (1 << 62, Reason::Exception)]
    {
        (machine.vmcs.cpu.gpr[RBX], machine.vmcs.cpu.gpr[RAX]) = (PAGE, bit);
        assert_eq!(machine.exit_from(0), reason);
    }
}

#[test]
fn in_64_bit_mode_the_base_and_the_alignment_choose_between_a_stack_fault_and_gp() {
    // mov al, ss:[rbx]; mov al, ds:[rsp]; and the misaligned movaps xmm0, [rbp + 1]
    for (code, expected) in [
        (&[0x36, 0x8a, 0x03][..], vector::GP),
        (&[0x3e, 0x8a, 0x04, 0x24], vector::SS),
        (&[0x0f, 0x28, 0x45, 1], vector::GP),
    ] {
        let mut machine = TestMachine::new(1, Writers::Tracked);
        machine.ram.write(0, code);
        machine.vmcs.cpu.gpr = [1 << 60; 16];
        assert_eq!(exception(&mut machine), expected);
    }
}

#[test]
fn an_instruction_that_the_host_lacks_is_undefined_whatever_its_address() {
    let mut machine = TestMachine::new(1, Writers::Tracked);
    machine.ram.write(0, &[0xc4, 0xe2, 0x7f, 0xda, 0x03]); // vsm4rnds4 ymm0, ymm0, [rbx]
    machine.vmcs.cpu.gpr[RBX] = 1 << 60;
    let expected = if is_x86_feature_detected!("sm4") { vector::GP } else { vector::UD };
    assert_eq!(exception(&mut machine), expected);
}

#[test]
fn a_conversion_to_an_mmx_register_uses_the_mxcsr_of_the_guest() {
    const INVALID_OPERATION: u8 = 1;
    let mut machine = TestMachine::new(2, Writers::Tracked);
    machine.ram.write(0, &[0x0f, 0x2c, 0x03, 0xf4]); // cvttps2pi mm0, [rbx]; hlt
    machine.ram.write(PAGE, &f32::NAN.to_le_bytes());
    machine.vmcs.cpu.gpr[RBX] = PAGE;
    machine.call(0);
    assert_eq!(machine.fpu.bytes()[crate::fpu::MXCSR_OFFSET], 0x80 | INVALID_OPERATION);
}

#[test]
fn a_rotation_by_a_constant_sets_overflow_as_its_last_step_would() {
    for (code, rax) in [([0xc0, 0xc0, 7], 1), ([0xc0, 0xd0, 7], 1), ([0xc1, 0xd8, 7], 0x20)] {
        let mut machine = TestMachine::new(1, Writers::Tracked);
        machine.ram.write(0, &[&code[..], &[0x0f, 0x90, 0xc0, 0xf4]].concat()); // seto al; hlt
        machine.vmcs.cpu.segments[CS] = Segment::flat(8, 0xc9b);
        machine.vmcs.cpu.gpr[RAX] = rax;
        assert_eq!(machine.call(0) as u8, 1, "{code:x?}");
    }
}

#[test]
fn an_unmasked_x87_exception_leaves_the_destination_alone() {
    // Within a page, and across two, which is the interpreter's.
    for address in [PAGE + 16, 2 * PAGE - 4] {
        let mut machine = TestMachine::new(3, Writers::Tracked);
        // fldcw [rax]; fstp qword [rbx]; hlt. The control word is 0, and the stack empty.
        machine.ram.write(0, &[0xd9, 0x28, 0xdd, 0x1b, 0xf4]);
        machine.ram.write(address, &[0xe5; 8]);
        (machine.vmcs.cpu.gpr[RAX], machine.vmcs.cpu.gpr[RBX]) = (PAGE, address);
        machine.call(0);
        assert_eq!(machine.memory(0..3)[address as usize..][..8], [0xe5; 8]);
    }
}
