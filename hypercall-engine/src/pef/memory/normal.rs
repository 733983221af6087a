//! The memory that the hypervisor can reach.

use super::{ZERO_PAGE, new_page, pages_of, within_page};
use crate::pef::abi::{PAGE_ORDER, PAGE_SIZE, PageBytes};

/// Starts at real address 0. A page takes host memory once it is written.
pub struct NormalMemory {
    pages: Vec<Option<Box<PageBytes>>>,
}

impl NormalMemory {
    pub fn new(size: u64) -> Self {
        Self { pages: vec![None; (size >> PAGE_ORDER) as usize] }
    }

    pub fn size(&self) -> u64 {
        (self.pages.len() as u64) << PAGE_ORDER
    }

    /// The page that holds this address.
    #[inline]
    pub fn page(&self, address: u64) -> Option<&PageBytes> {
        Some(self.pages.get((address >> PAGE_ORDER) as usize)?.as_deref().unwrap_or(&ZERO_PAGE))
    }

    #[inline]
    pub fn page_mut(&mut self, address: u64) -> Option<&mut PageBytes> {
        Some(self.pages.get_mut((address >> PAGE_ORDER) as usize)?.get_or_insert_with(new_page))
    }

    /// Zeroes the page that holds this address.
    pub fn discard(&mut self, address: u64) {
        if let Some(page) = self.pages.get_mut((address >> PAGE_ORDER) as usize) {
            *page = None;
        }
    }

    /// None if the bytes are not all in one page of this memory.
    pub fn read<const N: usize>(&self, address: u64) -> Option<[u8; N]> {
        self.page(address)?[(address % PAGE_SIZE) as usize..].first_chunk().copied()
    }

    /// None, with nothing written, if the bytes do not fit.
    pub fn write(&mut self, address: u64, mut bytes: &[u8]) -> Option<()> {
        let end = address.checked_add(bytes.len() as u64).filter(|end| *end <= self.size())?;
        for page in pages_of(&(address..end)) {
            let part = within_page(&(address..end), page);
            let source = bytes.split_off(..part.len())?;
            self.page_mut(page << PAGE_ORDER)?[part].copy_from_slice(source);
        }
        Some(())
    }

    /// With their addresses. All other pages hold zeros.
    pub fn written_pages(&self) -> impl Iterator<Item = (u64, &PageBytes)> {
        let addresses = (0..).step_by(PAGE_SIZE as usize);
        addresses.zip(&self.pages).filter_map(|(address, page)| Some((address, page.as_deref()?)))
    }
}
