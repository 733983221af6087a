//! The KVM VM of one cell.

use std::sync::Arc;

use hypercall_engine::jailhouse::config::overlap;
use hypercall_engine::jailhouse::{Cell, Hypervisor, Mapping, TRAPPED_MSRS};

use super::board::DEVICE_REGISTERS;
use super::memory::Physical;
use crate::error::{Context, Error};
use hedrun_kvm::{Host, Vm};
use hedrun_memory::{Ram, Region};

/// A cell gets a new one at each start, so KVM keeps nothing that it derived from the old program.
pub struct Space {
    pub vm: Arc<Vm>,
    /// What the slots hold, by the addresses of the cell.
    pub ram: Option<Ram>,
    slots: Vec<(Mapping, Region, u32)>,
}

impl Space {
    pub fn new(host: &Arc<Host>, hypervisor: &Hypervisor) -> Result<Self, Error> {
        let vm = Vm::new(Arc::clone(host))?;
        vm.trap_msrs(hypervisor.processor_msrs(), &TRAPPED_MSRS)?;
        Ok(Self { vm, ram: None, slots: Vec::new() })
    }

    /// No CPU of the cell may run meanwhile: a slot that shrinks is gone for a moment.
    pub fn update(&mut self, cell: &Cell, memory: &Physical) -> Result<(), Error> {
        let wanted: Vec<_> = cell.mappings().into_iter().flat_map(without_devices).collect();
        for (_, _, slot) in self.slots.extract_if(.., |(mapping, ..)| !wanted.contains(mapping)) {
            self.vm.unmap(slot)?;
        }
        for mapping in wanted {
            if self.slots.iter().all(|(present, ..)| *present != mapping) {
                let region =
                    memory.map(&mapping).cannot(format_args!("map the memory of {cell}"))?;
                let slot = if mapping.writable {
                    self.vm.map(region.clone())
                } else {
                    self.vm.map_read_only(region.clone())
                };
                self.slots.push((mapping, region, slot?));
            }
        }
        self.ram = Ram::of(self.slots.iter().map(|(_, region, _)| region.clone()));
        Ok(())
    }
}

fn without_devices(mapping: Mapping) -> impl Iterator<Item = Mapping> {
    let Mapping { addresses, physical, writable } = mapping;
    let whole = physical..physical + (addresses.end - addresses.start);
    let address = move |at: u64| addresses.start + (at - physical);
    [0..DEVICE_REGISTERS.start, DEVICE_REGISTERS.end..u64::MAX].into_iter().filter_map(
        move |side| {
            let part = overlap(&whole, &side)?;
            Some(Mapping {
                addresses: address(part.start)..address(part.end),
                physical: part.start,
                writable,
            })
        },
    )
}
