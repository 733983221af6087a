//! Memory as the running code sees it.

use thiserror::Error;

use super::{NormalMemory, SecureMemory, radix};
use crate::pef::abi::{PAGE_ORDER, PAGE_SIZE, PageBytes, SECURE_ADDRESS};
use crate::pef::svm::{Page, Svm};

/// With translation off, the hardware ignores the top four bits of an address.
const ADDRESS_BITS: u64 = u64::MAX >> 4;
const CACHED_PAGES: usize = 16;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Access {
    #[error("an instruction fetch from")]
    Fetch,
    #[error("a load from")]
    Load,
    #[error("a store to")]
    Store,
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum FaultKind {
    #[error("is not mapped")]
    Unmapped,
    #[error("is mapped without that right")]
    Protected,
    #[error("leads to secure memory, and MSR[S] is 0")]
    SecureMemory,
    #[error("leads to no memory")]
    NoMemory,
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("{access} {address:#x}, which {kind}")]
pub struct Fault {
    pub address: u64,
    pub access: Access,
    pub kind: FaultKind,
}

pub(in crate::pef) enum Space<'a> {
    Real,
    Radix { dw0: u64 },
    Secure(&'a Svm),
}

#[derive(Clone, Copy)]
struct Translation {
    page: u64,
    real: u64,
}

/// Valid until MSR[S] or MSR[HV] changes. It borrows the ultravisor, so a translation that it has
/// cached cannot outlive the mapping.
pub struct View<'a> {
    normal: &'a mut NormalMemory,
    secure: &'a mut SecureMemory,
    space: Space<'a>,
    secure_mode: bool,
    /// A row for each kind of access.
    cache: [[Translation; CACHED_PAGES]; 3],
}

impl<'a> View<'a> {
    pub(in crate::pef) fn new(
        normal: &'a mut NormalMemory,
        secure: &'a mut SecureMemory,
        space: Space<'a>,
    ) -> Self {
        let secure_mode = matches!(space, Space::Secure(_));
        let cache = [[Translation { page: u64::MAX, real: 0 }; _]; _];
        Self { normal, secure, space, secure_mode, cache }
    }

    #[inline(always)]
    pub fn read<const N: usize>(&mut self, address: u64, access: Access) -> Result<[u8; N], Fault> {
        match self.page(address, access)?[offset(address)..].first_chunk() {
            Some(bytes) => Ok(*bytes),
            None => self.read_across_pages(address, access),
        }
    }

    /// Writes all of the bytes or none.
    #[inline(always)]
    pub fn write<const N: usize>(&mut self, address: u64, bytes: [u8; N]) -> Result<(), Fault> {
        match self.page_mut(address)?[offset(address)..].first_chunk_mut() {
            Some(place) => *place = bytes,
            None => self.write_across_pages(address, &bytes)?,
        }
        Ok(())
    }

    #[cold]
    fn read_across_pages<const N: usize>(
        &mut self,
        address: u64,
        access: Access,
    ) -> Result<[u8; N], Fault> {
        let mut bytes = [0; N];
        for (byte, index) in bytes.iter_mut().zip(0..) {
            let address = address.wrapping_add(index);
            *byte = self.page(address, access)?[offset(address)];
        }
        Ok(bytes)
    }

    #[cold]
    fn write_across_pages(&mut self, address: u64, bytes: &[u8]) -> Result<(), Fault> {
        let (first, second) = bytes.split_at(PAGE_SIZE as usize - offset(address));
        self.page_mut(address.wrapping_add(first.len() as u64))?[..second.len()]
            .copy_from_slice(second);
        self.page_mut(address)?[offset(address)..].copy_from_slice(first);
        Ok(())
    }

    #[inline(always)]
    fn page(&mut self, address: u64, access: Access) -> Result<&PageBytes, Fault> {
        let real = self.translate(address, access)?;
        let page = match real & SECURE_ADDRESS {
            0 => self.normal.page(real),
            _ => self.secure.at(real).map(|page| &*page),
        };
        page.ok_or(fault(address, access, FaultKind::NoMemory))
    }

    #[inline(always)]
    fn page_mut(&mut self, address: u64) -> Result<&mut PageBytes, Fault> {
        let real = self.translate(address, Access::Store)?;
        let page = match real & SECURE_ADDRESS {
            0 => self.normal.page_mut(real),
            _ => self.secure.at(real),
        };
        page.ok_or(fault(address, Access::Store, FaultKind::NoMemory))
    }

    /// Every access passes the check of MSR[S] here, cached or not.
    #[inline(always)]
    fn translate(&mut self, address: u64, access: Access) -> Result<u64, Fault> {
        let page = address >> PAGE_ORDER;
        let slot = page as usize % CACHED_PAGES;
        if self.cache[access as usize][slot].page != page {
            let real = self.look_up(address & ADDRESS_BITS, access);
            let real = real.map_err(|kind| fault(address, access, kind))?;
            self.cache[access as usize][slot] = Translation { page, real };
        }
        let real = self.cache[access as usize][slot].real;
        if real & SECURE_ADDRESS != 0 && !self.secure_mode {
            return Err(fault(address, access, FaultKind::SecureMemory));
        }
        Ok(real)
    }

    #[cold]
    fn look_up(&mut self, address: u64, access: Access) -> Result<u64, FaultKind> {
        let (real, writable) = match self.space {
            Space::Real => (address, true),
            Space::Radix { dw0 } => return radix::walk(self.normal, dw0, address, access),
            Space::Secure(svm) => match svm.pages.get(&(address >> PAGE_ORDER)) {
                Some(Page::Secure { frame, writable }) => {
                    self.secure.touch(frame);
                    (frame.address(), *writable)
                }
                Some(Page::Shared { ra, writable }) => (*ra, *writable),
                Some(Page::Out(_) | Page::Invalidated { .. } | Page::Unplugged) | None => {
                    return Err(FaultKind::Unmapped);
                }
            },
        };
        if access == Access::Store && !writable { Err(FaultKind::Protected) } else { Ok(real) }
    }
}

#[inline(always)]
fn offset(address: u64) -> usize {
    (address % PAGE_SIZE) as usize
}

#[inline(always)]
fn fault(address: u64, access: Access, kind: FaultKind) -> Fault {
    Fault { address: address & ADDRESS_BITS, access, kind }
}
