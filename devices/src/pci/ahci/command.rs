//! A command in the guest's memory, and the buffers that it names.

use std::ops::Range;

use super::ata::Failure;
use crate::event::Event;
use crate::pci::{BlockedDma, DmaFault, DmaSpace, Upstream};
use crate::register::value_of;

const HEADER_SIZE: u64 = 32;
const BYTES_MOVED: u64 = 4;
const FIRST_REGION: u64 = 0x80;
const REGION_SIZE: u64 = 16;
const PAGE_SIZE: u64 = 4096;

/// Memory as the controller reaches it. A blocked access is reported.
pub(super) struct Dma<'a, 'b> {
    pub memory: &'a mut dyn DmaSpace,
    pub upstream: &'a mut Upstream<'b>,
    pub is_bus_master: bool,
}

impl Dma<'_, '_> {
    fn by_pages(
        &mut self,
        (start, length): (u64, usize),
        is_write: bool,
        mut access: impl FnMut(&mut dyn DmaSpace, u64, Range<usize>) -> Result<(), DmaFault>,
    ) -> Result<(), Failure> {
        let mut done = 0;
        while done < length {
            let address = start.wrapping_add(done as u64);
            let end = length.min(done + (PAGE_SIZE - address % PAGE_SIZE) as usize);
            let result = match self.is_bus_master {
                true => access(self.memory, address, done..end),
                false => Err(DmaFault::NotBusMaster),
            };
            if let Err(fault) = result {
                let blocked =
                    BlockedDma { device: self.upstream.requester, address, is_write, fault };
                self.upstream.events.push(Event::DmaBlocked(blocked));
                return Err(Failure::Dma);
            }
            done = end;
        }
        Ok(())
    }

    pub fn read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Failure> {
        let device = self.upstream.requester;
        self.by_pages((address, data.len()), false, |memory, at, part| {
            memory.read(device, at, &mut data[part])
        })
    }

    pub fn write(&mut self, address: u64, data: &[u8]) -> Result<(), Failure> {
        let device = self.upstream.requester;
        self.by_pages((address, data.len()), true, |memory, at, part| {
            memory.write(device, at, &data[part])
        })
    }
}

pub(super) struct Command {
    /// The message for the disk.
    pub fis: [u8; 20],
    header: u64,
    table: u64,
    /// The entries of the table that have not been read.
    regions: Range<u64>,
    /// The address and the size of what is left of the last one.
    region: (u64, usize),
    bytes_moved: u32,
}

impl Command {
    pub fn fetch(dma: &mut Dma<'_, '_>, list: u64, slot: u32) -> Result<Self, Failure> {
        let (header, mut words, mut fis) = (list + u64::from(slot) * HEADER_SIZE, [0; 16], [0; _]);
        dma.read(header, &mut words)?;
        let (regions, table) = (0..value_of(&words[2..4]), value_of(&words[8..]) & !0x7f);
        dma.read(table, &mut fis)?;
        Ok(Self { fis, header, table, regions, region: (0, 0), bytes_moved: 0 })
    }

    /// Passes on each piece of the next `length` bytes, with its address. Buffers that end too early
    /// abort the command.
    fn for_pieces(
        &mut self,
        dma: &mut Dma<'_, '_>,
        length: usize,
        mut access: impl FnMut(&mut Dma<'_, '_>, u64, Range<usize>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut done = 0;
        while done < length {
            if self.region.1 == 0 {
                let (index, mut entry) = (self.regions.next().ok_or(Failure::ABORTED)?, [0; 16]);
                dma.read(self.table.wrapping_add(FIRST_REGION + index * REGION_SIZE), &mut entry)?;
                let size = (value_of(&entry[12..]) & 0x3f_ffff | 1) as usize + 1;
                self.region = (value_of(&entry[..8]) & !1, size);
            }
            let (address, left) = self.region;
            let size = left.min(length - done);
            access(dma, address, done..done + size)?;
            (self.region, done) = ((address.wrapping_add(size as u64), left - size), done + size);
        }
        self.bytes_moved += length as u32;
        Ok(())
    }

    pub fn give(&mut self, dma: &mut Dma<'_, '_>, data: &[u8]) -> Result<(), Failure> {
        self.for_pieces(dma, data.len(), |dma, address, part| dma.write(address, &data[part]))
    }

    pub fn take(&mut self, dma: &mut Dma<'_, '_>, data: &mut [u8]) -> Result<(), Failure> {
        self.for_pieces(dma, data.len(), |dma, address, part| dma.read(address, &mut data[part]))
    }

    pub fn report_progress(&self, dma: &mut Dma<'_, '_>) -> Result<(), Failure> {
        dma.write(self.header + BYTES_MOVED, &self.bytes_moved.to_le_bytes())
    }
}
