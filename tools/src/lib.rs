//! What `cargo xtask` shares with the benchmarks and the guest tests.

pub mod cargo;
pub mod command;
pub mod initramfs;
pub mod kernel;
pub mod linux;
pub mod packages;

use std::process::ExitCode;

/// Sets a failure of the task apart from the statuses that a command in the rig commonly returns.
const TASK_FAILED: u8 = 125;

/// Prints the error, if there is one.
pub fn exit_code(status: anyhow::Result<u8>) -> ExitCode {
    ExitCode::from(status.unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        TASK_FAILED
    }))
}
