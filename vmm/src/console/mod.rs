//! The host's end of the guest's serial port.

mod input;
mod output;
mod terminal;

pub use input::Input;
pub use output::Output;
pub use terminal::RawTerminal;
