//! The memory of each cell, by the cell's own addresses.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use hedrun_kvm::{Host, Vm};
use hedrun_memory::{Ram, Region};
use hypercall_engine::jailhouse::config::overlap;
use hypercall_engine::jailhouse::{Cell, CellId, Hypervisor, Mapping};

use super::board::DEVICE_REGISTERS;
use super::cell_vm::CellVm;
use super::memory::Physical;
use crate::error::{Context, Error};

/// Of the cells that have run since their last start. A cell gets a new one at each start, so KVM
/// keeps nothing that it derived from the old program.
#[derive(Default)]
pub struct Spaces(BTreeMap<CellId, Space>);

impl Spaces {
    pub fn has_run(&self, cell: CellId) -> bool {
        self.0.contains_key(&cell)
    }

    pub fn remove(&mut self, cell: CellId) {
        self.0.remove(&cell);
    }

    /// None if the cell has not run, or has no memory.
    pub fn ram(&self, cell: CellId) -> Option<&Ram> {
        self.0.get(&cell)?.ram.as_ref()
    }

    pub fn vm(&self, cell: CellId) -> Option<&Arc<Vm>> {
        Some(&self.0.get(&cell)?.kvm.vm)
    }

    /// Makes the cell's space if it has none.
    pub fn enter(
        &mut self,
        host: &Arc<Host>,
        hypervisor: &Hypervisor,
        cell: &Cell,
        memory: &Physical,
    ) -> Result<Arc<Vm>, Error> {
        let space = match self.0.entry(cell.id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let kvm = CellVm::new(host, hypervisor)?;
                let space = entry.insert(Space { regions: Vec::new(), ram: None, kvm });
                space.update(cell, memory)?;
                space
            }
        };
        Ok(Arc::clone(&space.kvm.vm))
    }

    /// Follows a change of the cell's regions. No CPU of the cell may run meanwhile: a region that
    /// shrinks is gone for a moment.
    pub fn update(&mut self, cell: &Cell, memory: &Physical) -> Result<(), Error> {
        self.0.get_mut(&cell.id).map_or(Ok(()), |space| space.update(cell, memory))
    }
}

struct Space {
    regions: Vec<(Mapping, Region)>,
    /// The same regions, for the interpreter.
    ram: Option<Ram>,
    kvm: CellVm,
}

impl Space {
    fn update(&mut self, cell: &Cell, memory: &Physical) -> Result<(), Error> {
        let wanted: Vec<_> = cell.mappings().into_iter().flat_map(without_devices).collect();
        self.regions.retain(|(mapping, _)| wanted.contains(mapping));
        for mapping in wanted {
            if self.regions.iter().all(|(present, _)| *present != mapping) {
                let region =
                    memory.map(&mapping).cannot(format_args!("map the memory of {cell}"))?;
                self.regions.push((mapping, region));
            }
        }
        self.ram = Ram::of(self.regions.iter().map(|(_, region)| region.clone()));
        Ok(self.kvm.update(&self.regions)?)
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
