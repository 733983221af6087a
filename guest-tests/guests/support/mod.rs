//! What the suite and the benchmark share. A failure in here panics, and so fails the run.

mod child;
pub mod devices;
mod events;
mod memory;
mod objects;
mod report;
mod threads;
mod time;

pub use child::*;
pub use events::*;
pub use hedron_rt::{hypercall::*, *};
pub use memory::*;
pub use objects::*;
pub use report::*;
pub use threads::*;
pub use time::*;

pub use crate::{attempt, execute};

/// Call this first. Returns the roottask's arguments.
pub fn set_up() -> &'static str {
    map_arena();
    create_sm(PARK, SELF, 0).unwrap();
    arguments_of(hip().modules().next().unwrap())
}

/// A module's command line without its first word, which is the file name.
pub fn arguments_of(module: hip::Memory) -> &'static str {
    command_line_of(module).split_once(' ').map_or("", |(_, arguments)| arguments)
}

pub fn command_line_of(module: hip::Memory) -> &'static str {
    let address = view_physical(module.command_line.into());
    // SAFETY: The boot loader put a string there, and the view stays mapped.
    let line = unsafe { core::ffi::CStr::from_ptr(address as *const _) };
    line.to_str().unwrap()
}
