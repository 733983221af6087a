//! Interrupts and device assignment.

use super::Caller;
use crate::hedron::abi::{PAGE_SIZE, Rights, Selector, USER_VECTORS};
use crate::hedron::explain::BadSelector;
use crate::hedron::{
    Effect, Kernel, KpId, Output, PdId, Pin, PinMode, Quirk, Record, Refusal, Remark, SmId, Table,
    Vector,
};

pub(super) const MSI_ADDRESS: u64 = 0xfee0_0000;
pub(super) const MSI_REMAPPABLE: u64 = 1 << 4;

/// What the kernel does when a vector fires.
#[derive(Clone, Copy, Default)]
pub struct Route {
    pub signal: Option<Signal>,
    /// The pin to mask, so that a level does not fire again before its driver has run.
    level_pin: Option<Pin>,
    /// Whether that pin is masked, as far as hypercalls tell.
    level_pin_masked: bool,
    has_pin: bool,
}

#[derive(Clone, Copy)]
pub struct Signal {
    pub sm: SmId,
    pub kp: KpId,
    bit: u16,
}

pub(super) fn check_lvt_entry(entry: u8) -> Result<(), Refusal> {
    const THERMAL: u8 = 0;
    if entry == THERMAL { Ok(()) } else { Err(Refusal::UnknownLvtEntry { entry }) }
}

const QUOTA_FOR_DEVICE: u64 = 4;

impl Kernel {
    /// An interrupt has reached a CPU.
    pub fn interrupt(&mut self, vector: Vector) {
        if let Some(&gsi) = self.gsis.get(usize::from(vector.number)) {
            return self.gsi_fired(vector, gsi);
        }
        let route = self.routes.get(&vector).copied().unwrap_or_default();
        if let Some(pin) = route.level_pin {
            self.set_mask(pin, true);
        }
        let signalled = route.signal.filter(|signal| {
            let (byte, mask) = self.bit_of(signal);
            self.host.fetch_or(byte, mask) & mask == 0
        });
        let (configured, signalled) = (route.signal.is_some(), signalled.map(|signal| signal.sm));
        self.records.push_back(Record::Interrupt { vector, configured, signalled });
        if let Some(sm) = signalled {
            self.up(sm);
        }
    }

    /// True if an interrupt could end some EC's wait.
    pub fn awaits_interrupt(&self) -> bool {
        self.gsi_vectors().any(|(_, sm)| !self.sms[sm].waiters.is_empty())
            || self.routes.values().filter_map(|route| route.signal).any(|signal| {
                let (byte, mask) = self.bit_of(&signal);
                !self.sms[signal.sm].waiters.is_empty() && self.host.fetch_or(byte, 0) & mask == 0
            })
    }

    /// The physical address of a signal's byte, and its bit in there.
    fn bit_of(&self, signal: &Signal) -> (u64, u8) {
        (self.kps[signal.kp].frame * PAGE_SIZE + u64::from(signal.bit / 8), 1 << (signal.bit % 8))
    }

    fn check_vector(&self, vector: Vector) -> Result<(), Refusal> {
        if vector.number >= USER_VECTORS {
            return Err(Refusal::BadVector { number: vector.number });
        }
        self.check_online(vector.cpu)
    }

    fn check_pin(&self, Pin { ioapic: id, number: pin }: Pin) -> Result<(), Refusal> {
        let ioapic = self.config.platform.ioapics.iter().find(|ioapic| ioapic.id == id);
        let highest = ioapic.ok_or(Refusal::UnknownIoapic { id })?.highest_pin();
        if pin > highest { Err(Refusal::UnknownPin { id, pin, highest }) } else { Ok(()) }
    }

    fn has_iommu(&self) -> bool {
        self.config.platform.dmar_table.is_some()
    }

    pub(super) fn configure_vector(
        &mut self,
        caller: Caller,
        vector: Vector,
        sm: Selector,
        kp: Selector,
        bit: u16,
    ) -> Result<(), Refusal> {
        self.check_vector(vector)?;
        let sm = self.resolve(caller, sm, Rights::NONE);
        let kp = self.resolve(caller, kp, Rights::NONE);
        let signal = match (sm, kp) {
            (Ok(sm), Ok(kp)) => Some(Signal { sm, kp, bit }),
            (Err(problem), Ok(_)) | (Ok(_), Err(problem)) => return Err(problem.into()),
            (Err(problem @ BadSelector::WrongKind { .. }), _)
            | (_, Err(problem @ BadSelector::WrongKind { .. })) => {
                self.remark(caller.ec, Remark::VectorUnconfigured(problem));
                None
            }
            (Err(_), Err(_)) => None,
        };

        let old =
            self.routes.insert(vector, Route { signal, ..Route::default() }).unwrap_or_default();
        match signal {
            Some(Signal { sm, kp, .. }) => {
                self.sms[sm].holders += 1;
                self.kps[kp].holders += 1;
            }
            None if self.has_iommu() => self.effects.push_back(Effect::ForbidInterrupt(vector)),
            None => {}
        }
        if signal.is_none() && old.has_pin {
            self.quirk(caller.ec, Quirk::PinStaysUnmasked);
        }
        if let Some(Signal { sm, kp, .. }) = old.signal {
            self.release_sm(sm);
            self.release_kp(kp);
        }
        Ok(())
    }

    pub(super) fn assign_pin(
        &mut self,
        caller: Caller,
        vector: Vector,
        pin: Pin,
        mode: PinMode,
    ) -> Result<(), Refusal> {
        self.check_vector(vector)?;
        self.check_pin(pin)?;
        let route = self.routes.entry(vector).or_default();
        let old = *route;
        route.level_pin = mode.level_triggered.then_some(pin);
        (route.has_pin, route.level_pin_masked) = (true, false);
        if let Some(previous) = old.level_pin.filter(|previous| *previous != pin) {
            if !old.level_pin_masked {
                self.quirk(caller.ec, Quirk::PreviousPinNotMasked);
            }
            self.set_mask(previous, true);
        }
        self.effects.push_back(Effect::RoutePin { pin, mode, vector });
        Ok(())
    }

    pub(super) fn mask_pin(&mut self, pin: Pin, masked: bool) -> Result<(), Refusal> {
        self.check_pin(pin)?;
        self.set_mask(pin, masked);
        Ok(())
    }

    fn set_mask(&mut self, pin: Pin, masked: bool) {
        for route in self.routes.values_mut().filter(|route| route.level_pin == Some(pin)) {
            route.level_pin_masked = masked;
        }
        self.effects.push_back(Effect::MaskPin { pin, masked });
    }

    fn physical_page(&self, pd: PdId, address: u64) -> Result<u64, Refusal> {
        let mapping = self.mapping(pd, Table::Host, address / PAGE_SIZE);
        Ok(mapping.ok_or(Refusal::DevicePageUnmapped { pd, address })?.first_frame * PAGE_SIZE)
    }

    /// The PCI function that has this page of the configuration space.
    fn requester_at(&self, physical: u64) -> Option<u16> {
        let mmconfig = &self.config.platform.mmconfig;
        mmconfig.contains(&physical).then(|| ((physical - mmconfig.start) / PAGE_SIZE) as u16)
    }

    pub(super) fn assign_msi(
        &mut self,
        caller: Caller,
        vector: Vector,
        address: u64,
    ) -> Result<Output, Refusal> {
        self.check_vector(vector)?;
        self.msi_message(caller, vector, address)
    }

    /// Lets the device whose page the caller has at `address` raise the vector.
    pub(super) fn msi_message(
        &mut self,
        caller: Caller,
        vector: Vector,
        address: u64,
    ) -> Result<Output, Refusal> {
        let requester = match address {
            0 if self.rules.has_genode_extensions => Some(0),
            _ => self.msi_source(caller.pd, address)?,
        };
        Ok(if self.has_iommu() {
            self.effects.push_back(Effect::AllowMsi { vector, requester });
            self.remapped_message(vector)
        } else {
            let address = MSI_ADDRESS | u64::from(vector.cpu.0) << 12;
            Output::Msi { address, data: vector.hardware_vector().into() }
        })
    }

    /// None for the HPET.
    fn msi_source(&self, pd: PdId, address: u64) -> Result<Option<u16>, Refusal> {
        let physical = self.physical_page(pd, address)?;
        let requester = self.requester_at(physical);
        if requester.is_none() && self.config.platform.hpet != Some(physical) {
            let wanted = "a PCI configuration page or the HPET";
            return Err(Refusal::NotDevicePage { pd, address, physical, wanted });
        }
        Ok(requester)
    }

    pub(super) fn assign_lvt(
        &mut self,
        caller: Caller,
        number: u8,
        entry: u8,
    ) -> Result<(), Refusal> {
        self.check_vector(Vector { cpu: caller.cpu, number })?;
        check_lvt_entry(entry)?;
        self.remark(caller.ec, Remark::NoThermalSensor);
        Ok(())
    }

    pub(super) fn assign_pci(
        &mut self,
        caller: Caller,
        pd: Selector,
        address: u64,
        hint: u64,
    ) -> Result<(), Refusal> {
        let pd = self.resolve(caller, pd, Rights::NONE)?;
        self.check_quota(pd, QUOTA_FOR_DEVICE)?;
        let holder = if self.rules.extends_nova { pd } else { caller.pd };
        let physical = self.physical_page(holder, address)?;
        let wanted = "a PCI configuration page";
        let requester = self.requester_at(physical).ok_or(Refusal::NotDevicePage {
            pd: holder,
            address,
            physical,
            wanted,
        })?;
        if !self.has_iommu() {
            return Err(Refusal::NoIommu);
        }
        if !self.config.platform.pci_functions.iter().any(|id| u64::from(*id) == hint) {
            return Err(Refusal::UnknownDevice { hint });
        }
        self.pds[pd].holders += 1;
        self.effects.push_back(Effect::AttachDevice { requester, pd });
        if let Some(previous) = self.devices.insert(requester, pd) {
            self.release_pd(previous);
        }
        Ok(())
    }
}
