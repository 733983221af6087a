//! Jailhouse cells. Each guest is the puppet, with a script that the test writes.

mod bad_input;
mod command;
mod hypercalls;
mod isolation;
mod linux;
mod single;

use hedrun_guests::puppet::{self, Step, Width};
use hypercall_engine::jailhouse::config::*;
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, Outcome};

const MIB: u32 = 1 << 20;
/// Where each cell has its communication region, and the fields of that.
const COMMUNICATION: u32 = MIB;
const STATE: u32 = COMMUNICATION + 8;
const MESSAGE: u32 = COMMUNICATION + 12;
const REPLY: u32 = COMMUNICATION + 16;
/// A page that all cells and the root have, at this address.
const SHARED: u32 = 15 * MIB;
const ENABLE_APIC: Step = Step::WriteMsr(0x80f, 0x1ff);
const END_OF_INTERRUPT: Step = Step::WriteMsr(0x80b, 0);
const ICR: u32 = 0x830;

pub fn trials() -> Vec<Trial> {
    let modules = [
        bad_input::trials,
        command::trials,
        hypercalls::trials,
        isolation::trials,
        linux::trials,
        single::trials,
    ];
    modules.into_iter().flat_map(|trials| trials()).collect()
}

fn region(physical: u32, address: u32, size: u32, flags: MemoryFlags) -> MemoryRegion {
    MemoryRegion { physical: physical.into(), address: address.into(), size: size.into(), flags }
}

fn ports(first: u16, length: u16) -> PortRange {
    PortRange { first, length }
}

/// A passive cell on CPU `id`, whose RAM is the MiB at `id` MiB. It has COM1.
fn cell(id: u32) -> CellConfig {
    let data = MemoryFlags::READ | MemoryFlags::WRITE;
    CellConfig {
        name: Name::new(format!("cell{id}")),
        id,
        flags: CellFlags::PASSIVE,
        cpu_set: vec![1 << id, 0, 0, 0],
        memory: vec![
            region(id * MIB, 0, MIB, MemoryFlags::RAM | MemoryFlags::LOADABLE),
            region(0, COMMUNICATION, 0x1000, data | MemoryFlags::COMM_REGION),
            region(SHARED, SHARED, 0x1000, data | MemoryFlags::ROOTSHARED),
        ],
        ports: vec![ports(0x3f8, 8)],
        ..CellConfig::default()
    }
}

/// Four CPUs and 16 MiB.
fn system() -> SystemConfig {
    let memory = vec![region(0, 0, 16 * MIB, MemoryFlags::RAM)];
    SystemConfig::fitting(&CellConfig { cpu_set: vec![0xe], memory, ..CellConfig::default() })
}

/// With `a.cell` and `a.bin`.
fn folder_with(config: &CellConfig, image: &[u8]) -> Folder {
    let folder = Folder::new();
    folder.write("a.cell", &config.to_bytes(Revision::R14));
    folder.write("a.bin", image);
    folder
}

fn run_image(config: &CellConfig, image: &[u8], options: &[&str]) -> Outcome {
    folder_with(config, image).hedrun(&[&["cell", "a.cell", "a.bin"], options].concat()).finish()
}

/// Runs a script on CPU 1, as 64-bit code.
fn run(config: &CellConfig, script: &[Step], options: &[&str]) -> Outcome {
    run_image(config, &puppet::image(Width::Bits64, &[(1, script)], &[]), options)
}

/// Each step, and then `Print`.
fn printing(steps: &[Step]) -> Vec<Step> {
    steps.iter().flat_map(|step| [*step, Step::Print]).collect()
}

impl Outcome {
    /// The puppet has printed these values, and nothing else.
    #[track_caller]
    fn prints(self, values: &[i64]) -> Self {
        let expected: String =
            values.iter().map(|value| format!("{:08x}\n", *value as u32)).collect();
        assert_eq!(self.stdout, expected, "{}", self.stderr);
        self
    }
}
