//! The fuzz targets for the files and the text that hedrun reads, its devices and its x86 CPU.

mod boot_files;
mod cell_files;
mod programs;
mod symbols;
mod text;

use std::fmt::Display;

use hypercall_engine::fuzzing::Target;

pub const TARGETS: &[Target] = &[
    Target { name: "boot_files", check: boot_files::check, seeds: boot_files::seeds },
    Target { name: "cell_files", check: cell_files::check, seeds: cell_files::seeds },
    Target {
        name: "devices",
        check: hedrun_devices::fuzzing::check,
        seeds: hedrun_devices::fuzzing::seeds,
    },
    Target { name: "programs", check: programs::check, seeds: programs::seeds },
    Target { name: "symbols", check: symbols::check, seeds: symbols::seeds },
    Target { name: "text", check: text::check, seeds: text::seeds },
    Target { name: "x86", check: hedrun_x86::testing::fuzz, seeds: hedrun_x86::testing::seeds },
];

/// No input may steer the terminal, or forge a line of hedrun's.
#[track_caller]
fn assert_printable(message: impl Display) {
    let message = message.to_string();
    assert!(!message.is_empty() && !message.contains(char::is_control), "{message:?}");
}
