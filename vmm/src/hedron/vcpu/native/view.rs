//! A PD's guest-physical space as host memory, for KVM's slots.
//!
//! A slot covers a whole gibibyte, and what is not plain memory is protected on the host. KVM then
//! stops before an access to it, where a hole between slots would let a write complete. It also
//! keeps the number of slots small however scattered the pages are.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use hypercall_engine::hedron::AddressSpace;
use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};

use super::Quotas;
use super::quota::Share;
use hedrun_memory::{GuestPhysical, HostPhysical, Ram, Window};
use vm_memory::MmapRegion;

const CHUNK_SIZE: u64 = 1 << 30;
const CHUNK_PAGES: u64 = CHUNK_SIZE / PAGE_SIZE;
/// A PC's devices lie in the first four.
const FIRST_CHUNKS: Range<u64> = 0..4;
/// Bounds the host addresses that one PD reserves.
const MAX_CHUNKS: usize = 512;

pub struct View {
    ram: Ram,
    chunks: BTreeMap<u64, Window>,
    /// The first chunk that this host cannot have.
    end: u64,
    /// None while the view is blank because it could not follow the mappings.
    runs: Option<Share>,
}

impl View {
    /// Blank. `limit` is the end of the guest-physical addresses that it may cover.
    pub fn new(ram: Ram, limit: GuestPhysical) -> Self {
        Self { ram, chunks: BTreeMap::new(), end: limit.0 / CHUNK_SIZE, runs: None }
    }

    pub fn is_complete(&self) -> bool {
        self.runs.is_some()
    }

    /// What KVM needs a slot for.
    pub fn regions(&self) -> impl ExactSizeIterator<Item = (GuestPhysical, Arc<MmapRegion>)> {
        let regions = self.chunks.iter().map(|(number, window)| window.region(number * CHUNK_SIZE));
        regions.map(|region| (GuestPhysical(region.address), region.mapping))
    }

    /// Shows all mappings.
    pub fn fill(&mut self, mappings: &AddressSpace, quotas: &Quotas) -> Result<(), String> {
        if self.is_complete() {
            return Ok(());
        }
        self.runs = Some(quotas.runs.take(mappings.runs())?);
        let filled = self.try_update(mappings, 0..u64::MAX);
        if filled.is_err() {
            self.blank().map_err(|error| error.to_string())?;
        }
        filled
    }

    /// Follows a change of these pages, or else goes blank until it is filled again.
    pub fn update(&mut self, mappings: &AddressSpace, pages: Range<u64>) -> io::Result<()> {
        let Some(runs) = &mut self.runs else { return Ok(()) };
        if runs.resize(mappings.runs()).is_err() || self.try_update(mappings, pages).is_err() {
            self.blank()?;
        }
        Ok(())
    }

    /// From now on, slots also cover this address if they can.
    pub fn cover(&mut self, address: GuestPhysical) {
        // If not, accesses to it keep coming as MMIO.
        let _ = self.chunk(address.0 / CHUNK_SIZE);
    }

    fn blank(&mut self) -> io::Result<()> {
        self.runs = None;
        self.chunks.values().try_for_each(|window| window.hide(0..CHUNK_SIZE))
    }

    fn chunk(&mut self, number: u64) -> Result<&Window, String> {
        if !self.chunks.contains_key(&number) {
            if number >= self.end || self.chunks.len() == MAX_CHUNKS {
                return Err(format!("KVM cannot have guest memory at {:#x}", number * CHUNK_SIZE));
            }
            self.chunks.insert(number, Window::new(CHUNK_SIZE).map_err(host_failure)?);
        }
        Ok(&self.chunks[&number])
    }

    fn try_update(&mut self, mappings: &AddressSpace, pages: Range<u64>) -> Result<(), String> {
        { FIRST_CHUNKS }.try_for_each(|number| self.chunk(number).map(drop))?;
        for (number, window) in
            self.chunks.range(pages.start / CHUNK_PAGES..=(pages.end - 1) / CHUNK_PAGES)
        {
            let offset =
                |page: u64| page.saturating_sub(number * CHUNK_PAGES).min(CHUNK_PAGES) * PAGE_SIZE;
            window.hide(offset(pages.start)..offset(pages.end)).map_err(host_failure)?;
        }
        // KVM cannot forbid fetches alone, so pages without that right stay with the interpreter.
        for mapping in mappings.within(pages).filter(|m| m.rights.contains(Rights::EXECUTE)) {
            self.show(
                GuestPhysical(mapping.pages.start * PAGE_SIZE),
                HostPhysical(mapping.first_frame * PAGE_SIZE),
                (mapping.pages.end - mapping.pages.start) * PAGE_SIZE,
                mapping.rights.contains(Rights::WRITE),
            )?;
        }
        Ok(())
    }

    /// Makes what is RAM of the `size` bytes at `source` appear at `target`.
    fn show(
        &mut self,
        target: GuestPhysical,
        source: HostPhysical,
        size: u64,
        writable: bool,
    ) -> Result<(), String> {
        let ram = self.ram.clone();
        for region in ram.regions() {
            let mut next = source.0.max(region.address);
            let end = (source.0 + size).min(region.address + region.mapping.size() as u64);
            while next < end {
                let GuestPhysical(address) = target + (next - source.0);
                let length = (end - next).min(CHUNK_SIZE - address % CHUNK_SIZE);
                let offsets = next - region.address..next - region.address + length;
                let window = self.chunk(address / CHUNK_SIZE)?;
                window
                    .show(address % CHUNK_SIZE, &region, offsets, writable)
                    .map_err(host_failure)?;
                next += length;
            }
        }
        Ok(())
    }
}

fn host_failure(error: io::Error) -> String {
    format!("the host cannot map guest memory: {error}")
}
