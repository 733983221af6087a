//! `hedrun jailhouse`, as a script would use it.

use std::fs::File;

use hedrun_guests::puppet::Step::*;

use super::*;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        a_script_takes_a_cell_through_its_life,
        a_script_works_however_it_was_saved,
        mistakes_leave_the_cells_alone,
        a_cell_that_never_replies_does_not_hang_the_command,
        config_check_finds_overlaps,
    ]
}

/// A machine in the background, with COM1 in the file `serial` and its own words in `errors`.
pub struct Enabled(pub Folder);

impl Enabled {
    pub fn new(folder: Folder, system: &SystemConfig) -> Self {
        folder.write("system.cell", &system.to_bytes(Revision::R12));
        let [serial, errors] =
            ["serial", "errors"].map(|name| File::create(folder.path(name)).unwrap());
        let mut enable = folder.hedrun(&["jailhouse", "enable", "system.cell", "--timeout", "170"]);
        enable.env("HEDRUN_SOCKET", "socket").stdout(serial).stderr(errors).finish().exits(0);
        Self(folder)
    }

    pub fn run(&self, line: &str) -> Outcome {
        let words = ["jailhouse", "--socket", "socket"].into_iter().chain(line.split(' '));
        self.0.hedrun(&words.collect::<Vec<_>>()).finish()
    }

    #[track_caller]
    pub fn succeeds(&self, lines: &[&str]) {
        for line in lines {
            assert_eq!(self.run(line).exits(0).says_nothing().stdout, "");
        }
    }

    pub fn await_serial(&self, text: &str) {
        while !self.0.read("serial").contains(text) {
            assert!(
                self.0.path("socket").exists(),
                "{}{}",
                self.0.read("serial"),
                self.0.read("errors")
            );
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}

impl Drop for Enabled {
    fn drop(&mut self) {
        self.0.hedrun(&["ctl", "socket", "quit"]).finish();
    }
}

fn with_script(config: &CellConfig, script: &[Step]) -> Enabled {
    Enabled::new(folder_with(config, &puppet::image(Width::Bits64, &[(1, script)], &[])), &system())
}

fn a_script_takes_a_cell_through_its_life() {
    let reply = |value| [Await(MESSAGE, 1), Store32(MESSAGE, 0), Store32(REPLY, value)];
    let start = [Store32(STATE, 1), In32(0xcf8), Load32(0x1000), Print];
    let config = CellConfig { flags: CellFlags::empty(), ..cell(1) };
    let machine = with_script(&config, &[&start[..], &reply(2), &reply(3)].concat());
    machine.succeeds(&[
        "cell create a.cell",
        "cell load cell1 a.bin -s AB -a 0x1000",
        "cell start 1",
    ]);
    machine.await_serial("00004241\n");
    let rows = [
        "ID      Name                    State             Assigned CPUs           Failed CPUs             \n",
        "0       root                    running           0,2-3                                           \n",
        "1       cell1                   running/locked    1                                               \n",
    ];
    assert_eq!(machine.run("cell list").stdout, rows.concat());
    assert!(
        machine.run("cell stats cell1").stdout.contains(&format!("{:30}{:10}\n", "vmexits_pio", 1))
    );
    machine
        .run("cell shutdown --name cell1")
        .exits(1)
        .says(&["JAILHOUSE_CELL_LOAD: Operation not permitted\n", "refused"]);
    machine.succeeds(&["cell shutdown 1", "cell load 1 -s C --address 4096", "cell start cell1"]);
    machine.await_serial("00000043\n");
    machine.run("disable").exits(1).says(&["JAILHOUSE_DISABLE: Operation not permitted\n"]);
    let console = machine.run("console").stdout;
    crate::harness::assert_in_order(
        &console,
        &["Created cell \"cell1\"\n", "can be loaded\n", "Started cell"],
    );
    machine.succeeds(&["disable", "cell list"]);
    machine
        .run("cell start 1")
        .exits(1)
        .says(&["JAILHOUSE_CELL_START: Invalid argument\n", "no machine runs"]);
    assert_eq!(machine.0.read("errors"), "");
}

fn a_script_works_however_it_was_saved() {
    let machine = with_script(&cell(1), &[]);
    let folder = &machine.0;
    let plain = "IMAGE=a.bin\nexport HEDRUN_SOCKET=socket\njailhouse cell create a.cell \n\
        jailhouse cell load cell1 $IMAGE -a 0\njailhouse cell list\njailhouse cell destroy cell1\n";
    let is_right = |mut command: std::process::Command| {
        let outcome = command.finish().exits(0).says_nothing();
        assert!(
            outcome.stdout.contains("1       cell1                   shut down"),
            "{}",
            outcome.stdout
        );
        assert_eq!(machine.run("cell list").stdout.lines().count(), 2);
    };
    let windows = plain.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let wide: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mac = plain.replace('\n', "\r");
    for saved in [plain.into(), plain.trim_end().into(), mac.into(), marked.into(), wide] {
        folder.write("script", &saved);
        is_right(folder.hedrun(&["jailhouse", "script", "script"]));
    }

    folder.write("script", windows.replace("jailhouse", "\"$1\" jailhouse").as_bytes());
    let mut shell = folder.command("sh");
    shell.args(["script", crate::harness::HEDRUN]);
    is_right(shell);

    folder.write("script", b"#!/bin/bash\r\n[[ $1 == -x ]] && exit 7");
    machine.run("script script -x").exits(7);
    for (saved, cause) in [(vec![0xfc], "Save it as UTF-8"), (vec![b'#'; 70_000], "64 KiB")] {
        folder.write("script", &saved);
        machine.run("script script").is_refused(&[cause]);
    }
}

fn mistakes_leave_the_cells_alone() {
    let machine = with_script(&cell(1), &[]);
    machine.succeeds(&["cell create a.cell", "cell load 1 a.bin", "cell start 1"]);
    machine.0.write("elf", hedrun_guests::HELLO);
    machine
        .0
        .write("first.cell", &CellConfig { cpu_set: vec![1], ..cell(2) }.to_bytes(Revision::R14));
    for (line, text) in [
        ("cell create system.cell", "a cell configuration belongs here"),
        ("cell create gone", "cannot read gone"),
        ("cell create /dev/null", "cut short"),
        ("cell load 1 a.bin -a 0xff000", "fit no writable, loadable region"),
        ("cell load 1 elf", "it is an ELF file"),
        ("cell linux first.cell a.bin", "not a bzImage"),
    ] {
        machine.run(line).is_refused(&[text]);
    }
    for (line, text) in [
        ("enable system.cell", "JAILHOUSE_ENABLE: Device or resource busy\n"),
        ("cell create a.cell", "JAILHOUSE_CELL_CREATE: File exists\n"),
        ("cell create first.cell", "JAILHOUSE_CELL_CREATE: Invalid argument\n"),
        ("cell destroy other", "JAILHOUSE_CELL_DESTROY: No such file or directory\n"),
        ("cell destroy 0", "JAILHOUSE_CELL_DESTROY: Invalid argument\n"),
    ] {
        machine.run(line).exits(1).says(&[text]);
    }
    assert!(
        machine
            .run("cell list")
            .stdout
            .lines()
            .last()
            .unwrap()
            .starts_with("1       cell1                   running ")
    );

    machine.0.write(
        "twin.cell",
        &CellConfig { memory: cell(1).memory, ..cell(2) }.to_bytes(Revision::R13),
    );
    machine
        .run("cell create twin.cell")
        .exits(0)
        .says(&["warning", "both have the memory at 0x100000"]);
}

fn a_cell_that_never_replies_does_not_hang_the_command() {
    let machine = with_script(&CellConfig { flags: CellFlags::empty(), ..cell(1) }, &[]);
    machine.succeeds(&["cell create a.cell", "cell load 1 a.bin", "cell start 1"]);
    machine.run("cell destroy 1").exits(0).says(&["does not reply"]);
}

fn config_check_finds_overlaps() {
    let mut config = cell(1);
    config.memory.push(region(0xfee0_0000, 0x2000, 0x1000, MemoryFlags::READ));
    let folder = folder_with(&config, &[]);
    folder.write("system.cell", &system().to_bytes(Revision::R14));
    let check = |cells: &[&str]| {
        folder.hedrun(&[&["jailhouse", "config", "check", "system.cell"], cells].concat()).finish()
    };
    assert!(
        check(&[])
            .exits(0)
            .stdout
            .ends_with("Missing resource interceptions for architecture x86: None\n")
    );
    let pieces = [
        "In cell 'cell1', region 0",
        "\nvirtually overlaps with region 3",
        "hypervisor: None",
        "overlaps with xAPIC",
    ];
    crate::harness::assert_in_order(&check(&["a.cell"]).exits(1).stdout, &pieces);
}
