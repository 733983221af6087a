//! Code that changes after a CPU has run it, and may have translated it.

use hedrun_guests::puppet::DATA;
use hedrun_guests::puppet::Step::*;

use super::command::Enabled;
use super::*;
use crate::harness::assert_in_order;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        another_cpu_changes_code,
        a_write_through_an_alias_changes_code,
        the_root_changes_code_that_it_shares_with_a_cell,
        a_cell_that_is_created_later_changes_code,
        cell_load_replaces_code,
        cell_load_changes_the_code_of_a_running_cell,
        the_hypervisor_changes_code_through_a_sub_page_region,
        gdb_changes_code,
    ]
}

/// `mov eax, value; ret`
fn returning(value: u8) -> [u8; 6] {
    [0xb8, value, 0, 0, 0, 0xc3]
}

const VALUE: u32 = DATA + 1;
const CALL: Step = Call(DATA, 0, 0);
/// A processor need not see the new code before such an instruction.
const SERIALIZE: Step = Cpuid(0, 0);
/// Prints the value before and after someone else changes it, who sets `SHARED` to 2 afterwards.
const WATCH: [Step; 7] =
    [CALL, Print, Store32(SHARED, 1), Await(SHARED, 2), SERIALIZE, CALL, Print];

fn watcher(value: u8) -> Vec<u8> {
    puppet::image(Width::Bits64, &[(1, &WATCH)], &returning(value))
}

fn another_cpu_changes_code() {
    let writer = [Await(SHARED, 1), Store32(VALUE, 8), Store32(SHARED, 2)];
    let image = puppet::image(Width::Bits64, &[(1, &WATCH), (2, &writer)], &returning(7));
    let config = CellConfig { cpu_set: vec![0b110], ..cell(1) };
    run_image(&config, &image, &[]).prints(&[7, 8]).exits(0);
}

/// A cell that runs `returning(7)`, writes 8 at `alias`, and runs it again.
fn changes_through(alias: MemoryRegion, address: u32) {
    let mut config = cell(1);
    config.memory.push(alias);
    let script = [CALL, Print, Store32(address, 8), SERIALIZE, CALL, Print];
    let image = puppet::image(Width::Bits64, &[(1, &script)], &returning(7));
    run_image(&config, &image, &[]).prints(&[7, 8]).exits(0);
}

fn a_write_through_an_alias_changes_code() {
    let flags = MemoryFlags::READ | MemoryFlags::WRITE;
    changes_through(region(MIB, 2 * MIB, MIB, flags), 2 * MIB + VALUE);
}

fn the_hypervisor_changes_code_through_a_sub_page_region() {
    let width = MemoryFlags::for_width(4).unwrap() | MemoryFlags::IO_UNALIGNED;
    let flags = MemoryFlags::READ | MemoryFlags::WRITE | width;
    changes_through(region(MIB + DATA, 2 * MIB, 16, flags), 2 * MIB + 1);
}

fn the_root_changes_code_that_it_shares_with_a_cell() {
    const CODE: u32 = 14 * MIB;
    let mut config = cell(1);
    config.memory.push(region(CODE, CODE, 0x1000, MemoryFlags::RAM | MemoryFlags::ROOTSHARED));
    let call = Call(CODE, 0, 0);
    let first = [call, Keep(SHARED + 4), Store32(SHARED, 1), Await(SHARED, 2)];
    let second = [SERIALIZE, call, Keep(SHARED + 8), Store32(CODE + 1, 9), Store32(SHARED, 3)];
    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.does(&[Store32(CODE, 0x7b8), Store32(CODE + 4, 0xc300)]);
    root.launches(config, &[&first[..], &second].concat());
    root.does(&[Await(SHARED, 1), Store32(CODE + 1, 8), SERIALIZE]);
    root.sees(call, 8);
    root.does(&[Store32(SHARED, 2), Await(SHARED, 3), SERIALIZE]);
    root.sees(Load32(SHARED + 4), 7);
    root.sees(Load32(SHARED + 8), 8);
    root.sees(call, 9);
    run_root(root).exits(0);
}

/// Cell 1 has printed 7 and waits. `b.cell` has its RAM at 2 MiB, and `b.bin` runs `script`.
fn watcher_and_neighbour(script: &[Step]) -> Enabled {
    let folder = folder_with(&cell(1), &watcher(7));
    let mut neighbour = CellConfig { ports: Vec::new(), ..cell(2) };
    neighbour.memory.push(region(MIB, 2 * MIB, MIB, MemoryFlags::RAM | MemoryFlags::LOADABLE));
    folder.write("b.cell", &neighbour.to_bytes(Revision::R14));
    folder.write("b.bin", &puppet::image(Width::Bits64, &[(2, script)], &[]));
    let machine = Enabled::new(folder, &system());
    machine.succeeds(&["cell create a.cell", "cell load 1 a.bin", "cell start 1"]);
    machine.await_serial(&printed(&[7]));
    machine.run("cell create b.cell").exits(0).says(&["both have the memory at 0x100000"]);
    machine
}

#[track_caller]
fn assert_prints(machine: &Enabled, values: &[i64]) {
    while machine.0.read("serial").len() < printed(values).len() {
        assert!(machine.0.path("socket").exists(), "{}", machine.0.read("errors"));
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert_eq!(machine.0.read("serial"), printed(values));
}

fn a_cell_that_is_created_later_changes_code() {
    let script = [Await(SHARED, 1), Store32(2 * MIB + VALUE, 8), Store32(SHARED, 2)];
    let machine = watcher_and_neighbour(&script);
    machine.succeeds(&["cell load 2 b.bin", "cell start 2"]);
    assert_prints(&machine, &[7, 8]);
}

fn cell_load_changes_the_code_of_a_running_cell() {
    let machine = watcher_and_neighbour(&[Await(SHARED, 1), Store32(SHARED, 2)]);
    machine.0.write("code", &returning(8));
    let load = format!("cell load 2 b.bin code -a {:#x}", 2 * MIB + DATA);
    machine.succeeds(&[&load, "cell start 2"]);
    assert_prints(&machine, &[7, 8]);
}

fn cell_load_replaces_code() {
    let folder = folder_with(&cell(1), &watcher(7));
    folder.write("code", &returning(8));
    let machine = Enabled::new(folder, &system());
    machine.succeeds(&["cell create a.cell", "cell load 1 a.bin", "cell start 1"]);
    assert_prints(&machine, &[7]);
    machine.succeeds(&[&format!("cell load 1 code -a {DATA:#x}"), "cell start 1"]);
    assert_prints(&machine, &[7, 8]);
}

fn gdb_changes_code() {
    // A second CPU's violation stops the machine, so that the first has run at full speed.
    let image = puppet::image(
        Width::Bits64,
        &[(1, &WATCH), (2, &[Await(SHARED, 1), In8(0x70)])],
        &returning(7),
    );
    let folder = folder_with(&CellConfig { cpu_set: vec![0b110], ..cell(1) }, &image);
    let mut hedrun = folder.hedrun(&["cell", "a.cell", "a.bin", "--gdb", "./gdb"]).start();
    hedrun.await_stderr("target remote ./gdb\n");
    let writes = [(VALUE, 8), (SHARED, 2)].map(|(at, new)| format!("set *(int *){at} = {new}"));
    let commands = ["target remote ./gdb", "continue", &writes[0], &writes[1], "detach"];
    let mut gdb = folder.command("gdb");
    let gdb = gdb.args(["-nx", "-batch"]).args(commands.iter().flat_map(|line| ["-ex", line]));
    assert_in_order(&gdb.finish().stdout, &["SIGSEGV", "detached"]);
    hedrun.finish().prints(&[7, 8]).exits(123);
}
