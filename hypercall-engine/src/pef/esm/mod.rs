//! What UV_ESM verifies, and how it is sealed: machine keys, the ESM blob and device trees.

mod blob;
mod boot;
mod cpio;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod keys;
mod seal;
mod tree;
mod verify;

pub use blob::{BlobError, MAX_BLOB_SIZE, check_blob};
pub use boot::BootInfo;
pub use keys::{KeyError, MachineKey, PublicKey};
pub use seal::{Plan, SealError, seal};
pub(super) use tree::TREE_MAGIC;
pub use tree::TreeError;
pub(super) use verify::{Fetched, Halt, Verified, Verifier};
