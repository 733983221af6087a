//! A cell's view of PCI configuration space.

use crate::jailhouse::config::{Bdf, PciDevice};
use crate::jailhouse::{Access, Cell, Hardware, Violation};

const COMMAND: u64 = 0x04;
const INTX_DISABLE: u64 = 1 << 10;
const FIRST_BAR: u64 = 0x10;
const HEADER_END: u64 = 0x40;

impl Cell {
    pub(super) fn access_pci(
        &mut self,
        bdf: Bdf,
        access: Access,
        hardware: &mut impl Hardware,
    ) -> Result<u64, Violation> {
        let refuse = |why| Err(Violation::PciConfig { bdf, access, why });
        let Some(index) = self.function(bdf) else {
            return match access.written {
                None => Ok(access.ones()),
                Some(_) => refuse("The cell does not own that device: add it to .pci_devices"),
            };
        };
        let function = &mut self.functions[index];
        let (device, register, shift) = (function.device, access.address, access.address % 4 * 8);
        if register % 4 + access.size as u64 > 4 {
            return refuse("An access must stay within one aligned word of 32 bits");
        }
        if device.is_ivshmem() {
            return hardware.ivshmem_config(self, bdf, access);
        }

        let (bars, rom) = if device.kind == PciDevice::BRIDGE { (2, 0x38) } else { (6, 0x30) };
        if (FIRST_BAR..FIRST_BAR + 4 * bars).contains(&register) {
            let number = (register - FIRST_BAR) as usize / 4;
            let real = || hardware.pci_config(bdf, Access::read(register & !3, 4)) as u32;
            let shadow = function.bars[number].get_or_insert_with(real);
            if let Some(value) = access.written {
                let mask = { device.bar_masks }[number] & (access.ones() << shift) as u32;
                *shadow = *shadow & !mask | (value << shift) as u32 & mask;
            }
            return Ok(u64::from(*shadow) >> shift & access.ones());
        }
        let capabilities = self.config.pci_capabilities.iter().skip(device.first_capability.into());
        let in_writable_capability = capabilities.take(device.capabilities.into()).any(|entry| {
            let start = u64::from(entry.start);
            entry.flags & 1 != 0 && (start..start + u64::from(entry.length)).contains(&register)
        });
        match (register, access.size) {
            _ if register & !3 == rom => Ok(0),
            _ if access.written.is_none() => Ok(hardware.pci_config(bdf, access)),
            (0x04..0x08 | 0x0c..0x10, _) | (0x3c, 1) => Ok(hardware.pci_config(bdf, access)),
            (..HEADER_END, _) => refuse("No cell may write that register of the header"),
            _ if in_writable_capability => Ok(hardware.pci_config(bdf, access)),
            _ => refuse("Cover the register by an entry of .pci_caps with JAILHOUSE_PCICAPS_WRITE"),
        }
    }

    pub(in crate::jailhouse) fn reset_pci(&mut self, hardware: &mut impl Hardware) {
        for function in self.functions.iter_mut().filter(|f| !f.device.is_ivshmem()) {
            function.bars = [None; 6];
            hardware.pci_config(function.device.bdf(), Access::write(COMMAND, 2, INTX_DISABLE));
        }
        hardware.reset_ivshmem(self);
    }
}
