//! Why a call failed, why a CPU was parked, and what looks wrong in a configuration.

mod refusal;
mod violation;

pub use refusal::{Errno, Refusal};
pub use violation::Violation;
