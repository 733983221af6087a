//! Linux as a non-root cell.

use super::command::Enabled;
use super::*;

/// Names a bzImage, configured as docs/testing.md says.
const KERNEL: &str = "HEDRUN_CELL_KERNEL";

pub fn trials() -> Vec<Trial> {
    let opt_in = crate::trials![linux_reaches_its_init].into_iter();
    let opt_in = opt_in.map(|trial| trial.with_ignored_flag(std::env::var_os(KERNEL).is_none()));
    opt_in.chain(crate::trials![a_kernel_is_entered_with_its_parameters]).collect()
}

/// On CPUs 2 and 3, with 64 MiB.
fn linux_cell() -> CellConfig {
    let mut config = CellConfig { cpu_set: vec![0b1100], ..cell(1) };
    config.memory[2] =
        region(16 * MIB, 2 * MIB, 64 * MIB, MemoryFlags::RAM | MemoryFlags::LOADABLE);
    config.interrupt_chips.push(InterruptChip::new(SystemConfig::IOAPIC, 0b1_1000));
    config
}

fn a_kernel_is_entered_with_its_parameters() {
    let mut kernel = vec![0; 0x400];
    let mut put =
        |offset: usize, bytes: &[u8]| kernel[offset..][..bytes.len()].copy_from_slice(bytes);
    put(0x1f1, &[1]);
    put(0x202, b"HdrS\x0f\x02");
    put(0x211, &[1]);
    put(0x238, &255u32.to_le_bytes());
    put(0x258, &u64::from(16 * MIB).to_le_bytes());
    // `mov dx, 0x3f8`; for the command line and the initrd: `mov eax, [esi + field]; mov al, [eax];
    // out dx, al`; and `hlt`.
    let first_byte =
        |field: u16| [&[0x8b, 0x86][..], &field.to_le_bytes(), &[0, 0, 0x8a, 0x00, 0xee]].concat();
    kernel.extend(
        [&[0x66, 0xba, 0xf8, 0x03][..], &first_byte(0x228), &first_byte(0x218), &[0xf4]].concat(),
    );
    let folder = folder_with(&linux_cell(), &kernel);
    folder.write("initrd", b"i");
    let outcome = folder
        .hedrun(&["cell", "a.cell", "a.bin", "--cmdline", "c", "--initrd", "initrd"])
        .finish();
    assert_eq!(outcome.exits(0).stdout, "ci");

    let written = folder
        .hedrun(&[
            "jailhouse",
            "--socket",
            "s",
            "cell",
            "linux",
            "a.cell",
            "a.bin",
            "-c",
            "c",
            "-w",
            "params",
        ])
        .finish();
    assert!(written.exits(0).stdout.contains("a.bin -a 0xfffc00 params -a 0x1000\n"));
    assert!(std::fs::read(folder.path("params")).unwrap().ends_with(&[1, 0, 0, 0, b'c', 0]));
    run_image(&cell(1), &kernel, &[]).is_refused(&["with room to unpack", "at 0x1000000"]);
}

/// A static program that writes `text` to its standard output, and then sleeps.
fn program(text: &[u8]) -> Vec<u8> {
    const BASE: u64 = 0x40_0000;
    const HEADERS: u64 = 64 + 56;
    let code: [&[u8]; 7] = [
        &[0xb8, 1, 0, 0, 0],                // mov eax, 1
        &[0x89, 0xc7],                      // mov edi, eax
        &[0x48, 0x8d, 0x35, 14, 0, 0, 0],   // lea rsi, text
        &[0xba, text.len() as u8, 0, 0, 0], // mov edx, length
        &[0x0f, 0x05],                      // syscall
        &[0xb8, 34, 0, 0, 0],               // mov eax, 34
        &[0x0f, 0x05],                      // syscall
    ];
    let code = code.concat();
    let size = HEADERS + (code.len() + text.len()) as u64;
    let file =
        [0x0001_0102_464c_457f, 0, 0x1_003e_0002, BASE + HEADERS, 64, 0, 0x0038_0040 << 32, 1];
    let segment = [5 << 32 | 1, 0, BASE, BASE, size, size, 0x1000];
    let headers: Vec<_> = file.into_iter().chain(segment).flat_map(u64::to_le_bytes).collect();
    [&headers, &code[..], text].concat()
}

/// A cpio archive of one file. The kernel brings its own `/dev/console`.
fn initrd(init: &[u8]) -> Vec<u8> {
    let mut archive = Vec::new();
    for (name, content) in [("init", init), ("TRAILER!!!", &[])] {
        let fields = [1, 0o100_755, 0, 0, 1, 0, content.len(), 0, 0, 0, 0, name.len() + 1, 0];
        let header =
            format!("070701{}{name}\0", fields.map(|field| format!("{field:08x}")).concat());
        for part in [header.as_bytes(), content] {
            archive.extend(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}

fn linux_reaches_its_init() {
    let kernel = std::env::var_os(KERNEL).unwrap_or_else(|| panic!("this test needs {KERNEL}"));
    let folder = folder_with(&linux_cell(), &std::fs::read(kernel).unwrap());
    folder.write("initrd", &initrd(&program(b"init speaks through interrupts of COM1\n")));
    let machine = Enabled::new(folder, &SystemConfig::fitting(&linux_cell()));
    // In the rig, a search of all 256 PCI buses takes minutes.
    let line = "console=ttyS0,115200 pci=lastbus=0";
    let load = [
        "jailhouse",
        "--socket=socket",
        "cell",
        "linux",
        "a.cell",
        "a.bin",
        "-iinitrd",
        "-c",
        line,
    ];
    machine.0.hedrun(&load).finish().exits(0).says_nothing();
    machine.await_serial("init speaks through interrupts of COM1");
    let pieces = ["Hypervisor detected: Jailhouse", "2 CPUs", "Run /init"];
    crate::harness::assert_in_order(&machine.0.read("serial"), &pieces);
    assert_eq!(machine.0.read("errors"), "");
}
