//! A copy of a PD's guest memory space, which its vCPUs read without the machine's lock.

use std::ops::Range;

use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{AddressSpace, Kernel, PdId, Table};

use crate::x86::interpreter::Page;

const ALL_PAGES: Range<u64> = 0..u64::MAX;

#[derive(Default)]
pub struct GuestSpace {
    mappings: AddressSpace,
}

impl GuestSpace {
    pub fn new(kernel: &Kernel, pd: PdId) -> Self {
        let mut space = Self::default();
        space.update(kernel, pd, ALL_PAGES);
        space
    }

    pub fn update(&mut self, kernel: &Kernel, pd: PdId, pages: Range<u64>) {
        let mappings: Vec<_> = kernel.mappings(pd, Table::Guest, pages.clone()).collect();
        self.mappings.replace(pages, &mappings);
    }

    pub fn page(&self, number: u64) -> Option<Page> {
        let mapping = self.mappings.within(number..number + 1).next()?;
        Some(Page {
            address: mapping.first_frame * PAGE_SIZE,
            writable: mapping.rights.contains(Rights::WRITE),
            executable: mapping.rights.contains(Rights::EXECUTE),
        })
    }
}
