//! The guests that hedrun carries: its demo and its test suite.
//!
//! Unless it says otherwise, each is the image of a roottask for Hedron API 7.0, with debug information.

mod case;
pub mod cells;
pub mod compute;
mod dialects;
pub mod puppet;

pub use case::{Case, Module};
pub use dialects::DIALECT_CASES;

macro_rules! guest {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".elf"))
    };
}

/// Two PDs talk through a portal, and one hypercall is refused. Exits with 0.
pub static DEMO: &[u8] = guest!("demo");

/// Prints `hello: world` and exits with 0.
pub static HELLO: &[u8] = guest!("hello");

/// Prints `tsc_khz`, then TSC ticks per operation for each row that its arguments name, or for all
/// rows. With the argument `idle` it prints `idle: blocked` and waits for an hour.
pub static BENCH: &[u8] = guest!("bench");

/// Exits, echoes, spins or sleeps, as its arguments say.
pub static ANTICS: &[u8] = guest!("antics");

/// Drives what its argument names, such as `edu`, `nvme` or `timers`.
pub static DRIVERS: &[u8] = guest!("drivers");

/// Makes random hypercalls beside a victim, or creates and revokes objects, as its arguments say.
pub static HAVOC: &[u8] = guest!("havoc");

/// Makes the mistake that its argument names.
pub static BUGS: &[u8] = guest!("bugs");
pub static BUGS_SOURCE: &str = include_str!("../guests/bugs.rs");

/// Gives gdb and the control socket something to look at, as its argument says.
pub static DEBUGGEE: &[u8] = guest!("debuggee");

/// Speaks any dialect, and prints what they differ in. See [`DIALECT_CASES`].
pub static DIALECTS: &[u8] = guest!("dialects");

/// A VMM that runs the Linux or Multiboot kernel in its second module. A third is the initrd.
pub static EXAMPLE_VMM: &[u8] = guest!("vmm");

/// Tests or times vCPUs, as its arguments say.
pub static VCPUS: &[u8] = guest!("vcpus");

/// Looks for its caller's secrets for as many rounds as its argument says, and prints what it found.
pub static INTRUDER: &[u8] = guest!("intruder");

/// Runs the one of [`CASES`] that its first argument names, or else its file name.
pub static SUITE: &[u8] = guest!("suite");

/// A flat image for address 0 of a Jailhouse cell. It enters Linux with the parameters at 0x1000.
pub static LINUX_LOADER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/linux_loader.bin"));

const TEXT_MODULE: Module =
    Module { command_line: "module.txt second module", bytes: b"payload of a boot module" };

/// The names of the [`CASES`] with vCPUs whose exits `--vcpu-exits native` cannot miss on any host.
pub const NATIVE_CASES: &[&str] =
    &["vcpu_io", "vcpu_ports", "vcpu_msr", "vcpu_ept", "vcpu_inject", "vcpu_recall", "vcpu_fpu"];

macro_rules! cases {
    ($($file:ident::$case:ident $({ $($field:ident: $value:expr),* $(,)? })?,)*) => {
        &[$(Case {
            $($($field: $value,)*)?
            ..Case {
                name: stringify!($case),
                args: &[stringify!($case)],
                expected: include_str!(concat!("../expected/", stringify!($case), ".txt")),
                ..Case::PLAIN
            }
        }),*]
    };
}

/// The conformance cases for Hedron API 7.0.
pub static CASES: &[Case] = include!("cases.rs");
