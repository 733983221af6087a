//! The BARs of the host's devices as memory slots, so that ECs reach them without an exit.

use std::sync::Arc;

use hedrun_devices::Pc;
use hedrun_kvm::{Slot, Vm};
use hedrun_memory::{GuestPhysical, Region};

use crate::error::Error;

pub struct BarSlots {
    vm: Arc<Vm>,
    /// The parts of BARs that KVM maps, each with its slot.
    windows: Vec<(Region, Slot)>,
}

impl BarSlots {
    pub fn new(vm: Arc<Vm>) -> Self {
        Self { vm, windows: Vec::new() }
    }

    /// Makes the slots follow where the BARs are now.
    pub fn update(&mut self, pc: &Pc) -> Result<(), Error> {
        let mut wanted = pc.direct_windows();
        for (region, slot) in std::mem::take(&mut self.windows) {
            let unmoved = wanted.iter().position(|window| {
                window.address == region.address && Arc::ptr_eq(&window.mapping, &region.mapping)
            });
            if let Some(index) = unmoved {
                wanted.swap_remove(index);
                self.windows.push((region, slot));
            } else {
                self.vm.unmap(slot)?;
            }
        }
        for window in wanted {
            let region = Region { address: window.address, mapping: window.mapping };
            // A window that KVM refuses still works, through exits.
            if let Ok(slot) =
                self.vm.map(GuestPhysical(region.address), Arc::clone(&region.mapping))
            {
                self.windows.push((region, slot));
            }
        }
        Ok(())
    }
}
