//! A PD's memory, as hedrun looks into it.

use std::iter;
use std::ops::Range;

use hypercall_engine::hedron::abi::PAGE_SIZE;
use hypercall_engine::hedron::{Kernel, PdId, Table};

use crate::debug::Memory;
use hedrun_memory::Ram;

/// Ignores the mappings' rights, and never touches a device.
#[derive(Clone, Copy)]
pub struct AddressSpace<'a> {
    pub kernel: &'a Kernel,
    pub ram: &'a Ram,
    pub pd: PdId,
}

impl AddressSpace<'_> {
    /// Returns how far it got.
    pub fn write(&self, address: u64, bytes: &[u8]) -> usize {
        let write = |(physical, part): (u64, Range<usize>)| {
            self.ram.try_write(physical, &bytes[part.clone()]).map(|()| part.end)
        };
        self.pieces(address, bytes.len()).map_while(write).last().unwrap_or(0)
    }

    /// Cuts an access at page boundaries, into physical addresses and parts of the buffer.
    fn pieces(&self, address: u64, size: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let mut done = 0;
        iter::from_fn(move || {
            let next = address.checked_add(done as u64).filter(|_| done < size)?;
            let mapping = self.kernel.mapping(self.pd, Table::Host, next / PAGE_SIZE)?;
            let part = done..size.min(done + (PAGE_SIZE - next % PAGE_SIZE) as usize);
            done = part.end;
            Some((mapping.first_frame * PAGE_SIZE + next % PAGE_SIZE, part))
        })
    }
}

impl Memory for AddressSpace<'_> {
    fn read(&self, address: u64, bytes: &mut [u8]) -> usize {
        let pieces = self.pieces(address, bytes.len());
        let read = |(physical, part): (u64, Range<usize>)| {
            self.ram.try_read(physical, &mut bytes[part.clone()]).map(|()| part.end)
        };
        pieces.map_while(read).last().unwrap_or(0)
    }
}
