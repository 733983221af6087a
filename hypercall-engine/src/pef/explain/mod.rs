//! What the ultravisor did, and why.

mod failure;
mod record;
mod refusal;

pub use failure::{Death, EntryFailure, Part};
pub use record::{Call, Event, Purpose, Record, Remark};
pub use refusal::Refusal;
