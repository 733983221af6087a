//! Why things happened. These values become the sentences of traces and reports.

mod death;
mod record;
mod refusal;
mod remark;
mod signature;

pub use death::Death;
pub use record::{Completion, Record};
pub use refusal::{BadSelector, Refusal};
pub use remark::{Quirk, Remark};
pub use signature::Argument;
