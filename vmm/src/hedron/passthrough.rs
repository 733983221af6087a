//! Devices of the host: their interrupts, and their DMA under a PD's device table.

use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

use hedrun_devices::Pc;
use hedrun_devices::vfio::{DmaRun, HostAddress, Passthrough};
use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{Kernel, Mapping, PdId, Table};

use super::address_space::AddressSpace;
use crate::error::Error;
use hedrun_memory::{Ram, Region};

/// Every page that has a bus address.
pub const ALL_PAGES: Range<u64> = 0..u64::MAX / PAGE_SIZE;

pub struct HostDevices(Vec<Passthrough>);

impl HostDevices {
    pub fn plug(addresses: &[HostAddress], pc: &mut Pc) -> Result<Self, Error> {
        Ok(Self(addresses.iter().map(|&address| pc.plug_vfio(address)).collect::<Result<_, _>>()?))
    }

    /// Each is readable when its device has interrupted.
    pub fn interrupts(&self) -> Vec<RawFd> {
        self.0.iter().map(|device| device.interrupts.as_raw_fd()).collect()
    }

    /// Makes the host's IOMMU follow these pages of a PD's device table, for each device of that PD.
    /// Returns a warning for each device that cannot have them all.
    pub fn mirror_dma(
        &mut self,
        AddressSpace { kernel, ram, pd }: AddressSpace<'_>,
        pages: Range<u64>,
    ) -> Result<Vec<String>, Error> {
        let mut warnings = Vec::new();
        for Passthrough { requester, dma, .. } in &mut self.0 {
            if kernel.device_pd(requester.0) == Some(pd) {
                let refused = dma.update(bytes(&pages), |range| runs(kernel, ram, pd, range))?;
                warnings.extend(refused.map(|address| {
                    format!(
                        "device {requester} cannot reach bus address {address:#x} of {pd}: the \
                         host's IOMMU reserves that address, or does not have it"
                    )
                }));
            }
        }
        Ok(warnings)
    }
}

fn bytes(pages: &Range<u64>) -> Range<u64> {
    pages.start.min(ALL_PAGES.end) * PAGE_SIZE..pages.end.min(ALL_PAGES.end) * PAGE_SIZE
}

/// The RAM behind these bus addresses.
fn runs(kernel: &Kernel, ram: &Ram, pd: PdId, addresses: Range<u64>) -> Vec<DmaRun> {
    let pages = addresses.start / PAGE_SIZE..addresses.end / PAGE_SIZE;
    let in_ram =
        |mapping: Mapping| ram.regions().filter_map(move |region| run_in(region, &mapping));
    kernel.mappings(pd, Table::Device, pages).flat_map(in_ram).collect()
}

fn run_in(region: Region, mapping: &Mapping) -> Option<DmaRun> {
    let Mapping { pages, first_frame, rights, .. } = mapping;
    let physical = bytes(&(*first_frame..first_frame.saturating_add(pages.end - pages.start)));
    let start = physical.start.max(region.address);
    let end = physical.end.min(region.address + region.mapping.size() as u64);
    let bus_address = |address| pages.start * PAGE_SIZE + (address - physical.start);
    (start < end).then(|| DmaRun {
        addresses: bus_address(start)..bus_address(end),
        offset: start - region.address,
        memory: region.mapping,
        writable: rights.contains(Rights::WRITE),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_is_cut_to_the_ram_behind_it() {
        let ram = Ram::new(&[0..0x2000, 0x8000..0xa000, 0x20_0000..0x20_1000]).unwrap();
        let mapping =
            Mapping { pages: 0x100..0x108, first_frame: 1, rights: Rights::READ, delegable: true };
        let runs = ram.regions().filter_map(|region| run_in(region, &mapping));
        assert_eq!(
            runs.map(|run| (run.addresses, run.offset, run.writable)).collect::<Vec<_>>(),
            [(0x10_0000..0x10_1000, 0x1000, false), (0x10_7000..0x10_8000, 0, false)]
        );
    }
}
