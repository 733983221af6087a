//! Translated code must follow every change of its memory and its mapping.

use std::thread;

use hedrun_memory::Ram;
use hypercall_engine::x86::gpr::{RAX, RBX, RCX};
use hypercall_engine::x86::vmx::Reason;

use super::machine::{PAGE, TestMachine, full_page};
use crate::bus::Page;
use crate::cpu::Writers;
use crate::interpreter::Stop;

/// `mov eax, value; hlt`
fn returning(value: u32) -> Vec<u8> {
    [&[0xb8][..], &value.to_le_bytes(), &[0xf4]].concat()
}

impl TestMachine {
    pub(super) fn exit_from(&mut self, rip: u64) -> Reason {
        self.vmcs.cpu.rip = rip;
        let Stop::Exit(exit) = self.run_to_stop() else { panic!("the guest has not exited") };
        exit.reason
    }

    /// RAX at the `hlt`.
    pub(super) fn call(&mut self, rip: u64) -> u64 {
        assert_eq!(self.exit_from(rip), Reason::Hlt);
        self.vmcs.cpu.gpr[RAX]
    }
}

/// The code at 0 jumps to the next page.
fn linked_across_pages(writers: Writers) -> TestMachine {
    let mut machine = TestMachine::new(4, writers);
    machine.ram.write(0, &[0xe9, 0xfb, 0x0f, 0, 0]);
    machine.ram.write(PAGE, &returning(1));
    assert_eq!([machine.call(0), machine.call(0)], [1, 1]);
    machine
}

#[test]
fn a_write_by_hedrun_reaches_a_linked_block() {
    let mut machine = linked_across_pages(Writers::Tracked);
    machine.ram.write(PAGE + 1, &[2]);
    assert_eq!(machine.call(0), 2);
}

#[test]
fn a_write_that_nobody_tells_of_reaches_a_linked_block() {
    let mut machine = linked_across_pages(Writers::Untracked);
    Ram::of(machine.ram.regions()).unwrap().write(PAGE + 1, &[2]);
    assert_eq!(machine.call(0), 2);
}

#[test]
fn a_write_that_is_told_of_afterwards_reaches_a_linked_block() {
    let mut machine = linked_across_pages(Writers::Tracked);
    Ram::of(machine.ram.regions()).unwrap().write(PAGE + 1, &[2]);
    machine.cpu.memory_has_changed();
    assert_eq!(machine.call(0), 2);
}

#[test]
fn a_linked_block_follows_its_page_and_goes_with_it() {
    let mut machine = linked_across_pages(Writers::Tracked);
    machine.ram.write(2 * PAGE, &returning(2));
    let mut map = |second: Option<Page>| {
        machine.bus.pages =
            Box::new(move |number| if number == 1 { second } else { Some(full_page(number)) });
        machine.bus.version += 1;
        (machine.exit_from(0), machine.vmcs.cpu.gpr[RAX])
    };
    assert_eq!(map(Some(full_page(2))), (Reason::Hlt, 2));
    assert_eq!(map(Some(full_page(1))), (Reason::Hlt, 1));
    assert_eq!(map(Some(Page { executable: false, ..full_page(2) })), (Reason::EptViolation, 1));
    assert_eq!(map(None), (Reason::EptViolation, 1));
}

#[test]
fn an_instruction_in_two_pages_follows_the_second() {
    let mut machine = TestMachine::new(2, Writers::Tracked);
    machine.ram.write(PAGE - 2, &returning(0x0101));
    assert_eq!([machine.call(PAGE - 2), machine.call(PAGE - 2)], [0x0101; 2]);
    machine.ram.write(PAGE, &[2]);
    assert_eq!(machine.call(PAGE - 2), 0x0201);
}

#[test]
fn a_loop_that_changes_its_next_instruction_through_another_address_sees_each_change() {
    let mut machine = TestMachine::new(1, Writers::Tracked);
    machine.bus.pages = Box::new(|_| Some(full_page(0)));
    // again: mov [rbx], ecx; add eax, 0; loop again; hlt
    machine.ram.write(0, &[0x89, 0x0b, 0x05, 0, 0, 0, 0, 0xe2, 0xf7, 0xf4]);
    (machine.vmcs.cpu.gpr[RBX], machine.vmcs.cpu.gpr[RCX]) = (7 * PAGE + 3, 5000);
    assert_eq!(machine.call(0), 5000 * 5001 / 2);
}

#[test]
fn a_full_cache_starts_afresh() {
    let mut machine = TestMachine::new(64, Writers::Tracked);
    // Each `add eax, [rbx]; jmp next` is a block of some hundred bytes.
    let blocks = 10_000;
    machine.ram.write(0, &[[0x03, 0x03, 0xeb, 0x00].repeat(blocks), vec![0xf4]].concat());
    machine.ram.write(63 * PAGE, &[1]);
    machine.vmcs.cpu.gpr[RBX] = 63 * PAGE;
    assert_eq!([machine.call(0), machine.call(0)], [blocks as u64, 2 * blocks as u64]);
}

/// Runs the code at each address on a CPU of its own. Returns each RAX.
fn in_parallel(ram: &Ram, starts: [u64; 2]) -> [u64; 2] {
    let run = |start| {
        let mut machine = TestMachine::on(ram.clone(), Writers::Tracked);
        (machine.vmcs.cpu.rip, machine.vmcs.cpu.gpr[RBX], machine.vmcs.cpu.gpr[4]) =
            (start, 3 * PAGE, 4 * PAGE);
        while machine.run(1000).is_ok() {
            thread::yield_now();
        }
        machine.vmcs.cpu.gpr[RAX]
    };
    thread::scope(|scope| {
        starts.map(|start| scope.spawn(move || run(start))).map(|cpu| cpu.join().unwrap())
    })
}

#[test]
fn a_cpu_runs_what_another_has_written_before_it_set_a_flag() {
    let ram = TestMachine::new(4, Writers::Tracked).ram;
    let writer: [&[u8]; 8] = [
        &[0xb9, 200, 0, 0, 0],              // mov ecx, 200
        &[0x89, 0x0c, 0x25, 1, 0x20, 0, 0], // again: mov [0x2001], ecx
        &[0x89, 0x0b],                      // mov [rbx], ecx
        &[0xf3, 0x90],                      // wait: pause
        &[0x83, 0x3b, 0],                   // cmp dword [rbx], 0
        &[0x75, 0xf9],                      // jne wait
        &[0xe2, 0xee],                      // loop again
        &[0xf4],
    ];
    let runner: [&[u8]; 8] = [
        &[0xb9, 200, 0, 0, 0],     // mov ecx, 200
        &[0xf3, 0x90],             // wait: pause
        &[0x83, 0x3b, 0],          // cmp dword [rbx], 0
        &[0x74, 0xf9],             // je wait
        &[0xe8, 0xef, 0x0f, 0, 0], // call 0x2000
        &[0xc7, 0x03, 0, 0, 0, 0], // mov dword [rbx], 0
        &[0xe2, 0xec],             // loop wait
        &[0xf4],
    ];
    ram.write(0, &writer.concat());
    ram.write(PAGE, &runner.concat());
    ram.write(2 * PAGE, &[0x05, 0, 0, 0, 0, 0xc3]); // add eax, 0; ret
    assert_eq!(in_parallel(&ram, [0, PAGE])[1], 200 * 201 / 2);
}

#[test]
fn locked_instructions_of_two_cpus_lose_no_update() {
    let ram = TestMachine::new(4, Writers::Tracked).ram;
    // mov ecx, 0x40000; again: lock inc dword [rbx]; loop again; hlt
    ram.write(0, &[0xb9, 0, 0, 4, 0, 0xf0, 0xff, 0x03, 0xe2, 0xfb, 0xf4]);
    in_parallel(&ram, [0, 0]);
    assert_eq!(ram.read_u64(3 * PAGE), 0x80000);
}
