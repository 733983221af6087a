//! The TLB must give up what the guest invalidates.

use hypercall_engine::x86::gpr::{RBX, RCX, RDX};
use hypercall_engine::x86::vmx::Reason;
use hypercall_engine::x86::{cr0, cr4};

use super::machine::{PAGE, TestMachine};
use crate::cpu::Writers;

const LARGE_PAGE: u64 = 2 << 20;
const TABLE: u64 = 4 * PAGE;
const DIRECTORY: u64 = 3 * PAGE;
/// Present and writable.
const ENTRY: u64 = 3;
const LARGE: u64 = 1 << 7;
const GLOBAL: u64 = 1 << 8;
/// Mapped to the frame that holds 1, at first.
const DATA: u64 = 9 * PAGE;

// Each of these ends in `mov eax, [rbx]; hlt`.
const READ: u64 = 0;
const INVLPG: u64 = 0x10;
const LOAD_CR3: u64 = 0x20;
const LOAD_CR4: u64 = 0x30;
const INVPCID: u64 = 0x40;

fn machine(cr4: u64, flags: u64) -> TestMachine {
    let mut machine = TestMachine::new(1536, Writers::Tracked);
    let ram = &machine.ram;
    let before: [(u64, &[u8]); 5] = [
        (READ, &[]),
        (INVLPG, &[0x0f, 0x01, 0x39]),              // invlpg [rcx]
        (LOAD_CR3, &[0x0f, 0x22, 0xd9]),            // mov cr3, rcx
        (LOAD_CR4, &[0x0f, 0x22, 0xe1]),            // mov cr4, rcx
        (INVPCID, &[0x66, 0x0f, 0x38, 0x82, 0x0a]), // invpcid rcx, [rdx]
    ];
    before.into_iter().for_each(|(at, code)| ram.write(at, &[code, &[0x8b, 0x03, 0xf4]].concat()));
    (1..4).for_each(|frame| ram.store_u64(frame * PAGE, ((frame + 1) * PAGE) | ENTRY));
    ram.store_u64(TABLE, ENTRY);
    ram.store_u64(TABLE + DATA / PAGE * 8, (5 * PAGE) | ENTRY | flags);
    ram.store_u64(DIRECTORY + 8, LARGE_PAGE | ENTRY | LARGE);
    [(5 * PAGE, 1), (6 * PAGE, 2), (LARGE_PAGE, 1), (2 * LARGE_PAGE, 2)]
        .into_iter()
        .for_each(|(at, value)| ram.store_u64(at, value));
    let cpu = &mut machine.vmcs.cpu;
    (cpu.cr0, cpu.cr3, cpu.cr4, cpu.gpr[RBX]) = (cpu.cr0 | cr0::PG, PAGE, cpu.cr4 | cr4, DATA);
    assert_eq!(machine.call(READ), 1);
    machine.ram.store_u64(TABLE + DATA / PAGE * 8, (6 * PAGE) | ENTRY | flags);
    machine
}

fn read_after(machine: &mut TestMachine, code: u64, rcx: u64) -> u64 {
    machine.vmcs.cpu.gpr[RCX] = rcx;
    machine.call(code)
}

#[test]
fn invlpg_takes_a_page_even_if_it_is_global() {
    assert_eq!(read_after(&mut machine(cr4::PGE, GLOBAL), INVLPG, DATA + 5), 2);
}

#[test]
fn invlpg_takes_all_of_a_large_page() {
    let mut machine = machine(0, 0);
    machine.vmcs.cpu.gpr[RBX] = LARGE_PAGE;
    assert_eq!(machine.call(READ), 1);
    machine.ram.store_u64(DIRECTORY + 8, (2 * LARGE_PAGE) | ENTRY | LARGE);
    assert_eq!(read_after(&mut machine, INVLPG, 2 * LARGE_PAGE - 1), 2);
}

#[test]
fn cr3_takes_all_but_global_pages_and_pge_takes_those() {
    assert_eq!(read_after(&mut machine(0, GLOBAL), LOAD_CR3, PAGE), 2);
    let mut machine = machine(cr4::PGE, GLOBAL);
    assert_eq!(read_after(&mut machine, LOAD_CR3, PAGE), 1);
    let without_pge = machine.vmcs.cpu.cr4 & !cr4::PGE;
    assert_eq!(read_after(&mut machine, LOAD_CR4, without_pge), 2);
}

#[test]
fn each_pcid_keeps_its_pages_until_it_is_flushed() {
    const KEEP: u64 = 1 << 63;
    let mut machine = machine(cr4::PCIDE, 0);
    assert_eq!(read_after(&mut machine, LOAD_CR3, PAGE | 1 | KEEP), 2);
    assert_eq!(read_after(&mut machine, LOAD_CR3, PAGE | KEEP), 1);
    read_after(&mut machine, LOAD_CR3, PAGE | 1 | KEEP);
    // A descriptor of zeroes names PCID 0.
    machine.vmcs.cpu.gpr[RDX] = 0x100;
    read_after(&mut machine, INVPCID, 1);
    assert_eq!(read_after(&mut machine, LOAD_CR3, PAGE | KEEP), 2);
}

#[test]
fn the_hypervisor_can_flush_and_is_told_of_flushes() {
    let mut machine = machine(cr4::PGE, GLOBAL);
    assert!(!machine.cpu.take_tlb_flush());
    machine.vmcs.flush_tlb = true;
    assert_eq!(machine.call(READ), 2);
    assert!(machine.cpu.take_tlb_flush());
}

#[test]
fn code_goes_with_its_translation() {
    let mut machine = machine(0, 0);
    machine.ram.store_u64(TABLE, 0);
    machine.vmcs.cpu.gpr[RCX] = 0;
    assert_eq!(machine.exit_from(INVLPG), Reason::Exception);
    assert_eq!(machine.vmcs.cpu.rip, INVLPG + 3);
}
