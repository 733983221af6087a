//! Why a call failed, why a CPU was parked, and what looks wrong in a configuration.

mod mistake;
mod refusal;
mod violation;

pub use mistake::Mistake;
pub use refusal::{Errno, Refusal};
pub use violation::Violation;
