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
use rustix::fs::{MemfdFlags, SealFlags, SeekFrom, fcntl_add_seals, memfd_create, seek};
use vm_memory::{FileOffset, MmapRegion};

use super::cell_memory::{Area, CellMemory, physical_range};
use crate::debug::Memory;
use hedrun_memory::{GuestPhysical, GuestVirtual, HostPhysical, Region};
use hedrun_x86::paging::{Miss, entry_size, read_pages, translate, walk};
use hedrun_x86::{MAX_LENGTH, decode, host_features};

/// A sparse file in which each physical address is its own offset. So memory is wherever a
/// configuration says, regions that overlap share it, and only what is touched takes room.
pub struct Physical {
    file: Arc<File>,
    /// What a program of the host can map lies in a file of its own.
    shared: Option<(Range<u64>, Arc<File>)>,
    /// Software CPUs may have translated code from these.
    in_use: Vec<Arc<CellMemory>>,
}

impl Physical {
    pub fn new() -> io::Result<Self> {
        let file = File::from(memfd_create("hedrun-cells", MemfdFlags::CLOEXEC)?);
        // The upper half is for the communication regions.
        file.set_len(2 * PHYSICAL_END)?;
        Ok(Self { file: Arc::new(file), shared: None, in_use: Vec::new() })
    }

    /// Only once, and before that memory is used.
    pub fn share(&mut self, range: Range<u64>) -> io::Result<Arc<File>> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = Arc::new(File::from(memfd_create("hedrun-ivshmem", flags)?));
        file.set_len(range.end - range.start)?;
        fcntl_add_seals(&*file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        self.shared = Some((range, Arc::clone(&file)));
        Ok(file)
    }

    /// Cuts the range where its file changes.
    pub fn parts(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let Range { start, end } = self.shared.as_ref().map_or(0..0, |(shared, _)| shared.clone());
        [0..start, start..end, end..u64::MAX]
            .into_iter()
            .filter_map(move |side| overlap(&range, &side))
    }

    fn file_at(&self, physical: u64) -> (&Arc<File>, u64) {
        match &self.shared {
            Some((range, file)) if range.contains(&physical) => (file, physical - range.start),
            _ => (&self.file, physical),
        }
    }

    /// The file, the offset in it and the indices of each part of an access.
    fn places(
        &self,
        start: u64,
        length: usize,
    ) -> impl Iterator<Item = (&Arc<File>, u64, Range<usize>)> {
        self.parts(start..start.saturating_add(length as u64)).map(move |part| {
            let (file, offset) = self.file_at(part.start);
            (file, offset, (part.start - start) as usize..(part.end - start) as usize)
        })
    }

    /// From now on, the CPUs that use these learn of each [write](Self::write) to their code.
    pub fn show_writes_to(&mut self, in_use: Vec<Arc<CellMemory>>) {
        self.in_use = in_use;
    }

    pub fn read(&self, physical: HostPhysical, bytes: &mut [u8]) -> io::Result<()> {
        self.places(physical.0, bytes.len())
            .try_for_each(|(file, offset, part)| file.read_exact_at(&mut bytes[part], offset))
    }

    /// Returns once no software CPU can run the old bytes.
    pub fn write(&self, physical: HostPhysical, bytes: &[u8]) -> io::Result<()> {
        self.places(physical.0, bytes.len())
            .try_for_each(|(file, offset, part)| file.write_all_at(&bytes[part], offset))?;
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

    /// It must lie in one of the [parts](Self::parts).
    pub fn map(&self, mapping: &Mapping) -> io::Result<Region> {
        self.map_as(libc::MAP_SHARED, mapping)
    }

    /// Writes go to a copy.
    pub fn map_privately(&self, mapping: &Mapping) -> io::Result<Region> {
        self.map_as(libc::MAP_PRIVATE, mapping)
    }

    fn map_as(&self, sharing: i32, mapping: &Mapping) -> io::Result<Region> {
        let (Range { start: address, end }, (file, offset)) =
            (mapping.addresses.clone(), self.file_at(mapping.physical));
        let place = Some(FileOffset::from_arc(Arc::clone(file), offset));
        let rights = libc::PROT_READ | libc::PROT_WRITE;
        let mapped = MmapRegion::build(
            place,
            (end - address) as usize,
            rights,
            sharing | libc::MAP_NORESERVE,
        );
        Ok(Region { address, mapping: Arc::new(mapped.map_err(io::Error::other)?) })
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

    /// What the page tables say of an address that has faulted, as a clause.
    pub fn describe_walk(&self, linear: u64) -> String {
        let (cpu, mut entries) = (&self.cpu, Vec::new());
        let walked = walk(cpu, host_features(), linear, |address| {
            let mut bytes = [0; 8];
            entries.push(address);
            let read = self.read_cell(GuestPhysical(address), &mut bytes[..entry_size(cpu)]);
            read.map(|()| u64::from_le_bytes(bytes)).ok_or(())
        });
        let level = if cpu.is_long_mode() { 5 } else { 3 } - entries.len();
        let place = entries.last().map(|address| format!(", at {address:#x},")).unwrap_or_default();
        let problem = match walked {
            Err(Miss::NotPresent) => "is not present",
            Err(Miss::ReservedBit) => "has a reserved bit set",
            Err(Miss::Unreadable(())) => "lies outside the cell's RAM",
            Ok(page) => {
                let rights = [
                    (page.writable, "writable"),
                    (page.executable, "executable"),
                    (page.user, "for ring 3"),
                ];
                let [a, b, c] =
                    rights.map(|(has, name)| format!("{}{name}", if has { "" } else { "not " }));
                return format!("whose page is {a}, {b} and {c}");
            }
        };
        format!("whose level-{level} entry{place} {problem}")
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
