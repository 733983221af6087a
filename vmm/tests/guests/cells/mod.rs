//! Jailhouse cells. Each guest is the puppet, with a script that the test writes.

mod bad_input;
mod cached_code;
mod command;
mod hypercalls;
mod isolation;
mod linux;
mod mistakes;
mod single;
mod software;

use hedrun_guests::cells::*;
use hedrun_guests::puppet::{self, Step, Width};
use hypercall_engine::jailhouse::config::*;
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, Outcome};

const END_OF_INTERRUPT: Step = Step::WriteMsr(0x80b, 0);

pub fn trials() -> Vec<Trial> {
    let modules = [
        bad_input::trials,
        cached_code::trials,
        command::trials,
        hypercalls::trials,
        isolation::trials,
        linux::trials,
        mistakes::trials,
        single::trials,
        software::trials,
    ];
    modules.into_iter().flat_map(|trials| trials()).collect()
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

/// Checks what it prints.
#[track_caller]
fn run_root(root: Root) -> Outcome {
    run_root_with(root, &[])
}

#[track_caller]
fn run_root_with(root: Root, options: &[&str]) -> Outcome {
    let folder = Folder::new();
    root.files().iter().for_each(|(name, bytes)| folder.write(name, bytes));
    folder.hedrun(&[Root::COMMAND, options].concat()).finish().prints(root.expected())
}

impl Outcome {
    /// The puppet has printed these values, and nothing else.
    #[track_caller]
    fn prints(self, values: &[i64]) -> Self {
        assert_eq!(self.stdout, printed(values), "{}", self.stderr);
        self
    }
}
