//! What the Hedron and Jailhouse machines share: running one, its device timer, its console, and
//! pausing it.
//!
//! A machine has a thread per CPU, and optionally one each for gdb and the control socket. The
//! calling thread runs the event loop. All meet at one lock, around the machine's state.

mod context;
mod devices;
mod event_loop;
mod pause;
mod run;
mod turns;

pub use context::{MachineState, Runtime};
pub use devices::{Devices, SavedDevices};
pub use event_loop::EventSources;
pub use pause::{Pause, PausedBy};
pub use run::{Machine, Servers, run};
pub use turns::{KERNEL_ENTRY_TICKS, Turns};
