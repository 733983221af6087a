//! Keeps the host's IOMMU equal to a DMA address space of the guest.
//!
//! VFIO can only unmap a mapping whole, and the rest of it is then unreachable until it is mapped
//! again. It also allows only 65,535 mappings. So whole blocks of 2 MiB are one mapping each, and
//! other memory is mapped page by page for as long as mappings are plenty.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use vm_memory::MmapRegion;

use super::error::cannot;
use super::{Error, HostAddress, PAGE_SIZE, Problem};
use crate::memory_map::PHYSICAL_ADDRESS_BITS;

const BLOCK_SIZE: u64 = 2 << 20;
const PLENTY_UP_TO: usize = 32_768;

/// Consecutive bus addresses that lead to consecutive memory. All numbers are multiples of 4 KiB.
#[derive(Clone, Debug)]
pub struct DmaRun {
    pub addresses: Range<u64>,
    pub memory: Arc<MmapRegion>,
    /// Where in `memory` the first address leads.
    pub offset: u64,
    pub writable: bool,
}

impl DmaRun {
    fn part(&self, addresses: Range<u64>) -> Self {
        let offset = self.offset + (addresses.start - self.addresses.start);
        Self { addresses, offset, ..self.clone() }
    }
}

impl PartialEq for DmaRun {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.memory, &other.memory)
            && (&self.addresses, self.offset, self.writable)
                == (&other.addresses, other.offset, other.writable)
    }
}

pub(super) trait Iommu: Send {
    fn map(&mut self, run: &DmaRun) -> io::Result<()>;
    /// `addresses` is exactly one mapping.
    fn unmap(&mut self, addresses: Range<u64>) -> io::Result<()>;
}

/// The memory that one real device can reach.
pub struct DmaMirror {
    device: HostAddress,
    iommu: Box<dyn Iommu>,
    /// By their first address.
    mappings: BTreeMap<u64, DmaRun>,
}

impl DmaMirror {
    pub(super) fn new(device: HostAddress, iommu: Box<dyn Iommu>) -> Self {
        Self { device, iommu, mappings: BTreeMap::new() }
    }

    /// Follows a change within `addresses`. On return the device can reach nothing that was taken.
    ///
    /// `wanted` gives the runs within any range, cut to fit, in ascending order. The result is the
    /// first address, if any, that stays unmapped because the host's IOMMU does not have it.
    pub fn update(
        &mut self,
        addresses: Range<u64>,
        wanted: impl Fn(Range<u64>) -> Vec<DmaRun>,
    ) -> Result<Option<u64>, Error> {
        let updated = self.unmap_outdated(addresses, &wanted).and_then(|affected| {
            wanted(affected).iter().try_fold(None, |first, run| Ok(first.or(self.fill(run)?)))
        });
        updated.map_err(|problem| Error { address: self.device, problem })
    }

    /// Returns `addresses`, widened by what had to go with them.
    fn unmap_outdated(
        &mut self,
        mut addresses: Range<u64>,
        wanted: impl Fn(Range<u64>) -> Vec<DmaRun>,
    ) -> Result<Range<u64>, Problem> {
        let outdated: Vec<_> = (self.mappings.range(..addresses.end).rev())
            .map(|(_, mapping)| mapping)
            .take_while(|mapping| mapping.addresses.end > addresses.start)
            .filter(|&mapping| wanted(mapping.addresses.clone()).first() != Some(mapping))
            .map(|mapping| mapping.addresses.clone())
            .collect();
        for gone in outdated {
            self.iommu.unmap(gone.clone()).map_err(cannot("take memory from it"))?;
            self.mappings.remove(&gone.start);
            addresses = addresses.start.min(gone.start)..addresses.end.max(gone.end);
        }
        Ok(addresses)
    }

    /// Maps what is not yet mapped of `run`, and returns the first address that the host refuses.
    fn fill(&mut self, run: &DmaRun) -> Result<Option<u64>, Problem> {
        let (mut start, mut refused) = (run.addresses.start, None);
        while start < run.addresses.end {
            let before = self.mappings.range(..=start).next_back();
            if let Some((_, mapping)) = before.filter(|(_, mapping)| mapping.addresses.end > start)
            {
                start = mapping.addresses.end;
                continue;
            }
            let next_mapping =
                self.mappings.range(start..).next().map_or(u64::MAX, |(&next, _)| next);
            let next_block = (start | (BLOCK_SIZE - 1)).saturating_add(1);
            let mut end = run.addresses.end.min(next_mapping).min(next_block);
            if end - start < BLOCK_SIZE && self.mappings.len() < PLENTY_UP_TO {
                end = start + PAGE_SIZE;
            }
            let mapping = run.part(start..end);
            match self.iommu.map(&mapping) {
                Ok(()) => drop(self.mappings.insert(start, mapping)),
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    refused = refused.or(Some(start));
                    // Up here it is the end of the IOMMU's addresses, not a hole in them.
                    if start >> PHYSICAL_ADDRESS_BITS != 0 {
                        break;
                    }
                }
                Err(error) => return Err(self.explain(error, run.addresses.end - start)),
            }
            start = end;
        }
        Ok(refused)
    }

    fn explain(&self, error: io::Error, bytes_to_go: u64) -> Problem {
        match error.raw_os_error() {
            Some(libc::ENOMEM) => {
                let sizes =
                    self.mappings.values().map(|run| run.addresses.end - run.addresses.start);
                Problem::MemoryLockLimit { kibibytes: (sizes.sum::<u64>() + bytes_to_go) / 1024 }
            }
            Some(libc::ENOSPC) => Problem::TooManyMappings { mappings: self.mappings.len() },
            _ => cannot("give it memory")(error),
        }
    }
}
