//! The memory of each cell, by the cell's own addresses.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use hedrun_kvm::{Host, Vm};
use hedrun_memory::{Ram, Region};
use hedrun_x86::Writers;
use hypercall_engine::jailhouse::config::{MemoryFlags, overlap};
use hypercall_engine::jailhouse::{Cell, CellId, Hypervisor, Mapping};
use rangemap::RangeSet;

use super::board::DEVICE_REGISTERS;
use super::cell_memory::{Area, CellMemory, aliased, physical_range, writers_of};
use super::cell_vm::CellVm;
use super::memory::Physical;
use crate::error::Error;

/// Of the cells that have run since their last start. A cell gets a new one at each start, so
/// neither KVM nor a software CPU keeps anything that it derived from the old program.
pub struct Spaces {
    all: BTreeMap<CellId, Space>,
    /// None if the software CPU runs everything.
    kvm: Option<Arc<Host>>,
    root_is_guest: bool,
    /// How many there have been.
    count: u64,
}

impl Spaces {
    pub fn new(kvm: Option<Arc<Host>>, root_is_guest: bool) -> Self {
        Self { all: BTreeMap::new(), kvm, root_is_guest, count: 0 }
    }

    /// If so, hypercall instructions need traps in their place.
    pub fn uses_kvm(&self) -> bool {
        self.kvm.is_some()
    }

    pub fn has_run(&self, cell: CellId) -> bool {
        self.all.contains_key(&cell)
    }

    pub fn remove(&mut self, cell: CellId) {
        self.all.remove(&cell);
    }

    pub fn get(&self, cell: CellId) -> Option<&Space> {
        self.all.get(&cell)
    }

    /// Makes the cell's space if it has none.
    pub fn enter(
        &mut self,
        hypervisor: &Hypervisor,
        cell: &Cell,
        memory: &mut Physical,
    ) -> Result<&Space, Error> {
        if let Entry::Vacant(entry) = self.all.entry(cell.id) {
            let kvm = self.kvm.as_ref().map(|host| CellVm::new(host, hypervisor)).transpose()?;
            self.count += 1;
            let empty =
                CellMemory { ram: Ram::default(), areas: vec![], writers: Writers::Tracked };
            let (number, empty) = (self.count, Arc::new(empty));
            let space = entry.insert(Space { number, memory: empty, regions: Vec::new(), kvm });
            space.update(cell, memory, &aliased_in(hypervisor, self.root_is_guest));
            self.show_writes(memory);
        }
        Ok(&self.all[&cell.id])
    }

    /// Follows a change of the cells. No CPU of a cell whose regions have changed may run
    /// meanwhile: a region that shrinks is gone for a moment.
    pub fn update(&mut self, hypervisor: &Hypervisor, memory: &mut Physical) {
        let aliased = aliased_in(hypervisor, self.root_is_guest);
        for cell in hypervisor.cells() {
            if let Some(space) = self.all.get_mut(&cell.id) {
                space.update(cell, memory, &aliased);
            }
        }
        self.show_writes(memory);
    }

    fn show_writes(&self, memory: &mut Physical) {
        memory.show_writes_to(self.all.values().map(|space| Arc::clone(&space.memory)).collect());
    }
}

/// A cell counts from its creation on, so the others have changed over before it first runs.
fn aliased_in(hypervisor: &Hypervisor, root_is_guest: bool) -> RangeSet<u64> {
    let guests = hypervisor.cells().iter().filter(|cell| root_is_guest || !cell.is_root());
    aliased(guests.flat_map(Cell::mappings))
}

pub struct Space {
    /// No other space has had it.
    pub number: u64,
    pub memory: Arc<CellMemory>,
    regions: Vec<(Mapping, Region)>,
    kvm: Option<CellVm>,
}

impl Space {
    /// Not if KVM has refused some of its memory, or it has none.
    pub fn suits_kvm(&self) -> bool {
        self.kvm.as_ref().is_some_and(|kvm| kvm.has_all_memory)
    }

    pub fn vm(&self) -> Option<&Arc<Vm>> {
        self.kvm.as_ref().map(|kvm| &kvm.vm)
    }

    fn update(&mut self, cell: &Cell, memory: &Physical, aliased: &RangeSet<u64>) {
        let area = |mapping: Mapping| {
            let found = cell.translate(mapping.addresses.start);
            Area { mapping, executable: found.is_some_and(|(r, _)| r.has(MemoryFlags::EXECUTE)) }
        };
        let mut areas: Vec<_> = cell
            .mappings()
            .into_iter()
            .flat_map(|mapping| mappable_parts(mapping, memory))
            .map(area)
            .collect();
        let writers =
            if self.kvm.is_some() { Writers::Untracked } else { writers_of(&areas, aliased) };
        let ram = match (areas == self.memory.areas, writers == self.memory.writers) {
            (true, true) => return,
            (true, false) => self.memory.ram.clone(),
            (false, _) => self.map(&mut areas, memory),
        };
        self.memory = Arc::new(CellMemory { ram, areas, writers });
    }

    /// An area that the host cannot map is left out, so that each access to it is trapped.
    fn map(&mut self, areas: &mut Vec<Area>, memory: &Physical) -> Ram {
        self.regions.retain(|(mapping, _)| areas.iter().any(|area| area.mapping == *mapping));
        areas.retain(|Area { mapping, .. }| {
            self.regions.iter().any(|(present, _)| present == mapping)
                || memory
                    .map(mapping)
                    .map(|region| self.regions.push((mapping.clone(), region)))
                    .is_ok()
        });
        if let Some(kvm) = &mut self.kvm {
            kvm.has_all_memory = kvm.update(&self.regions).is_ok() && !self.regions.is_empty();
        }
        Ram::of(self.regions.iter().map(|(_, region)| region.clone())).unwrap_or_default()
    }
}

fn mappable_parts(mapping: Mapping, memory: &Physical) -> impl Iterator<Item = Mapping> {
    let whole = physical_range(&mapping);
    let Mapping { addresses, physical, writable } = mapping;
    let address = move |at: u64| addresses.start + (at - physical);
    let sides = [0..DEVICE_REGISTERS.start, DEVICE_REGISTERS.end..u64::MAX].into_iter();
    let parts =
        sides.filter_map(move |side| overlap(&whole, &side)).flat_map(|part| memory.parts(part));
    parts.map(move |part| Mapping {
        addresses: address(part.start)..address(part.end),
        physical: part.start,
        writable,
    })
}
