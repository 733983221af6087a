//! The KVM VM of one cell: all of a cell's state that only KVM needs.

use std::sync::Arc;

use hedrun_kvm::{Host, KvmError, Slot, Vm};
use hedrun_memory::{GuestPhysical, Region};
use hypercall_engine::jailhouse::{Hypervisor, Mapping, TRAPPED_MSRS};

pub struct CellVm {
    pub vm: Arc<Vm>,
    pub has_all_memory: bool,
    slots: Vec<(Mapping, Slot)>,
}

impl CellVm {
    pub fn new(host: &Arc<Host>, hypervisor: &Hypervisor) -> Result<Self, KvmError> {
        let vm = Vm::new(Arc::clone(host))?;
        vm.trap_msrs(hypervisor.processor_msrs(), &TRAPPED_MSRS)?;
        Ok(Self { vm, has_all_memory: false, slots: Vec::new() })
    }

    /// Leaves a slot for each of these regions, and no other. Old ones go first, since slots must
    /// not overlap.
    pub fn update(&mut self, regions: &[(Mapping, Region)]) -> Result<(), KvmError> {
        let is_gone = |old: &Mapping| regions.iter().all(|(mapping, _)| mapping != old);
        for (_, slot) in self.slots.extract_if(.., |(mapping, _)| is_gone(mapping)) {
            self.vm.unmap(slot)?;
        }
        for (mapping, region) in regions {
            if self.slots.iter().all(|(present, _)| present != mapping) {
                let map = if mapping.writable { Vm::map } else { Vm::map_read_only };
                let slot =
                    map(&self.vm, GuestPhysical(region.address), Arc::clone(&region.mapping))?;
                self.slots.push((mapping.clone(), slot));
            }
        }
        Ok(())
    }
}
