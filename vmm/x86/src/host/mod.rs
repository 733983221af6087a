//! Running instructions on the host's processor: memory for code, its exceptions, the FPU and the TSC.

#![expect(unsafe_code, reason = "it makes and runs machine code")]

mod code;
mod faults;
mod fpu;
mod mapping;
mod stepper;
pub mod tsc;

pub use code::CodeMemory;
pub use faults::catching_faults;
pub use fpu::{HostFpu, load_fpu, save_fpu};
pub use mapping::Mapping;
pub use stepper::{Job, Operand, Stepper};
