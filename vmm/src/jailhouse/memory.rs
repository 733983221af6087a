//! Physical memory, and how a CPU sees it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use hypercall_engine::jailhouse::config::{MemoryFlags, overlap};
use hypercall_engine::jailhouse::{Cell, Mapping, PHYSICAL_END};
use hypercall_engine::x86::CpuState;
use iced_x86::Instruction;
use rustix::fs::{MemfdFlags, SeekFrom, memfd_create, seek};
use vm_memory::{FileOffset, MmapRegion};

use super::cell_memory::{Area, CellMemory, physical_range};
use crate::debug::Memory;
use hedrun_memory::{GuestPhysical, GuestVirtual, HostPhysical, Region};
use hedrun_x86::paging::{read_pages, translate};
use hedrun_x86::{MAX_LENGTH, decode};

/// A sparse file in which each physical address is its own offset. So memory is wherever a
/// configuration says, regions that overlap share it, and only what is touched takes room.
pub struct Physical {
    file: Arc<File>,
    /// Software CPUs may have translated code from these.
    in_use: Vec<Arc<CellMemory>>,
}

impl Physical {
    pub fn new() -> io::Result<Self> {
        let file = File::from(memfd_create("hedrun-cells", MemfdFlags::CLOEXEC)?);
        // The upper half is for the communication regions.
        file.set_len(2 * PHYSICAL_END)?;
        Ok(Self { file: Arc::new(file), in_use: Vec::new() })
    }

    /// From now on, the CPUs that use these learn of each [write](Self::write) to their code.
    pub fn show_writes_to(&mut self, in_use: Vec<Arc<CellMemory>>) {
        self.in_use = in_use;
    }

    pub fn read(&self, physical: HostPhysical, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, physical.0)
    }

    /// Returns once no software CPU can run the old bytes.
    pub fn write(&self, physical: HostPhysical, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, physical.0)?;
        let written = physical.0..physical.0 + bytes.len() as u64;
        for memory in &self.in_use {
            for Area { mapping, .. } in memory.areas.iter().filter(|area| area.executable) {
                if let Some(part) = overlap(&written, &physical_range(mapping)) {
                    let address = mapping.addresses.start + (part.start - mapping.physical);
                    memory.ram.written(address, (part.end - part.start) as usize);
                }
            }
        }
        Ok(())
    }

    pub fn map(&self, mapping: &Mapping) -> io::Result<Region> {
        let Range { start: address, end } = mapping.addresses;
        let place = FileOffset::from_arc(Arc::clone(&self.file), mapping.physical);
        let mapped =
            MmapRegion::from_file(place, (end - address) as usize).map_err(io::Error::other)?;
        Ok(Region { address, mapping: Arc::new(mapped) })
    }

    /// The first stretch within `range` that has ever been touched.
    pub fn first_touched(&self, range: Range<u64>) -> Option<Range<u64>> {
        let start =
            seek(&*self.file, SeekFrom::Data(range.start)).ok().filter(|at| *at < range.end)?;
        Some(start..seek(&*self.file, SeekFrom::Hole(start)).ok()?.min(range.end))
    }
}

/// The linear addresses of one CPU, as far as they lead to its cell's RAM.
pub struct Linear<'a> {
    memory: &'a Physical,
    cell: &'a Cell,
    pub cpu: CpuState,
}

impl<'a> Linear<'a> {
    pub fn new(memory: &'a Physical, cell: &'a Cell, cpu: CpuState) -> Self {
        let mut linear = Self { memory, cell, cpu };
        let (table, mut entries) = (GuestPhysical(cpu.cr3 & 0xffff_ffe0), [0; 32]);
        if cpu.uses_pdptes() && linear.read_cell(table, &mut entries).is_some() {
            linear.cpu.pdptes = zerocopy::transmute!(entries);
        }
        linear
    }

    fn translate(&self, linear: GuestVirtual) -> Option<GuestPhysical> {
        let read = |address, bytes: &mut [u8]| self.read_cell(GuestPhysical(address), bytes);
        translate(&self.cpu, linear.0, read).map(GuestPhysical)
    }

    pub fn write(&self, linear: GuestVirtual, bytes: &[u8]) -> Option<()> {
        let place = |offset| self.physical(self.translate(linear + offset)?);
        let places = (0..bytes.len() as u64).map(place).collect::<Option<Vec<_>>>()?;
        places.iter().zip(bytes).try_for_each(|(at, byte)| self.memory.write(*at, &[*byte]).ok())
    }

    /// The one at RIP.
    pub fn instruction(&self) -> Option<Instruction> {
        let mut bytes = [0; MAX_LENGTH];
        let length = self.read(self.cpu.linear_rip(), &mut bytes);
        decode(self.cpu.code_bits(), self.cpu.rip, &bytes[..length]).ok()
    }

    fn physical(&self, address: GuestPhysical) -> Option<HostPhysical> {
        let (region, physical) = self.cell.translate(address.0)?;
        (region.has(MemoryFlags::READ) && !region.is_sub_page()).then_some(HostPhysical(physical))
    }

    fn read_cell(&self, address: GuestPhysical, bytes: &mut [u8]) -> Option<()> {
        self.memory.read(self.physical(address)?, bytes).ok()
    }
}

impl Memory for Linear<'_> {
    fn read(&self, address: u64, bytes: &mut [u8]) -> usize {
        read_pages(address, bytes, |linear, piece| {
            self.read_cell(self.translate(GuestVirtual(linear))?, piece)
        })
    }
}
