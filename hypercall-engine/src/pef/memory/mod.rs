//! The two kinds of memory, and how running code reaches them.

mod normal;
pub mod radix;
mod secure;
mod view;

pub use normal::NormalMemory;
pub(super) use secure::{Frame, SecureMemory};
pub(super) use view::Space;
pub use view::{Access, Fault, FaultKind, View};

use std::ops::Range;

use super::abi::{PAGE_ORDER, PAGE_SIZE, PageBytes};

pub(super) static ZERO_PAGE: PageBytes = [0; _];

fn new_page() -> Box<PageBytes> {
    // `Box::new` would build the page on the stack first.
    vec![0; PAGE_SIZE as usize].try_into().expect("the length is that of a page")
}

/// The numbers of the pages that hold these bytes.
pub(super) fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start >> PAGE_ORDER..bytes.end.div_ceil(PAGE_SIZE) }
}

/// The offsets within one page of those of the bytes that lie in it.
pub(super) fn within_page(bytes: &Range<u64>, page: u64) -> Range<usize> {
    let offset = |address: u64| address.saturating_sub(page << PAGE_ORDER).min(PAGE_SIZE) as usize;
    offset(bytes.start)..offset(bytes.end)
}
