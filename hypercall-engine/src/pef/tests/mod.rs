//! The rules, with the test in the place of both the guest and the hypervisor.

mod entry;
mod malformed;
mod paging;
mod reflection;
mod secrecy;

use super::harness::world;
