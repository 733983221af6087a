//! Files that `hedrun cell` cannot use.

use super::*;

pub fn trials() -> Vec<Trial> {
    crate::trials![a_bad_configuration_gets_one_message, a_bad_image_gets_one_message]
}

fn a_bad_configuration_gets_one_message() {
    let good = cell(1).to_bytes(Revision::R14);
    let with = |offset: usize, byte| [&good[..offset], &[byte], &good[offset + 1..]].concat();
    let folder = folder_with(&cell(1), &[0xf4]);
    for (bytes, text) in [
        (Vec::new(), "cut short"),
        (good[..100].into(), "the descriptor needs 132 bytes, and it has 100"),
        (good[..good.len() - 1].into(), "port ranges end at byte"),
        (with(0, b'X'), "lacks Jailhouse's signature"),
        (with(5, 2), "it is for arm64"),
        (with(6, 11), "its revision is 11"),
        (with(55, 0xff), "4278190083 memory regions"),
        (
            system().to_bytes(Revision::R12),
            "a system configuration, and a cell configuration belongs here",
        ),
    ] {
        folder.write("bad.cell", &bytes);
        folder.hedrun(&["cell", "bad.cell", "a.bin"]).finish().is_refused(&["bad.cell", text]);
    }
    let with_system = |name| folder.hedrun(&["cell", "a.cell", "a.bin", "--system", name]).finish();
    with_system("a.cell").is_refused(&["a.cell", "a system configuration belongs here"]);
    with_system("/dev/zero").is_refused(&["/dev/zero", "more than"]);
    folder.write(
        "one-cpu.cell",
        &SystemConfig::fitting(&CellConfig::default()).to_bytes(Revision::R14),
    );
    with_system("one-cpu.cell").is_refused(&["CPU 1, which the system does not have"]);
}

fn a_bad_image_gets_one_message() {
    for (image, text) in [
        (&[][..], "it is empty"),
        (hedrun_guests::HELLO, "objcopy -O binary"),
        (&vec![0xf4; MIB as usize + 1], "1048577 bytes at 0x0 fit no writable, loadable region"),
    ] {
        run_image(&cell(1), image, &[]).is_refused(&["a.bin", text]);
    }
    run_image(&cell(1), &[0xf4], &["--address", "0xffffffffffffffff"])
        .is_refused(&["which has 0x0-0xfffff"]);
}
